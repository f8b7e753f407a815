//! How `race explore` and `race replay` tell a process's scheduler what to do, and hear what it did.
//!
//! One thread runs at a time. Left to itself, the scheduler keeps to that thread until it waits, spins or has had a long
//! turn, and then takes the next in order. A schedule is the list of places where it did otherwise.

use core::sync::atomic::{AtomicU32, AtomicU64};

use crate::list::{List, Words};
use crate::vocabulary::numbered;

/// Past this many, a run goes on with no more.
pub const MOST_SWITCHES: usize = 1 << 16;
/// Later steps are not logged.
pub const MOST_STEPS: usize = 1 << 18;
/// At once, and in all.
pub const MOST_THREADS: usize = 256;
pub const MOST_WEIGHED_THREADS: usize = 1 << 12;
pub const MOST_PREEMPTIONS: usize = 4;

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
        /// Switches at random, but only where the running thread cannot go on.
        Unforced = 6,
        /// Keeps the anchors in order, and switches no more than that takes.
        Ordered = 7,
        /// Weighs each thread by the steps that it has left, which makes all orders equally likely. Its choices are the digits
        /// of the seed, so seeds that are spread evenly give orders that are.
        Uniform = 8,
        /// Forces only the planned preemptions. Elsewhere it goes by random priorities, and a preempted thread loses its own.
        Bounded = 9,
    }
}

numbered! {
    /// What a thread is about to do.
    StepKind {
        Other = 0,
        Load = 1,
        /// Also an attempt at a lock, which can tell whether that is held.
        Store = 2,
        Unlock = 3,
        /// It goes on after a wait.
        Resume = 4,
        /// It has ended, and takes no more steps.
        Gone = 5,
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
        Signal = 17,
        Child = 18,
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

/// A thread has come to a step, and `next` gets the turn.
#[derive(Clone, Copy, Debug)]
pub struct Arrival {
    pub thread: u32,
    pub kind: StepKind,
    pub place: u32,
    pub address: u64,
    pub next: u32,
}

/// A step, named in a way that another schedule mostly keeps. A thread's first is visit 1 to place 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Anchor {
    pub thread: u32,
    /// From [`Anchor::place_of`].
    pub place: u32,
    pub visit: u32,
    /// Among the anchors.
    pub position: u32,
}

/// Whichever thread is the one to come to `place` for that time, counting from 1, is to be stopped there.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Preemption {
    pub place: u32,
    pub arrival: u32,
}

impl Anchor {
    /// Whether a thread has to wait varies, so that must not change the count of its visits to the call.
    pub fn place_of(place: u32, kind: StepKind) -> u32 {
        if kind == StepKind::Resume { !place } else { place }
    }
}

impl Words<5> for Switch {
    fn to_words(self) -> [u32; 5] {
        [self.thread, self.point, self.to, self.place, self.is_forced.into()]
    }

    fn from_words([thread, point, to, place, is_forced]: [u32; 5]) -> Self {
        Self { thread, point, to, place, is_forced: is_forced != 0 }
    }
}

impl Words<6> for Arrival {
    fn to_words(self) -> [u32; 6] {
        [
            self.thread,
            self.kind as u32,
            self.place,
            self.address as u32,
            (self.address >> 32) as u32,
            self.next,
        ]
    }

    fn from_words([thread, kind, place, low, high, next]: [u32; 6]) -> Self {
        let kind = StepKind::from_number(kind as u8).unwrap_or(StepKind::Other);
        Self { thread, kind, place, address: u64::from(high) << 32 | u64::from(low), next }
    }
}

impl Words<4> for Anchor {
    fn to_words(self) -> [u32; 4] {
        [self.thread, self.place, self.visit, self.position]
    }

    fn from_words([thread, place, visit, position]: [u32; 4]) -> Self {
        Self { thread, place, visit, position }
    }
}

impl Words<2> for Preemption {
    fn to_words(self) -> [u32; 2] {
        [self.place, self.arrival]
    }

    fn from_words([place, arrival]: [u32; 2]) -> Self {
        Self { place, arrival }
    }
}

#[repr(C)]
pub struct Turns {
    pub strategy: AtomicU32,
    /// Not zero if threads are to record each turn, for the story.
    pub is_told: AtomicU32,
    /// Not zero if the run is likely to hang, so that it need not wait long to be sure.
    pub expects_hang: AtomicU32,
    pub seed: AtomicU64,
    /// The most `effort` that an earlier run took. Zero if there has been none.
    pub usual_effort: AtomicU64,
    pub planned: List<Switch, 5, MOST_SWITCHES>,
    /// Sorted. A thread takes its step at one of these places at once, with no choice made.
    pub quiet_places: List<u32, 1, { 1 << 14 }>,
    /// For each thread, about how many steps it takes at the other places.
    pub expected_steps: List<u32, 1, MOST_WEIGHED_THREADS>,
    /// Sorted, and then the thread of each in the order of their positions.
    pub anchors: List<Anchor, 4, MOST_STEPS>,
    pub anchored_threads: List<u32, 1, MOST_STEPS>,
    pub preemptions: List<Preemption, 2, MOST_PREEMPTIONS>,
    /// Processes count from zero as they create their first thread. Only this one is *steered*: it follows the strategy,
    /// and fills in the steps below.
    pub steered: AtomicU32,
    pub threaded_processes: AtomicU32,
    pub steered_pid: AtomicU32,
    /// The points, and more for each change of thread, since that takes longer.
    pub effort: AtomicU64,
    pub made: List<Switch, 5, MOST_SWITCHES>,
    pub arrivals: List<Arrival, 6, MOST_STEPS>,
    /// A [`Hang`], set by a process just before it kills itself.
    pub hang: AtomicU32,
    pub hung_process: AtomicU32,
    /// The status that the steered process is about to end with, plus one. A debugger keeps the real one to itself.
    pub ending: AtomicU32,
    /// Bits of [`lapse`].
    pub lapses: AtomicU32,
    /// With [`lapse::BLOCKED`], the first such system call's number, if it is known.
    pub system_call: AtomicU32,
}

/// What the scheduler could not control.
pub mod lapse {
    pub const BLOCKED: u32 = 1;
    pub const RAN_ON: u32 = 2;
    pub const TOO_MANY_THREADS: u32 = 8;
    pub const SIGNALS: u32 = 16;
    pub const REAL_TIME: u32 = 32;
}
