//! Remembers which bytes a thread has recorded in its current segment, so that the hooks can return
//! at once for the rest. No release that anyone can acquire lies between two accesses of a segment,
//! so the second can race with nothing that the first does not.
//!
//! Aligned words have a table of their own, which takes a quarter of the cache for the same memory. Bytes
//! that are touched both ways are recorded twice, which does no harm.

use super::local::Hot;
use super::table::{Home, Table};

pub const WORD_SHIFT: u32 = 2;
const WORD: u64 = 1 << WORD_SHIFT;
/// Just above the highest address.
const NEXT_TAG: u64 = 1 << 47;

pub type Bytes = Table<0>;
pub type Words = Table<WORD_SHIFT>;

impl Hot {
    /// Starts empty, with tables of the first size.
    pub fn start_filter(&self, [bytes, words]: &[Home; 2]) {
        self.bytes.start(bytes);
        self.words.start(words);
        // New tables are zeros already, and a short thread touches few of their pages.
        if self.newest_tag.get() == 0 { self.use_first_tag() } else { self.restart_tags() }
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
    #[inline(never)]
    fn restart_tags(&self) {
        self.bytes.clear();
        self.words.clear();
        self.thread().forget_tags();
        self.use_first_tag();
    }

    fn use_first_tag(&self) {
        self.newest_tag.set(NEXT_TAG);
        self.tag.set(NEXT_TAG);
    }

    /// Whether the filter has all of a range of 1 to 64 bytes.
    #[inline(always)]
    pub fn has_range(&self, address: u64, size: u64, writes: bool) -> bool {
        self.bytes.has(address, size, self.tag.get(), writes)
    }

    /// Whether the segment has written the byte, if it has touched it. Another thread may ask, and gets a recent answer.
    pub fn touches(&self, address: u64) -> Option<bool> {
        let tag = self.tag.get();
        let has = |writes| self.bytes.has(address, 1, tag, writes) || self.words.has(address, 1, tag, writes);
        has(false).then(|| has(true))
    }

    /// Forgets the byte and its neighbours, in a way that is safe from another thread.
    pub fn drop_lines(&self, address: u64) {
        self.bytes.drop_line(address);
        self.words.drop_line(address);
    }

    /// For a range of 1 to 64 bytes.
    #[inline(always)]
    pub fn mark_short_range(&self, address: u64, size: u64, writes: bool) {
        self.bytes.mark(address, size, self.tag.get(), writes);
    }

    /// Marks a range of 1 to 256 bytes, and says whether any of them is new.
    #[inline]
    pub fn mark_range(&self, address: u64, size: u64, writes: bool) -> bool {
        if (address | size).is_multiple_of(WORD) {
            self.words.mark(address, size / WORD, self.tag.get(), writes);
        }
        let (mut at, mut is_new) = (address, false);
        while at < address + size {
            let part = (address + size - at).min(64 - at % 64);
            is_new |= self.bytes.add(at, part, self.tag.get(), writes);
            at += part;
        }
        is_new
    }

    /// Forgets memory whose history is about to end, so that its next use is recorded.
    #[inline(always)]
    pub fn forget_range(&self, address: u64, size: u64) {
        if size.wrapping_sub(1) >= 2048 {
            return self.start_segment();
        }
        self.bytes.forget(address, address + size - 1);
        self.words.forget(address, address + size - 1);
    }

    /// Enlarges a table if the segment has filled much of it. `random` picks the lines to judge by.
    pub fn grow_filter(&self, random: u64, [bytes, words]: &[Home; 2]) {
        let is_current = |key: u64| key ^ self.tag.get() < NEXT_TAG;
        self.bytes.grow(random, is_current, bytes);
        self.words.grow(random, is_current, words);
    }
}
