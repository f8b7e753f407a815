//! `dlopen`, `dlclose` and `dlsym`. The loader's lock orders the constructors and destructors that these run
//! before the next such call, but no interposer sees it, so a lock of ours is held around it.

use core::arch::naked_asm;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicU32, AtomicU64};

use super::shim::{Call, Then, around, interpose};
use super::{acquire, release};
use crate::loader::{self, binding, modules};
use crate::record::local::local;
use crate::{process, sys};

/// A thread that got the loader's own lock inside libc may be waiting for ours, while its holder waits for
/// the loader's. Going on without it risks only a missed ordering.
const PATIENCE_MICROS: u64 = 2_000_000;

/// Lives in memory that a forked child gets zeroed.
pub struct Loading {
    /// A futex, and the token that orders its holders.
    lock: AtomicU32,
    /// While a `dlopen` with `RTLD_DEEPBIND` runs, the last module that was loaded before it.
    deep_after: AtomicU64,
}

impl Loading {
    pub const fn new() -> Self {
        Self { lock: AtomicU32::new(0), deep_after: AtomicU64::new(0) }
    }

    pub fn is_in_progress(&self) -> bool {
        self.lock.load(Acquire) != 0
    }
}

interpose! {
    dlopen => around(|call| opening(call, call.arguments[1]), opened).even_if_unwound();
    dlmopen => around(
        |call| {
            if call.arguments[0] as i64 != libc::LM_ID_BASE && modules::any_instrumented() {
                process::caveat(b"dlmopen loaded code into another namespace, where nothing is seen");
            }
            opening(call, call.arguments[2])
        },
        opened,
    ).even_if_unwound();
    dlclose => around(
        |call| {
            call.scratch[0] = lock(call).into();
            Then::Wrap
        },
        |call| {
            process::notice_modules();
            publish(call);
            unlock(call.scratch[0] != 0);
        },
    ).even_if_unwound();
    dlsym dlvsym => around(looking_up, |call| {
        // The symbol may be in a library whose `dlopen` has not yet said that it is done.
        if call.result != 0 && local().in_loader.get() == 0 {
            wait_for(|lock| lock.load(Acquire) == 0);
            acquire(token(), call.caller());
        }
    });
}

fn token() -> u64 {
    process::loading().lock.as_ptr() as u64
}

fn wait_for(done: impl Fn(&AtomicU32) -> bool) -> bool {
    let (lock, start) = (&process::loading().lock, sys::now_micros(libc::CLOCK_MONOTONIC));
    while !done(lock) {
        if sys::now_micros(libc::CLOCK_MONOTONIC) - start > PATIENCE_MICROS {
            return false;
        }
        sys::wait_briefly(lock, 1);
    }
    true
}

/// Says whether this call took the lock. A constructor may call `dlopen` in its turn.
fn lock(call: &Call) -> bool {
    let is_outermost = local().in_loader.replace(local().in_loader.get() + 1) == 0;
    let is_taken = is_outermost && wait_for(|lock| lock.swap(1, Acquire) == 0);
    if process::is_recording() {
        acquire(token(), call.caller());
    }
    is_taken
}

fn publish(call: &Call) {
    if process::is_recording() {
        release(token(), call.caller());
    }
}

fn unlock(was_taken: bool) {
    local().in_loader.set(local().in_loader.get() - 1);
    if was_taken {
        process::loading().lock.store(0, Release);
        sys::wake(&process::loading().lock);
    }
}

fn opening(call: &mut Call, flags: u64) -> Then {
    process::notice_modules();
    if keep_caller(call) == Then::Leave {
        return Then::Leave;
    }
    call.scratch[0] = lock(call).into();
    call.scratch[1] = loader::last_module();
    let is_deep = flags as i32 & libc::RTLD_DEEPBIND != 0;
    call.scratch[2] = process::loading().deep_after.swap(if is_deep { call.scratch[1] } else { 0 }, Relaxed);
    Then::Wrap
}

fn opened(call: &mut Call) {
    // Opening a library that is loaded already runs no constructor, and so passes nothing on.
    if call.result != 0 && loader::last_module() != call.scratch[1] {
        binding::hide_absent_functions(call.scratch[1]);
        notice_loaded();
        publish(call);
    }
    process::loading().deep_after.store(call.scratch[2], Relaxed);
    unlock(call.scratch[0] != 0);
}

/// Called by each instrumented module's first constructor, and when `dlopen` returns.
pub fn notice_loaded() {
    let deep_after = process::loading().deep_after.load(Relaxed);
    if deep_after != 0 && local().in_loader.get() != 0 {
        binding::interpose_in_deep_bound(deep_after);
    }
    process::notice_modules();
}

fn looking_up(call: &mut Call) -> Then {
    // SAFETY: the function takes a C string.
    let name = (call.arguments[1] != 0).then(|| unsafe { core::ffi::CStr::from_ptr(call.arguments[1] as _) });
    let sees_interposers = [libc::RTLD_DEFAULT as u64, libc::RTLD_NEXT as u64, loader::first_module()]
        .contains(&call.arguments[0]);
    if sees_interposers && name.is_some_and(binding::is_absent) {
        // Asked from here for the next definition, the loader fails just as it would have without this library.
        call.arguments[0] = libc::RTLD_NEXT as u64;
        return Then::Wrap;
    }
    if process::is_recording() { keep_caller(call) } else { Then::Leave }
}

/// The loader takes the run path, the namespace and the meaning of `RTLD_NEXT` from whoever called it. So it is
/// made to return to a `ret` instruction in the caller's own module, which returns to the shim.
fn keep_caller(call: &mut Call) -> Then {
    #[unsafe(naked)]
    unsafe extern "C" fn call_from() {
        naked_asm!("lea rax, [rip + 2f]", "push rax", "push r8", "jmp r9", "2: ret")
    }
    let Some(instruction) = modules::return_instruction_near(call.caller()) else { return Then::Leave };
    call.arguments[4..].copy_from_slice(&[instruction, call.target]);
    call.target = call_from as *const () as u64;
    Then::Wrap
}
