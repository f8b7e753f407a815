//! The writing end of a ring.

use core::arch::asm;
use core::cell::Cell;
use core::mem::offset_of;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};

use librace_events::record::Record;
use librace_events::shared::{RingHeader, Slot};

use super::Thread;
use crate::{process, sys};

/// How many records stay open for their runs to grow.
const WINDOW: u64 = 512;
/// How many slots ahead the writer fetches.
pub const AHEAD: usize = 32;

/// Positions are kept here and only copied to shared memory, which the program could overwrite.
#[repr(C)]
pub struct Ring {
    head: Cell<u64>,
    sealed: Cell<u64>,
    /// The writer looks at the reader again when `head` gets here.
    limit: Cell<u64>,
    /// Where position 0 would be if the ring had not wrapped since. A window never wraps.
    origin: Cell<*const Slot>,
    capacity: Cell<u64>,
    header: Cell<*const RingHeader>,
}

pub const HEAD: usize = offset_of!(Thread, ring.head);
pub const SEALED: usize = offset_of!(Thread, ring.sealed);
pub const LIMIT: usize = offset_of!(Thread, ring.limit);
pub const ORIGIN: usize = offset_of!(Thread, ring.origin);
pub const HEADER: usize = offset_of!(Thread, ring.header);

impl Ring {
    pub fn connect(&self, header: *const RingHeader, capacity: u64) {
        self.header.set(header);
        self.capacity.set(capacity);
        // Position 0 is what an unused site holds, so it must count as sealed from the start.
        self.head.set(1);
        self.seal();
    }

    #[inline(always)]
    pub fn header(&self) -> &RingHeader {
        // SAFETY: a thread records only once its ring is connected, and slabs stay attached.
        unsafe { &*self.header.get() }
    }

    /// The position must be in the current window.
    #[inline(always)]
    pub fn slot(&self, position: u64) -> &Slot {
        // SAFETY: a window lies within the slots that follow the header.
        unsafe { &*self.origin.get().wrapping_add(position as usize) }
    }

    /// For a run that is open.
    #[inline(always)]
    pub fn set_count(&self, position: u64, count: u16) {
        // SAFETY: the count is the last two bytes of the slot. Rust has no store to part of an atomic word.
        unsafe {
            asm!("mov [{} + {} * 8 + 14], {:x}", in(reg) self.origin.get(), in(reg) 2 * position, in(reg) count,
                options(nostack, preserves_flags))
        };
    }

    #[inline(always)]
    pub fn head(&self) -> u64 {
        self.head.get()
    }

    #[inline(always)]
    pub fn is_open(&self, position: u64) -> bool {
        position >= self.sealed.get()
    }

    #[inline(always)]
    pub fn has_room(&self) -> bool {
        self.head.get() < self.limit.get()
    }

    /// Needs room.
    #[inline(always)]
    pub fn put(&self, record: Record) {
        let (head, header) = (self.head.get(), self.header());
        let slot = self.slot(head);
        // The reader's core has the slots, and a locked instruction would wait for each store to them.
        sys::prefetch_to_write(core::ptr::from_ref(slot).wrapping_add(AHEAD));
        slot.store(record);
        self.head.set(head + 1);
        header.writer.0.head.store(head + 1, Release);
    }

    #[inline(always)]
    pub fn seal(&self) {
        self.sealed.set(self.head.get());
        self.header().sealed.0.store(self.head.get(), Release);
    }

    /// Lets the reader catch up, if it is behind.
    pub fn pause(&self) {
        self.seal();
        let capacity = self.capacity.get();
        if self.unread() > capacity - capacity / 8 {
            self.wait_for_reader(capacity / 2);
        } else if self.is_ahead() {
            process::give_way_to_tracer();
        }
    }

    pub fn is_ahead(&self) -> bool {
        self.unread() > 4 * WINDOW
    }

    /// Seals what is there and waits for room for a window more. Nothing is dropped while the tracer lives.
    pub fn make_room(&self) {
        self.seal();
        let capacity = self.capacity.get();
        if self.unread() > capacity / 2 {
            process::wake_tracer();
        }
        if self.unread() > capacity - WINDOW {
            self.wait_for_reader(capacity / 2);
        }
        let lap = self.head.get() & !(capacity - 1);
        self.origin.set(self.header.get().wrapping_add(1).cast::<Slot>().wrapping_sub(lap as usize));
        self.limit.set((self.head.get() + WINDOW).min(lap + capacity));
    }

    pub fn wait_until_read(&self) {
        self.seal();
        self.wait_for_reader(0);
    }

    /// For another thread: waits until what is there now has been read.
    pub fn wait_from_outside(&self) {
        let (head, tail) = (self.header().writer.0.head.load(Acquire), &self.header().reader.0.tail);
        sys::wait_until(|| {
            process::wake_tracer();
            tail.load(Acquire) >= head || !process::is_being_read()
        });
    }

    fn unread(&self) -> u64 {
        self.head.get().wrapping_sub(self.header().reader.0.tail.load(Acquire))
    }

    fn wait_for_reader(&self, most_unread: u64) {
        let waits = &self.header().reader.0.writer_waits;
        while process::is_being_read() {
            waits.store(1, SeqCst);
            if self.unread() <= most_unread {
                break;
            }
            process::wake_tracer();
            sys::wait_briefly(waits, 1);
        }
        waits.store(0, Relaxed);
    }
}
