//! Signal handlers. A handler that interrupted a record could neither write its own nor drop it, so
//! the signal is put back, blocked, and delivered a few instructions later when the record is done.

use core::sync::atomic::Ordering::{Acquire, Release};
use core::sync::atomic::{AtomicBool, AtomicU64};

use librace_events::shared::FORWARDED_SIGNALS;
use librace_events::{Object, Op};

use super::shim::{Call, Then, after, around, before, callback, interpose};
use super::{peek, poke};
use crate::record::local::local;
use crate::record::{Event, Gate, Stripe};
use crate::{process, real, sys};

struct Installed {
    handler: AtomicU64,
    wants_info: AtomicBool,
    one_shot: AtomicBool,
}

static INSTALLED: [Installed; 65] = [const {
    Installed {
        handler: AtomicU64::new(0),
        wants_info: AtomicBool::new(false),
        one_shot: AtomicBool::new(false),
    }
}; 65];

interpose! {
    sigaction => before(set_action);
    signal bsd_signal ssignal sysv_signal __sysv_signal sigset => around(start_setting_handler, end_setting_handler);
    kill pthread_kill sigqueue pthread_sigqueue => before(|call| {
        emit(Op::Release, call.arguments[1], call.caller());
        Then::Leave
    });
    sigwait => after(|call| {
        if call.status() == 0 {
            arrived(peek::<u32>(call.arguments[1]).into(), call.caller());
        }
    });
    sigwaitinfo sigtimedwait => after(|call| arrived(call.result, call.caller()));
}

callback! {
    wrapper => around(start_handler, end_handler);
}

fn wrapper_address() -> u64 {
    wrapper as *const () as u64
}

fn installed(signal: u64) -> Option<&'static Installed> {
    INSTALLED.get(signal as u32 as usize).filter(|_| signal as u32 != 0)
}

/// Installing a handler or sending its signal comes before the handler's run.
fn emit(op: Op, signal: u64, caller: u64) {
    if installed(signal).is_some() && process::is_recording() {
        Event::new(op, Object::Kernel, u64::from(signal as u32)).emit(caller);
    }
}

fn arrived(signal: u64, caller: u64) {
    emit(Op::Acquire, signal, caller);
    if let Some(session) = process::session().filter(|_| FORWARDED_SIGNALS.contains(&(signal as i32))) {
        session.signals_handled.fetch_or(1 << signal as u32, Release);
    }
}

/// Remembers the program's handler and returns the one to give the kernel.
fn wrap(signal: u64, handler: u64, flags: i32, caller: u64) -> u64 {
    const SIG_HOLD: u64 = 2;
    let is_function = handler > SIG_HOLD && handler != libc::SIG_ERR as u64 && handler != wrapper_address();
    let Some(installed) = installed(signal).filter(|_| is_function) else { return handler };
    emit(Op::Release, signal, caller);
    installed.wants_info.store(flags & libc::SA_SIGINFO != 0, Release);
    installed.one_shot.store(flags & libc::SA_RESETHAND != 0, Release);
    installed.handler.store(handler, Release);
    wrapper_address()
}

fn real_action(signal: u64, new: Option<&libc::sigaction>) -> Option<libc::sigaction> {
    let mut old = core::mem::MaybeUninit::<libc::sigaction>::zeroed();
    let new = new.map_or(0, |new| core::ptr::from_ref(new) as u64);
    // SAFETY: both pointers outlive the call, and zeros are a valid action.
    unsafe {
        (real!(sigaction).call([signal, new, old.as_mut_ptr() as u64]) as i32 == 0).then(|| old.assume_init())
    }
}

fn set_action(call: &mut Call) -> Then {
    let [signal, new, old_place, ..] = call.arguments;
    let Some(installed) = installed(signal) else { return Then::Leave };
    let (previous, wanted_info) = (installed.handler.load(Acquire), installed.wants_info.load(Acquire));
    let new = (new != 0).then(|| {
        let mut action = peek::<libc::sigaction>(new);
        action.sa_sigaction =
            wrap(signal, action.sa_sigaction as u64, action.sa_flags, call.caller()) as usize;
        action.sa_flags |= if action.sa_sigaction as u64 == wrapper_address() { libc::SA_SIGINFO } else { 0 };
        action
    });
    match real_action(signal, new.as_ref()) {
        Some(mut old) if old_place != 0 => {
            if old.sa_sigaction as u64 == wrapper_address() {
                old.sa_sigaction = previous as usize;
                old.sa_flags &= if wanted_info { !0 } else { !libc::SA_SIGINFO };
            }
            poke(old_place, old);
        }
        Some(_) => {}
        None => call.result = u64::MAX,
    }
    Then::Return
}

fn start_setting_handler(call: &mut Call) -> Then {
    call.scratch[0] = installed(call.arguments[0]).map_or(0, |installed| installed.handler.load(Acquire));
    call.arguments[1] = wrap(call.arguments[0], call.arguments[1], 0, call.caller());
    Then::Wrap
}

/// libc chose the flags, which differ between these functions. The wrapper needs one more.
fn end_setting_handler(call: &mut Call) {
    let signal = call.arguments[0];
    if call.result == wrapper_address() {
        call.result = call.scratch[0];
    }
    let wrapped = call.arguments[1] == wrapper_address() && call.result != libc::SIG_ERR as u64;
    if let Some((mut action, installed)) =
        wrapped.then(|| real_action(signal, None).zip(installed(signal))).flatten()
    {
        installed.one_shot.store(action.sa_flags & libc::SA_RESETHAND != 0, Release);
        action.sa_flags |= libc::SA_SIGINFO;
        real_action(signal, Some(&action));
    }
}

fn start_handler(call: &mut Call) -> Then {
    let [signal, info, context, ..] = call.arguments;
    let Some(installed) = installed(signal) else { return Then::Return };
    let thread = local().hot.thread();
    let interrupted = thread.gate.get() == Gate::Busy;
    if interrupted && !is_fault(signal, info) {
        defer(signal, info, context, installed);
        return Then::Return;
    }
    let stripe = if interrupted { thread.suspend() } else { None };
    let stripe = stripe.map_or(0, |stripe| core::ptr::from_ref(stripe) as u64);
    call.scratch[..3].copy_from_slice(&[interrupted.into(), stripe, local().in_allocator.replace(0)]);
    arrived(signal, 0);
    call.target = installed.handler.load(Acquire);
    Then::Wrap
}

fn end_handler(call: &mut Call) {
    local().in_allocator.set(call.scratch[2]);
    if call.scratch[0] != 0 && local().hot.thread().gate.get() != Gate::Shut {
        // SAFETY: null, or the static that `start_handler` stored.
        local().hot.thread().resume(unsafe { (call.scratch[1] as *const Stripe).as_ref() });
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
    // SAFETY: the kernel's own description of the signal.
    unsafe {
        sys::syscall(
            libc::SYS_rt_tgsigqueueinfo,
            [sys::pid().into(), sys::tid().into(), signal as u32 as u64, info],
        )
    };
}
