//! The ways in which a process ends itself.

use core::arch::naked_asm;
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::Relaxed;

use super::callbacks::follow_exit_handlers;
use super::shim::{Call, Then, before, interpose_system_calls};
use crate::loader::modules;
use crate::process::{lifetime, linger, verdict};
use crate::sys;

static MAIN: AtomicU64 = AtomicU64::new(0);
/// How much of the stack is taken to hold `main`'s variables.
static MAINS_FRAME: AtomicU64 = AtomicU64::new(0);

interpose_system_calls! {
    __libc_start_main [] => before(|call| {
        if modules::any_instrumented() {
            let (low, high) = lifetime::main_stack();
            MAINS_FRAME.store(((high - low) / 2).min(4 << 20) & !15, Relaxed);
            MAIN.store(core::mem::replace(&mut call.arguments[0], run_main as *const () as u64), Relaxed);
        }
        Then::Leave
    });
    // Another thread's failure is not kept waiting.
    exit [] => before(|call| {
        exiting(call.arguments[0] as i32 == 0 || sys::tid() == sys::pid(), call.caller());
        Then::Leave
    });
    quick_exit [] => before(|call| {
        follow_exit_handlers(call.caller());
        exiting_at_once(call)
    });
    abort __assert_fail [] => before(|_| {
        linger::stop_if_exiting();
        Then::Leave
    });
    _exit _Exit [SYS_exit_group] => before(exiting_at_once);
}

extern "C" fn exiting(waits: bool, caller: u64) {
    linger::stop_if_exiting();
    if waits {
        linger::wait_for_threads();
    }
    follow_exit_handlers(caller);
}

fn exiting_at_once(call: &mut Call) -> Then {
    linger::stop_if_exiting();
    call.arguments[0] = verdict::replacement_status().map_or(call.arguments[0], u64::from);
    Then::Leave
}

/// A thread that outlives `main` often has a pointer to one of its variables. So the wait runs further down the
/// stack, and leaves them as they were.
#[unsafe(naked)]
unsafe extern "C" fn run_main() {
    naked_asm!(
        ".cfi_startproc",
        "push rbp",
        ".cfi_adjust_cfa_offset 8",
        ".cfi_offset rbp, -16",
        "mov rbp, rsp",
        ".cfi_def_cfa_register rbp",
        "sub rsp, 16",
        "call [rip + {main}]",
        "mov [rbp - 8], rax",
        "sub rsp, [rip + {frame}]",
        "mov edi, 1",
        "xor esi, esi",
        "call {exiting}",
        "mov rax, [rbp - 8]",
        "leave",
        ".cfi_def_cfa rsp, 8",
        "ret",
        ".cfi_endproc",
        main = sym MAIN, frame = sym MAINS_FRAME, exiting = sym exiting,
    )
}
