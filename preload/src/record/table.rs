//! One of the filter's two tables: direct-mapped lines of 64 *grains* of the program's memory each.

use core::cell::Cell;
use core::sync::atomic::Ordering::SeqCst;
use core::sync::atomic::compiler_fence;

use crate::sys;

#[repr(C, align(32))]
pub struct Line {
    /// The line's address, with the segment's tag above it.
    key: Cell<u64>,
    /// Grains neither read nor written: a write stands for later reads too.
    unseen: Cell<u64>,
    unwritten: Cell<u64>,
}

pub const UNSEEN: usize = core::mem::offset_of!(Line, unseen);
pub const UNWRITTEN: usize = core::mem::offset_of!(Line, unwritten);
/// Short segments are fastest with tables that stay in the first-level cache.
pub const FIRST_LINES: usize = 256;

/// A grain is `1 << SHIFT` bytes.
#[derive(Clone)]
#[repr(C)]
pub struct Table<const SHIFT: u32> {
    /// Takes an address, shifted right by `SHIFT + 1`, to a byte offset in `lines`.
    mask: Cell<u64>,
    lines: Cell<*const Line>,
}

/// The memory that a table lives in. Each thread leaves it to the next.
#[repr(C)]
pub struct Home {
    pub first: Cell<*const Line>,
    large: Cell<*const Line>,
    /// How many of the large one's lines have ever been in use.
    used: Cell<usize>,
}

/// A one for each of the first `count` of 64.
#[inline(always)]
fn ones(count: u64) -> u64 {
    u64::MAX >> (count.wrapping_neg() % 64)
}

impl Line {
    /// The grains that are missing, and the address's offset. In the order in which these are read, after the
    /// tag, a signal handler that replaces the line causes a miss.
    #[inline(always)]
    fn look(&self, address: u64, tag: u64, writes: bool) -> (u64, u64) {
        compiler_fence(SeqCst);
        let missing = if writes { self.unwritten.get() } else { self.unseen.get() };
        compiler_fence(SeqCst);
        (missing, self.offset(address, tag))
    }

    /// Below the line's span only if this is the address's line in the tag's segment, and then its offset.
    #[inline(always)]
    fn offset(&self, address: u64, tag: u64) -> u64 {
        address ^ tag ^ self.key.get()
    }

    /// Keeps only these grains missing.
    #[inline(always)]
    fn narrow(&self, others: u64, writes: bool) {
        self.unseen.set(self.unseen.get() & others);
        if writes {
            self.unwritten.set(self.unwritten.get() & others);
        }
    }

    #[inline(always)]
    fn take_over(&self, key: u64, others: u64, writes: bool) {
        self.key.set(key);
        self.unseen.set(others);
        self.unwritten.set(if writes { others } else { u64::MAX });
    }
}

impl<const SHIFT: u32> Table<SHIFT> {
    const SPAN: u64 = 64 << SHIFT;
    const MOST_LINES: usize = if SHIFT == 0 { 1 << 16 } else { 1 << 15 };

    pub fn copy_from(&self, other: &Self) {
        self.mask.set(other.mask.get());
        self.lines.set(other.lines.get());
    }

    /// The lines still have to be cleared.
    pub fn start(&self, home: &Home) {
        self.lines.set(home.first.get());
        self.resize(FIRST_LINES);
    }

    fn resize(&self, count: usize) {
        self.mask.set(((count - 1) * size_of::<Line>()) as u64);
    }

    fn count(&self) -> usize {
        self.mask.get() as usize / size_of::<Line>() + 1
    }

    pub fn clear(&self) {
        self.clear_lines(0..self.count());
    }

    pub fn drop_line(&self, address: u64) {
        self.line(address).key.set(0);
    }

    fn clear_lines(&self, indices: core::ops::Range<usize>) {
        indices.for_each(|index| self.line(index as u64 * Self::SPAN).key.set(0));
    }

