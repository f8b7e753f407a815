//! How `race confirm` tells a rerun where to hold its threads, and hears what the rerun learnt.
//! Nothing here is an address, so it holds across address-space randomisation.

use core::sync::atomic::{AtomicU32, AtomicU64};

pub const MOST_SUSPECTS: usize = 32;

#[repr(C)]
pub struct Plan {
    pub count: AtomicU32,
    /// How long a thread waits for its partner.
    pub hold_micros: AtomicU32,
    pub suspects: [Suspect; MOST_SUSPECTS],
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
