//! The commonest access to a line without drafts: it takes the place of an entry with the same span.
//! Everything here has a general form elsewhere; this one does no more than that case needs.

use std::ops::Range;

use librace_os::{Scanner, prefetch};
use librace_trace::{Access, AccessKind, ThreadId};

use super::actor::{Actors, Known};
use super::arena::Cell;
use super::check::{Checker, State, is_now_and_then};
use super::drafting::MOST_BYTES_TO_START;
use super::entry::{Stamp, Visit};
use super::line::Line;
use super::list::{Search, Sharing};
use super::shadow::{LineId, Shadow};
use super::shortcut::Shape;
use super::turns::{LOOKAHEAD, RUN_LOOKAHEAD};
use crate::detectors::clock::Past;
use crate::detectors::lines::LINE;
use crate::model::LocksetId;

/// Shadow memory as one thread sees it during a turn.
pub struct Repeater<'a, S, const LOCKSET: bool> {
    scanner: S,
    lines: &'a mut [Line],
    cells: &'a mut [Cell],
    actors: &'a Actors,
    /// In the strictest order that is being checked.
    past: Past<'a>,
    is_long_turn: bool,
    /// The classes of entry that need no look from an access of the same class.
    harmless: u16,
    /// If the thread holds a lock exclusively, what it needs no link to.
    guarded: Option<Past<'a>>,
}

impl<S: Scanner, const HB: bool, const LOCKSET: bool> Checker<'_, S, HB, LOCKSET> {
    #[inline(always)]
    pub fn repeater(&mut self, thread: ThreadId, locks: LocksetId) -> Repeater<'_, S, LOCKSET> {
        let harmless = self.harmless_classes();
        let State { shadow: Shadow { lines, arena, actors, .. }, happens_before, hard_order, links, .. } =
            &mut *self.state;
        let clock = if LOCKSET { hard_order.past(thread) } else { happens_before.past(thread) };
        let (scanner, is_long_turn, past) = (self.scanner, self.is_long_turn, clock.past_of(thread));
        let is_guarded = || LOCKSET && self.locksets.exclude(locks, locks);
        let guarded = links.as_ref().filter(|_| is_guarded()).map(|links| links.read_by(thread));
        Repeater { scanner, lines, cells: &mut arena.cells, actors, past, is_long_turn, harmless, guarded }
    }
}

impl<S: Scanner, const LOCKSET: bool> Repeater<'_, S, LOCKSET> {
    /// Remembers accesses for as long as each is a repeat, and says how many.
    #[inline(always)]
    pub fn repeat_all(
        mut self,
        locks: LocksetId,
        accesses: &[Access],
        ids: &[LineId],
        start: Stamp,
    ) -> usize {
        let (holder, mut time) = (self.actors.holder(self.past.thread(), locks), start);
        for (access, ids) in accesses.iter().zip(ids.windows(LOOKAHEAD + 1)) {
            prefetch(self.lines, ids[LOOKAHEAD] as usize);
            self.lines.get(ids[LOOKAHEAD / 2] as usize).inspect(|line| line.list.prefetch(self.cells));
            let Some(&known) = self.actors.find(holder, access).filter(|_| access.count == 1) else { break };
            if !self.repeat(ids[0], known, time, access.address % LINE) {
                break;
            }
            time = time.next();
        }
        (time.position() - start.position()) as usize
    }

    /// Remembers an access to the same bytes of each of these lines for as long as it is a repeat, and says to how many.
    #[inline(always)]
    pub fn sweep(mut self, ids: Range<LineId>, visit: Visit) -> u32 {
        for id in ids.clone() {
            self.lines.get(id as usize + RUN_LOOKAHEAD).inspect(|line| line.list.prefetch_front(self.cells));
            if !self.overwrite(id, &visit, Shape::Any) {
                return id - ids.start;
            }
        }
        ids.len() as u32
    }

    /// Changes nothing unless it succeeds.
    #[inline(always)]
    pub fn repeat(&mut self, id: LineId, known: Known, time: Stamp, offset: u64) -> bool {
        Visit::within_line(known, time, offset).is_some_and(
            #[inline(always)]
            |visit| self.overwrite(id, &visit, Shape::Solid),
        )
    }

    #[inline(always)]
    fn overwrite(&mut self, id: LineId, visit: &Visit, shape: Shape) -> bool {
        let (line, thread) = (&mut self.lines[id as usize], self.past.thread());
        let list = line.list;
        if visit.bytes & !line.settled != 0 || !self.past.has(line.last.thread(), line.last.position()) {
            return shape == Shape::Solid
                && list.sharing == Sharing::Contended
                && self.repeat_among_rivals(id, visit);
        }
        let waiting = if shape == Shape::Any && visit.bytes.count_ones() > MOST_BYTES_TO_START {
            Some(line.drafts).filter(|pair| pair.is_empty())
        } else {
            line.drafts.after_waiting(line.last.thread() != thread && !self.is_long_turn)
        };
        let Some(waiting) = waiting else { return false };
        let Some(index) = list.first(self.scanner, self.cells, Search::Span(visit.span)) else {
            return false;
        };
        let old = || list.slot(self.cells, index);
        if shape == Shape::Any && old().bytes & !visit.bytes != 0
            || LOCKSET
                && !visit.actor.covers_its_class()
                && old().stamp.number() != visit.number
                && old().bytes != 0
        {
            return false;
        }
        list.set_slot(self.cells, index, visit.into());
        (line.last, line.drafts) = (visit.time.by(thread.0), waiting);
        true
    }

    /// For a read of shared data, an atomic among atomics or an access under the usual locks, whose thread has made the same before.
    #[inline(always)]
    fn repeat_among_rivals(&mut self, id: LineId, visit: &Visit) -> bool {
        let (line, ignored) = (&mut self.lines[id as usize], visit.span & self.harmless);
        let list = line.list;
        let guarded = self.guarded.filter(|_| LOCKSET && visit.actor.is_plain());
        if ignored == 0 && guarded.is_none()
            || list.crowded
            || !line.drafts.is_empty()
            || is_now_and_then(visit.time)
        {
            return false;
        }
        let doubt = list.find(
            self.scanner,
            self.cells,
            Search::Meeting { span: visit.span, ignored },
            #[inline(always)]
            |cells, index| {
                let old = list.slot(cells, index);
                old.bytes & visit.bytes != 0 && {
                    let actor = self.actors.get(old.stamp.number());
                    let has = |past: &Past| past.has(actor.thread(), old.stamp.position());
                    let is_guarded =
                        || actor.locks() == visit.actor.locks() && guarded.as_ref().is_some_and(has);
                    actor.is(AccessKind::Free) || !(has(&self.past) || is_guarded())
                }
            },
        );
        let own = list.first(
            self.scanner,
            self.cells,
            Search::SpanOfThread { span: visit.span, owner: visit.owner },
        );
        let is_same = |&index: &usize| {
            let number = list.slot(self.cells, index).stamp.number();
            number == visit.number || self.actors.get(number).is_covered_by(visit.actor, LOCKSET)
        };
        let Some(index) = own.filter(|_| doubt.is_none()).filter(is_same) else { return false };
        list.set_slot(self.cells, index, visit.into());
        line.settled &= !visit.bytes;
        true
    }
}