    #[inline(always)]
    fn line(&self, address: u64) -> &Line {
        let offset = address >> (SHIFT + 1) & self.mask.get();
        // A table moves before its mask grows, so in this order another thread can look too.
        compiler_fence(SeqCst);
        // SAFETY: the mask keeps the offset inside the table.
        unsafe { &*self.lines.get().byte_add(offset as usize) }
    }

    /// Whether it has all of 1 to 64 grains.
    #[inline(always)]
    pub fn has(&self, address: u64, grains: u64, tag: u64, writes: bool) -> bool {
        let (missing, offset) = self.line(address).look(address, tag, writes);
        let place = offset >> SHIFT;
        let has_rest = || {
            let next = (address | (Self::SPAN - 1)).wrapping_add(1);
            let (missing, offset) = self.line(next).look(next, tag, writes);
            offset == 0 && missing << ((place + grains).wrapping_neg() % 64) == 0
        };
        place < 64 && missing >> place & ones(grains) == 0 && (place + grains <= 64 || has_rest())
    }

    /// Marks 1 to 64 grains, which may push out other lines.
    #[inline(always)]
    pub fn mark(&self, address: u64, grains: u64, tag: u64, writes: bool) {
        let (start, place) = (address & !(Self::SPAN - 1), (address >> SHIFT) % 64);
        self.mark_line(start, ones(grains) << place, tag, writes);
        if place + grains > 64 {
            self.mark_line(start + Self::SPAN, ones(place + grains), tag, writes);
        }
    }

    /// The same, but says whether any was new.
    #[inline(always)]
    pub fn add(&self, address: u64, grains: u64, tag: u64, writes: bool) -> bool {
        let is_new = !self.has(address, grains, tag, writes);
        if is_new {
            self.mark(address, grains, tag, writes);
        }
        is_new
    }

    #[inline(always)]
    fn mark_line(&self, start: u64, grains: u64, tag: u64, writes: bool) {
        let line = self.line(start);
        if line.offset(start, tag) == 0 {
            line.narrow(!grains, writes)
        } else {
            line.take_over(start ^ tag, !grains, writes)
        }
    }

    /// Forgets each grain from the one with the first byte to the one with the last.
    #[inline(always)]
    pub fn forget(&self, mut first: u64, last: u64) {
        // Whatever the key: a segment may be resumed, and another line's loss costs only a record.
        let forget = |address, grains| {
            let line = self.line(address);
            line.unseen.set(line.unseen.get() | grains);
            line.unwritten.set(line.unwritten.get() | grains);
        };
        let mut grains = u64::MAX << ((first >> SHIFT) % 64);
        while first ^ last >= Self::SPAN {
            forget(first, core::mem::replace(&mut grains, u64::MAX));
            first += Self::SPAN;
        }
        forget(last, grains & u64::MAX >> (!(last >> SHIFT) % 64));
    }

    /// Enlarges the table if the segment has filled much of it. `random` picks the lines to judge by.
    pub fn grow(&self, random: u64, is_current: impl Fn(u64) -> bool, home: &Home) {
        const SAMPLE: u64 = 24;
        let count = self.count();
        let is_live = |index: &u64| {
            is_current(self.line((random + index).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32).key.get())
        };
        // The first few settle it for a table that is nearly empty.
        let is_sparse = |sample: u64| ((0..sample).filter(is_live).count() as u64) < sample / 2;
        if count == Self::MOST_LINES || is_sparse(4) || is_sparse(SAMPLE) {
            return;
        }
        if home.large.get().is_null() {
            let Some(memory) = sys::map(Self::MOST_LINES * size_of::<Line>()) else { return };
            home.large.set(memory.cast());
        }
        self.lines.set(home.large.get());
        compiler_fence(SeqCst);
        self.resize((count * 4).min(Self::MOST_LINES));
        // An earlier thread's lines may be there, under tags that this one will use.
        let used = home.used.replace(home.used.get().max(self.count()));
        self.clear_lines(if count == FIRST_LINES { 0 } else { count }..self.count().min(used));
    }
}
