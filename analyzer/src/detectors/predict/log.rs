//! The recent past of each thread: its critical sections, and what it depended on.

use std::collections::VecDeque;

use librace_trace::{StackId, ThreadId};

use super::step::Steps;
pub use super::step::{Kind, Source, Step, Time, end_of, position_of, start_of};
use crate::detectors::clock::Clock;
use crate::detectors::coverage::{Case, reach};
use crate::detectors::grown;
use crate::detectors::thresholds::thresholds;
use crate::model::{Action, Hold, Position, Turn};

#[derive(Default)]
pub struct Thread {
    steps: Steps,
    /// The acquires of the locks that it held at the horizon.
    pub carried: Vec<Step>,
    /// How far it is known to depend on each other thread.
    pub depends: Clock,
    /// The latest position that it has a step to stay after.
    follows: Position,
}

#[derive(Default)]
pub struct Log {
    pub threads: Vec<Thread>,
    /// Everything up to here has been forgotten, and starts every schedule as it was observed.
    pub horizon: Time,
    /// The first and the second of each pair of sources, as the steps that need them.
    pairs: [Steps; 2],
    forgotten_pairs: u64,
    relays: Vec<Source>,
    /// The latest turn's time.
    now: Time,
    counts: Counts,
    checkpoints: VecDeque<(Time, Counts)>,
}

#[derive(Clone, Copy, Default)]
struct Counts {
    events: u64,
    steps: u64,
}

impl Log {
    #[inline]
    pub fn thread(&mut self, thread: ThreadId) -> &mut Thread {
        grown(&mut self.threads, thread.0)
    }

    pub fn steps(&self, thread: ThreadId) -> &Steps {
        static NONE: Steps = Steps::new();
        self.threads.get(thread.index()).map_or(&NONE, |thread| &thread.steps)
    }

    /// How many of the thread's steps are at or before this time.
    pub fn count_until(&self, thread: ThreadId, time: Time) -> usize {
        self.steps(thread).count_until(time)
    }

    /// The last moment of the segment that has this one.
    pub fn segment_end(&self, thread: ThreadId, time: Time) -> Time {
        let later = self.steps(thread).after(time);
        let mut boundaries = later.filter(|step| matches!(step.kind, Kind::Unlock(..) | Kind::Publish));
        if time <= self.horizon {
            time
        } else {
            boundaries.next().map_or(self.now.max(time), |step| step.time - 1)
        }
    }

    pub fn synchronisations(&self) -> u64 {
        self.counts.events
    }

    pub fn latest(&self) -> Time {
        self.now
    }

    /// None once it is before the horizon.
    pub fn pair(&self, number: u64) -> Option<(Time, [Source; 2])> {
        let index = number.checked_sub(self.forgotten_pairs)? as usize;
        match [self.pairs[0].get(index)?, self.pairs[1].get(index)?] {
            [Step { time, kind: Kind::Needs(first) }, Step { kind: Kind::Needs(second), .. }] => {
                Some((time, [first, second]))
            }
            _ => None,
        }
    }

    #[inline(always)]
    pub fn push(&mut self, thread: ThreadId, time: Time, kind: Kind) {
        self.counts.steps += 1;
        self.thread(thread).steps.push(Step { time, kind });
    }

    pub fn insert(&mut self, thread: ThreadId, time: Time, kind: Kind) {
        let index = self.count_until(thread, time);
        let steps = &mut self.thread(thread).steps;
        match index.checked_sub(1).and_then(|previous| steps.get(previous)) {
            // A loop that races on one read needs one step, for the latest write.
            Some(Step { time: known, kind: Kind::MayRead(..) }) if known == time => {
                steps.set(index - 1, Step { time, kind })
            }
            _ => {
                steps.insert(index, Step { time, kind });
                self.counts.steps += 1;
            }
        }
    }

    /// Logs a dependence unless the thread already has a stronger one.
    #[inline(always)]
    pub fn depend(&mut self, thread: ThreadId, time: Time, (other, until): (ThreadId, Time), kind: Kind) {
        let state = self.thread(thread);
        if other != thread && state.depends.get(other) < until {
            state.depends.raise(other, until);
            self.push(thread, time, kind);
        }
    }

    /// Logs that the thread must stay after everything up to a position.
    #[inline]
    pub fn follow(&mut self, thread: ThreadId, time: Time, position: Position) {
        let follows = &mut self.thread(thread).follows;
        if *follows < position {
            *follows = position;
            self.push(thread, time, Kind::Overwrites(end_of(position)));
        }
    }

