//! Telling the tracer that a process goes unchecked, or needs a module rewritten.

use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use librace_events::image::Purpose;
use librace_events::shared::{Cause, notice};

use super::connection::{is_session_open, session, wake_tracer};
use crate::sys;

/// Returns once the tracer has dealt with it.
pub fn post(cause: Cause, program: &[u8]) -> Option<()> {
    post_with(cause, 0, program)
}

/// Returns once the image is in the cache, or cannot be.
pub fn ask_for_image(module: &[u8], purpose: Purpose) -> Option<()> {
    post_with(Cause::Rewrite, purpose as u32, module).filter(|()| is_session_open())
}

fn post_with(cause: Cause, purpose: u32, program: &[u8]) -> Option<()> {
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
    place.purpose.store(purpose, Relaxed);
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
