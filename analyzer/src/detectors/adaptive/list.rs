//! A short list of entries, each on any bytes of the line. Its block has a column for each field,
//! so that a search compares four entries at a time.

use librace_os::Scanner;

use super::arena::{Arena, Place, bits, first_word};
use super::entry::{ALL_BUT_SIZE, Entry};

/// A list's entries fit the bits of one word.
pub const MOST_ENTRIES: usize = 48;

#[derive(Clone, Copy, Default)]
#[repr(C, packed(2))]
pub struct List {
    pub block: u32,
    pub length: u8,
    pub capacity: u8,
}

impl List {
    #[inline(always)]
    pub fn from_word(word: u64) -> Self {
        Self { block: word as u32, length: (word >> 32) as u8, capacity: (word >> 40) as u8 }
    }

    #[inline(always)]
    pub fn to_word(self) -> u64 {
        u64::from(self.block) | u64::from(self.length) << 32 | u64::from(self.capacity) << 40
    }

    #[inline(always)]
    pub fn len(self) -> usize {
        self.length.into()
    }

    #[inline(always)]
    pub fn is_full(self) -> bool {
        self.length == self.capacity
    }

    #[inline(always)]
    fn bytes_at(self, index: usize) -> usize {
        first_word(self.block) + index
    }

    #[inline(always)]
    fn what_at(self, index: usize) -> usize {
        self.bytes_at(index) + usize::from(self.capacity)
    }

    #[inline(always)]
    fn when_at(self, index: usize) -> usize {
        self.what_at(index) + usize::from(self.capacity)
    }

    /// A bit for each word of a column that equals `wanted` within `mask`, and perhaps some past its end.
    #[inline(always)]
    fn search(self, scanner: impl Scanner, column: &[u64], mask: u64, wanted: u64) -> u64 {
        let (quads, _) = column[..MOST_ENTRIES].as_chunks::<4>();
        let mut found = scanner.matches(&quads[0], mask, wanted);
        if self.length > 4 {
            found |= scanner.matches(&quads[1], mask, wanted) << 4;
            for (index, quad) in quads.iter().enumerate().skip(2) {
                if 4 * index >= self.len() {
                    break;
                }
                found |= scanner.matches(quad, mask, wanted) << (4 * index);
            }
        }
        found
    }

    #[inline(always)]
    fn all(self) -> u64 {
        (1 << (self.len() % 64)) - 1
    }

    /// A bit for each entry on any of these bytes.
    #[inline(always)]
    pub fn overlapping(self, scanner: impl Scanner, arena: &[u64], bytes: u64) -> u64 {
        !self.search(scanner, &arena[self.bytes_at(0)..], bytes, 0) & self.all()
    }

    /// An entry that can stand for the access too: one that differs at most in size, and that its thread
    /// made after the position `segment`.
    #[inline(always)]
    pub fn twin_of(
        self,
        scanner: impl Scanner,
        arena: &[u64],
        access: &Entry,
        segment: u64,
    ) -> Option<usize> {
        let alike = self.search(scanner, &arena[self.what_at(0)..], ALL_BUT_SIZE, access.what & ALL_BUT_SIZE)
            & self.all();
        bits(alike)
            .find(|&index| access.when.wrapping_sub(arena[self.when_at(index)]) < access.position() - segment)
    }

    #[inline(always)]
    pub fn merge(self, arena: &mut [u64], index: usize, access: &Entry) {
        let merged = self.get(arena, index).merged_with(access);
        self.set(arena, index, merged);
    }

    #[inline(always)]
    pub fn place(self, index: usize) -> Place {
        Place { when: self.when_at(index), what: self.what_at(index) }
    }

    #[inline(always)]
    pub fn bytes(self, arena: &[u64], index: usize) -> u64 {
        arena[self.bytes_at(index)]
    }

    #[inline(always)]
    pub fn what(self, arena: &[u64], index: usize) -> u64 {
        arena[self.what_at(index)]
    }

    #[inline(always)]
    pub fn get(self, arena: &[u64], index: usize) -> Entry {
        Entry {
            when: arena[self.when_at(index)],
            what: self.what(arena, index),
            bytes: self.bytes(arena, index),
        }
    }

    #[inline(always)]
    pub fn set(self, arena: &mut [u64], index: usize, entry: Entry) {
        arena[self.when_at(index)] = entry.when;
        arena[self.what_at(index)] = entry.what;
        arena[self.bytes_at(index)] = entry.bytes;
    }

    /// Takes `bytes` from the chosen entries that `supersedes` agrees to, and returns those left empty.
    #[inline(always)]
    pub fn take_over(
        self,
        arena: &mut [u64],
        chosen: u64,
        bytes: u64,
        mut supersedes: impl FnMut(&Entry) -> bool,
    ) -> u64 {
        let mut emptied = 0;
        for index in bits(chosen) {
            let entry = self.get(arena, index);
            if supersedes(&entry) {
                arena[self.bytes_at(index)] = entry.bytes & !bytes;
                emptied |= u64::from(entry.bytes & !bytes == 0) << index;
            }
        }
        emptied
    }

    /// The list must have fewer than [`MOST_ENTRIES`].
    #[inline(always)]
    pub fn push(&mut self, arena: &mut Arena, entry: Entry) {
        if self.is_full() {
            *self = self.enlarged(arena);
        }
        self.append(arena, entry);
    }

    /// The list must not be full.
    #[inline(always)]
    pub fn append(&mut self, arena: &mut [u64], entry: Entry) {
        self.set(arena, self.len(), entry);
        self.length += 1;
    }

    #[inline(never)]
    fn enlarged(self, arena: &mut Arena) -> Self {
        // 1, 2, 3, 4, 6, 8, 12, 16, 24 and so on.
        let capacity = self.capacity + (1 << (self.capacity / 2).max(1).ilog2());
        let larger = Self { block: arena.allocate(3 * usize::from(capacity)), capacity, ..self };
        for index in 0..self.len() {
            let entry = self.get(arena, index);
            larger.set(arena, index, entry);
        }
        self.release(arena);
        larger
    }

    #[inline]
    pub fn release(self, arena: &mut Arena) {
        arena.release(self.block, 3 * usize::from(self.capacity));
    }

    /// Removes the entries whose bits are set. The rest may change places.
    #[inline(always)]
    pub fn remove(&mut self, arena: &mut Arena, mut chosen: u64) {
        while let Some(highest) = chosen.checked_ilog2() {
            chosen ^= 1 << highest;
            self.length -= 1;
            let last = self.get(arena, self.len());
            self.set(arena, highest as usize, last);
        }
    }
}
