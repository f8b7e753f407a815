//! Mutexes, reader-writer locks and spin locks, POSIX and C11.

use librace_events::Object::{Mutex, OtherLock, RwLock, SpinLock};
use librace_events::record::{GLOBAL_STRIPE, object_stripe};
use librace_events::{Flags, Misuse, Object, Op};

use super::shim::{Call, Then, after, around, before, interpose};
use super::{peek, unseen};
use crate::loader::{Symbol, modules};
use crate::record::local::local;
use crate::record::{Event, pause_if_owed, record, record_sync};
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
    pthread_mutex_unlock mtx_unlock => before(|call| match MutexKind::of(call.arguments[0]) {
        kind if kind.is_destroyed() => used_destroyed(call, call.arguments[0]),
        kind => unlocking(call, Mutex, kind.checks_unlocks()),
    });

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
        return refused(call, object);
    }
    acquired(call, object, flags);
}

#[inline(never)]
fn refused(call: &Call, object: Object) {
    const C11_ERROR: i32 = 2;
    let lock = call.arguments[0];
    if object == Mutex
        && matches!(call.status(), libc::EINVAL | C11_ERROR)
        && MutexKind::of(lock).is_destroyed()
    {
        used_destroyed(call, lock);
    } else {
        // The thread has learnt that another holds the lock. A loop of attempts makes one event.
        record_sync(|thread| thread.acquire_if_changed(lock, call.caller()));
    }
}

#[cold]
pub fn used_destroyed(call: &Call, mutex: u64) -> Then {
    let misuse = Event::new(Op::Misuse, Mutex, mutex).value(Misuse::DestroyedLock as u64);
    misuse.flags(unseen(call.caller())).emit(call.caller());
    Then::Leave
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
    steer::before_lock(call.arguments[0], call.caller());
    Then::Wrap
}

/// Only a thread that has to wait says so, which is how a real deadlock is seen as it closes.
#[inline(always)]
fn try_first(call: &mut Call, attempt: &'static Symbol, object: Object, flags: Flags) -> Then {
    if !process::is_recording() && !modules::any_instrumented() || local().in_allocator.get() != 0 {
        return Then::Leave;
    }
    steer::before_lock(call.arguments[0], call.caller());
    pause_if_owed();
    // Whoever had the lock last has its stripe too, and this way the two misses overlap.
    sys::prefetch_to_write(process::stripe(object_stripe(call.arguments[0])));
    let kind = (object == Mutex).then(|| MutexKind::of(call.arguments[0]));
    if kind.is_none_or(MutexKind::is_harmless_to_try) {
        // SAFETY: the lock that the program is asking for.
        call.result = unsafe { attempt.call([call.arguments[0]]) };
        if call.status() == 0 {
            acquired(call, object, flags);
            return Then::Return;
        }
    }
    if !kind.is_some_and(MutexKind::is_destroyed) {
        call.emit(Op::Blocked, object, 0, flags.with(kind.map_or(Flags::NONE, MutexKind::checks_relocks)));
    }
    Then::Wrap
}

/// A mutex's type and attributes, as glibc keeps them.
#[derive(Clone, Copy)]
pub struct MutexKind(u32);

impl MutexKind {
    const TYPE: u32 = 3;
    const ROBUST: u32 = 16;
    const INHERITS_PRIORITY: u32 = 32;
    const PROTECTS_PRIORITY: u32 = 64;

    #[inline(always)]
    pub fn of(mutex: u64) -> Self {
        /// Static initialisers put the kind here, so the offset is part of glibc's ABI.
        const OFFSET: u64 = 16;
        Self(peek(mutex + OFFSET))
    }

    /// Destroying a mutex gives it a kind that every later call refuses.
    #[inline(always)]
    pub fn is_destroyed(self) -> bool {
        self.0 == u32::MAX
    }

    /// Trying an unrecoverable robust mutex leaves it locked, and trying one with a priority ceiling changes
    /// the thread's priority. Such a mutex is taken to be waited for every time.
    #[inline(always)]
    fn is_harmless_to_try(self) -> bool {
        self.0 & (Self::ROBUST | Self::PROTECTS_PRIORITY) == 0
    }

    /// Recursive and error-checking mutexes never make their owner wait.
    #[inline(always)]
    fn checks_relocks(self) -> Flags {
        Flags::CHECKED.when(matches!(self.0 & Self::TYPE, 1 | 2))
    }

    /// Those, and robust and priority-inheriting ones, refuse another thread's unlock.
    #[inline(always)]
    pub fn checks_unlocks(self) -> Flags {
        self.checks_relocks()
            .with(Flags::CHECKED.when(self.0 & (Self::ROBUST | Self::INHERITS_PRIORITY) != 0))
    }
}
