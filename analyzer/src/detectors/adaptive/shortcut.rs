//! The common case of an access: it cannot race, and only has to be remembered.

use librace_os::Scanner;
use librace_trace::{AccessKind, ThreadId};

use super::check::Checker;
use super::entry::{Stamp, Visit};
use super::judge::covers;
use super::list::{Line, Search, Slot};
use super::shadow::{LineId, Shadow};
use super::tag;

/// The thread whose turn it is.
#[derive(Clone, Copy)]
pub struct Accessor {
    pub thread: ThreadId,
    /// Its entries with later stamps are from after its latest synchronisation, and may merge.
    pub segment: Stamp,
}

/// Whether a visit has every byte of its span.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Shape {
    Solid,
    Any,
}

impl<S: Scanner, const HB: bool, const LOCKSET: bool> Checker<'_, S, HB, LOCKSET> {
    /// Checks an access and remembers it. `id` may be what `Shadow::peek` said at the start of the batch.
    #[inline(always)]
    pub fn record(&mut self, who: Accessor, id: LineId, address: u64, visit: Visit, shape: Shape) {
        let shadow = &self.state.shadow;
        let line = shadow.lines[id as usize];
        let summary = line.summary(&shadow.arena.cells);
        if visit.bytes & !summary.settled != 0 || !self.follows(who.thread, summary.last) {
            let Visit { bytes, time, number, .. } = visit;
            return self.scanner.run(
                #[inline(always)]
                move || self.check(address, bytes, time, number),
            );
        }
        self.remember(who, id, line, visit, shape, summary.last > who.segment);
    }

    /// For an access that follows every entry on its bytes. `is_revisit` says that it may have a twin.
    #[inline(always)]
    pub fn remember(
        &mut self,
        who: Accessor,
        id: LineId,
        line: Line,
        visit: Visit,
        shape: Shape,
        is_revisit: bool,
    ) {
        let Shadow { arena, actors, .. } = &mut self.state.shadow;
        let cells = &mut arena.cells[..];
        line.set_last(cells, visit.time.by(who.thread.0));
        let covers_its_class = !LOCKSET || visit.actor.locks().is_empty() && !visit.actor.is(AccessKind::Use);
        let replaced = line.find(
            self.scanner,
            cells,
            Search::Span(visit.span),
            #[inline(always)]
            |cells, index| {
                let old = || line.slot(cells, index);
                (shape == Shape::Solid || old().bytes & !visit.bytes == 0)
                    && (covers_its_class
                        || old().bytes == 0
                        || covers::<LOCKSET>(visit.actor, actors.get(old().stamp.number()), self.locksets))
            },
        );
        match replaced {
            Some(index) => line.set_slot(cells, index, Slot::from(&visit)),
            None if is_revisit && self.merge(who, line, &visit) => {}
            None => self.append(id, &visit),
        }
    }

    /// Adds the access to its twin, if it has one: an entry of this segment that differs at most in size.
    #[inline(always)]
    pub fn merge(&mut self, who: Accessor, line: Line, visit: &Visit) -> bool {
        let Shadow { arena, actors, .. } = &mut self.state.shadow;
        let twin = line.find(
            self.scanner,
            &mut arena.cells,
            Search::Owner(visit.owner),
            #[inline(always)]
            |cells, index| {
                let (old, mut number) = (line.slot(cells, index), visit.number);
                if old.stamp <= who.segment {
                    return false;
                }
                if old.stamp.number() != number {
                    let Some(common) = actors.common(old.stamp.number(), number) else { return false };
                    number = common;
                }
                let bytes = old.bytes | visit.bytes;
                line.set_slot(cells, index, Slot { bytes, stamp: visit.time.by(number) });
                line.set_span(cells, index, tag::span(tag::class_of(visit.span), bytes));
                true
            },
        );
        twin.is_some()
    }

    #[inline(always)]
    pub fn append(&mut self, id: LineId, visit: &Visit) {
        let shadow = &mut self.state.shadow;
        if shadow.lines[id as usize].is_full() {
            let (locksets, bytes) = (self.locksets, visit.bytes);
            self.scanner.run(
                #[inline(always)]
                || shadow.make_room::<LOCKSET>(id, bytes, locksets),
            );
        }
        shadow.lines[id as usize].push(&mut shadow.arena.cells, visit.into(), visit.span, visit.owner);
    }
}
