//! Happens-before, or hard order, kept as vector clocks. Time is the position in the trace, so an
//! access needs no counter of its own: it is ordered before a thread whose clock has reached it.

use librace_trace::ThreadId;

use super::clock::Clock;
use super::grown;
use crate::model::{Action, LockId, OBJECTS_TO_PREFETCH, PREFETCHED, Position, Turn};

/// What a lock or a relay carries: a clock, and one more entry that is kept beside it so that a release
/// changes no clock at all.
#[derive(Clone, Default)]
pub struct Release {
    clock: Clock,
    thread: ThreadId,
    time: Position,
    /// Otherwise it is exactly one thread's past, and knowing that moment means knowing all of it.
    mixed: bool,
}

impl Release {
    pub fn is_known_to(&self, thread: ThreadId, clock: &Clock) -> bool {
        self.time == 0 || !self.mixed && (self.thread == thread || clock.get(self.thread) >= self.time)
    }

    #[inline(always)]
    pub fn replace(&mut self, thread: ThreadId, clock: &Clock, time: Position) {
        self.clock.assign(clock);
        (self.thread, self.time, self.mixed) = (thread, time, false);
    }

    #[inline]
    pub fn publish(&mut self, thread: ThreadId, clock: &Clock, time: Position) {
        if self.is_known_to(thread, clock) {
            return self.replace(thread, clock, time);
        }
        self.clock.join(clock);
        self.clock.raise(self.thread, self.time);
        (self.thread, self.time, self.mixed) = (thread, time, true);
    }

    /// Says whether the clock has changed.
    #[inline(always)]
    pub fn pass_to(&self, thread: ThreadId, clock: &mut Clock) -> bool {
        let is_news = !self.is_known_to(thread, clock);
        if is_news {
            clock.join(&self.clock);
            clock.raise(self.thread, self.time);
        }
        is_news
    }

    fn merge(&mut self, other: &Release) {
        let is_covered =
            other.time == 0 || !other.mixed && other.thread == self.thread && other.time <= self.time;
        if is_covered {
        } else if !other.mixed {
            self.publish(other.thread, &other.clock, other.time);
        } else if self.time == 0 {
            self.clone_from(other);
        } else {
            self.clock.join(&other.clock);
            self.clock.raise(other.thread, other.time);
            self.mixed = true;
        }
    }
}

#[derive(Default)]
struct LockReleases {
    writer: Release,
    /// The readers since that writer. They do not order each other.
    readers: Release,
}

/// With `LOCKS`, an unlock precedes later locks and soft edges count: happens-before. Without, hard order.
#[derive(Default)]
pub struct Order<const LOCKS: bool> {
    /// A thread's own entry is not kept up.
    threads: Vec<Clock>,
    locks: Vec<LockReleases>,
    relays: Vec<Release>,
    nothing: Clock,
}

pub type HappensBefore = Order<true>;
pub type HardOrder = Order<false>;

impl<const LOCKS: bool> Order<LOCKS> {
    #[inline(always)]
    pub fn clock(&mut self, thread: ThreadId) -> &mut Clock {
        grown(&mut self.threads, thread.0)
    }

    #[inline(always)]
    pub fn past(&self, thread: ThreadId) -> &Clock {
        self.threads.get(thread.index()).unwrap_or(&self.nothing)
    }

    /// For a lock that is being taken exclusively, whether no one has taken it since the unlock at this
    /// position. Whoever did has unlocked it, or the model has for them.
    #[inline(always)]
    pub fn is_untaken_since(&self, lock: LockId, position: Position) -> bool {
        self.locks
            .get(lock.0 as usize)
            .is_some_and(|releases| releases.writer.time == position && releases.readers.time == 0)
    }

    /// Before every few turns, starts fetching what their locks and relays carry. `index` is the next turn's.
    #[inline(always)]
    pub fn prefetch(&self, turns: &[Turn], index: usize) {
        if !index.is_multiple_of(PREFETCHED) || self.locks.len() + self.relays.len() < OBJECTS_TO_PREFETCH {
            return;
        }
        for turn in turns[index..].iter().take(PREFETCHED) {
            let release = match turn.action {
                Action::Lock { lock, .. } if LOCKS => {
                    self.locks.get(lock.0 as usize).map(|releases| &releases.writer)
                }
                Action::Publish(relay) | Action::Replace(relay) | Action::Observe(relay) => {
                    self.relays.get(relay.0 as usize)
                }
                _ => None,
            };
            release.inspect(|release| release.clock.prefetch());
        }
    }

    /// Returns the thread whose clock has changed, if any.
    #[inline(always)]
    pub fn apply(&mut self, turn: &Turn) -> Option<ThreadId> {
        let Turn { thread, position, .. } = *turn;
        let clock = grown(&mut self.threads, thread.0);
        match turn.action {
            Action::Lock { lock, shared, .. } if LOCKS => {
                let releases = grown(&mut self.locks, lock.0);
                let after_writer = releases.writer.pass_to(thread, clock);
                let after_readers = !shared && releases.readers.pass_to(thread, clock);
                return (after_writer || after_readers).then_some(thread);
            }
            Action::Unlock { lock, shared: true } if LOCKS => {
                grown(&mut self.locks, lock.0).readers.publish(thread, clock, position)
            }
            Action::Unlock { lock, shared: false } if LOCKS => {
                let releases = grown(&mut self.locks, lock.0);
                releases.writer.replace(thread, clock, position);
                releases.readers.time = 0;
            }
            Action::Discard(lock) if LOCKS => *grown(&mut self.locks, lock.0) = LockReleases::default(),
            Action::Publish(relay) => grown(&mut self.relays, relay.0).publish(thread, clock, position),
            Action::Replace(relay) => grown(&mut self.relays, relay.0).replace(thread, clock, position),
            Action::Observe(relay) => {
                return grown(&mut self.relays, relay.0).pass_to(thread, clock).then_some(thread);
            }
            Action::ObserveSoftly(relay) if LOCKS => {
                return grown(&mut self.relays, relay.0).pass_to(thread, clock).then_some(thread);
            }
            Action::Clear(relay) => *grown(&mut self.relays, relay.0) = Release::default(),
            Action::Merge { from, to } => {
                grown(&mut self.relays, from.max(to).0);
                if let Ok([from, to]) = self.relays.get_disjoint_mut([from.0 as usize, to.0 as usize]) {
                    to.merge(from);
                }
            }
            Action::Fork(child) => return self.pass_on(thread, child, position),
            Action::Join(child) => return self.pass_on(child, thread, position),
            Action::Retire(thread) => *self.clock(thread) = Clock::default(),
            _ => {}
        }
        None
    }

    fn pass_on(&mut self, from: ThreadId, to: ThreadId, position: Position) -> Option<ThreadId> {
        let past = self.clock(from).clone();
        self.clock(to).join(&past);
        self.clock(to).raise(from, position);
        Some(to)
    }
}
