//! The guards of C++'s function-local statics. A program that links its C++ library statically finds these
//! first, so that librace.so can stand in front of them.
//!
//! The word is laid out as libstdc++'s is, since a library may use that one's functions on the same guard.

use core::arch::asm;
use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};

const DONE: u32 = 1;
const PENDING: u32 = 1 << 8;
const AWAITED: u32 = 1 << 16;

const FUTEX: u64 = 202;
const GETTID: u64 = 186;
const WAIT: u64 = 0;
const WAKE: u64 = 1;

#[repr(C)]
pub struct Guard {
    state: AtomicU32,
    /// The thread that is running the initialiser.
    owner: AtomicU32,
}

fn system_call(number: u64, word: &AtomicU32, operation: u64, value: u32) -> u32 {
    let result: u64;
    // SAFETY: the calls made here read the word at most.
    unsafe {
        asm!("syscall", inout("rax") number => result, in("rdi") word.as_ptr(), in("rsi") operation, in("rdx") value,
            in("r10") 0, out("rcx") _, out("r11") _, options(nostack));
    }
    result as u32
}

/// Says whether the caller is to run the initialiser.
pub extern "C" fn acquire(guard: &Guard) -> i32 {
    let thread = || system_call(GETTID, &guard.owner, 0, 0);
    loop {
        match guard.state.compare_exchange(0, PENDING, Acquire, Acquire) {
            Ok(_) => {
                guard.owner.store(thread(), Relaxed);
                return 1;
            }
            Err(state) if state & DONE != 0 => return 0,
            Err(state) => {
                // An initialiser that needs its own result ends the program, as with any C++ library.
                assert!(guard.owner.load(Relaxed) != thread());
                if guard.state.compare_exchange(state, state | AWAITED, Relaxed, Relaxed).is_ok() {
                    system_call(FUTEX, &guard.state, WAIT, state | AWAITED);
                }
            }
        }
    }
}

pub extern "C" fn release(guard: &Guard) {
    leave(guard, DONE);
}

pub extern "C" fn abort(guard: &Guard) {
    leave(guard, 0);
}

fn leave(guard: &Guard, state: u32) {
    guard.owner.store(0, Relaxed);
    if guard.state.swap(state, AcqRel) & AWAITED != 0 {
        system_call(FUTEX, &guard.state, WAKE, i32::MAX as u32);
    }
}
