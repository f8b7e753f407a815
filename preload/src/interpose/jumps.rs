//! Ways of leaving functions without running their exit hooks.

use core::arch::naked_asm;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicU32, AtomicU64};

use librace_hooks::export_assembly;

use super::shim::{Call, Then, before, interpose};
use super::{handlers, peek};
use crate::real;
use crate::record::local::{self, local};

/// Where in a `jmp_buf` the stack pointer is.
const STACK_POINTER: usize = 6 * 8;

interpose! {
    longjmp _longjmp siglongjmp __longjmp_chk => before(|call| {
        if let Some(target) = unscrambled(peek(call.arguments[0] + STACK_POINTER as u64)) { continue_at(target); }
        Then::Leave
    });
}

/// Frames of C code built without -fexceptions are unwound with no clean-up.
pub fn begin_catch(call: &mut Call) -> Then {
    continue_at(call.entry as u64 + 8);
    Then::Leave
}

pub fn continue_at(stack_pointer: u64) {
    handlers::leave_for(stack_pointer);
    local().hot.unwind_to(stack_pointer);
}

/// glibc saves a stack pointer as an exclusive-or with a secret, rotated. Where it keeps the secret differs
/// between versions, so both are worked out from what `_setjmp` saves for two known stack pointers.
fn unscrambled(saved: u64) -> Option<u64> {
    const UNKNOWN: u32 = u32::MAX;
    static SECRET: AtomicU64 = AtomicU64::new(0);
    static ROTATION: AtomicU32 = AtomicU32::new(UNKNOWN);
    if ROTATION.load(Acquire) == UNKNOWN {
        // SAFETY: the function is `_setjmp`.
        let [one, other] = [0, 16].map(|depth| unsafe { sample(real!(_setjmp).address(), depth) });
        let rotation =
            (0..64).find(|&bits| (one.saved ^ other.saved).rotate_right(bits) == one.plain ^ other.plain)?;
        SECRET.store(one.saved.rotate_right(rotation) ^ one.plain, Relaxed);
        ROTATION.store(rotation, Release);
    }
    Some(saved.rotate_right(ROTATION.load(Relaxed)) ^ SECRET.load(Relaxed))
}

#[repr(C)]
struct Sample {
    saved: u64,
    plain: u64,
}

/// Calls `setjmp` with the stack `depth` bytes lower than otherwise.
#[unsafe(naked)]
unsafe extern "C" fn sample(setjmp: u64, depth: u64) -> Sample {
    naked_asm!(
        "push rbp",
        "mov rbp, rsp",
        "sub rsp, 256",
        "sub rsp, rsi",
        "mov rax, rdi",
        "mov rdi, rsp",
        "call rax",
        "mov rax, [rsp + {saved}]",
        "mov rdx, rsp",
        "leave",
        "ret",
        saved = const STACK_POINTER,
    )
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
    local().in_vfork_child.set((result == 0).into());
    if result < 0 {
        // SAFETY: this thread's `errno`.
        unsafe { *libc::__errno_location() = -result };
    }
    result.max(-1)
}
