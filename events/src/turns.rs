//! How `race explore` and `race replay` tell a process's scheduler what to do, and hear what it did.
//!
//! One thread runs at a time. Left to itself, the scheduler keeps to that thread until it waits, spins or has had a long
//! turn, and then takes the next in order. A schedule is the list of places where it did otherwise.

use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicU32, AtomicU64};

use crate::vocabulary::numbered;

/// Past this many, a run goes on with no more.
pub const MOST_SWITCHES: usize = 4096;
pub const MOST_THREADS: usize = 256;

numbered! {
    Strategy {
        /// Makes the planned switches, where it can.
        Follow = 0,
        /// Threads have random priorities, and lose them at a few random steps (Burckhardt and others, PCT, 2010).
        Priorities = 1,
        /// Each step has a random priority, drawn again when a conflicting one runs (Yuan and others, POS, 2018).
        PartialOrder = 2,
        /// Threads lose their priority at a few random places in the code, however many threads pass there.
        SlowPlaces = 3,
        /// Each place in the code has a random priority, so threads gather at the lowest.
        RankedPlaces = 4,
        /// Switches at random.
        Walk = 5,
    }
}

numbered! {
    /// The `value` of an [`Op::Turn`](crate::Op::Turn). Its `address` is that of what the thread waits for.
    Reason {
        Preempted = 0,
        Resumed = 1,
        /// It calls `abort` or `exit`, or faults.
        Ends = 2,
        Spins = 3,
        Lock = 4,
        Condition = 5,
        Barrier = 6,
        Semaphore = 7,
        /// The address is a thread's number.
        Join = 8,
        Once = 9,
        Futex = 10,
        /// The address is a descriptor.
        Descriptor = 11,
        Descriptors = 12,
        Sleep = 13,
        /// It lets the others go on for a while before the exit handlers run.
        Exits = 14,
        /// For `race confirm`.
        Held = 15,
        /// It has come to the bytes at which another is held.
        Meets = 16,
    }
}

numbered! {
    Hang {
        /// No thread can run.
        Blocked = 1,
        /// Threads still run, but only to spin or poll.
        Endless = 2,
    }
}

/// When `thread` is at its `point`, `to` goes next.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Switch {
    pub thread: u32,
    pub point: u32,
    pub to: u32,
    /// A hash of the thread's stack, which is the same wherever the modules are loaded.
    pub place: u32,
    /// The thread could have gone on.
    pub is_forced: bool,
}

#[repr(C)]
pub struct Switches {
    count: AtomicU32,
    all: [[AtomicU32; 5]; MOST_SWITCHES],
}

impl Switches {
    pub fn count(&self) -> usize {
        (self.count.load(Relaxed) as usize).min(MOST_SWITCHES)
    }

    pub fn clear(&self) {
        self.count.store(0, Relaxed);
    }

    pub fn get(&self, index: usize) -> Switch {
        let [thread, point, to, place, is_forced] = self.all[index].each_ref().map(|word| word.load(Relaxed));
        Switch { thread, point, to, place, is_forced: is_forced != 0 }
    }

    /// False if there is no room.
    pub fn push(&self, Switch { thread, point, to, place, is_forced }: Switch) -> bool {
        let Some(words) = self.all.get(self.count()) else { return false };
        words
            .iter()
            .zip([thread, point, to, place, is_forced.into()])
            .for_each(|(to, word)| to.store(word, Relaxed));
        self.count.fetch_add(1, Relaxed);
        true
    }

    /// They must be sorted.
    pub fn find(&self, thread: u32, point: u32) -> Option<Switch> {
        let key = |words: &[AtomicU32; 5]| (words[0].load(Relaxed), words[1].load(Relaxed));
        self.all[..self.count()].binary_search_by_key(&(thread, point), key).ok().map(|index| self.get(index))
    }
}

#[repr(C)]
pub struct Turns {
    pub strategy: AtomicU32,
    /// Not zero if threads are to record each turn, for the story.
    pub is_told: AtomicU32,
    pub seed: AtomicU64,
    /// About how many points a run has.
    pub expected_points: AtomicU64,
    /// A run with more `effort` than this will never end. Zero if no run has ended yet to compare it with.
    pub most_effort: AtomicU64,
    pub planned: Switches,
    /// Set by the first process to create a thread. Only that one follows the strategy, and fills in what follows.
    pub is_claimed: AtomicU32,
    pub points: AtomicU64,
    /// The points, and more for each change of thread, since that takes longer.
    pub effort: AtomicU64,
    pub made: Switches,
    /// A [`Hang`], set by a process just before it kills itself.
    pub hang: AtomicU32,
    /// Bits of [`lapse`].
    pub lapses: AtomicU32,
    /// With [`lapse::BLOCKED`], the first such system call's number, if it is known.
    pub system_call: AtomicU32,
}

/// What the scheduler could not control.
pub mod lapse {
    pub const BLOCKED: u32 = 1;
    pub const RAN_ON: u32 = 2;
    pub const OTHER_PROCESS: u32 = 4;
    pub const TOO_MANY_THREADS: u32 = 8;
    pub const SIGNALS: u32 = 16;
    pub const REAL_TIME: u32 = 32;
}
