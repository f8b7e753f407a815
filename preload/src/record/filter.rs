//! Remembers which bytes a thread has recorded in its current segment, so that the hooks can return
//! at once for the rest. No release that anyone can acquire lies between two accesses of a segment,
//! so the second can race with nothing that the first does not.

use core::cell::Cell;

use super::local::Hot;
use crate::sys;

/// One 64-byte line of the program's memory.
#[repr(C, align(32))]
pub struct Line {
    /// The line's number, with the segment's tag above it.
    key: Cell<u64>,
    /// Bytes read or written: a write stands for later reads too.
    seen: Cell<u64>,
    written: Cell<u64>,
}

pub const SEEN: usize = core::mem::offset_of!(Line, seen);
pub const WRITTEN: usize = core::mem::offset_of!(Line, written);
/// Short segments are fastest with a table that stays in the first-level cache.
pub const FIRST_LINES: usize = 512;
const MOST_LINES: usize = 1 << 16;
const NEXT_TAG: u64 = 1 << 41;

const fn mask_for(lines: usize) -> u64 {
    ((lines - 1) * size_of::<Line>()) as u64
}

impl Line {
    #[inline(always)]
    fn has(&self, key: u64, bytes: u64, writes: bool) -> bool {
        let known = if writes { self.written.get() } else { self.seen.get() };
        (bytes & !known) | (self.key.get() ^ key) == 0
    }

    /// Marks bytes of the line with this key, which may push out another.
    #[inline(always)]
    pub fn mark(&self, key: u64, bytes: u64, writes: bool) {
        let kept = sys::all_ones_if_equal(self.key.replace(key), key);
        self.seen.set(self.seen.get() & kept | bytes);
        self.written.set(self.written.get() & kept | if writes { bytes } else { 0 });
    }
}

impl Hot {
    /// Starts empty, with a table of the first size.
    pub fn start_filter(&self, first: *const Line) {
        self.lines.set(first);
        self.line_mask.set(mask_for(FIRST_LINES));
        self.restart_tags();
    }

    fn line_count(&self) -> usize {
        self.line_mask.get() as usize / size_of::<Line>() + 1
    }

    #[inline(always)]
    fn line(&self, address: u64) -> &Line {
        // SAFETY: the mask keeps the offset inside the table.
        unsafe { &*self.lines.get().byte_add((address >> 1 & self.line_mask.get()) as usize) }
    }

    #[inline(always)]
    pub fn key(&self, address: u64) -> u64 {
        address >> 6 | self.tag.get()
    }

    #[inline(always)]
    pub fn start_segment(&self) {
        self.newest_tag.set(self.newest_tag.get().wrapping_add(NEXT_TAG));
        self.tag.set(self.newest_tag.get());
        if self.tag.get() == 0 {
            self.restart_tags();
        }
    }

    #[cold]
    fn restart_tags(&self) {
        (0..self.line_count() as u64).for_each(|index| self.line(index << 6).key.set(0));
        self.thread().unlocks.clear();
        self.newest_tag.set(NEXT_TAG);
        self.tag.set(NEXT_TAG);
    }

    /// Whether the filter has all of a range of 1 to 64 bytes.
    #[inline(always)]
    pub fn has_range(&self, address: u64, size: u64, writes: bool) -> bool {
        let (bytes, offset, next) = (u64::MAX >> (64 - size), address & 63, address.wrapping_add(64));
        self.line(address).has(self.key(address), bytes << offset, writes)
            && (offset + size <= 64 || self.line(next).has(self.key(next), bytes >> (64 - offset), writes))
    }

    /// For a range of 1 to 64 bytes.
    #[inline(always)]
    pub fn mark_short_range(&self, address: u64, size: u64, writes: bool) {
        let (bytes, offset, next) = (u64::MAX >> (64 - size), address & 63, address + 64);
        self.line(address).mark(self.key(address), bytes << offset, writes);
        if offset + size > 64 {
            self.line(next).mark(self.key(next), bytes >> (64 - offset), writes);
        }
    }

    /// Marks a short range, and says whether any byte of it is new.
    #[inline]
    pub fn mark_range(&self, address: u64, size: u64, writes: bool) -> bool {
        let mut new = false;
        self.each_line(address, size, |line, at, bytes| {
            new |= !line.has(self.key(at), bytes, writes);
            line.mark(self.key(at), bytes, writes);
        });
        new
    }

    #[inline(always)]
    fn each_line(&self, address: u64, size: u64, mut visit: impl FnMut(&Line, u64, u64)) {
        let (mut at, end) = (address, address + size);
        while at < end {
            let next = ((at | 63) + 1).min(end);
            visit(self.line(at), at, (u64::MAX >> (64 - (next - at))) << (at & 63));
            at = next;
        }
    }

    /// Forgets memory whose history is about to end, so that its next use is recorded.
    #[inline]
    pub fn forget_range(&self, address: u64, size: u64) {
        if size > 2048 {
            return self.start_segment();
        }
        // Whatever the key: a segment may be resumed, and another line's loss costs only a record.
        self.each_line(address, size, |line, _, bytes| {
            line.seen.set(line.seen.get() & !bytes);
            line.written.set(line.written.get() & !bytes);
        });
    }

    /// Enlarges the table if the segment has filled much of it. `random` picks the lines to judge by.
    pub fn grow_filter(&self, random: u64, large: &Cell<*const Line>) {
        const SAMPLE: u64 = 24;
        let count = self.line_count();
        let is_live = |index: &u64| {
            let line = self.line((random + index).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32);
            line.key.get() ^ self.tag.get() < NEXT_TAG
        };
        // The first few settle it for a table that is nearly empty.
        let is_sparse = |sample: u64| ((0..sample).filter(is_live).count() as u64) < sample / 2;
        if count == MOST_LINES || is_sparse(4) || is_sparse(SAMPLE) {
            return;
        }
        if large.get().is_null() {
            let Some(memory) = sys::map(MOST_LINES * size_of::<Line>()) else { return };
            large.set(memory.cast());
        }
        self.lines.set(large.get());
        self.line_mask.set(mask_for((count * 4).min(MOST_LINES)));
        // An earlier thread's lines may be there, under tags that this one will use.
        let fresh = if count == FIRST_LINES { 0 } else { count };
        (fresh as u64..self.line_count() as u64).for_each(|index| self.line(index << 6).key.set(0));
    }
}
