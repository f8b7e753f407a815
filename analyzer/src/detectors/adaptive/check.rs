//! Checking an access against each entry on its bytes.

use librace_os::Scanner;
use librace_trace::ThreadId;

use super::actor::Actor;
use super::drafting::LONG_SEGMENT;
use super::entry::{Entry, Stamp, Visit};
use super::judge::{Judge, Labels, covers};
use super::line::Line;
use super::linker::{Linker, Links};
use super::list::{SHORT_WAIT, Search, Sharing, Slot};
use super::shadow::{LineId, Shadow};
use super::shortcut::{Accessor, Shape};
use super::tag;
use crate::detectors::Warning;
use crate::detectors::clock::Past;
use crate::detectors::lines::LINE;
use crate::detectors::order::{HappensBefore, HardOrder};
use crate::model::{Locksets, Position};

/// When an access has this many rivals in the list, they move to the line's crowd; sooner if it has one.
const CROWDED: usize = 16;
const JOINING_A_CROWD: usize = 4;

#[derive(Default)]
pub struct State {
    pub happens_before: HappensBefore,
    pub hard_order: HardOrder,
    /// Where each thread's current *segment* starts, and the one before. No other thread can be ordered
    /// between two accesses of a segment.
    pub segments: Vec<[Stamp; 2]>,
    pub shadow: Shadow,
    /// For `predict`, if it runs.
    pub links: Option<Links>,
    /// No line gets a draft of marks before this.
    pub marks_from: Stamp,
    /// Room for the entries of a line's drafts.
    pub filed: Vec<Slot>,
}

pub struct Checker<'a, S, const HB: bool, const LOCKSET: bool> {
    pub scanner: S,
    pub labels: Labels,
    pub state: &'a mut State,
    pub locksets: &'a Locksets,
    pub warnings: &'a mut Vec<Warning>,
    pub turn_end: Position,
}

/// What a look at the entries on an access's bytes found.
pub struct Verdict {
    /// The bytes that are freed, or have an entry that the access does not follow.
    unsettled: u64,
    /// How many entries that is.
    rivals: usize,
    is_handed_over: bool,
    /// An entry with the access's span, which has no bytes left.
    vacancy: Option<usize>,
}

/// True for one time in 64, in no pattern that a loop could fall in with.
#[inline(always)]
pub fn is_now_and_then(time: Stamp) -> bool {
    time.position().wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 58 == 0
}

