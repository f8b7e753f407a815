//! The counters that hand out tickets. See `librace_events::record` for how rings are merged by them.

use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicU32, AtomicU64};

use super::Thread;
use crate::sys;

#[repr(C, align(64))]
pub struct Stripe {
    /// The thread that is taking a ticket, or zero.
    owner: AtomicU64,
    ticket: AtomicU32,
    /// Counts the ops that gave an acquire something new to learn.
    version: AtomicU64,
}

impl Stripe {
    pub const fn new() -> Self {
        Self { owner: AtomicU64::new(0), ticket: AtomicU32::new(0), version: AtomicU64::new(0) }
    }

    #[inline(always)]
    pub fn lock(&self, thread: &Thread) {
        let owner = core::ptr::from_ref(thread) as u64;
        if !self.take(owner) {
            self.wait(owner);
        }
    }

    #[inline(always)]
    fn take(&self, owner: u64) -> bool {
        self.owner.compare_exchange(0, owner, Acquire, Relaxed).is_ok()
    }

    #[cold]
    #[inline(never)]
    fn wait(&self, owner: u64) {
        sys::wait_until(|| self.owner.load(Relaxed) == 0 && self.take(owner));
    }

    pub fn is_held_by(&self, thread: &Thread) -> bool {
        self.owner.load(Relaxed) == core::ptr::from_ref(thread) as u64
    }

    #[inline(always)]
    pub fn ticket(&self) -> u32 {
        self.ticket.load(Relaxed)
    }

    /// Uses up `ticket`, and returns the version as of its op.
    #[inline(always)]
    pub fn advance(&self, ticket: u32, publishes: bool) -> u64 {
        let version = self.version.load(Relaxed) + u64::from(publishes);
        self.version.store(version, Relaxed);
        self.ticket.store(ticket.wrapping_add(1), Relaxed);
        version
    }

    #[inline(always)]
    pub fn unlock(&self) {
        self.owner.store(0, Release);
    }

    /// Whether no op that this thread could have seen the effect of has published since `version`.
    /// Such an op either still holds the stripe or has counted itself.
    #[inline(always)]
    pub fn is_still_at(&self, version: u64) -> bool {
        self.owner.load(Acquire) == 0 && self.version.load(Relaxed) == version
    }
}
