//! Waits that have no event of their own until they end. A run that is stopped can then say what it hung on.

use librace_events::turns::Reason;
use librace_events::{Object, Op};

use super::shim::{Then, before, interpose};
use crate::record::Event;

/// Those whose first argument is all that there is to say.
#[rustfmt::skip]
pub const PLAIN_WAITS: &[(&[&str], Reason)] = &[
    (&["read", "__read_chk", "readv", "recv", "recvfrom", "recvmsg", "accept", "accept4", "eventfd_read"], Reason::Descriptor),
    (&["poll", "ppoll", "select", "pselect", "epoll_wait", "epoll_pwait"], Reason::Descriptors),
    (&["sleep", "nanosleep", "clock_nanosleep", "thrd_sleep"], Reason::Sleep),
    (&["__cxa_guard_acquire"], Reason::Once),
    (&["pause", "sigsuspend", "sigwait", "sigwaitinfo", "sigtimedwait"], Reason::Signal),
    (&["wait", "waitpid", "waitid", "wait4"], Reason::Child),
];

// These have no other hook.
interpose! {
    pause sigsuspend wait waitpid waitid wait4 => before(|_| Then::Leave);
}

pub fn note_wait(reason: Reason, address: u64, caller: u64) {
    let address = match reason {
        Reason::Descriptor => (address as u32).into(),
        Reason::Descriptors | Reason::Sleep | Reason::Signal | Reason::Child => 0,
        _ => address,
    };
    if crate::process::is_recording() && !crate::steer::turns::is_on() {
        Event::new(Op::Turn, Object::None, address).value(reason as u64).emit(caller);
    }
}
