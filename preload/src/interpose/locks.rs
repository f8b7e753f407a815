//! Mutexes, reader-writer locks and spin locks, POSIX and C11.

use librace_events::Object::{Mutex, OtherLock, RwLock, SpinLock};
use librace_events::record::GLOBAL_STRIPE;
use librace_events::{Flags, Object, Op};

use super::peek;
use super::shim::{Call, after, before, interpose};
use crate::record::record;

const TRIED_SHARED: Flags = Flags::TRIED.with(Flags::SHARED);

interpose! {
    pthread_mutex_init mtx_init => after(|call| created(call, Mutex));
    pthread_mutex_destroy mtx_destroy => before(|call| call.emit(Op::Destroy, Mutex, 0, Flags::NONE));
    pthread_mutex_lock mtx_lock => after(|call| locked(call, Mutex, Flags::NONE));
    pthread_mutex_trylock pthread_mutex_timedlock pthread_mutex_clocklock mtx_trylock mtx_timedlock
        => after(|call| locked(call, Mutex, Flags::TRIED));
    pthread_mutex_unlock mtx_unlock => before(|call| call.emit(Op::Unlock, Mutex, 0, checks_owner(call.arguments[0])));

    pthread_rwlock_init => after(|call| created(call, RwLock));
    pthread_rwlock_destroy => before(|call| call.emit(Op::Destroy, RwLock, 0, Flags::NONE));
    pthread_rwlock_wrlock => after(|call| locked(call, RwLock, Flags::NONE));
    pthread_rwlock_rdlock => after(|call| locked(call, RwLock, Flags::SHARED));
    pthread_rwlock_trywrlock pthread_rwlock_timedwrlock pthread_rwlock_clockwrlock
        => after(|call| locked(call, RwLock, Flags::TRIED));
    pthread_rwlock_tryrdlock pthread_rwlock_timedrdlock pthread_rwlock_clockrdlock
        => after(|call| locked(call, RwLock, TRIED_SHARED));
    pthread_rwlock_unlock => before(|call| call.emit(Op::Unlock, RwLock, 0, Flags::NONE));

    pthread_spin_init => after(|call| created(call, SpinLock));
    pthread_spin_destroy => before(|call| call.emit(Op::Destroy, SpinLock, 0, Flags::NONE));
    pthread_spin_lock => after(|call| locked(call, SpinLock, Flags::NONE));
    pthread_spin_trylock => after(|call| locked(call, SpinLock, Flags::TRIED));
    pthread_spin_unlock => before(|call| call.emit(Op::Unlock, SpinLock, 0, Flags::NONE));

    flockfile => after(|call| _ = call.emit(Op::Lock, OtherLock, 0, Flags::NONE));
    ftrylockfile => after(|call| locked(call, OtherLock, Flags::TRIED));
    funlockfile => before(|call| call.emit(Op::Unlock, OtherLock, 0, Flags::NONE));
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
    call.emit(Op::Lock, object, 0, flags);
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
