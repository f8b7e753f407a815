//! Mutexes, reader-writer locks and spin locks, POSIX and C11.

use librace_events::Object::{Mutex, OtherLock, RwLock, SpinLock};
use librace_events::record::{GLOBAL_STRIPE, object_stripe};
use librace_events::{Flags, Object, Op};

use super::peek;
use super::shim::{Call, Then, after, around, before, interpose};
use crate::loader::{Symbol, modules};
use crate::record::local::local;
use crate::record::{pause_if_owed, record};
use crate::{process, real, steer, sys};

const TRIED_SHARED: Flags = Flags::TRIED.with(Flags::SHARED);

/// Hooks for a function that waits for a lock as long as it takes.
macro_rules! waiting {
    ($try:ident, $object:expr, $flags:expr) => {
        around(|call| try_first(call, real!($try), $object, $flags), |call| locked(call, $object, $flags))
    };
}

interpose! {
    pthread_mutex_init mtx_init => after(|call| created(call, Mutex));
    pthread_mutex_destroy mtx_destroy => before(|call| call.emit(Op::Destroy, Mutex, 0, Flags::NONE));
    pthread_mutex_lock mtx_lock => waiting!(pthread_mutex_trylock, Mutex, Flags::NONE);
    pthread_mutex_trylock pthread_mutex_timedlock pthread_mutex_clocklock mtx_trylock mtx_timedlock
        => around(trying, |call| locked(call, Mutex, Flags::TRIED));
    pthread_mutex_unlock mtx_unlock => before(|call| unlocking(call, Mutex, checks_owner(call.arguments[0])));

    pthread_rwlock_init => after(|call| created(call, RwLock));
    pthread_rwlock_destroy => before(|call| call.emit(Op::Destroy, RwLock, 0, Flags::NONE));
    pthread_rwlock_wrlock => waiting!(pthread_rwlock_trywrlock, RwLock, Flags::NONE);
    pthread_rwlock_rdlock => waiting!(pthread_rwlock_tryrdlock, RwLock, Flags::SHARED);
    pthread_rwlock_trywrlock pthread_rwlock_timedwrlock pthread_rwlock_clockwrlock
        => around(trying, |call| locked(call, RwLock, Flags::TRIED));
    pthread_rwlock_tryrdlock pthread_rwlock_timedrdlock pthread_rwlock_clockrdlock
        => around(trying, |call| locked(call, RwLock, TRIED_SHARED));
    pthread_rwlock_unlock => before(|call| unlocking(call, RwLock, Flags::NONE));

    pthread_spin_init => after(|call| created(call, SpinLock));
    pthread_spin_destroy => before(|call| call.emit(Op::Destroy, SpinLock, 0, Flags::NONE));
    pthread_spin_lock => waiting!(pthread_spin_trylock, SpinLock, Flags::NONE);
    pthread_spin_trylock => around(trying, |call| locked(call, SpinLock, Flags::TRIED));
    pthread_spin_unlock => before(|call| unlocking(call, SpinLock, Flags::NONE));

    flockfile => around(trying, |call| acquired(call, OtherLock, Flags::NONE));
    ftrylockfile => around(trying, |call| locked(call, OtherLock, Flags::TRIED));
    funlockfile => before(|call| unlocking(call, OtherLock, Flags::NONE));
}

pub fn created(call: &Call, object: Object) {
    if call.status() == 0 {
        call.emit(Op::Init, object, 0, Flags::NONE);
    }
}

#[inline(always)]
fn locked(call: &Call, object: Object, flags: Flags) {
    if call.status() == libc::EOWNERDEAD {
        // The dead owner released nothing, so only this puts its last events first.
        record(|thread| thread.order(GLOBAL_STRIPE));
    } else if call.status() != 0 {
        return;
    }
    acquired(call, object, flags);
}

#[inline(always)]
fn acquired(call: &Call, object: Object, flags: Flags) {
    steer::count_locks(1);
    call.emit(Op::Lock, object, 0, flags);
}

#[inline(always)]
fn unlocking(call: &Call, object: Object, flags: Flags) -> Then {
    steer::count_locks(-1);
    call.emit(Op::Unlock, object, 0, flags)
}

#[inline(always)]
fn trying(call: &mut Call) -> Then {
    steer::before_lock(call.caller());
    Then::Wrap
}

/// Only a thread that has to wait says so, which is how a real deadlock is seen as it closes.
#[inline(always)]
fn try_first(call: &mut Call, attempt: &'static Symbol, object: Object, flags: Flags) -> Then {
    if !process::is_recording() && !modules::any_instrumented() || local().in_allocator.get() != 0 {
        return Then::Leave;
    }
    steer::before_lock(call.caller());
    pause_if_owed();
    // Whoever had the lock last has its stripe too, and this way the two misses overlap.
    sys::prefetch_to_write(process::stripe(object_stripe(call.arguments[0])));
    // SAFETY: the lock that the program is asking for.
    call.result = unsafe { attempt.call([call.arguments[0]]) };
    if call.status() == 0 {
        acquired(call, object, flags);
        return Then::Return;
    }
    let checked = if object == Mutex { checks_owner(call.arguments[0]) } else { Flags::NONE };
    if call.status() == libc::EOWNERDEAD {
        locked(call, object, flags);
        return Then::Return;
    }
    call.emit(Op::Blocked, object, 0, flags.with(checked));
    Then::Wrap
}

/// Recursive, error-checking, robust and priority-inheriting mutexes refuse another thread's unlock.
#[inline(always)]
pub fn checks_owner(mutex: u64) -> Flags {
    /// Static initialisers put the kind here, so the offset is part of glibc's ABI.
    const KIND: u64 = 16;
    const ROBUST_OR_INHERITING: u32 = 16 | 32;
    let kind = peek::<u32>(mutex + KIND);
    Flags::CHECKED.when(matches!(kind & 3, 1 | 2) || kind & ROBUST_OR_INHERITING != 0)
}
