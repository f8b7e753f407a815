//! The commonest access to a list: it takes the place of an entry with the same span.
//! Everything here has a general form elsewhere; this one does no more than that case needs.

use librace_os::Scanner;
use librace_trace::AccessKind;

use super::arena::Cell;
use super::check::{Checker, Current, State, is_now_and_then};
use super::entry::Visit;
use super::line::Line;
use super::list::{Search, Sharing, Slot};
use super::pieces::Piece;
use super::shadow::{LineId, Shadow};
use super::tag;
use crate::detectors::coverage::{Case, reach};

impl Line {
    /// For a piece that cannot race. Like the others here, it remembers the access only if it returns true.
    #[inline(always)]
    pub fn repeat_in_order<const LOCKSET: bool>(
        &mut self,
        scanner: impl Scanner,
        cells: &mut [Cell],
        piece: &Piece,
        turn: Current,
    ) -> bool {
        let list = &self.list;
        let Some(wait) = list.wait.checked_sub(u8::from(!piece.sort.is_atomic())) else { return false };
        let Some(index) = list.first(scanner, cells, Search::Span(piece.span())) else { return false };
        let old = || list.slot(cells, index);
        if LOCKSET
            && (!turn.locks.is_empty() || piece.sort.is_use())
            && old().stamp.number() != piece.stamp.number()
            && old().bytes != 0
        {
            return false;
        }
        list.overwrite(cells, index, Slot { bytes: piece.stretch().bytes, stamp: piece.stamp });
        reach(Case::RepeatedInOrder);
        (self.last, self.list.wait) = (piece.stamp.time().by(turn.thread.0), wait);
        true
    }

    #[inline(always)]
    pub fn repeat_vetted(&self, scanner: impl Scanner, cells: &mut [Cell], piece: &Piece) -> bool {
        let list = &self.list;
        if list.sharing < Sharing::Contended || is_now_and_then(piece.stamp) {
            return false;
        }
        let (bytes, search) =
            (piece.stretch().bytes, Search::Vetted { span: piece.span(), thread: piece.thread as u8 });
        let same = list.find(
            scanner,
            cells,
            search,
            #[inline(always)]
            |cells, index| {
                let old = list.slot(cells, index);
                let is_same = old.stamp.number() == piece.stamp.number() && old.bytes == bytes;
                if is_same {
                    reach(Case::RepeatedVetted);
                    list.set_slot(cells, index, Slot { bytes, stamp: piece.stamp });
                }
                is_same
            },
        );
        same.is_some()
    }
}

impl<S: Scanner, const HB: bool, const LOCKSET: bool> Checker<'_, S, HB, LOCKSET> {
    /// The visit must have every byte of its span.
    #[inline(always)]
    pub fn repeat_on_contended_line(&mut self, id: LineId, visit: &Visit) -> bool {
        let line = &self.state.shadow.lines[id as usize];
        line.list.sharing == Sharing::Contended
            && !self.state.shadow.lanes.are_on(id, visit.bytes)
            && !self.cannot_race(line, visit.bytes, || visit.actor)
            && !is_now_and_then(visit.time)
            && self.repeat_among_rivals(id, visit)
    }

    /// For a read of shared data, an atomic among atomics or an access under the usual locks.
    #[inline(always)]
    fn repeat_among_rivals(&mut self, id: LineId, visit: &Visit) -> bool {
        let (new, ignored, wait) =
            (visit.actor, visit.span & self.harmless_classes(), self.wait_after_contention());
        let is_guarded = LOCKSET && !new.is_atomic() && self.locksets.is_exclusive(new.locks());
        let State { shadow: Shadow { lines, arena, actors, .. }, orders, .. } = &mut *self.state;
        let (line, cells) = (&mut lines[id as usize], &mut arena.cells[..]);
        let list = line.list;
        if line.has_drafts() || tag::class_of(visit.span) == 0 && !is_guarded {
            return false;
        }
        let own =
            list.first(self.scanner, cells, Search::SpanOfThread { span: visit.span, owner: visit.owner() });
        let is_same = |&index: &usize| {
            let number = list.slot(cells, index).stamp.number();
            number == visit.number || actors.get(number).is_covered_by(new, LOCKSET)
        };
        // The thread's first such access is added, if that needs no tidying.
        let own = match own {
            Some(own) if is_same(&own) => own,
            None if is_guarded && !list.is_full() => list.len(),
            _ => return false,
        };
        let past = orders.strictest::<LOCKSET>(new.thread());
        let links = orders.links.as_ref().filter(|_| LOCKSET);
        let doubt = list.find(
            self.scanner,
            cells,
            Search::Meeting { span: visit.span, ignored },
            #[inline(always)]
            |cells, index| {
                let slot = list.slot(cells, index);
                index != own && slot.bytes & visit.bytes != 0 && {
                    let old = slot.entry(actors);
                    if old.thread() == new.thread() {
                        return old.actor.is(AccessKind::Free);
                    }
                    list.unvet(cells, index);
                    let cannot_race = new.is_atomic() && old.actor.is_atomic()
                        || is_guarded && old.actor.locks() == new.locks();
                    let needs_link = || links.is_some_and(|links| links.is_needed(new, &old));
                    old.actor.is(AccessKind::Free)
                        || (!cannot_race || needs_link()) && old.position > past.get(old.thread())
                }
            },
        );
        if doubt.is_none() {
            reach(Case::RepeatedAmongRivals);
            if own == list.len() {
                line.list.push(cells, visit.into(), visit.span, visit.owner() | tag::VETTED);
            } else {
                list.set_slot(cells, own, visit.into());
                list.set_owner(cells, own, visit.owner() | tag::VETTED);
            }
            (line.settled, line.list.wait) = (line.settled & !visit.bytes, line.list.wait.max(wait));
        }
        doubt.is_none()
    }
}
