//! libgomp's teams, barriers and locks.

use core::mem::offset_of;

use librace_events::Object::OtherLock;
use librace_events::{Flags, Op};

use super::super::shim::{Call, Hooks, Then, after, around, before, callback, interpose};
use super::super::{acquire, peek, poke, release};
use super::gomp_tasks::follow_fulfilled_events;
use super::{END, ORDERED, START, Task, TeamTokens, allocate, free};
use crate::record::Event;
use crate::record::local::local;

/// A parallel region, which libgomp is given in place of the body's data.
#[repr(C)]
struct Team {
    /// libgomp reads the first word of a region's data when it has task reductions.
    first_word: u64,
    body: u64,
    data: u64,
    tokens: TeamTokens,
}

/// A region of the interface that gcc used before 4.9, in which the program calls the body itself.
#[repr(C)]
struct SplitRegion {
    task: Task,
    outer_task: u64,
    team: Team,
}

const TOKENS: u64 = offset_of!(Team, tokens) as u64;

/// The task that this thread is running.
pub fn current() -> Option<&'static Task> {
    // SAFETY: null, or a task in a frame or block that lasts while the thread runs it.
    unsafe { (local().task.get() as *const Task).as_ref() }
}

static CRITICAL: u8 = 0;
static ATOMIC: u8 = 1;
const BARRIER: Hooks = around(arrive, depart);

interpose! {
    GOMP_parallel GOMP_parallel_sections GOMP_parallel_loop_static GOMP_parallel_loop_dynamic
        GOMP_parallel_loop_guided GOMP_parallel_loop_runtime GOMP_parallel_loop_nonmonotonic_dynamic
        GOMP_parallel_loop_nonmonotonic_guided GOMP_parallel_loop_nonmonotonic_runtime
        GOMP_parallel_loop_maybe_nonmonotonic_runtime
        => around(|call| start_in_frame(call, 0), |call| end_team(call.arguments[1], call));
    GOMP_parallel_reductions => around(
        |call| start_in_frame(call, peek(call.arguments[1])),
        |call| end_team(call.arguments[1], call),
    );
    GOMP_parallel_start GOMP_parallel_sections_start GOMP_parallel_loop_static_start GOMP_parallel_loop_dynamic_start
        GOMP_parallel_loop_guided_start GOMP_parallel_loop_runtime_start => before(start_split_region);
    GOMP_parallel_end => after(end_split_region);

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
    // The names that end in an underscore are Fortran's.
    GOMP_critical_name_start omp_set_lock omp_set_nest_lock omp_set_lock_ omp_set_nest_lock_
        => after(|call| _ = call.emit(Op::Lock, OtherLock, 0, Flags::NONE));
    GOMP_critical_name_end omp_unset_lock omp_unset_nest_lock omp_unset_lock_ omp_unset_nest_lock_
        => before(|call| call.emit(Op::Unlock, OtherLock, 0, Flags::NONE));
    omp_test_lock omp_test_nest_lock omp_test_lock_ omp_test_nest_lock_ => after(|call| {
        if call.status() != 0 {
            call.emit(Op::Lock, OtherLock, 0, Flags::TRIED);
        }
    });
    omp_init_lock omp_init_nest_lock omp_init_lock_with_hint omp_init_nest_lock_with_hint omp_init_lock_ omp_init_nest_lock_
        => before(|call| call.emit(Op::Init, OtherLock, 0, Flags::NONE));
    omp_destroy_lock omp_destroy_nest_lock omp_destroy_lock_ omp_destroy_nest_lock_
        => before(|call| call.emit(Op::Destroy, OtherLock, 0, Flags::NONE));
}

callback! {
    team_member => around(start_member, end_member);
}

fn start_in_frame(call: &mut Call, first_word: u64) -> Then {
    let team = call.scratch.as_mut_ptr() as u64;
    start_team(call, team, first_word)
}

/// `team` is room for a [`Team`] that lasts until the whole team is done.
fn start_team(call: &mut Call, team: u64, first_word: u64) -> Then {
    // SAFETY: these functions take up to eight arguments, and the caller's frame lies beyond them.
    unsafe { call.forward_stack_arguments(2) };
    let [body, data, ..] = call.arguments;
    poke(team, Team { first_word, body, data, tokens: [0; _] });
    call.arguments[..2].copy_from_slice(&[team_member as *const () as u64, team]);
    release(team + TOKENS + START, call.caller());
    Then::Wrap
}

fn end_team(team: u64, call: &Call) {
    acquire(team + TOKENS + END, call.caller());
    follow_fulfilled_events(call.caller());
}

fn start_split_region(call: &mut Call) -> Then {
    let region = allocate(size_of::<SplitRegion>() as u64, 8);
    let team = region + offset_of!(SplitRegion, team) as u64;
    poke(region, Task::implicit(team + TOKENS));
    poke(region + offset_of!(SplitRegion, outer_task) as u64, local().task.replace(region));
    start_team(call, team, 0);
    Then::Leave
}

fn end_split_region(call: &mut Call) {
    let region = local().task.get();
    if region != 0 {
        local().task.set(peek(region + offset_of!(SplitRegion, outer_task) as u64));
        end_team(region + offset_of!(SplitRegion, team) as u64, call);
        // SAFETY: the team is done.
        unsafe { free(region) };
    }
}

fn start_member(call: &mut Call) -> Then {
    let team = call.arguments[0];
    acquire(team + TOKENS + START, 0);
    [_, call.target, call.arguments[0]] = peek::<[u64; 3]>(team);
    const _: () =
        assert!(size_of::<Task>() <= size_of::<[u64; 9]>(), "fits the rest of a call's scratch space");
    let task = call.scratch[1..].as_mut_ptr() as u64;
    poke(task, Task::implicit(team + TOKENS));
    call.scratch[0] = local().task.replace(task);
    Then::Wrap
}

fn end_member(call: &mut Call) {
    current().inspect(|task| task.on_team(release, END, 0));
    local().task.set(call.scratch[0]);
}

fn arrive(call: &mut Call) -> Then {
    current().inspect(|task| task.arrive(call.caller()));
    Then::Wrap
}

fn depart(call: &mut Call) {
    current().inspect(|task| task.depart(call.caller()));
    follow_fulfilled_events(call.caller());
}

/// A doacross wait takes one index for each loop of the nest.
fn forward_indices(call: &mut Call) -> Then {
    // SAFETY: the caller's frames lie beyond whatever it passed.
    unsafe { call.forward_stack_arguments(call.stack_arguments.len()) };
    Then::Wrap
}

fn on_ordered(action: fn(u64, u64), call: &Call) {
    current().inspect(|task| task.on_team(action, ORDERED, call.caller()));
}

fn on_lock(op: Op, lock: &'static u8, call: &Call) -> Then {
    Event::new(op, OtherLock, core::ptr::from_ref(lock) as u64).emit(call.caller());
    Then::Leave
}
