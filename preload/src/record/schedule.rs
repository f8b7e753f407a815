//! The points at which a scheduler may hold a thread up, for `--noise` and `race confirm`. The recorder tests
//! the mode first, so an ordinary run never looks for a scheduler.

use core::cell::Cell;
use core::ptr::null_mut;
use core::sync::atomic::AtomicPtr;
use core::sync::atomic::Ordering::{Acquire, Release};

use librace_events::AccessKind;
use librace_events::plan::MOST_SUSPECTS;
use librace_events::shared::mode;

use super::Thread;
use crate::process;

pub struct Scheduler {
    /// Called in `NOISE` mode, before the record is begun.
    pub before_sync: fn(),
    /// Called with the gate busy, for a free or a plain access. In `STEER` mode the access is then not recorded.
    pub at_access: fn(&Thread, Pending),
}

static SCHEDULER: AtomicPtr<Scheduler> = AtomicPtr::new(null_mut());

impl Scheduler {
    pub fn install(&'static self) {
        SCHEDULER.store(core::ptr::from_ref(self).cast_mut(), Release);
    }

    fn installed() -> Option<&'static Self> {
        // SAFETY: it is null, or came from a static reference.
        unsafe { SCHEDULER.load(Acquire).as_ref() }
    }
}

#[cold]
#[inline(never)]
pub(super) fn before_sync() {
    if let Some(scheduler) = Scheduler::installed() {
        (scheduler.before_sync)();
    }
}

#[inline(never)]
pub(super) fn at_access(thread: &Thread, access: Pending) {
    if let Some(scheduler) = Scheduler::installed() {
        (scheduler.at_access)(thread, access);
    }
}

/// What a thread has done so far, kept for the scheduler. All zeros is the start.
#[repr(C)]
pub struct Progress {
    pub acquires: [Cell<u32>; 32],
    pub locks_held: Cell<u32>,
    /// The hash and number of the latest acquire that was made with no lock held.
    pub outermost: Cell<(u32, u32)>,
    pub noise_points: Cell<u64>,
    /// The index of its seat plus one, while threads take turns.
    pub seat: Cell<u32>,
    /// The scheduler's progress when the thread last read a clock, and how often it had since that changed.
    pub clock_looks: Cell<(u64, u64)>,
    /// A bit for each suspect for which the thread has been held on the off chance.
    pub guessed: [Cell<u64>; MOST_SUSPECTS / 64],
    pub visits: [[Cell<u32>; 2]; MOST_SUSPECTS],
}

impl Progress {
    pub(super) fn restart(&self) {
        if process::has_mode(mode::STEER) {
            let counts = self.visits.iter().flatten().chain(&self.acquires).chain([&self.locks_held]);
            counts.for_each(|count| count.set(0));
            self.guessed.iter().for_each(|bits| bits.set(0));
        }
        self.noise_points.set(0);
        self.seat.set(0);
        self.clock_looks.set((0, 0));
    }
}

/// An access that is about to be made.
#[derive(Clone, Copy)]
pub struct Pending {
    pub kind: AccessKind,
    pub address: u64,
    pub size: u64,
    pub code: u64,
}
