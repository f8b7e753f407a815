//! Telling the tracer that a process goes unchecked.

use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use librace_events::shared::{Cause, notice};

use crate::sys;

/// Returns once the tracer has dealt with it.
pub fn post(cause: Cause, program: &[u8]) -> Option<()> {
    let (notices, mut claimed) = (&super::session()?.notices, None);
    sys::wait_until(|| {
        claimed = notices.iter().find(|place| {
            place.state.compare_exchange(notice::FREE, notice::CLAIMED, Acquire, Relaxed).is_ok()
        });
        claimed.is_some() || !super::is_session_open()
    });
    let place = claimed?;
    place.cause.store(cause as u32, Relaxed);
    place.user.store(sys::user(), Relaxed);
    let text = program.iter().take(place.program.len() - 1).chain(&[0]);
    place.program.iter().zip(text).for_each(|(to, &byte)| to.store(byte, Relaxed));
    place.state.store(notice::POSTED, Release);
    while place.state.load(Acquire) == notice::POSTED && super::is_session_open() {
        super::wake_tracer();
        sys::wait_briefly(&place.state, notice::POSTED);
    }
    Some(())
}
