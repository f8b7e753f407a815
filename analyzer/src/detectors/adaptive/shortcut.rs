//! The common case of an access: it cannot race, and only has to be remembered.

use librace_os::Scanner;

use super::check::Checker;
use super::entry::Visit;
use super::judge::covers;
use super::list::{List, Search, Slot};
use super::shadow::{LineId, Shadow};
use super::tag;
use crate::detectors::coverage::{Case, reach};

/// Whether a visit has every byte of its span.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Shape {
    Solid,
    Any,
}

impl<S: Scanner, const HB: bool, const LOCKSET: bool> Checker<'_, S, HB, LOCKSET> {
    /// Checks an access and remembers it. `id` may be what `Shadow::peek` said at the start of the batch.
    #[inline(always)]
    pub fn record(&mut self, id: LineId, address: u64, visit: Visit, shape: Shape) {
        if self.cannot_race(&self.state.shadow.lines[id as usize], visit.bytes, || visit.actor) {
            return self.remember(id, visit, shape);
        }
        self.scanner.run(
            #[inline(always)]
            move || self.check(address, &visit),
        );
    }

    /// For an access that follows every entry on its bytes.
    #[inline(always)]
    pub fn remember(&mut self, id: LineId, visit: Visit, shape: Shape) {
        if self.try_draft(id, &visit) {
            return;
        }
        let list = self.state.shadow.open_list(id);
        let Shadow { lines, arena, actors, .. } = &mut self.state.shadow;
        let (line, cells) = (&mut lines[id as usize], &mut arena.cells[..]);
        let may_have_twin =
            std::mem::replace(&mut line.last, visit.time.by(self.turn.thread.0)) > self.turn.segment;
        let covers_its_class = !LOCKSET || visit.actor.covers_its_class();
        let replaced = list.find(
            self.scanner,
            cells,
            Search::Span(visit.span),
            #[inline(always)]
            |cells, index| {
                let old = || list.slot(cells, index);
                (shape == Shape::Solid || old().bytes & !visit.bytes == 0)
                    && (covers_its_class
                        || old().bytes == 0
                        || covers::<LOCKSET>(visit.actor, actors.get(old().stamp.number()), self.locksets))
            },
        );
        match replaced {
            Some(index) => list.overwrite(cells, index, (&visit).into()),
            None if may_have_twin && self.merge(list, &visit) => {}
            None => self.append(id, &visit, 0),
        }
    }

    /// Adds the access to its twin, if it has one: an entry of this segment that differs at most in size.
    #[inline(always)]
    pub fn merge(&mut self, list: List, visit: &Visit) -> bool {
        if self.needs_exact_position(visit.actor) {
            return false;
        }
        let Shadow { arena, actors, .. } = &mut self.state.shadow;
        let twin = list.find(
            self.scanner,
            &mut arena.cells,
            Search::Owner(visit.owner()),
            #[inline(always)]
            |cells, index| {
                let (old, mut number) = (list.slot(cells, index), visit.number);
                if old.stamp <= self.turn.segment {
                    // It can be no one's twin again, so it need not be found again as one.
                    if list.owner(cells, index) & tag::VETTED == 0 {
                        list.set_owner(cells, index, visit.owner() ^ !(tag::THREAD_OF_OWNER | tag::VETTED));
                    }
                    return false;
                }
                if old.stamp.number() != number {
                    let Some(common) = actors.common(old.stamp.number(), number) else { return false };
                    number = common;
                    reach(Case::SizesMerged);
                }
                reach(Case::EntriesMerged);
                let bytes = old.bytes | visit.bytes;
                list.set_slot(cells, index, Slot { bytes, stamp: visit.time.by(number) });
                list.set_span(cells, index, tag::span(tag::class_of(visit.span), bytes));
                list.unvet(cells, index);
                true
            },
        );
        twin.is_some()
    }

    #[inline(always)]
    pub fn append(&mut self, id: LineId, visit: &Visit, flag: u16) {
        let shadow = &mut self.state.shadow;
        if shadow.lines[id as usize].list.is_full() {
            let locksets = self.locksets;
            self.scanner.run(
                #[inline(always)]
                || shadow.make_room::<LOCKSET>(id, locksets),
            );
        }
        shadow.lines[id as usize].list.push(
            &mut shadow.arena.cells,
            visit.into(),
            visit.span,
            visit.owner() | flag,
        );
    }
}
