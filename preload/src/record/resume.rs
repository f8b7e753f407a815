//! Going back to the segment that an unlock ended. If the thread takes the same lock again before anyone
//! else has, no one can ever acquire that release, so it separates nothing and the filter is good again.
//!
//! `predict` may put another thread's critical section in the gap. So with the default detectors this is done only after
//! a long series of such gaps, and the lock is marked, for `predict` to take the two sections as one.

use core::cell::Cell;

use librace_events::shared::mode;
use librace_events::{Flags, Object};

use super::local::local;
use super::{Event, Thread};
use crate::process;

/// How many gaps in a row `predict` is left.
const GAPS_KEPT: u32 = 256;

#[derive(Clone, Copy, Default)]
#[repr(C)]
struct Unlock {
    lock: u64,
    /// That of the lock's stripe, just after.
    version: u64,
    tag_before: u64,
    tag_after: u64,
    /// How many locks the thread held just after.
    locks_held: u32,
    /// How many times in a row it has been the next to take the lock.
    series: u32,
}

/// A thread's latest unlocks, by a hash of the lock.
#[repr(C)]
pub struct Unlocks([Cell<Unlock>; 8]);

impl Unlocks {
    #[inline(always)]
    fn of(&self, lock: u64) -> &Cell<Unlock> {
        &self.0[(lock.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 61) as usize]
    }

    pub fn clear(&self) {
        self.0.iter().for_each(|unlock| unlock.set(Unlock::default()));
    }
}

impl Thread {
    #[inline(always)]
    pub(super) fn end_segment_at_unlock(&self, lock: u64, version: u64) {
        let hot = &local().hot;
        let tag_before = hot.tag.get();
        hot.start_segment();
        // Tags that have started over say nothing of the old ones.
        if hot.tag.get() > tag_before {
            let (place, locks_held) = (self.unlocks.of(lock), self.locks_held.get());
            let series = if place.get().lock == lock { place.get().series } else { 0 };
            place.set(Unlock { lock, version, tag_before, tag_after: hot.tag.get(), locks_held, series });
        }
    }

    /// The thread has just taken the lock, and not shared. Returns the flags to add to the event.
    #[inline(always)]
    pub(super) fn resume_segment(&self, event: Event, stripe: usize) -> Flags {
        let (hot, place) = (&local().hot, self.unlocks.of(event.address));
        let unlock = place.get();
        if unlock.lock != event.address {
            return Flags::NONE;
        }
        let is_unseen = process::stripe(stripe).is_still_at(unlock.version);
        let series = if is_unseen { unlock.series.saturating_add(1) } else { 0 };
        place.set(Unlock { series, ..unlock });
        if !is_unseen | (unlock.tag_after != hot.tag.get()) {
            return Flags::NONE;
        }
        // Taking it under another lock may be part of a deadlock, which needs the gap.
        let joins = series > GAPS_KEPT
            && unlock.locks_held == self.locks_held.get()
            && event.object == Object::Mutex
            && !event.flags.has(Flags::UNSEEN)
            && process::has_mode(mode::JOIN_SECTIONS);
        if joins || process::has_mode(mode::OBSERVED_ORDER) {
            hot.tag.set(unlock.tag_before);
        }
        Flags::RESUMED.when(joins)
    }
}
