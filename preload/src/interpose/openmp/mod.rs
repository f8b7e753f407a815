//! OpenMP, whose runtimes synchronise through futexes that no hook sees. This file has the order that the
//! standard promises; the others say when gcc's libgomp and LLVM's libomp come to each point of it.
//!
//! Orderings are tokens at addresses inside the frames and blocks that live as long as they are needed.

mod gomp;
mod gomp_tasks;
mod ompt;

use core::cell::Cell;

use librace_events::{Object, Op};

use super::{acquire, release};
use crate::record::Event;

/// The tokens of a parallel region, as offsets from its address.
const START: u64 = 0;
const END: u64 = 1;
const ORDERED: u64 = 2;
/// Two, used in turn, so that a thread already at the next barrier does not add to this one.
const BARRIERS: u64 = 3;
type TeamTokens = [u8; 5];

/// Marks a dependence that only reads.
const READS: u64 = 1 << 63;

/// An implicit or explicit task. Its address is the token that its children release and its `taskwait` acquires.
#[derive(Clone)]
#[repr(C)]
struct Task {
    /// The address of its region's tokens, or zero.
    team: u64,
    /// Barriers that the team had passed.
    phase: Cell<u64>,
    /// The address of the task that created it, or zero.
    parent: u64,
    /// The tokens of the task group that waits for it, and of the innermost one now; or zero.
    outer_group: u64,
    group: Cell<u64>,
    group_depth: Cell<u64>,
}

impl Task {
    const fn implicit(team: u64) -> Self {
        Self {
            team,
            phase: Cell::new(0),
            parent: 0,
            outer_group: 0,
            group: Cell::new(0),
            group_depth: Cell::new(0),
        }
    }

    fn child(&self) -> Self {
        Self {
            parent: self.address(),
            outer_group: self.group.get(),
            group_depth: Cell::new(0),
            ..self.clone()
        }
    }

    fn address(&self) -> u64 {
        core::ptr::from_ref(self) as u64
    }

    /// Acquires or releases one of the region's tokens.
    fn on_team(&self, action: fn(u64, u64), offset: u64, caller: u64) {
        if self.team != 0 {
            action(self.team + offset, caller);
        }
    }

    fn arrive(&self, caller: u64) {
        self.on_team(release, BARRIERS + self.phase.get() % 2, caller);
    }

    fn depart(&self, caller: u64) {
        self.on_team(acquire, BARRIERS + self.phase.replace(self.phase.get() + 1) % 2, caller);
    }

    /// Releases to all that wait for an explicit task.
    fn complete(&self, dependences: impl Iterator<Item = u64>) {
        for dependence in dependences {
            let object = if dependence & READS != 0 { Object::DependIn } else { Object::DependOut };
            Event::new(Op::Release, object, dependence & !READS).emit(0);
        }
        self.arrive(0);
        self.on_team(release, END, 0);
        [self.parent, self.outer_group]
            .into_iter()
            .filter(|&token| token != 0)
            .for_each(|token| release(token, 0));
    }

    /// A task's groups share one token, a byte of the task itself. A nested group therefore also follows
    /// the outer group's tasks that happen to have finished.
    fn start_group(&self) {
        self.group.set(self.address() + 1);
        self.group_depth.set(self.group_depth.get() + 1);
    }

    fn end_group(&self, caller: u64) {
        acquire(self.address() + 1, caller);
        self.group_depth.set(self.group_depth.get().saturating_sub(1));
        if self.group_depth.get() == 0 {
            self.group.set(self.outer_group);
        }
    }
}

fn acquire_dependences(dependences: impl Iterator<Item = u64>, caller: u64) {
    for dependence in dependences {
        Event::new(Op::Acquire, Object::DependOut, dependence & !READS).emit(caller);
        if dependence & READS == 0 {
            Event::new(Op::Acquire, Object::DependIn, dependence).emit(caller);
        }
    }
}

/// A block from the program's allocator, which the runtimes call at these points too. The interposers see it,
/// so the tokens that were at its address are forgotten.
fn allocate(size: u64, alignment: u64) -> u64 {
    let mut block = core::ptr::null_mut();
    // SAFETY: the pointer outlives the call.
    if unsafe { libc::posix_memalign(&raw mut block, alignment.max(8) as usize, size as usize) } != 0 {
        crate::sys::fail(&[b"out of memory for an OpenMP task"]);
    }
    block as u64
}

/// # Safety
/// The block is null or from [`allocate`], and is used no more.
unsafe fn free(block: u64) {
    // SAFETY: the caller vouches for the block.
    unsafe { libc::free(block as _) };
}
