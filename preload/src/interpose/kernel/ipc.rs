//! System V semaphores and messages, file locks, timers, and `membarrier`.

use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::SeqCst;

use librace_events::record::GLOBAL_STRIPE;
use librace_events::{Flags, Object, Op};

use super::super::peek;
use super::super::shim::{Call, Then, after, around, before, interpose_system_calls};
use super::{ANY_TIMER, Descriptor, Space, emit, key, lifetimes, raise_event};
use crate::process;
use crate::record::{Event, record};

/// Until a file is locked, closing one need not say that it unlocks it.
static LOCKS_FILES: AtomicBool = AtomicBool::new(false);
const MESSAGE_TYPE: u64 = size_of::<libc::c_long>() as u64;

interpose_system_calls! {
    // One call may raise some semaphores of a set and wait for others, even for zero.
    semop semtimedop semctl [SYS_semop SYS_semtimedop SYS_semctl] => around(
        |call| {
            call.releases(queue(Space::Semaphores, call));
            Then::Wrap
        },
        |call| call.acquires(queue(Space::Semaphores, call)),
    );
    msgsnd [SYS_msgsnd] => before(|call| {
        if call.is_checked() {
            call.reads(call.arguments[1], call.arguments[2].saturating_add(MESSAGE_TYPE));
        }
        call.releases(queue(Space::Messages, call))
    });
    msgrcv [SYS_msgrcv] => after(|call| {
        // It fails when the queue is removed, which tells the thread as much as a message.
        call.acquires(queue(Space::Messages, call));
        if call.has_succeeded() && call.is_checked() {
            call.writes(call.arguments[1], call.result + MESSAGE_TYPE);
        }
    });
    msgctl [SYS_msgctl] => before(|call| call.releases(queue(Space::Messages, call)));

    flock [SYS_flock] => around(|call| changing_lock(call, call.arguments[1] as i32 & libc::LOCK_EX == 0), changed_lock);
    lockf lockf64 [] => around(|call| changing_lock(call, call.arguments[1] as i32 == libc::F_ULOCK), changed_lock);
    fcntl fcntl64 __fcntl [SYS_fcntl] => around(start_control, |call| {
        if call.scratch[0] == 0 { lifetimes::end(call.result) } else { changed_lock(call) }
    });

    timer_settime setitimer alarm ualarm [SYS_timer_settime SYS_setitimer SYS_alarm] => before(|call| {
        raise_event(call.caller());
        call.releases(ANY_TIMER)
    });

    // These may start a thread of libc's, which follows only what was recorded before some ticket.
    mq_notify getaddrinfo_a [] => before(|_| {
        record(|thread| thread.order(GLOBAL_STRIPE));
        Then::Leave
    });

    [SYS_membarrier] => around(
        |call| {
            fence_everyone(call, Flags::RELEASE);
            Then::Wrap
        },
        |call| {
            if call.has_succeeded() {
                fence_everyone(call, Flags::ACQUIRE);
            }
        },
    );
}

fn queue(space: Space, call: &Call) -> u64 {
    key(space, u64::from(call.arguments[0] as u32))
}

fn start_control(call: &mut Call) -> Then {
    match call.arguments[1] as i32 {
        libc::F_SETLK | libc::F_SETLKW | libc::F_OFD_SETLK | libc::F_OFD_SETLKW if call.arguments[2] != 0 => {
            changing_lock(call, peek::<i16>(call.arguments[2]) != libc::F_WRLCK as i16)
        }
        libc::F_DUPFD | libc::F_DUPFD_CLOEXEC => {
            call.scratch[0] = 0;
            Then::Wrap
        }
        _ => Then::Leave,
    }
}

/// Asking for a shared lock may give up an exclusive one.
fn changing_lock(call: &mut Call, may_unlock: bool) -> Then {
    LOCKS_FILES.store(true, SeqCst);
    let descriptor = Descriptor::used_by(call, 0);
    if may_unlock {
        unlocking_file(&descriptor, call.caller());
    }
    descriptor.key_in(Space::FileLock).map_or(Then::Leave, |key| {
        call.scratch[0] = key;
        Then::Wrap
    })
}

fn changed_lock(call: &mut Call) {
    if call.has_succeeded() {
        call.acquires(call.scratch[0]);
    }
}

pub fn locks_files() -> bool {
    LOCKS_FILES.load(SeqCst)
}

pub fn unlocking_file(descriptor: &Descriptor, caller: u64) {
    if let Some(key) = descriptor.key_in(Space::FileLock).filter(|_| locks_files()) {
        emit(Op::Release, key, caller);
    }
}

fn fence_everyone(call: &Call, direction: Flags) {
    const BARRIERS: i32 = libc::MEMBARRIER_CMD_GLOBAL
        | libc::MEMBARRIER_CMD_GLOBAL_EXPEDITED
        | libc::MEMBARRIER_CMD_PRIVATE_EXPEDITED
        | libc::MEMBARRIER_CMD_PRIVATE_EXPEDITED_SYNC_CORE
        | libc::MEMBARRIER_CMD_PRIVATE_EXPEDITED_RSEQ;
    if call.arguments[0] as i32 & BARRIERS != 0 && process::is_recording() {
        Event::new(Op::FenceEveryone, Object::None, 0).flags(direction).emit(call.caller());
    }
}
