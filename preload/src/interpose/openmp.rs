//! gcc's libgomp, which synchronises through futexes that no hook sees: teams, barriers and locks.
//! Orderings are tokens at addresses inside the frames and blocks that live as long as they are needed.

use core::cell::Cell;

use librace_events::Object::OtherLock;
use librace_events::{Flags, Op};

use super::shim::{Call, Hooks, Then, after, around, before, callback, interpose};
use super::{acquire, peek, release};
use crate::record::Event;
use crate::record::local::local;

/// A parallel region, in the frame of the call that started it.
#[repr(C)]
struct Team {
    /// libgomp reads the first word of a region's data when it has task reductions.
    first_word: u64,
    body: u64,
    data: u64,
    start: u8,
    end: u8,
    ordered: u8,
    /// Two, used in turn, so that a thread already at the next barrier does not add to this one.
    barriers: [u8; 2],
}

/// The implicit or explicit task that a thread is running.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Task {
    team: u64,
    /// Barriers that the team had passed.
    phase: u64,
    /// The token of the innermost task group, or zero.
    pub group: u64,
    pub outer_group: u64,
    pub group_depth: u64,
}

impl Task {
    pub const OUTSIDE_ANY_TEAM: Self = Self { team: 0, phase: 0, group: 0, outer_group: 0, group_depth: 0 };

    fn token(&self, offset: usize) -> Option<u64> {
        (self.team != 0).then_some(self.team + offset as u64)
    }

    fn barrier(&self) -> Option<u64> {
        self.token(core::mem::offset_of!(Team, barriers) + self.phase as usize % 2)
    }

    /// The tokens of the next barrier and of the region's end, which both wait for this task.
    pub fn awaited_by(&self) -> impl Iterator<Item = u64> {
        self.barrier().into_iter().chain(self.token(core::mem::offset_of!(Team, end)))
    }
}

pub fn current() -> Option<&'static Cell<Task>> {
    // SAFETY: null, or a task in a frame or block that lasts while the thread runs it.
    unsafe { (local().task.get() as *const Cell<Task>).as_ref() }
}

static CRITICAL: u8 = 0;
static ATOMIC: u8 = 1;
const BARRIER: Hooks = around(arrive, depart);

interpose! {
    GOMP_parallel GOMP_parallel_sections GOMP_parallel_loop_static GOMP_parallel_loop_dynamic
        GOMP_parallel_loop_guided GOMP_parallel_loop_runtime GOMP_parallel_loop_nonmonotonic_dynamic
        GOMP_parallel_loop_nonmonotonic_guided GOMP_parallel_loop_nonmonotonic_runtime
        GOMP_parallel_loop_maybe_nonmonotonic_runtime => around(|call| start_team(call, 0), end_team);
    GOMP_parallel_reductions => around(|call| start_team(call, peek(call.arguments[1])), end_team);

    GOMP_barrier GOMP_barrier_cancel GOMP_loop_end GOMP_loop_end_cancel GOMP_sections_end
        GOMP_sections_end_cancel GOMP_single_copy_end GOMP_workshare_task_reduction_unregister => BARRIER;
    // The thread that gets null runs the construct, and meets the others in `GOMP_single_copy_end`.
    GOMP_single_copy_start => around(arrive, |call| {
        if call.result != 0 {
            depart(call);
        }
    });
    GOMP_ordered_start GOMP_doacross_wait GOMP_doacross_ull_wait => around(forward_indices, |call| on_ordered(acquire, call));
    GOMP_ordered_end GOMP_doacross_post GOMP_doacross_ull_post => before(|call| {
        on_ordered(release, call);
        Then::Leave
    });

    GOMP_critical_start => after(|call| _ = on_lock(Op::Lock, &CRITICAL, call));
    GOMP_critical_end => before(|call| on_lock(Op::Unlock, &CRITICAL, call));
    GOMP_atomic_start => after(|call| _ = on_lock(Op::Lock, &ATOMIC, call));
    GOMP_atomic_end => before(|call| on_lock(Op::Unlock, &ATOMIC, call));
    GOMP_critical_name_start omp_set_lock omp_set_nest_lock => after(|call| _ = call.emit(Op::Lock, OtherLock, 0, Flags::NONE));
    GOMP_critical_name_end omp_unset_lock omp_unset_nest_lock => before(|call| call.emit(Op::Unlock, OtherLock, 0, Flags::NONE));
    omp_test_lock omp_test_nest_lock => after(|call| {
        if call.status() != 0 {
            call.emit(Op::Lock, OtherLock, 0, Flags::TRIED);
        }
    });
    omp_init_lock omp_init_nest_lock => before(|call| call.emit(Op::Init, OtherLock, 0, Flags::NONE));
    omp_destroy_lock omp_destroy_nest_lock => before(|call| call.emit(Op::Destroy, OtherLock, 0, Flags::NONE));
}

