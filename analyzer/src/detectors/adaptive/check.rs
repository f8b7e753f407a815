//! Checking an access against each entry on its bytes.

use librace_os::Scanner;
use librace_trace::{AccessKind, ThreadId};

use super::actor::Actor;
use super::drafting::Marking;
use super::entry::{Entry, Stamp, Visit};
use super::judge::{Judge, Kinds, Labels};
use super::line::Line;
use super::linker::Linker;
use super::list::{Search, Sharing, Slot};
use super::orders::Orders;
use super::shadow::{LineId, Shadow};
use super::shortcut::Shape;
use super::tag;
use super::tracks::Track;
use crate::detectors::coverage::{Case, reach};
use crate::detectors::lines::LINE;
use crate::detectors::thresholds::thresholds;
use crate::model::{LocksetId, Locksets, Position};
use crate::warning::Warning;

#[derive(Default)]
pub struct State {
    pub orders: Orders,
    /// Where each thread's current *segment* starts, and the one before. No other thread can be ordered
    /// between two accesses of a segment.
    pub segments: Vec<[Stamp; 2]>,
    pub shadow: Shadow,
    pub marking: Marking,
    /// How many of the batch's pieces found no draft of their line ready.
    pub undrawn: usize,
    /// Room for the entries of a line's drafts.
    pub filed: Vec<Slot>,
}

/// The turn that is being played.
#[derive(Clone, Copy, Default)]
pub struct Current {
    pub thread: ThreadId,
    pub locks: LocksetId,
    /// The thread's entries with later stamps are of its current segment, and may merge.
    pub segment: Stamp,
    pub end: Position,
}

impl Current {
    #[inline(always)]
    pub fn is_in_long_segment(&self) -> bool {
        self.end >= self.segment.position() + thresholds().long_segment
    }
}

pub struct Checker<'a, S, const HB: bool, const LOCKSET: bool> {
    pub scanner: S,
    pub labels: Labels,
    pub state: &'a mut State,
    pub locksets: &'a Locksets,
    pub warnings: &'a mut Vec<Warning>,
    pub turn: Current,
}

/// What a look at the entries on an access's bytes found.
pub struct Verdict {
    /// The bytes that are freed, or have an entry that the access does not follow.
    pub unsettled: u64,
    /// About how many threads have such entries in the list.
    pub rivals: u32,
    pub rival_kinds: Kinds,
    pub has_warned: bool,
    /// An entry with the access's span, which has no bytes left.
    pub vacancy: Option<usize>,
}

/// In no pattern that a loop could fall in with. The times for a larger power of two are among a smaller's.
#[inline(always)]
pub fn is_one_time_in(count: u32, time: Stamp) -> bool {
    (time.position() as u32).wrapping_mul(0x9e37_79b9) <= u32::MAX / count
}

/// An access at such a time takes no short cut, so that a line that is no longer contended is seen to be so.
#[inline(always)]
pub fn is_now_and_then(time: Stamp) -> bool {
    is_one_time_in(thresholds().thorough_one_in, time)
}

