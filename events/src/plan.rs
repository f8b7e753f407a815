//! How a run is told where to hold its threads, and says what it learnt.
//! Nothing here is an address, so it holds across address-space randomisation.

use core::sync::atomic::{AtomicU32, AtomicU64};

pub const MOST_SUSPECTS: usize = 256;
pub const MOST_DELAYS: usize = 64;
pub const MOST_RACY_PLACES: usize = 1024;
/// In a [`Delay`], matches everything.
pub const ANY: u64 = u64::MAX;

#[repr(C)]
pub struct Plan {
    pub count: AtomicU32,
    /// How long a thread waits for its partner.
    pub hold_micros: AtomicU32,
    pub delay_count: AtomicU32,
    pub racy_place_count: AtomicU32,
    pub suspects: [Suspect; MOST_SUSPECTS],
    pub delays: [Delay; MOST_DELAYS],
    /// The plain accesses before which the scheduler may switch, each as a [`Side`]'s `code`.
    pub racy_places: [AtomicU64; MOST_RACY_PLACES],
}

/// Holds a thread before it asks for a lock, so that a cycle can close.
#[repr(C)]
pub struct Delay {
    pub thread: AtomicU64,
    pub code: AtomicU64,
    /// Where in its page the lock is.
    pub page_offset: AtomicU64,
    /// Not zero if the thread must have another lock.
    pub is_nested: AtomicU32,
    pub micros: AtomicU32,
}

#[repr(C)]
pub struct Suspect {
    pub sides: [Side; 2],
    /// Bits of [`strategy`].
    pub strategy: AtomicU32,
    /// Where in its page the memory was.
    pub page_offset: AtomicU32,
    /// Set, by the rerun or for it, when both sides' `visit`s are known.
    pub learnt: AtomicU32,
    pub confirmed: AtomicU32,
    /// Bits of [`attention`].
    pub attention: AtomicU32,
}

#[repr(C)]
pub struct Side {
    /// The access's return address, as an address in its module's file.
    pub code: AtomicU64,
    /// The thread that made it in the first run.
    pub thread: AtomicU32,
    /// A [`Visit`].
    pub visit: [AtomicU32; 4],
}

/// One of the many times that a line runs: the one on which it touched the shared bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Visit {
    pub thread: u32,
    /// How many times the thread had reached the access.
    pub number: u32,
    /// A hash of the stack that took the outermost lock held there, or zero, and how many times the
    /// thread had reached that.
    pub acquire: u32,
    pub acquire_number: u32,
}

impl Side {
    pub fn visit(&self) -> Visit {
        let [thread, number, acquire, acquire_number] =
            self.visit.each_ref().map(|word| word.load(core::sync::atomic::Ordering::Relaxed));
        Visit { thread, number, acquire, acquire_number }
    }

    pub fn set_visit(&self, visit: Visit) {
        let words = [visit.thread, visit.number, visit.acquire, visit.acquire_number];
        self.visit
            .iter()
            .zip(words)
            .for_each(|(place, word)| place.store(word, core::sync::atomic::Ordering::Relaxed));
    }
}

pub mod strategy {
    /// Expect the threads, and the place in a page, of the first run.
    pub const AS_BEFORE: u32 = 1;
    /// Hold each side's thread before it takes its lock, until the other side is in place.
    pub const BEFORE_LOCK: [u32; 2] = [2, 4];
}

/// What a rerun did for a suspect.
pub mod attention {
    pub const HELD: u32 = 1;
    /// A thread went by, since the rerun had used up its holds.
    pub const PASSED_OVER: u32 = 2;
}