callback! {
    team_member => around(start_member, end_member);
}

fn start_team(call: &mut Call, first_word: u64) -> Then {
    // SAFETY: these functions take up to eight arguments, and the caller's frame lies beyond them.
    unsafe { call.forward_stack_arguments(2) };
    let team = call.scratch.as_mut_ptr().cast::<Team>();
    let [body, data, ..] = call.arguments;
    // SAFETY: the scratch space is large enough, and lasts until the whole team is done.
    unsafe { team.write(Team { first_word, body, data, start: 0, end: 0, ordered: 0, barriers: [0; 2] }) };
    call.arguments[..2].copy_from_slice(&[team_member as *const () as u64, team as u64]);
    release(team as u64 + core::mem::offset_of!(Team, start) as u64, call.caller());
    Then::Wrap
}

fn end_team(call: &mut Call) {
    acquire(call.arguments[1] + core::mem::offset_of!(Team, end) as u64, call.caller());
}

fn start_member(call: &mut Call) -> Then {
    let team = call.arguments[0];
    acquire(team + core::mem::offset_of!(Team, start) as u64, 0);
    [_, call.target, call.arguments[0]] = peek::<[u64; 3]>(team);
    let task = call.scratch[1..].as_mut_ptr().cast::<Task>();
    // SAFETY: the scratch space is large enough, and lasts while the member runs.
    unsafe { task.write(Task { team, ..Task::OUTSIDE_ANY_TEAM }) };
    call.scratch[0] = local().task.replace(task as u64);
    Then::Wrap
}

fn end_member(call: &mut Call) {
    if let Some(end) = current().and_then(|task| task.get().token(core::mem::offset_of!(Team, end))) {
        release(end, 0);
    }
    local().task.set(call.scratch[0]);
}

fn arrive(call: &mut Call) -> Then {
    if let Some(barrier) = current().and_then(|task| task.get().barrier()) {
        release(barrier, call.caller());
    }
    Then::Wrap
}

fn depart(call: &mut Call) {
    if let Some((task, barrier)) = current().and_then(|task| Some((task, task.get().barrier()?))) {
        acquire(barrier, call.caller());
        task.set(Task { phase: task.get().phase + 1, ..task.get() });
    }
}

/// A doacross wait takes one index for each loop of the nest.
fn forward_indices(call: &mut Call) -> Then {
    // SAFETY: the caller's frames lie beyond whatever it passed.
    unsafe { call.forward_stack_arguments(call.stack_arguments.len()) };
    Then::Wrap
}

fn on_ordered(action: fn(u64, u64), call: &Call) {
    if let Some(token) = current().and_then(|task| task.get().token(core::mem::offset_of!(Team, ordered))) {
        action(token, call.caller());
    }
}

fn on_lock(op: Op, lock: &'static u8, call: &Call) -> Then {
    Event::new(op, OtherLock, core::ptr::from_ref(lock) as u64).emit(call.caller());
    Then::Leave
}
