//! Telling the tracer that a process goes unchecked.

use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use librace_events::shared::{Cause, notice};

use super::connection::{is_session_open, session, wake_tracer};
use crate::sys;

/// Returns once the tracer has dealt with it.
pub fn post(cause: Cause, program: &[u8]) -> Option<()> {
    let (notices, mut claimed) = (&session()?.notices, None);
    sys::wait_until(|| {
        claimed = notices.iter().find_map(|place| {
            let claim = |state: u32| (state % notice::CYCLE == notice::FREE).then_some(state + 1);
            Some((place, place.state.fetch_update(Acquire, Relaxed, claim).ok()? + notice::POSTED))
        });
        claimed.is_some() || !is_session_open()
    });
    let (place, posted) = claimed?;
    place.cause.store(cause as u32, Relaxed);
    place.user.store(sys::user(), Relaxed);
    let text = program.iter().take(place.program.len() - 1).chain(&[0]);
    place.program.iter().zip(text).for_each(|(to, &byte)| to.store(byte, Relaxed));
    place.state.store(posted, Release);
    while place.state.load(Acquire) == posted && is_session_open() {
        wake_tracer();
        sys::wait_briefly(&place.state, posted);
    }
    Some(())
}
