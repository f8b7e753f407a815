//! A batch's accesses, cut at the ends of lines and with their lines and actors looked up. No look-up
//! depends on another, so their cache misses overlap, and the loops that follow have less to do.

use std::ops::Range;

use librace_trace::{Access, AccessKind};

use super::actor::Actors;
use super::entry::Stamp;
use super::form::DraftId;
use super::line::Line;
use super::recent::Holder;
use super::shadow::{LineId, Shadow};
use super::tag;
use crate::detectors::lines::{self, LINE, Stretch};
use crate::model::{Action, Script, Turn};

/// How many pieces ahead a line is fetched.
pub const LOOKAHEAD: usize = 24;
/// A run of more accesses than this is taken a line at a time.
const MOST_CUT_APART: u16 = 4;
const MOST_PIECES: usize = 3 * MOST_CUT_APART as usize;

/// An access's kind as a number, so that a plain one picks its draft with no test.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Sort(u8);

impl Sort {
    pub const WRITE: Self = Self::of(AccessKind::Write);
    pub const ATOMIC_WRITE: Self = Self::of(AccessKind::AtomicWrite);
    /// An access that has not been cut up. The piece's address is its index in the batch.
    pub const WHOLE: Self = Self(u8::MAX);

    #[inline(always)]
    const fn of(kind: AccessKind) -> Self {
        Self(kind as u8)
    }

    #[inline(always)]
    pub fn number(self) -> usize {
        self.0.into()
    }

    #[inline(always)]
    pub fn is_atomic(self) -> bool {
        self.0 & Self::of(AccessKind::AtomicRead).0 != 0
    }

    #[inline(always)]
    pub fn is_use(self) -> bool {
        self == Self::of(AccessKind::Use)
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
    /// The low bits of its thread's number.
    pub thread: u16,
}

/// A piece and those that come next.
pub type Window = [Piece; LOOKAHEAD + 1];

impl Piece {
    #[inline(always)]
    pub fn span(&self) -> u16 {
        tag::span_of_stretch(tag::class_of_kind(self.sort.0), self.stretch())
    }

    #[inline(always)]
    pub fn stretch(&self) -> Stretch {
        let (offset, size) = (self.address % LINE, u64::from(self.size));
        Stretch { offset, size, bytes: u64::MAX >> (size.wrapping_neg() % LINE) << offset }
    }
}

/// In order of position, and then `LOOKAHEAD + 1` that come after every turn. Anything beyond is stale.
#[derive(Default)]
pub struct Pieces(pub Vec<Piece>);

/// Pieces as they are being cut.
struct Tray<'a> {
    pieces: &'a mut [Piece],
    count: usize,
    thread: u16,
}

impl Pieces {
    #[inline(always)]
    pub fn cut(&mut self, script: Script, shadow: &mut Shadow, checks_uses: bool) {
        shadow.actors.start_batch(script);
        // Past this many, no access is cut apart.
        let plenty = 2 * script.accesses.len();
        let most = plenty + MOST_PIECES + script.accesses.len() + 2 * script.turns.len() + LOOKAHEAD + 1;
        self.0.resize(self.0.len().max(most), Piece::default());
        let (mut tray, mut rest) = (Tray { pieces: &mut self.0, count: 0, thread: 0 }, script.accesses);
        for turn in script.turns {
            let touch = match turn.action {
                Action::Touch { kind: AccessKind::Allocate | AccessKind::Free, .. } => None,
                Action::Touch { address, size, kind } if checks_uses || kind != AccessKind::Use => {
                    Some((address..address + size, kind))
                }
                _ => None,
            };
            if turn.accesses == 0 && touch.is_none() {
                continue;
            }
            tray.thread = turn.thread.0 as u16;
            let (holder, mut time) = (Holder::new(turn.thread, turn.locks), Stamp::at(turn.first_position()));
            for access in rest.split_off(..turn.accesses as usize).unwrap_or_default() {
                let &Access { address, size, kind, stack, .. } = access;
                let stamp = time.by(shadow.actors.number_in_turn(turn, holder, stack, kind, size));
                if access.count == 1 && address % LINE + u64::from(size) <= LINE {
                    tray.push(shadow, address, size.into(), stamp, Sort::of(kind));
                } else if tray.count > plenty || !tray.cut_apart(shadow, access, stamp) {
                    librace_os::unlikely();
                    let index =
                        (script.accesses.len() - rest.len()) as u64 - (turn.position - time.position());
                    let line = shadow.peek(lines::extent(access).start);
                    tray.add(Piece { address: index, stamp, line, size: 0, sort: Sort::WHOLE, thread: 0 });
                }
                time = time.next();
            }
            if let Some((range, kind)) = touch {
                let size = (range.end - range.start) as u32;
                let stamp = time.by(shadow.actors.number_in_turn(turn, holder, turn.stack, kind, size));
                tray.push_range(shadow, range, stamp, Sort::of(kind));
            }
        }
        tray.pieces[tray.count..][..=LOOKAHEAD].fill(Piece { stamp: Stamp(u64::MAX), ..Piece::default() });
    }
}

#[inline(always)]
pub fn stamp_of(turn: &Turn, kind: AccessKind, size: u64, actors: &mut Actors) -> Stamp {
    Stamp::at(turn.position).by(actors.number(turn.thread, turn.locks, turn.stack, kind, size))
}

impl Tray<'_> {
    #[inline(always)]
    fn add(&mut self, piece: Piece) {
        self.pieces[self.count] = piece;
        self.count += 1;
    }

    #[inline(always)]
    fn push(&mut self, shadow: &Shadow, address: u64, size: u64, stamp: Stamp, sort: Sort) {
        self.add(Piece {
            address,
            stamp,
            line: shadow.peek(address),
            size: size as u8,
            sort,
            thread: self.thread,
        });
    }

    /// The range must not be empty.
    #[inline(always)]
    fn push_range(
        &mut self,
        shadow: &Shadow,
        Range { mut start, end }: Range<u64>,
        stamp: Stamp,
        sort: Sort,
    ) {
        while (start ^ (end - 1)) >= LINE {
            let next = (start | (LINE - 1)) + 1;
            self.push(shadow, start, next - start, stamp, sort);
            start = next;
        }
        self.push(shadow, start, end - start, stamp, sort);
    }

    /// Fails if the access would make more than `MOST_PIECES`.
    #[inline(always)]
    fn cut_apart(&mut self, shadow: &Shadow, access: &Access, stamp: Stamp) -> bool {
        librace_os::unlikely();
        let (extent, step) = (lines::extent(access), u64::from(access.stride.unsigned_abs()));
        let is_solid = step <= access.size.into() || access.count == 1;
        let (size, count) =
            if is_solid { (extent.end - extent.start, 1) } else { (access.size.into(), access.count) };
        let is_few = size <= 2 * LINE && count <= MOST_CUT_APART;
        if is_few {
            for start in (0..count.into()).map(|index: u64| extent.start + index * step) {
                self.push_range(shadow, start..start + size, stamp, Sort::of(access.kind));
            }
        }
        is_few
    }
}
