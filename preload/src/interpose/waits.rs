//! Condition variables, barriers, semaphores and once.

use librace_events::Object::{Barrier, Condition, Mutex, Semaphore};
use librace_events::record::GLOBAL_STRIPE;
use librace_events::turns::Reason;
use librace_events::{Flags, Object, Op};

use super::locks::{MutexKind, created, used_destroyed};
use super::shim::{Call, Then, after, around, before, callback, interpose};
use super::{acquire, peek, release};
use crate::record::local::local;
use crate::record::{Event, record, record_sync};

interpose! {
    pthread_cond_init cnd_init => after(|call| created(call, Condition));
    pthread_cond_destroy cnd_destroy => before(|call| call.emit(Op::Destroy, Condition, 0, Flags::NONE));
    pthread_cond_signal pthread_cond_broadcast cnd_signal cnd_broadcast
        => before(|call| call.emit(Op::Release, Condition, 0, Flags::NONE));
    // A cancelled wait holds the mutex again without ever returning.
    pthread_cond_wait pthread_cond_timedwait pthread_cond_clockwait cnd_wait cnd_timedwait
        => around(start_wait, end_wait).even_if_unwound();

    pthread_barrier_init => after(|call| created_with_count(call, Barrier));
    pthread_barrier_destroy => before(|call| call.emit(Op::Destroy, Barrier, 0, Flags::NONE));
    pthread_barrier_wait => around(arrive, |call| _ = call.emit(Op::Acquire, Barrier, 0, Flags::NONE));

    sem_init => after(|call| created_with_count(call, Semaphore));
    sem_destroy => before(|call| call.emit(Op::Destroy, Semaphore, 0, Flags::NONE));
    sem_post => before(|call| call.emit(Op::Release, Semaphore, 0, Flags::NONE));
    sem_wait => around(start_taking, taken);
    sem_trywait sem_timedwait sem_clockwait => after(taken);
    // A thread that polls the value and sees a post has been told of it as surely as by a wait.
    sem_getvalue => after(|call| acquire(call.arguments[0], call.caller()));

    pthread_once call_once => around(start_once, end_once).even_if_unwound();
}

callback! {
    // A routine that throws hands over to the next caller's, so each run acquires and releases.
    once_routine => around(start_once_routine, |call| release(call.scratch[0], 0)).even_if_unwound();
}

fn created_with_count(call: &Call, object: Object) {
    if call.status() == 0 {
        let count = u64::from(call.arguments[2] as u32);
        Event::new(Op::Init, object, call.arguments[0])
            .flags(super::unseen(call.caller()))
            .value(count)
            .emit(call.caller());
    }
}

fn start_taking(call: &mut Call) -> Then {
    if peek::<u32>(call.arguments[0]) == 0 {
        super::note_wait(Reason::Semaphore, call.arguments[0], call.caller());
    }
    Then::Wrap
}

fn taken(call: &mut Call) {
    if call.status() == 0 {
        call.emit(Op::Acquire, Semaphore, 0, Flags::NONE);
    }
}

fn start_wait(call: &mut Call) -> Then {
    let kind = MutexKind::of(call.arguments[1]);
    if kind.is_destroyed() {
        return used_destroyed(call, call.arguments[1]);
    }
    call.emit(Op::Wait, Condition, 0, Flags::NONE);
    call.emit(Op::Unlock, Mutex, 1, kind.checks_unlocks());
    Then::Wrap
}

fn end_wait(call: &mut Call) {
    match call.status() {
        0 => _ = call.emit(Op::Acquire, Condition, 0, Flags::NONE),
        // The dead owner released nothing, so only this puts its last events first.
        libc::EOWNERDEAD => _ = record(|thread| thread.order(GLOBAL_STRIPE)),
        _ => {}
    }
    if !matches!(call.status(), libc::EPERM | libc::ENOTRECOVERABLE) {
        call.emit(Op::Lock, Mutex, 1, Flags::NONE);
    }
}

fn arrive(call: &mut Call) -> Then {
    call.emit(Op::Release, Barrier, 0, Flags::NONE);
    Then::Wrap
}

fn start_once(call: &mut Call) -> Then {
    const DONE: u32 = 2;
    call.scratch[0] = local().once.replace(&raw const *call as u64);
    call.scratch[1] = call.arguments[1];
    if peek::<u32>(call.arguments[0]) & DONE == 0 {
        call.arguments[1] = once_routine as *const () as u64;
        super::note_wait(Reason::Once, call.arguments[0], call.caller());
    }
    Then::Wrap
}

fn end_once(call: &mut Call) {
    local().once.set(call.scratch[0]);
    record_sync(|thread| thread.acquire_if_changed(call.arguments[0], call.caller()));
}

fn start_once_routine(call: &mut Call) -> Then {
    // SAFETY: the routine runs inside the `pthread_once` call that stored this.
    let once = unsafe { &*(local().once.get() as *const Call) };
    call.target = once.scratch[1];
    call.scratch[0] = once.arguments[0];
    acquire(once.arguments[0], once.caller());
    Then::Wrap
}
