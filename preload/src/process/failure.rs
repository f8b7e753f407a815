//! Owning up to what could not be recorded.

use core::sync::atomic::Ordering::{Relaxed, Release};

use librace_events::shared::{Cause, mode};

use super::connection::has_mode;
use super::unforked::{UNFORKED, first_slab};
use super::{environment, notices};
use crate::loader::modules;

pub fn note_lost_event() {
    if let Some(slab) = first_slab() {
        slab.lost.fetch_add(1, Relaxed);
    }
}

/// Gives up on the process: with a thread missing, the others would seem to race.
#[cold]
pub fn note_failure(cause: Cause) {
    if UNFORKED.failure.compare_exchange(0, cause as u32 + 1, Relaxed, Relaxed).is_ok() {
        first_slab().inspect(|slab| slab.abandoned.store(1, Release));
        tell_of_failure();
    }
}

/// A process with no instrumented code has lost nothing yet.
pub(super) fn tell_of_failure() {
    let cause =
        UNFORKED.failure.load(Relaxed).checked_sub(1).and_then(|number| Cause::from_number(number as u8));
    if let Some(cause) = cause.filter(|_| modules::any_instrumented() || has_mode(mode::WATCH))
        && !UNFORKED.is_failure_told.swap(true, Relaxed)
    {
        notices::post(cause, environment::program());
    }
}
