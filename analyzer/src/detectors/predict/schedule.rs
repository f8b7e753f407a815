//! Puts a cut's steps in an order: as observed, except that a section which is never finished waits for
//! every other use of its lock.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ops::Range;

use librace_trace::ThreadId;
use rustc_hash::{FxHashMap, FxHashSet};

use super::closure::Cut;
use super::log::{Kind, Log, Source, Step, Time, track_held};
use crate::model::{Hold, LockId};

pub type Schedule = Vec<(ThreadId, Step)>;

/// Counts by mode: shared, then exclusive.
type ByMode = [u32; 2];

fn rivals(counts: ByMode, hold: Hold) -> u32 {
    counts[1] + if hold.shared { 0 } else { counts[0] }
}

#[derive(Default)]
struct LockState {
    holders: ByMode,
    /// Sections yet to start that will be finished.
    to_come: ByMode,
}

struct Scheduler<'a> {
    log: &'a Log,
    /// Each thread's next step, and the indices of those that it has left after that.
    left: FxHashMap<ThreadId, (Option<Step>, Range<usize>)>,
    locks: FxHashMap<LockId, LockState>,
    unfinished: FxHashSet<(ThreadId, Time)>,
    satisfied_pairs: FxHashSet<u64>,
}

impl Scheduler<'_> {
    fn next(&self, thread: ThreadId) -> Option<Step> {
        self.left.get(&thread)?.0
    }

    fn advance(&mut self, thread: ThreadId) {
        if let Some((next, rest)) = self.left.get_mut(&thread) {
            *next = rest.next().and_then(|index| self.log.steps(thread).get(index));
        }
    }

    fn has_passed(&self, thread: ThreadId, time: Time) -> bool {
        self.next(thread).is_none_or(|step| step.time > time)
    }

    fn is_satisfied(&mut self, source: Source) -> bool {
        let (mut sources, mut visited) = (vec![source], Vec::new());
        while let Some(source) = sources.pop() {
            match source {
                Source::Thread(thread, time) if !self.has_passed(thread, time) => {
                    visited.iter().for_each(|number| _ = self.satisfied_pairs.remove(number));
                    return false;
                }
                Source::Both(number) if self.satisfied_pairs.insert(number) => {
                    visited.push(number);
                    sources.extend(self.log.pair(number).into_iter().flat_map(|(_, both)| both));
                }
                _ => {}
            }
        }
        true
    }

    /// Takes the step if nothing stands in its way. Only threads that are `waiting` have earlier steps left.
    fn take(&mut self, thread: ThreadId, step: Step, waiting: &[Reverse<(Time, ThreadId)>]) -> bool {
        match step.kind {
            Kind::Lock(hold, _) => {
                let (lock, is_last) = (
                    self.locks.entry(hold.lock).or_default(),
                    self.unfinished.contains(&(thread, step.time)),
                );
                if rivals(lock.holders, hold) != 0 || is_last && rivals(lock.to_come, hold) != 0 {
                    return false;
                }
                lock.holders[usize::from(!hold.shared)] += 1;
                lock.to_come[usize::from(!hold.shared)] -= u32::from(!is_last);
                true
            }
            Kind::Unlock(hold, _) => {
                let holders =
                    &mut self.locks.entry(hold.lock).or_default().holders[usize::from(!hold.shared)];
                *holders = holders.saturating_sub(1);
                true
            }
            Kind::Needs(source) => self.is_satisfied(source),
            Kind::Reads(writer, time) => self.has_passed(writer, self.log.segment_end(writer, time)),
            Kind::Overwrites(time) => waiting.iter().all(|&Reverse((next, _))| next > time),
            _ => true,
        }
    }
}

/// None if the threads would end up waiting for each other.
pub fn order(log: &Log, cut: &Cut) -> Option<Schedule> {
    let (left, locks, unfinished, satisfied_pairs) = Default::default();
    let mut scheduler = Scheduler { log, left, locks, unfinished, satisfied_pairs };
    for (&thread, &time) in &cut.times {
        let steps = 0..log.count_until(thread, time);
        let mut held =
            log.threads.get(thread.index()).map(|thread| thread.carried.clone()).unwrap_or_default();
        let mut count = |step: &Step, change: i32| {
            if let Kind::Lock(hold, _) = step.kind {
                let lock = scheduler.locks.entry(hold.lock).or_default();
                let (counts, change) = if step.time <= log.horizon {
                    (&mut lock.holders, change.max(0))
                } else {
                    (&mut lock.to_come, change)
                };
                counts[usize::from(!hold.shared)] =
                    counts[usize::from(!hold.shared)].saturating_add_signed(change);
            }
        };
        held.iter().for_each(|step| count(step, 1));
        for step in log.steps(thread).range(steps.clone()) {
            count(&step, 1);
            track_held(&mut held, step);
        }
        held.iter().for_each(|step| count(step, -1));
        scheduler.unfinished.extend(held.iter().map(|step| (thread, step.time)));
        scheduler.left.insert(thread, (None, steps));
        scheduler.advance(thread);
    }
    let turn_of =
        |scheduler: &Scheduler, thread| scheduler.next(thread).map(|step| Reverse((step.time, thread)));
    let mut ready: BinaryHeap<_> =
        cut.times.keys().filter_map(|&thread| turn_of(&scheduler, thread)).collect();
    let (mut schedule, mut blocked) = (Schedule::new(), Vec::new());
    while let Some(turn @ Reverse((_, thread))) = ready.pop() {
        let step = scheduler.next(thread)?;
        if scheduler.take(thread, step, &blocked) {
            schedule.push((thread, step));
            scheduler.advance(thread);
            ready.extend(turn_of(&scheduler, thread).into_iter().chain(blocked.drain(..)));
        } else {
            blocked.push(turn);
        }
    }
    blocked.is_empty().then_some(schedule)
}
