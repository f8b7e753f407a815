//! ThreadSanitizer's interface and the dynamic annotations, by which a program describes
//! synchronisation that no hook can see.

use librace_events::{Flags, Object, Op};

use super::export_with_caller;
use crate::interpose::{acquire, name_thread, release};
use crate::record::local::local;
use crate::record::{Event, record, record_sync};

const LINKER_INIT: u64 = 1 << 0;
const WRITE_REENTRANT: u64 = 1 << 1;
const READ_LOCK: u64 = 1 << 3;
const TRY_LOCK: u64 = 1 << 4;
const TRY_LOCK_FAILED: u64 = 1 << 5;
const RECURSIVE_LOCK: u64 = 1 << 6;
const RECURSIVE_UNLOCK: u64 = 1 << 7;
const NOT_STATIC: u64 = 1 << 8;

export_with_caller! {
    __tsan_release => |caller, address| release(address, caller);
    __tsan_acquire => |caller, address| acquire(address, caller);
    AnnotateHappensBefore WTFAnnotateHappensBefore AnnotatePCQPut => |caller, _, _, address| release(address, caller);
    AnnotateHappensAfter WTFAnnotateHappensAfter AnnotatePCQGet => |caller, _, _, address| acquire(address, caller);

    __tsan_ignore_thread_begin AnnotateIgnoreReadsBegin AnnotateIgnoreWritesBegin => |_| ignore(1, 0);
    __tsan_ignore_thread_end AnnotateIgnoreReadsEnd AnnotateIgnoreWritesEnd => |_| ignore(-1, 0);
    AnnotateIgnoreSyncBegin => |_| ignore(0, 1);
    AnnotateIgnoreSyncEnd => |_| ignore(0, -1);

    AnnotateBenignRace => |caller, _, _, address| benign(address, 1, caller);
    AnnotateBenignRaceSized WTFAnnotateBenignRaceSized => |caller, _, _, address, size| benign(address, size, caller);
    AnnotateNewMemory => |caller, _, _, address, size| {
        record(|thread| thread.memory(Event::new(Op::Fresh, Object::None, address).value(size), caller));
    };
    // SAFETY: the annotation takes a C string.
    AnnotateThreadName => |_, _, _, name| unsafe { name_thread(local().hot.thread().number.get(), name) };

    __tsan_mutex_create => |caller, mutex, how| lock(Op::Init, mutex, traits(how), caller);
    __tsan_mutex_destroy => |caller, mutex, how| lock(Op::Destroy, mutex, traits(how), caller);
    // These have no way to say whether the lock is reentrant, and ThreadSanitizer takes it to be.
    AnnotateRWLockCreate => |caller, _, _, mutex| lock(Op::Init, mutex, Flags::REENTRANT, caller);
    AnnotateRWLockCreateStatic => |caller, _, _, mutex| lock(Op::Init, mutex, Flags::REENTRANT.with(Flags::STATIC), caller);
    AnnotateRWLockDestroy => |caller, _, _, mutex| lock(Op::Destroy, mutex, Flags::NONE, caller);
    AnnotateRWLockAcquired => |caller, _, _, mutex, writes| lock(Op::Lock, mutex, mode(writes as u32 == 0), caller);
    AnnotateRWLockReleased => |caller, _, _, mutex, writes| lock(Op::Unlock, mutex, mode(writes as u32 == 0), caller);

    // What a lock does inside is not the program's business, so each call is an ignore scope.
    __tsan_mutex_pre_lock => |caller, mutex, how| {
        declare(mutex, traits(how), caller);
        // A thread that waits for itself never gets as far as saying that it has the lock.
        if how & TRY_LOCK == 0 && held_levels::change(mutex, |held| held) != 0 {
            lock(Op::Blocked, mutex, mode(how & READ_LOCK != 0), caller);
        }
        ignore(1, 1);
    };
    __tsan_mutex_pre_signal __tsan_mutex_post_divert => |_| ignore(1, 1);
    __tsan_mutex_post_unlock __tsan_mutex_post_signal __tsan_mutex_pre_divert => |_| ignore(-1, -1);
    __tsan_mutex_post_lock => |caller, mutex, how, levels| {
        ignore(-1, -1);
        declare(mutex, traits(how).with(Flags::REENTRANT.when(how & RECURSIVE_LOCK != 0)), caller);
        if how & TRY_LOCK_FAILED != 0 {
            record_sync(|thread| thread.acquire_if_changed(mutex, caller));
        } else {
            let flags = mode(how & READ_LOCK != 0).with(Flags::TRIED.when(how & TRY_LOCK != 0));
            let levels = if how & RECURSIVE_LOCK != 0 { (levels as u32).max(1) } else { 1 };
            Event::new(Op::Lock, Object::OtherLock, mutex).flags(flags).value(u64::from(levels) - 1).emit(caller);
            held_levels::change(mutex, |held| held + levels);
        }
    };
    __tsan_mutex_pre_unlock => |caller, mutex, how| {
        let all = how & RECURSIVE_UNLOCK != 0;
        let held = held_levels::change(mutex, |held| if all { 0 } else { held.saturating_sub(1) });
        let levels = u64::from(if all { held.max(1) } else { 1 });
        Event::new(Op::Unlock, Object::OtherLock, mutex).flags(mode(how & READ_LOCK != 0)).value(levels - 1).emit(caller);
        ignore(1, 1);
        levels
    };
}

fn lock(op: Op, mutex: u64, flags: Flags, caller: u64) {
    Event::new(op, Object::OtherLock, mutex).flags(flags).emit(caller);
}

fn mode(is_shared: bool) -> Flags {
    Flags::ANNOTATED.with(Flags::SHARED.when(is_shared))
}

/// Readers never exclude each other, so the flag that lets one re-enter needs no counterpart.
fn traits(how: u64) -> Flags {
    Flags::REENTRANT
        .when(how & WRITE_REENTRANT != 0)
        .with(Flags::STATIC.when(how & LINKER_INIT != 0))
        .with(Flags::NOT_STATIC.when(how & NOT_STATIC != 0))
}

/// A lock with no constructor says what it is each time that it is taken.
fn declare(mutex: u64, traits: Flags, caller: u64) {
    if traits != Flags::NONE {
        Event::new(Op::Init, Object::OtherLock, mutex).flags(traits).value(1).emit(caller);
    }
}

fn benign(address: u64, size: u64, caller: u64) {
    record(|thread| thread.sync(Event::new(Op::Benign, Object::None, address).value(size), caller));
}

fn ignore(accesses: i32, sync: i32) {
    record(|thread| {
        thread.ignoring_accesses.set(thread.ignoring_accesses.get().saturating_add_signed(accesses));
        thread.ignoring_sync.set(thread.ignoring_sync.get().saturating_add_signed(sync));
        thread.choose_path();
    });
}

/// How deeply the thread holds each annotated lock, which a recursive unlock must tell the program.
mod held_levels {
    use crate::record::record;

    /// Returns the depth before the change.
    pub fn change(mutex: u64, change: impl Fn(u32) -> u32) -> u32 {
        let changed = record(|thread| {
            let entries = || thread.annotated_locks.iter();
            let own = entries().find(|entry| entry.get().0 == mutex);
            let entry = own.or_else(|| entries().find(|entry| entry.get().1 == 0))?;
            let held = entry.get().1;
            entry.set((mutex, change(held)));
            Some(held)
        });
        changed.flatten().unwrap_or(1)
    }
}
