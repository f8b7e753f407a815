//! Ways of leaving functions without running their exit hooks.

use core::arch::asm;

use librace_hooks::export_assembly;

use super::peek;
use super::shim::{Call, Then, before, interpose};
use crate::record::local::{self, local};

interpose! {
    longjmp _longjmp siglongjmp __longjmp_chk => before(jump);
    // Frames of C code built without -fexceptions are unwound with no clean-up.
    __cxa_begin_catch => before(|call| {
        local().hot.unwind_to(call.entry as u64 + 8);
        Then::Leave
    });
}

fn jump(call: &mut Call) -> Then {
    const STACK_POINTER: u64 = 6 * 8;
    let guard: u64;
    // SAFETY: reads the word of the thread control block with which glibc scrambles saved pointers.
    unsafe { asm!("mov {}, fs:0x30", out(reg) guard, options(readonly, nostack, preserves_flags)) };
    local().hot.unwind_to(peek::<u64>(call.arguments[0] + STACK_POINTER).rotate_right(17) ^ guard);
    Then::Leave
}

// The child runs on this thread's memory and may call `exec` from deep inside the program, so the
// parent's depth, like its return address, is kept in registers across the call.
export_assembly!("vfork", [
    "mov rdx, [rip + librace_local@GOTTPOFF]",
    "mov r8, fs:[rdx + {depth}]",
    "mov r9, fs:[rdx + {context}]",
    "pop rdi",
    ".cfi_adjust_cfa_offset -8",
    ".cfi_register rip, rdi",
    "mov eax, {vfork}",
    "syscall",
    "push rdi",
    ".cfi_adjust_cfa_offset 8",
    ".cfi_offset rip, -8",
    "mov fs:[rdx + {depth}], r8",
    "mov fs:[rdx + {context}], r9",
    "mov edi, eax",
    "jmp {finish}",
], depth = const local::DEPTH, context = const local::CONTEXT, vfork = const libc::SYS_vfork, finish = sym finish_vfork);

extern "C" fn finish_vfork(result: i32) -> i32 {
    if result < 0 {
        // SAFETY: this thread's `errno`.
        unsafe { *libc::__errno_location() = -result };
    }
    result.max(-1)
}
