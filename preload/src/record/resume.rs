//! Going back to the segment that an unlock ended. If the thread takes the same lock again before anyone
//! else has, no one can ever acquire that release, so it separates nothing and the filter is good again.
//!
//! `predict` may put another thread's critical section in the gap, so this is only for runs without it.

use core::cell::Cell;

use librace_events::shared::mode;

use super::Thread;
use super::local::local;
use crate::process;

#[derive(Clone, Copy, Default)]
#[repr(C)]
struct Unlock {
    lock: u64,
    /// That of the lock's stripe, just after.
    version: u64,
    tag_before: u64,
    tag_after: u64,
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
            self.unlocks.of(lock).set(Unlock { lock, version, tag_before, tag_after: hot.tag.get() });
        }
    }

    /// The thread has just taken the lock, and not shared.
    #[inline(always)]
    pub(super) fn resume_segment(&self, lock: u64, version: u64) {
        let (hot, unlock) = (&local().hot, self.unlocks.of(lock).get());
        let is_unseen = (unlock.lock == lock) & (unlock.version + 1 == version);
        if is_unseen & (unlock.tag_after == hot.tag.get()) && process::has_mode(mode::OBSERVED_ORDER) {
            hot.tag.set(unlock.tag_before);
        }
    }
}
