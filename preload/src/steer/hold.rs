//! Keeping a thread where it is for a while.

use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::Relaxed;

use librace_events::turns::Reason;

use super::turns;
use crate::record::Thread;
use crate::sys;

const POLL_MICROS: u64 = 500;

/// Whether the process may hold a thread once more. A rerun must end in reasonable time.
pub fn is_allowed(count: &AtomicU32) -> bool {
    let most = if turns::is_on() { 4096 } else { 48 };
    count.fetch_update(Relaxed, Relaxed, |count| (count < most).then_some(count + 1)).is_ok()
}

/// The gate is busy, but no record has been begun. Where threads take turns, the hold ends as soon as no other thread
/// can run, and takes no real time.
pub fn hold(thread: &Thread, micros: u64, caller: u64, is_over: impl Fn() -> bool) {
    if is_over() {
        return;
    }
    thread.leave();
    if !turns::sleep_until(Reason::Held, micros, caller, &is_over) {
        (0..micros / POLL_MICROS).take_while(|_| !is_over()).for_each(|_| sys::sleep_micros(POLL_MICROS));
    }
    thread.enter();
}
