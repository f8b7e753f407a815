//! The order that a rewritten library's loads and stores give. On x86-64 a release store and an acquire load are plain
//! moves, so the processor's own rule is applied to them all: a load follows the store that it reads.
//!
//! A store first leaves its thread's *stamp* on its line. A stamp names a release, which is recorded only if the thread has
//! recorded something since its last. A load looks afterwards, and records a *soft* acquire only if the stamp is new to it.
//! A store also acquires the stamp that it replaces, so no order is lost to a neighbour in the line.

use core::cell::Cell;
use core::mem::offset_of;
use core::sync::atomic::Ordering::{Acquire, Relaxed, SeqCst};
use core::sync::atomic::{AtomicU32, AtomicU64};

use librace_events::{Flags, Object, Op};

use super::{Event, Thread, lines};
use crate::process::pool;

/// A stamp is a count of its thread's releases, shifted left by this, and the thread's identity.
pub const IDENTITY_BITS: u32 = 24;
const IDENTITY: u64 = (1 << IDENTITY_BITS) - 1;

/// Unlike threads' numbers, this goes on in a forked child, whose lines still have its parent's stamps.
static IDENTITIES: AtomicU32 = AtomicU32::new(0);

/// The last stamps of threads whose states have been used again, by the low byte of their identity.
static ENDED: [AtomicU64; 256] = [const { AtomicU64::new(0) }; 256];

#[repr(C)]
pub struct Stamps {
    /// Zero until the thread's first release.
    own: AtomicU64,
    /// Where the ring was just after that release.
    head: Cell<u64>,
    /// The latest that it has acquired, by the low byte of their identity.
    seen: [Cell<u64>; 256],
}

pub const OWN: usize = offset_of!(Thread, stamps.own);
pub const HEAD: usize = offset_of!(Thread, stamps.head);
pub const SEEN: usize = offset_of!(Thread, stamps.seen);

/// Keys are used again, to bound the analyzer's memory. An old stamp then stands for a later release too, which can only
/// order more.
fn key(stamp: u64) -> u64 {
    const FIRST_KEY: u64 = 1 << 45;
    FIRST_KEY | (stamp % 4096) << 8 | ((stamp >> IDENTITY_BITS) % 256)
}

impl Stamps {
    /// For a new thread, which knows what its creator does.
    pub fn start(&self, creator: Option<&Self>) {
        let last = self.own.load(Relaxed);
        if last != 0 {
            ENDED[last as u8 as usize].store(last, SeqCst);
        }
        self.own.store(0, SeqCst);
        self.head.set(0);
        for (index, seen) in self.seen.iter().enumerate() {
            seen.set(creator.map_or(0, |creator| creator.seen[index].get()));
        }
        creator.inspect(|creator| self.note(creator.own.load(Relaxed)));
    }

    /// Makes the next store record a release.
    pub fn outdate(&self) {
        self.head.set(0);
    }

    fn note(&self, stamp: u64) {
        self.seen[stamp as u8 as usize].set(stamp);
    }

    #[inline]
    pub fn is_new(&self, stamp: u64) -> bool {
        let seen = self.seen[stamp as u8 as usize].get();
        stamp != 0
            && (stamp ^ self.own.load(Relaxed)) & IDENTITY != 0
            && (seen < stamp || (seen ^ stamp) & IDENTITY != 0)
    }
}

impl Thread {
    fn follow(&self, stamp: u64) {
        if self.stamps.is_new(stamp) {
            self.sync(Event::new(Op::Acquire, Object::Kernel, key(stamp)).flags(Flags::SOFT), 0);
            self.stamps.note(stamp);
        }
    }

    /// After a load by any code: it may have read a library's store.
    pub fn follow_library(&self, address: u64) {
        lines::find(address).inspect(|line| self.follow(line.stamp.load(Acquire)));
    }

    /// After a library's load, which may also have read an atomic store of instrumented code.
    pub fn loaded(&self, address: u64) {
        self.follow_library(address);
        if lines::find(address).is_some_and(|line| line.is_atomic(address)) {
            self.acquire_softly_if_changed(address);
        }
    }

    /// Before a library's store.
    pub fn storing(&self, address: u64) {
        let (Some(line), stamps) = (lines::find_or_add(address), &self.stamps) else { return };
        line.stored().inspect(|stored| _ = stored.fetch_or(1 << (address % 64), SeqCst));
        _ = line.stamp.fetch_update(SeqCst, Acquire, |old| {
            self.follow(old);
            if stamps.head.get() != self.ring.head() {
                let last = match stamps.own.load(Relaxed) {
                    0 => u64::from(IDENTITIES.fetch_add(1, Relaxed)) % IDENTITY + 1,
                    last => last,
                };
                let stamp = last + (1 << IDENTITY_BITS);
                self.sync(Event::new(Op::Release, Object::Kernel, key(stamp)), 0);
                stamps.own.store(stamp, SeqCst);
                stamps.head.set(self.ring.head());
            }
            Some(stamps.own.load(Relaxed))
        });
    }

    /// For a load whose address is not known.
    pub fn follow_every_library_store(&self) {
        pool::states().for_each(|other| self.follow(other.stamps.own.load(Acquire)));
        // Afterwards, since a stamp is put here before it leaves its state.
        let used = IDENTITIES.load(Relaxed) as usize + 1;
        ENDED.iter().take(used).for_each(|stamp| self.follow(stamp.load(Acquire)));
    }
}
