//! Locks, as the scheduler takes them: it tries, and waits for the lock to change.

use core::sync::atomic::Ordering::Relaxed;

use librace_events::turns::Reason;

use super::calls::{Outcome, deadline, status, word_at};
use super::seat::{Seat, Until};
use super::{End, own_seat, threads, wait};
use crate::interpose::shim::Call;
use crate::loader::{Symbol, modules};
use crate::{process, real, sys};

pub const MUTEX: u8 = 0;
pub const READER: u8 = 1;
pub const WRITER: u8 = 2;
pub const SPIN: u8 = 3;

/// Each of glibc's locks has its state in its first word.
pub fn take(
    seat: &'static Seat,
    attempt: &'static Symbol,
    lock: u64,
    deadline: Option<u64>,
    caller: u64,
) -> i32 {
    loop {
        // SAFETY: the lock that the program is asking for.
        let error = unsafe { attempt.call([lock]) } as i32;
        if error != libc::EBUSY {
            return error;
        }
        if wait(seat, Until::Changed(lock, word_at(lock)), (Reason::Lock, lock), deadline, caller)
            == End::TimedOut
        {
            return libc::ETIMEDOUT;
        }
    }
}

pub fn lock<const KIND: u8, const TIME: usize, const C11: bool>(
    seat: &'static Seat,
    call: &mut Call,
) -> Outcome {
    const ERROR_CHECKING: u32 = 2;
    let lock = call.arguments[0];
    let (attempt, refuses_owner) = match KIND {
        MUTEX => (
            real!(pthread_mutex_trylock),
            word_at(lock + 16) & 3 == ERROR_CHECKING && word_at(lock + 8) == sys::tid(),
        ),
        READER => (real!(pthread_rwlock_tryrdlock), word_at(lock + 24) == sys::tid()),
        WRITER => (real!(pthread_rwlock_trywrlock), word_at(lock + 24) == sys::tid()),
        _ => (real!(pthread_spin_trylock), false),
    };
    (!refuses_owner).then_some(())?;
    let (deadline, caller) = (deadline::<TIME>(call)?, call.caller());
    seat.awaited_write.set(if KIND == WRITER { lock } else { 0 });
    let error = take(seat, attempt, lock, deadline, caller);
    seat.awaited_write.set(0);
    status::<C11>(error)
}

/// A forked child has no scheduler until it creates a thread. But if it wants a mutex that a thread left behind in the
/// parent had, it needs one to call that a hang.
pub fn lock_mutex<const C11: bool>(seat: Option<&'static Seat>, call: &mut Call) -> Outcome {
    let is_abandoned = || {
        let mutex = call.arguments[0];
        let is_alone = process::live_threads().load(Relaxed) == 1 && modules::any_instrumented();
        is_alone && word_at(mutex) != 0 && !is_shared(mutex) && word_at(mutex + 8) != sys::tid()
    };
    let seat = seat.or_else(|| is_abandoned().then(threads::start).and_then(|()| own_seat()))?;
    lock::<MUTEX, 0, C11>(seat, call)
}

/// Between processes.
pub fn is_shared(mutex: u64) -> bool {
    const SHARED: u32 = 128;
    word_at(mutex + 16) & SHARED != 0
}

/// A reader of a lock that prefers writers lets those that are waiting go first.
pub fn defer_to_writers<const TIME: usize>(seat: &'static Seat, call: &mut Call) -> Outcome {
    const PREFERS_WRITERS: u32 = 2;
    let (table, lock, deadline) = (process::turns(), call.arguments[0], deadline::<TIME>(call)?);
    let has_none = || table.occupied().all(|other| other.awaited_write.get() != lock);
    while word_at(lock + 48) == PREFERS_WRITERS && !table.locked(has_none) {
        if wait(seat, Until::said(&has_none), (Reason::Lock, lock), deadline, call.caller()) == End::TimedOut
        {
            return status::<false>(libc::ETIMEDOUT);
        }
    }
    None
}

pub fn lock_stream<const WAITS: bool>(seat: &'static Seat, call: &mut Call) -> Outcome {
    /// Where a `FILE` points at its lock.
    const LOCK: u64 = 136;
    let stream = call.arguments[0];
    // SAFETY: the stream that the program is asking for.
    while unsafe { real!(ftrylockfile).call([stream]) } as i32 != 0 {
        WAITS.then_some(())?;
        let lock = u64::from(word_at(stream + LOCK + 4)) << 32 | u64::from(word_at(stream + LOCK));
        wait(seat, Until::Changed(lock, word_at(lock)), (Reason::Lock, stream), None, call.caller());
    }
    seat.stream_locks.set(seat.stream_locks.get() + 1);
    Some(0)
}

pub fn unlock_stream(seat: Option<&'static Seat>, _: &mut Call) -> Outcome {
    seat?.stream_locks.set(seat?.stream_locks.get().saturating_sub(1));
    None
}

pub fn once(seat: &'static Seat, call: &mut Call) -> Outcome {
    const IN_PROGRESS: u32 = 1;
    await_initialiser(seat, call, |word| word & 3 == IN_PROGRESS)
}

/// The guard of a function-local static has a byte for "done", and then one for "in progress".
pub fn guard(seat: &'static Seat, call: &mut Call) -> Outcome {
    await_initialiser(seat, call, |word| word as u8 == 0 && word >> 8 != 0)
}

fn await_initialiser(seat: &'static Seat, call: &Call, is_in_progress: fn(u32) -> bool) -> Outcome {
    let flag = call.arguments[0];
    while is_in_progress(word_at(flag)) {
        wait(seat, Until::Changed(flag, word_at(flag)), (Reason::Once, flag), None, call.caller());
    }
    None
}