    #[inline]
    pub fn turn(&mut self, turn: &Turn) {
        // A turn that only carries accesses has the position of the event after them.
        if turn.action == Action::None {
            return self.now = self.now.max(start_of(turn.position) - 1);
        }
        let is_same_event = position_of(self.now) == turn.position;
        self.now =
            if is_same_event { (self.now + 1).min(end_of(turn.position)) } else { start_of(turn.position) };
        let (thread, now) = (turn.thread, self.now);
        let own = Source::Thread(thread, now);
        match turn.action {
            Action::Lock { lock, shared, resumed: true, .. } => {
                self.reopen(thread, Hold { lock, shared }, turn.stack)
            }
            Action::Lock { lock, shared, .. } => {
                self.push(thread, now, Kind::Lock(Hold { lock, shared }, turn.stack))
            }
            Action::Unlock { lock, shared } => {
                self.push(thread, now, Kind::Unlock(Hold { lock, shared }, turn.stack))
            }
            Action::Fork(child) => {
                self.push(thread, now, Kind::Publish);
                self.observe(child, own);
            }
            Action::Join(child) => self.observe(thread, Source::Thread(child, now)),
            Action::Publish(relay) | Action::Signal(relay) => {
                self.push(thread, now, Kind::Publish);
                self.add_to(relay.0, own);
            }
            Action::Replace(relay) => {
                self.push(thread, now, Kind::Publish);
                *grown(&mut self.relays, relay.0) = own;
            }
            Action::Observe(relay) | Action::ObserveSoftly(relay) | Action::Wake(relay) => {
                let source = *grown(&mut self.relays, relay.0);
                self.observe(thread, source);
            }
            Action::Merge { from, to } => {
                let source = *grown(&mut self.relays, from.0);
                self.add_to(to.0, source);
            }
            Action::Clear(relay) => return *grown(&mut self.relays, relay.0) = Source::Nothing,
            Action::Retire(gone) => {
                return self.thread(gone).depends = Clock::default();
            }
            _ => return,
        }
        self.counts.events += 1;
    }

    /// Makes the thread's last critical section go on, so that nothing can be put before the accesses that were left out.
    #[inline]
    fn reopen(&mut self, thread: ThreadId, hold: Hold, stack: StackId) {
        let (horizon, Thread { steps, carried, .. }) = (self.horizon, grown(&mut self.threads, thread.0));
        if !steps.remove_last(|step| matches!(step.kind, Kind::Unlock(released, _) if released == hold)) {
            carried.push(Step { time: horizon, kind: Kind::Lock(hold, stack) });
        }
    }

    #[inline]
    fn observe(&mut self, thread: ThreadId, source: Source) {
        match source {
            Source::Nothing => {}
            Source::Thread(other, until) => {
                self.depend(thread, self.now, (other, until), Kind::Needs(source))
            }
            Source::Both(_) => self.push(thread, self.now, Kind::Needs(source)),
        }
    }

    fn add_to(&mut self, relay: u32, source: Source) {
        let carried = grown(&mut self.relays, relay);
        *carried = match (*carried, source) {
            (old, Source::Nothing) | (Source::Nothing, old) => old,
            (Source::Thread(one, earlier), Source::Thread(other, later)) if one == other => {
                Source::Thread(one, earlier.max(later))
            }
            (old, new) => {
                self.pairs[0].push(Step { time: self.now, kind: Kind::Needs(old) });
                self.pairs[1].push(Step { time: self.now, kind: Kind::Needs(new) });
                Source::Both(self.forgotten_pairs + self.pairs[0].len() as u64 - 1)
            }
        };
    }

    /// Moves the horizon up, as far as leaves a whole window.
    pub fn slide(&mut self) {
        let window = thresholds().window;
        let last = self.checkpoints.back().map_or(Counts::default(), |&(_, counts)| counts);
        if self.counts.events - last.events >= window / 8 || self.counts.steps - last.steps >= window {
            self.checkpoints.push_back((end_of(position_of(self.now)), self.counts));
        }
        // A program that reads much and seldom synchronises would otherwise fill memory within one window.
        let is_old = |counts: Counts| {
            self.counts.events - counts.events >= window || self.counts.steps - counts.steps >= 16 * window
        };
        let Some(&(horizon, _)) = self.checkpoints.front().filter(|&&(_, counts)| is_old(counts)) else {
            return;
        };
        self.checkpoints.pop_front();
        self.horizon = horizon;
        reach(Case::WindowSlid);
        self.forgotten_pairs += self.pairs[0].count_until(horizon) as u64;
        self.pairs.iter_mut().for_each(|sources| sources.forget_until(horizon, drop));
        for Thread { steps, carried, .. } in &mut self.threads {
            steps.forget_until(horizon, |step| track_held(carried, step));
        }
    }
}

/// Keeps `held` the acquires that a thread has not released, as it takes a step.
#[inline]
pub fn track_held(held: &mut Vec<Step>, step: Step) {
    match step.kind {
        Kind::Lock(..) => held.push(step),
        Kind::Unlock(hold, _) => {
            let index = held
                .iter()
                .rposition(|acquire| matches!(acquire.kind, Kind::Lock(taken, _) if taken == hold));
            match index {
                // Removing the last one by its index would still call `memmove`.
                Some(index) if index + 1 == held.len() => held.truncate(index),
                Some(index) => _ = held.remove(index),
                None => {}
            }
        }
        _ => {}
    }
}