impl<S: Scanner, const HB: bool, const LOCKSET: bool> Checker<'_, S, HB, LOCKSET> {
    #[inline(always)]
    pub fn accessor(&self, thread: ThreadId) -> Accessor {
        Accessor { thread, segment: self.state.segments.get(thread.index()).map_or(Stamp(0), |ends| ends[0]) }
    }

    /// Whether the thread comes after a line's last access in every order that is being checked.
    #[inline(always)]
    pub fn follows(&self, thread: ThreadId, last: Stamp) -> bool {
        let (other, State { happens_before, hard_order, .. }) = (last.thread(), &*self.state);
        other == thread
            || last.position()
                <= if LOCKSET { hard_order.known(thread, other) } else { happens_before.known(thread, other) }
    }

    #[inline(always)]
    pub fn check(&mut self, address: u64, bytes: u64, time: Stamp, number: u32) {
        let shadow = &mut self.state.shadow;
        let (id, visit) = (shadow.line(address), Visit::new(shadow.actors.known(number), time, bytes));
        let Line { last, settled, .. } = shadow.lines[id as usize];
        let who = self.accessor(visit.actor.thread());
        let follows_last = self.follows(who.thread, last);
        // The line is new, or the batch made its region.
        if follows_last && bytes & !settled == 0 {
            return self.remember(who, id, visit, Shape::Any);
        }
        let list = self.state.shadow.list_with_blanket(id);
        let has_drafts = self.state.shadow.lines[id as usize].has_drafts();
        if list.sharing == Sharing::Contended && !has_drafts && !is_now_and_then(time) {
            let ignored = visit.span & self.harmless_classes();
            if ignored != 0 {
                return self.check_contended(who, id, address, &visit, ignored);
            }
        }
        let verdict = self.examine(id, address, &visit, 0);
        let still_settled = match (follows_last, LOCKSET && verdict.is_handed_over) {
            (true, _) => u64::MAX,
            (false, true) => self.handed_over_too(who.thread, id),
            (false, false) => 0,
        };
        let line = &mut self.state.shadow.lines[id as usize];
        if verdict.unsettled & bytes != 0 || line.list.is_crowded() {
            // The rest of the line is still settled as of the access that `last` names.
            line.settled &= !bytes;
            self.state.shadow.open_list(id);
            let list = &mut self.state.shadow.lines[id as usize].list;
            list.sharing = list.sharing.max(Sharing::Contended);
            self.file(id, SHORT_WAIT);
        } else {
            line.settled = line.settled & still_settled | bytes;
            if line.settled == u64::MAX && self.turn_end >= who.segment.position() + LONG_SEGMENT {
                line.list.wait = 0;
            }
            line.list.sharing = line.list.sharing.min(Sharing::Concurrent);
            if self.try_draft(who, id, &visit) {
                return;
            }
            self.state.shadow.open_list(id);
            self.state.shadow.lines[id as usize].last = time.by(who.thread.0);
        }
        self.place(who, id, &visit, verdict);
    }

    /// The bytes that need no look after a well-known hand-off: those that came with it, from stacks that
    /// are known to hand over.
    #[inline(always)]
    fn handed_over_too(&self, thread: ThreadId, id: LineId) -> u64 {
        let State { links: Some(links), happens_before, hard_order, shadow, .. } = &*self.state else {
            return 0;
        };
        let Line { last, list, drafts, .. } = shadow.lines[id as usize];
        let follows_last = |past: Past| past.has(last.thread(), last.position());
        if !follows_last(links.read_by(thread)) || !follows_last(happens_before.past(thread).past_of(thread))
        {
            return 0;
        }
        let past = hard_order.past(thread).past_of(thread);
        let mut doubtful = 0;
        let mut look = |slot: Slot| {
            let Entry { bytes, position, actor } = slot.entry(&shadow.actors);
            if !past.has(actor.thread(), position) && !links.hands_over(actor.stack()) {
                doubtful |= bytes;
            }
        };
        (0..list.len()).for_each(|index| look(list.slot(&shadow.arena.cells, index)));
        for draft in drafts {
            shadow.drafts.entries(self.scanner, draft, u64::MAX, &mut look);
        }
        !doubtful
    }

    /// The classes in which one access can neither race with another nor matter to `predict`.
    #[inline(always)]
    pub fn harmless_classes(&self) -> u16 {
        if LOCKSET && self.state.links.is_some() { tag::READS } else { tag::class_of(u16::MAX) }
    }

    /// Readers of shared data need not look at each other, nor atomics at atomics.
    #[inline(always)]
    fn check_contended(&mut self, who: Accessor, id: LineId, address: u64, visit: &Visit, ignored: u16) {
        let mut verdict = self.examine(id, address, visit, ignored);
        let Shadow { lines, arena, actors, .. } = &mut self.state.shadow;
        let list = lines[id as usize].list;
        lines[id as usize].settled &= !visit.bytes;
        lines[id as usize].list.wait = SHORT_WAIT;
        if verdict.vacancy.is_none() {
            verdict.vacancy = list.find(
                self.scanner,
                &mut arena.cells,
                Search::SpanOfThread { span: visit.span, owner: visit.owner() },
                #[inline(always)]
                |cells, index| {
                    let old = list.slot(cells, index);
                    let is_covered = |actor: Actor| {
                        actor.thread() == who.thread && covers::<LOCKSET>(visit.actor, actor, self.locksets)
                    };
                    old.bytes & !visit.bytes == 0
                        && (old.stamp.number() == visit.number
                            || old.bytes == 0
                            || is_covered(actors.get(old.stamp.number())))
                },
            );
            verdict.vacancy.inspect(|&index| list.set_bytes(&mut arena.cells, index, 0));
        }
        self.place(who, id, visit, verdict);
    }

    #[inline(always)]
    fn place(&mut self, who: Accessor, id: LineId, visit: &Visit, verdict: Verdict) {
        let shadow = &mut self.state.shadow;
        let list = shadow.lines[id as usize].list;
        if verdict.rivals >= if list.is_crowded() { JOINING_A_CROWD } else { CROWDED } {
            shadow.crowd_out(id, visit.bytes, self.locksets);
        }
        // Filing may have moved the entries since.
        let is_vacant = |&index: &usize| {
            index < list.len()
                && list.span(&shadow.arena.cells, index) == visit.span
                && list.slot(&shadow.arena.cells, index).bytes == 0
        };
        if let Some(index) = verdict.vacancy.filter(is_vacant) {
            list.set_slot(&mut shadow.arena.cells, index, visit.into());
            list.set_owner(&mut shadow.arena.cells, index, visit.owner());
        } else if !self.merge(who, list, visit) {
            self.append(id, visit);
        }
    }

    /// Warns of the entries that race with the access, and takes its bytes from those that it covers.
    #[inline(always)]
    pub fn examine(&mut self, id: LineId, address: u64, visit: &Visit, ignored: u16) -> Verdict {
        let (scanner, access) = (self.scanner, visit.entry());
        let (shadow, mut judge) = self.judge(access.thread(), address);
        let Shadow { lines, arena, actors, crowds, drafts, .. } = shadow;
        let list = lines[id as usize].list;
        if list.is_crowded()
            && let Some(crowd) = crowds.get_mut(&id)
        {
            judge.check_crowd(crowd, access);
            if crowd.is_empty() {
                crowds.remove(&id);
                lines[id as usize].list.sharing = Sharing::Concurrent;
            }
        }
        let (mut vacancy, rivals_in_crowd) = (None, judge.rivals);
        list.find(
            scanner,
            &mut arena.cells,
            Search::Meeting { span: visit.span, ignored },
            #[inline(always)]
            |cells, index| {
                let mut old = list.slot(cells, index);
                if old.bytes & access.bytes != 0 && judge.supersedes(&access, &old.entry(actors)) {
                    old.bytes &= !access.bytes;
                    list.set_bytes(cells, index, old.bytes);
                }
                if old.bytes == 0 && list.span(cells, index) == visit.span {
                    vacancy = Some(index);
                }
                false
            },
        );
        for draft in lines[id as usize].drafts {
            drafts.entries(
                scanner,
                draft,
                access.bytes,
                #[inline(always)]
                |old| _ = judge.supersedes(&access, &old.entry(actors)),
            );
        }
        judge.finish(&access);
        Verdict {
            unsettled: judge.unsettled,
            rivals: judge.rivals - rivals_in_crowd,
            is_handed_over: judge.is_handed_over,
            vacancy,
        }
    }

    #[inline(always)]
    pub fn judge(&mut self, thread: ThreadId, address: u64) -> (&mut Shadow, Judge<'_, HB, LOCKSET>) {
        let State { happens_before, hard_order, shadow, links, .. } = &mut *self.state;
        let judge = Judge {
            labels: &self.labels,
            happens_before: happens_before.past(thread),
            hard_order: hard_order.past(thread),
            locksets: self.locksets,
            first_warning: self.warnings.len(),
            warnings: self.warnings,
            address: address & !(LINE - 1),
            unsettled: 0,
            rivals: 0,
            is_handed_over: false,
            linker: Linker::new(links.as_mut().filter(|_| LOCKSET)),
        };
        (shadow, judge)
    }
}