impl<S: Scanner, const HB: bool, const LOCKSET: bool> Checker<'_, S, HB, LOCKSET> {
    /// Runs `work` as a function of its own. It gets a copy, so that this checker can stay in registers.
    #[inline(always)]
    pub fn apart<T>(&mut self, work: impl FnOnce(&mut Checker<'_, S, HB, LOCKSET>) -> T) -> T {
        let mut copy = Checker { state: &mut *self.state, warnings: &mut *self.warnings, ..*self };
        self.scanner.run(
            #[inline(always)]
            move || work(&mut copy),
        )
    }

    #[inline(always)]
    pub fn follows(&self, last: Stamp, actor: impl Fn() -> Actor) -> bool {
        self.state.orders.follows::<LOCKSET>(self.turn.thread, last, actor)
    }

    #[inline(always)]
    pub fn cannot_race(&self, line: &Line, bytes: u64, actor: impl Fn() -> Actor) -> bool {
        bytes & !line.settled == 0 && self.follows(line.last, actor)
    }

    #[inline(always)]
    pub fn check(&mut self, address: u64, visit: &Visit) {
        let (id, bytes) = (self.state.shadow.line(address), visit.bytes);
        let Line { last, settled, .. } = self.state.shadow.lines[id as usize];
        let follows_last = self.follows(last, || visit.actor);
        // The line is new, or the batch made its region.
        if follows_last && bytes & !settled == 0 {
            return self.remember(id, *visit, Shape::Any);
        }
        if self.draw_in_lane(id, visit) {
            return;
        }
        let was_contended = self.state.shadow.list_with_blanket(id).sharing == Sharing::Contended;
        // Readers of shared data need not look at each other, nor atomics at atomics.
        let ignored = if was_contended && !is_now_and_then(visit.time) {
            visit.span & self.harmless_classes()
        } else {
            0
        };
        let verdict = self.examine(id, address, visit, ignored);
        if ignored != 0
            || verdict.unsettled & bytes != 0
            || self.state.shadow.lines[id as usize].list.is_crowded()
        {
            if !self.enter_lane(id, visit, &verdict) {
                self.place_among_rivals(id, visit, verdict, ignored);
            }
            return;
        }
        let still_settled = if follows_last { settled } else { 0 };
        let is_long = self.turn.is_in_long_segment();
        let settled = if is_long { self.ordered_bytes(id) | still_settled } else { still_settled } | bytes;
        self.revoke_lanes(id, settled);
        let Shadow { lines, arena, .. } = &mut self.state.shadow;
        let line = &mut lines[id as usize];
        if line.list.sharing != Sharing::Ordered {
            line.list.unvet_all(&mut arena.cells, settled);
        }
        line.settled = settled;
        if settled == u64::MAX || !is_long {
            line.list.sharing = line.list.sharing.min(Sharing::Concurrent);
        }
        if is_long {
            line.list.wait = 0;
        }
        if !self.try_draft(id, visit) {
            self.state.shadow.open_list(id);
            self.state.shadow.lines[id as usize].last = visit.time.by(self.turn.thread.0);
            self.place(id, visit, verdict.vacancy, 0);
        }
    }

    /// The bytes that are not freed, and whose every entry the thread follows.
    #[inline(always)]
    fn ordered_bytes(&self, id: LineId) -> u64 {
        let mut doubtful = 0;
        self.each_entry(
            id,
            0,
            |_| true,
            #[inline(always)]
            |Entry { bytes, position, actor }| {
                if actor.is(AccessKind::Free)
                    || !self.state.orders.is_after::<LOCKSET>(self.turn.thread, actor.thread(), position)
                {
                    doubtful |= bytes;
                }
            },
        );
        !doubtful
    }

    /// Shows `look` the entries of a line that has no crowd, but for the ignored classes and the lanes of unwanted kinds.
    #[inline(always)]
    pub fn each_entry(
        &self,
        id: LineId,
        ignored: u16,
        is_wanted: impl Fn(AccessKind) -> bool,
        mut look: impl FnMut(Entry),
    ) {
        let Shadow { lines, drafts, actors, arena, lanes, tracks, .. } = &self.state.shadow;
        let line @ Line { list, .. } = &lines[id as usize];
        let own = line.drafts_but_for(ignored);
        let cover =
            drafts.entries::<LOCKSET>(self.scanner, actors, own, u64::MAX, |slot| look(slot.entry(actors)));
        for index in (0..list.len()).filter(|&index| list.span(&arena.cells, index) & ignored == 0) {
            look(cover.leaves(list.slot(&arena.cells, index)).entry(actors));
        }
        for track in lanes.users(id).tracks().filter(|&track| is_wanted(tracks.kind(track))) {
            drafts.slots(self.scanner, lanes.get(id, track).draft, u64::MAX, |slot| {
                look(cover.leaves(slot).entry(actors))
            });
        }
    }

    #[inline(always)]
    pub fn is_linking(&self) -> bool {
        LOCKSET && self.state.orders.links.is_some()
    }

    /// Relaxed writes of several threads can alternate within their segments, and a read is linked to the last.
    #[inline(always)]
    pub fn needs_exact_position(&self, actor: Actor) -> bool {
        self.is_linking() && actor.is(AccessKind::AtomicWrite)
    }

    /// The classes in which one access can neither race with another nor matter to `predict`.
    #[inline(always)]
    pub fn harmless_classes(&self) -> u16 {
        if self.is_linking() { tag::READS } else { tag::class_of(u16::MAX) }
    }

    /// Warns of the entries that race with the access, and takes its bytes from those that it covers.
    #[inline(always)]
    pub fn examine(&mut self, id: LineId, address: u64, visit: &Visit, ignored: u16) -> Verdict {
        let (scanner, access) = (self.scanner, visit.entry());
        let (shadow, mut judge) = self.judge(address);
        let Shadow { lines, arena, actors, crowds, drafts, lanes, tracks, .. } = shadow;
        let line @ Line { list, .. } = lines[id as usize];
        if list.is_crowded()
            && let Some(crowd) = crowds.get_mut(&id)
        {
            judge.check_crowd(crowd, access);
            if crowd.is_empty() {
                reach(Case::CrowdDissolved);
                crowds.remove(&id);
                lines[id as usize].list.sharing = Sharing::Concurrent;
            }
        }
        let mut vacancy = None;
        let cover = drafts.entries::<LOCKSET>(
            scanner,
            actors,
            line.drafts_but_for(ignored),
            access.bytes,
            #[inline(always)]
            |old| _ = judge.supersedes(&access, &old.entry(actors)),
        );
        if lanes.are_on(id, access.bytes) {
            let is_wanted = |&track: &Track| tag::class_of_kind(tracks.kind(track) as u8) & ignored == 0;
            for track in lanes.users(id).tracks().filter(is_wanted) {
                drafts.slots(
                    scanner,
                    lanes.get(id, track).draft,
                    access.bytes,
                    #[inline(always)]
                    |old| {
                        let old = cover.leaves(old);
                        if old.bytes & access.bytes != 0 {
                            judge.supersedes(&access, &old.entry(actors));
                        }
                    },
                );
            }
        }
        judge.rivals = 0;
        list.find(
            scanner,
            &mut arena.cells,
            Search::Meeting { span: visit.span, ignored },
            #[inline(always)]
            |cells, index| {
                let mut old = cover.leaves(list.slot(cells, index));
                if old.bytes & access.bytes != 0 {
                    let earlier = old.entry(actors);
                    if (earlier.actor.writes() || access.actor.writes())
                        && earlier.thread() != access.thread()
                    {
                        list.unvet(cells, index);
                    }
                    if judge.supersedes(&access, &earlier) {
                        old.bytes &= !access.bytes;
                    }
                }
                list.set_bytes(cells, index, old.bytes);
                if old.bytes == 0 && list.span(cells, index) == visit.span {
                    vacancy = Some(index);
                }
                false
            },
        );
        let has_warned = judge.warnings.len() > judge.first_warning;
        judge.finish(&access);
        Verdict {
            unsettled: judge.unsettled,
            rivals: judge.rivals.count_ones(),
            rival_kinds: judge.rival_kinds,
            has_warned,
            vacancy,
        }
    }

    #[inline(always)]
    pub fn judge(&mut self, address: u64) -> (&mut Shadow, Judge<'_, HB, LOCKSET>) {
        let State { orders: Orders { happens_before, hard_order, links }, shadow, .. } = &mut *self.state;
        let judge = Judge {
            labels: &self.labels,
            happens_before: happens_before.past(self.turn.thread),
            hard_order: hard_order.past(self.turn.thread),
            locksets: self.locksets,
            first_warning: self.warnings.len(),
            warnings: self.warnings,
            address: address & !(LINE - 1),
            unsettled: 0,
            rivals: 0,
            rival_kinds: Kinds::default(),
            linker: Linker::new(links.as_mut().filter(|_| LOCKSET)),
        };
        (shadow, judge)
    }
}
