//! Installing signal handlers, and sending and waiting for signals. Every handler runs inside
//! a wrapper of ours, and the program is told of its own.

use core::sync::atomic::Ordering::{Acquire, Release};
use core::sync::atomic::{AtomicBool, AtomicU64};

use librace_events::Op;
use librace_events::shared::FORWARDED_SIGNALS;

use super::handlers::wrapper_address;
use super::shim::{Call, Then, after, around, before, interpose_system_calls};
use super::{kernel, peek, poke};
use crate::{process, real};

pub struct Installed {
    pub handler: AtomicU64,
    wants_info: AtomicBool,
    pub one_shot: AtomicBool,
}

static INSTALLED: [Installed; 65] = [const {
    Installed {
        handler: AtomicU64::new(0),
        wants_info: AtomicBool::new(false),
        one_shot: AtomicBool::new(false),
    }
}; 65];

interpose_system_calls! {
    sigaction __sigaction [] => before(set_action);
    signal bsd_signal ssignal sysv_signal __sysv_signal sigset [] => around(start_setting_handler, end_setting_handler);
    kill killpg pthread_kill sigqueue pthread_sigqueue pidfd_send_signal
        [SYS_kill SYS_tkill SYS_rt_sigqueueinfo SYS_pidfd_send_signal] => before(|call| sending(call, 1));
    tgkill [SYS_tgkill SYS_rt_tgsigqueueinfo] => before(|call| sending(call, 2));
    sigwait [] => after(|call| {
        if call.status() == 0 {
            arrived(peek::<u32>(call.arguments[1]).into(), call.caller());
        }
    });
    sigpending [SYS_rt_sigpending] => after(|call| kernel::follow_events(call.caller()));
    sigwaitinfo sigtimedwait [SYS_rt_sigtimedwait] => after(|call| arrived(call.result, call.caller()));
}

pub fn installed(signal: u64) -> Option<&'static Installed> {
    INSTALLED.get(signal as u32 as usize).filter(|_| signal as u32 != 0)
}

fn sending(call: &Call, argument: usize) -> Then {
    if installed(call.arguments[argument]).is_some() {
        kernel::emit(Op::Release, u64::from(call.arguments[argument] as u32), call.caller());
        kernel::raise_event(call.caller());
    }
    Then::Leave
}

/// Installing a handler, sending its signal or arming a timer comes before the handler's run.
pub fn arrived(signal: u64, caller: u64) {
    if installed(signal).is_some() {
        kernel::emit(Op::Acquire, u64::from(signal as u32), caller);
        kernel::emit(Op::Acquire, kernel::ANY_TIMER, caller);
    }
    if let Some(session) = process::session().filter(|_| FORWARDED_SIGNALS.contains(&(signal as i32))) {
        session.signals_handled.fetch_or(1 << signal as u32, Release);
    }
}

/// Remembers the program's handler and returns the one to give the kernel.
fn wrap(signal: u64, handler: u64, flags: i32, caller: u64) -> u64 {
    const SIG_HOLD: u64 = 2;
    let is_function = handler > SIG_HOLD && handler != libc::SIG_ERR as u64 && handler != wrapper_address();
    let Some(installed) = installed(signal).filter(|_| is_function) else { return handler };
    kernel::emit(Op::Release, u64::from(signal as u32), caller);
    installed.wants_info.store(flags & libc::SA_SIGINFO != 0, Release);
    installed.one_shot.store(flags & libc::SA_RESETHAND != 0, Release);
    installed.handler.store(handler, Release);
    wrapper_address()
}

pub fn real_action(signal: u64, new: Option<&libc::sigaction>) -> Option<libc::sigaction> {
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
