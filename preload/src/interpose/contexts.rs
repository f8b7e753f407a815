//! `ucontext` coroutines. Each has a call stack of its own, which waits inside its `ucontext_t`, in room
//! that glibc leaves unused. So an abandoned one costs nothing, and no frame of ours is on a stack that the
//! program may copy or resume twice.

use core::arch::naked_asm;
use core::mem::offset_of;

use libc::{REG_R12, REG_R13, REG_RIP, REG_RSP};

use super::shim::{Call, Then, before, interpose};
use super::{handlers, jumps, peek, poke};
use crate::hooks::switches_fibers;
use crate::loader::modules;
use crate::record::local::local;
use crate::record::stack::Parked;

/// In `__fpregs_mem`, which is laid out for `fxsave`. glibc saves only the control words, at its start.
const ROOM: u64 = 424 + 32;

#[repr(C)]
struct Room {
    /// The context's stack and instruction pointers, mixed, if `calls` was saved with them.
    seal: u64,
    calls: Parked,
}

const _: () = assert!(size_of::<Room>() <= 512 - 32);

interpose! {
    getcontext => before(|call| when_following(call, |call| park(call, call.arguments[0])));
    setcontext => before(|call| when_following(call, |call| resume(call.arguments[0])));
    swapcontext => before(|call| when_following(call, |call| {
        park(call, call.arguments[0]);
        if call.arguments[0] != call.arguments[1] {
            resume(call.arguments[1]);
        }
    }));
    makecontext => before(|call| when_following(call, |call| {
        let context = call.arguments[0];
        poke(register(context, REG_R12), call.arguments[1]);
        poke(register(context, REG_R13), peek::<u64>(context + offset_of!(libc::ucontext_t, uc_link) as u64));
        call.arguments[1] = run_coroutine as *const () as u64;
    }));
}

/// A program that announces its fibers has switched call stacks already.
fn when_following(call: &mut Call, hook: fn(&mut Call)) -> Then {
    if modules::any_instrumented() && !switches_fibers() {
        hook(call);
    }
    Then::Leave
}

fn register(context: u64, number: i32) -> u64 {
    context + offset_of!(libc::ucontext_t, uc_mcontext.gregs) as u64 + 8 * number as u64
}

fn seal(stack_pointer: u64, code: u64) -> u64 {
    !stack_pointer.rotate_left(17) ^ code
}

fn park(call: &Call, context: u64) {
    // SAFETY: part of the context, which the function is about to fill.
    let room = unsafe { &mut *((context + ROOM) as *mut Room) };
    room.seal = seal(call.entry as u64 + 8, call.caller());
    local().hot.park_stack(&mut room.calls);
}

extern "C" fn resume(context: u64) {
    let [stack_pointer, code] = [REG_RSP, REG_RIP].map(|number| peek::<u64>(register(context, number)));
    // SAFETY: part of the context, which the function is about to read.
    let room = unsafe { &*((context + ROOM) as *const Room) };
    if code == run_coroutine as *const () as u64 {
        local().hot.clear_stack();
    } else if room.seal == seal(stack_pointer, code) {
        local().hot.resume_stack(&room.calls);
    } else {
        // The kernel made it, for a signal handler.
        return jumps::continue_at(stack_pointer);
    }
    handlers::leave_for(stack_pointer);
}

/// Calls the function in `r12` with the stack as it finds it. libc then goes to the context in `r13`, if any,
/// with no interposer on the way.
#[unsafe(naked)]
unsafe extern "C" fn run_coroutine() {
    extern "C" fn ended(link: u64) {
        if link != 0 && !switches_fibers() {
            resume(link);
        }
    }
    naked_asm!(
        ".cfi_startproc",
        ".cfi_undefined rip",
        "pop r14",
        "call r12",
        "mov rdi, r13",
        "call {ended}",
        "jmp r14",
        ".cfi_endproc",
        ended = sym ended,
    )
}
