//! Running the program's signal handlers. A handler that interrupted a record could neither write its own
//! nor drop it, so the signal is put back, blocked, and delivered a few instructions later when the record is done.

use core::sync::atomic::Ordering::Acquire;

use librace_events::{Misuse, Object, Op};

use super::shim::{Call, Then, around, callback};
use super::signals::{Installed, arrived, installed, real_action};
use super::{peek, poke};
use crate::loader::{images, modules};
use crate::record::local::local;
use crate::record::{Event, Gate, Stripe};
use crate::steer::turns;
use crate::sys;

callback! {
    wrapper => around(start_handler, end_handler);
}

pub fn wrapper_address() -> u64 {
    wrapper as *const () as u64
}

/// What the wrapper keeps while the handler runs.
#[derive(Clone, Copy)]
#[repr(C)]
struct Interrupted {
    was_recording: bool,
    stripe: Option<&'static Stripe>,
    in_allocator: u64,
    errno: i32,
    /// The wrapper's call that was running before this one, or zero.
    outer: u64,
    /// The signal can come at any instruction, so its handler has rules to keep.
    is_asynchronous: bool,
    /// The instruction of an image that faulted, or zero.
    faulted_copy: u64,
}

const _: () = assert!(size_of::<Interrupted>() <= size_of::<[u64; 10]>(), "fits a call's scratch space");

fn interrupted(call: &Call) -> Interrupted {
    peek(call.scratch.as_ptr() as u64)
}

fn start_handler(call: &mut Call) -> Then {
    let [signal, info, context, ..] = call.arguments;
    let Some(installed) = installed(signal) else { return Then::Return };
    let thread = local().hot.thread();
    let (was_recording, is_fault) = (thread.gate.get() == Gate::Busy, is_fault(signal, info));
    if was_recording && !is_fault {
        defer(signal, info, context, installed);
        return Then::Return;
    }
    if !thread.put_back.take_oldest(signal as u32, info) {
        return Then::Return;
    }
    let state = Interrupted {
        was_recording,
        stripe: if was_recording { thread.suspend() } else { None },
        in_allocator: local().in_allocator.replace(0),
        errno: sys::errno(),
        outer: local().handler.get(),
        is_asynchronous: !is_fault && signal as i32 != libc::SIGABRT,
        faulted_copy: if is_fault { show_original(info, context) } else { 0 },
    };
    poke(call.scratch.as_mut_ptr() as u64, state);
    call.target = installed.handler.load(Acquire);
    local().handler.set(&raw const *call as u64);
    arrived(signal, 0);
    turns::signals::start_handler(signal);
    Then::Wrap
}

fn end_handler(call: &mut Call) {
    let state = interrupted(call);
    if state.is_asynchronous && sys::errno() != state.errno {
        // A stack's innermost entry is a return address, which is looked up one byte earlier.
        report(Misuse::SpoiledErrno, call, call.target + 1);
    }
    if state.faulted_copy != 0 {
        return_to_copy(call.arguments[2], state.faulted_copy);
    }
    local().handler.set(state.outer);
    local().in_allocator.set(state.in_allocator);
    if state.was_recording && local().hot.thread().gate.get() != Gate::Shut {
        local().hot.thread().resume(state.stripe);
    }
    turns::signals::end_handler();
}

fn instruction_pointer(context: u64) -> u64 {
    context + core::mem::offset_of!(libc::ucontext_t, uc_mcontext.gregs) as u64 + 8 * libc::REG_RIP as u64
}

/// A handler that looks at where a fault was, or unwinds from there, must find the module's own address. Returns the
/// copy's, or zero.
fn show_original(info: u64, context: u64) -> u64 {
    const FAULT_ADDRESS: u64 = 16;
    let copy = peek(instruction_pointer(context));
    let Some(original) = images::original_instruction(copy) else { return 0 };
    poke(instruction_pointer(context), original);
    if peek::<u64>(info + FAULT_ADDRESS) == copy {
        poke(info + FAULT_ADDRESS, original);
    }
    copy
}

/// The handler may also have chosen another instruction to go on from, which cannot run in place.
fn return_to_copy(context: u64, faulted_copy: u64) {
    let next: u64 = peek(instruction_pointer(context));
    if images::original_instruction(faulted_copy) == Some(next) {
        poke(instruction_pointer(context), faulted_copy);
    } else if let Some(copy) = images::copy_of(next) {
        poke(instruction_pointer(context), copy);
    }
}

fn running() -> Option<&'static Call> {
    // SAFETY: null, or the wrapper's call, which `leave_for` forgets when its frame is left.
    unsafe { (local().handler.get() as *const Call).as_ref() }
}

/// For a function that is not async-signal-safe.
#[inline(always)]
pub fn unsafe_call(caller: impl FnOnce() -> u64) {
    #[cold]
    fn check(caller: u64) {
        // A frame below this one was left in some way that no interposer saw.
        let here = &raw const caller as u64;
        let is_live = |call: &&Call| (1..1 << 20).contains(&(&raw const **call as u64).wrapping_sub(here));
        match running().filter(is_live) {
            Some(call) if interrupted(call).is_asynchronous => report(Misuse::UnsafeInHandler, call, caller),
            Some(_) => {}
            None => local().handler.set(0),
        }
    }
    if local().handler.get() != 0 {
        check(caller());
    }
}

fn report(misuse: Misuse, wrapper: &Call, code: u64) {
    if modules::is_in_program(wrapper.target) {
        let signal = u64::from(wrapper.arguments[0] as u32);
        Event::new(Op::Misuse, Object::None, signal).value(misuse as u64).emit(code);
    }
}

/// Control is about to go to a frame with this stack pointer, which may be outside the running handlers.
pub fn leave_for(stack_pointer: u64) {
    let here = &raw const stack_pointer as u64;
    if !(here..local().handler.get()).contains(&stack_pointer) {
        local().handler.set(0);
    }
}

/// A fault cannot wait: the instruction would only fault again.
fn is_fault(signal: u64, info: u64) -> bool {
    const FAULTS: [i32; 6] =
        [libc::SIGSEGV, libc::SIGBUS, libc::SIGILL, libc::SIGFPE, libc::SIGTRAP, libc::SIGSYS];
    FAULTS.contains(&(signal as i32)) && peek::<libc::siginfo_t>(info).si_code > 0
}

fn defer(signal: u64, info: u64, context: u64, installed: &Installed) {
    let bit = 1 << (signal as u32 - 1);
    // Blocked now, in case of SA_NODEFER, and in the mask that returning from here restores.
    sys::mask_signals(libc::SIG_BLOCK, bit);
    let mask = context + core::mem::offset_of!(libc::ucontext_t, uc_sigmask) as u64;
    poke(mask, peek::<u64>(mask) | bit);
    local().deferred_signals.set(local().deferred_signals.get() | bit);
    if let Some(mut action) = installed.one_shot.load(Acquire).then(|| real_action(signal, None)).flatten() {
        action.sa_sigaction = wrapper_address() as usize;
        real_action(signal, Some(&action));
    }
    local().hot.thread().put_back.add(signal as u32, peek(info));
}
