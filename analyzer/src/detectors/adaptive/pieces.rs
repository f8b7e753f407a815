//! A batch's accesses, cut at the ends of lines and with their lines and actors looked up. No look-up
//! depends on another, so their cache misses overlap, and the loops that follow have less to do.

use librace_trace::{Access, AccessKind};

use super::actor::Actors;
use super::entry::Stamp;
use super::form::DraftId;
use super::line::Line;
use super::recent::Holder;
use super::shadow::{LineId, Shadow};
use crate::detectors::lines::{self, LINE, Stretch};
use crate::model::{Action, Script, Turn};

/// How many pieces ahead a line is fetched.
pub const LOOKAHEAD: usize = 24;
/// A run of more accesses than this is taken a line at a time.
const MOST_CUT_APART: u16 = 4;

/// An access's kind as a number, so that a plain one picks its draft with no test.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Sort(u8);

impl Sort {
    pub const WRITE: Self = Self::of(AccessKind::Write);
    /// An access that has not been cut up. The piece's address is its index in the batch.
    pub const WHOLE: Self = Self(u8::MAX);

    #[inline(always)]
    const fn of(kind: AccessKind) -> Self {
        Self(kind as u8)
    }

    #[inline(always)]
    pub fn is_atomic_write(self) -> bool {
        self == Self::of(AccessKind::AtomicWrite)
    }

    /// None unless it is a plain read or write.
    #[inline(always)]
    pub fn draft_of(self, line: &Line) -> Option<DraftId> {
        line.drafts.get(usize::from(self.0)).copied()
    }
}

#[derive(Clone, Copy, Default)]
pub struct Piece {
    pub address: u64,
    /// With the actor's number.
    pub stamp: Stamp,
    /// As of the start of the batch.
    pub line: LineId,
    pub size: u8,
    pub sort: Sort,
}

impl Piece {
    #[inline(always)]
    pub fn stretch(&self) -> Stretch {
        let (offset, size) = (self.address % LINE, u64::from(self.size));
        Stretch { offset, size, bytes: u64::MAX >> (size.wrapping_neg() % LINE) << offset }
    }
}

#[derive(Default)]
pub struct Pieces {
    /// Followed by `LOOKAHEAD` that belong to no turn.
    pub all: Vec<Piece>,
    /// How many each turn has. Those of an access that is part of its action come last.
    pub counts: Vec<u32>,
}

impl Pieces {
    #[inline(always)]
    pub fn cut(&mut self, script: Script, shadow: &mut Shadow, checks_uses: bool) {
        let mut all = std::mem::take(&mut self.all);
        all.clear();
        self.counts.clear();
        let mut done = 0;
        for (turn, accesses) in script.turns() {
            let before = all.len();
            if !accesses.is_empty() {
                let holder = Holder::new(turn.thread, turn.locks);
                let mut time = Stamp::at(turn.first_position());
                for access in accesses {
                    let stamp = time.by(shadow.actors.number_of_access(turn, holder, access));
                    let &Access { address, size, kind, .. } = access;
                    if access.count == 1 && address % LINE + u64::from(size) <= LINE {
                        let sort = Sort::of(kind);
                        all.push(Piece {
                            address,
                            stamp,
                            line: shadow.peek(address),
                            size: size as u8,
                            sort,
                        });
                    } else {
                        librace_os::unlikely();
                        let index = done + (time.position() - turn.first_position());
                        cut_apart(&mut all, shadow, access, stamp, index);
                    }
                    time = time.next();
                }
                done += u64::from(turn.accesses);
            }
            if let Action::Touch { address, size, kind } = turn.action
                && !matches!(kind, AccessKind::Allocate | AccessKind::Free)
                && (checks_uses || kind != AccessKind::Use)
            {
                let stamp = stamp_of(turn, kind, size, &mut shadow.actors);
                push_range(&mut all, shadow, address..address + size, stamp, Sort::of(kind));
            }
            self.counts.push((all.len() - before) as u32);
        }
        all.extend([Piece::default(); LOOKAHEAD]);
        self.all = all;
    }
}

#[inline(always)]
pub fn stamp_of(turn: &Turn, kind: AccessKind, size: u64, actors: &mut Actors) -> Stamp {
    Stamp::at(turn.position).by(actors.number(turn.thread, turn.locks, turn.stack, kind, size))
}

#[inline(always)]
fn push_range(
    all: &mut Vec<Piece>,
    shadow: &Shadow,
    mut range: std::ops::Range<u64>,
    stamp: Stamp,
    sort: Sort,
) {
    while !range.is_empty() {
        let (address, size) = (range.start, Stretch::first_of(range.clone()).size);
        all.push(Piece { address, stamp, line: shadow.peek(address), size: size as u8, sort });
        range.start += size;
    }
}

#[inline(always)]
fn cut_apart(all: &mut Vec<Piece>, shadow: &Shadow, access: &Access, stamp: Stamp, index: u64) {
    let (extent, step) = (lines::extent(access), u64::from(access.stride.unsigned_abs()));
    let sort = Sort::of(access.kind);
    let is_solid = step <= access.size.into() || access.count == 1;
    let (size, count) =
        if is_solid { (extent.end - extent.start, 1) } else { (access.size.into(), access.count) };
    let is_few = size <= 2 * LINE && count <= MOST_CUT_APART;
    if !is_few {
        let line = shadow.peek(extent.start);
        return all.push(Piece { address: index, stamp, line, size: 0, sort: Sort::WHOLE });
    }
    for start in (0..count.into()).map(|index: u64| extent.start + index * step) {
        push_range(all, shadow, start..start + size, stamp, sort);
    }
}
