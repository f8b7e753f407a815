//! One entry for each cell of 1, 2, 4 or 8 bytes of a line. It costs more room than a short list, and
//! less than a long one, and an access goes straight to its cell.

use super::arena::{Arena, bits, first_word};
use super::entry::Entry;
use super::list::List;

/// The block starts with the list of the entries that fit no cell, and a spare word.
const HEADER: usize = 2;
/// For each cell size, a bit at the first byte of each cell.
const STARTS: [u64; 4] = [u64::MAX, 0x5555_5555_5555_5555, 0x1111_1111_1111_1111, 0x0101_0101_0101_0101];

#[derive(Clone, Copy)]
pub struct Grid {
    pub block: u32,
    /// The logarithm of the cell size.
    pub shift: u8,
}

/// The cells of this size that lie wholly in `bytes`, as a bit at the start of each.
#[inline(always)]
pub fn whole_cells(shift: u8, bytes: u64) -> u64 {
    let size = 1 << (shift & 3);
    [size / 2, size / 4, size / 8].into_iter().fold(bytes, |left, distance: u32| left & left >> distance)
        & STARTS[usize::from(shift & 3)]
}

/// The bytes of those cells.
#[inline(always)]
pub fn bytes_of(shift: u8, cells: u64) -> u64 {
    (cells << (1 << (shift & 3))).wrapping_sub(cells)
}

impl Grid {
    fn size(shift: u8) -> usize {
        HEADER + 2 * (64 >> shift)
    }

    pub fn new(arena: &mut Arena, shift: u8) -> Self {
        let block = arena.allocate(Self::size(shift));
        arena[first_word(block)..][..Self::size(shift)].fill(0);
        Self { block, shift }
    }

    pub fn release(self, arena: &mut Arena) {
        arena.release(self.block, Self::size(self.shift));
    }

    #[inline(always)]
    pub fn list(self, arena: &[u64]) -> List {
        List::from_word(arena[first_word(self.block)])
    }

    #[inline(always)]
    pub fn set_list(self, arena: &mut [u64], list: List) {
        arena[first_word(self.block)] = list.to_word();
    }

    #[inline(always)]
    pub fn word_at(self, offset: usize) -> usize {
        first_word(self.block) + HEADER + 2 * (offset >> self.shift)
    }

    /// The bytes of the cell that has this one.
    #[inline(always)]
    pub fn cell_at(self, offset: usize) -> u64 {
        bytes_of(self.shift, 1 << (offset >> self.shift << self.shift))
    }

    /// The cells that have any of `bytes`.
    #[inline(always)]
    pub fn cells_on(self, bytes: u64) -> u64 {
        !whole_cells(self.shift, !bytes) & STARTS[usize::from(self.shift & 3)]
    }

    /// The entry of the cell that starts at this byte, if it has one.
    #[inline(always)]
    pub fn get(self, arena: &[u64], offset: usize) -> Option<Entry> {
        let stamp = &arena[self.word_at(offset)..][..2];
        (stamp[0] != 0).then(|| Entry {
            bytes: bytes_of(self.shift, 1 << offset),
            when: stamp[0],
            what: stamp[1],
        })
    }

    /// The default entry empties the cell.
    #[inline(always)]
    pub fn set(self, arena: &mut [u64], offset: usize, entry: Entry) {
        let stamp = &mut arena[self.word_at(offset)..][..2];
        (stamp[0], stamp[1]) = (entry.when, entry.what);
    }

    /// Sets the cells that make up a contiguous range of bytes.
    #[inline(always)]
    pub fn fill(self, arena: &mut [u64], bytes: u64, entry: Entry) {
        let (start, end) = (bytes.trailing_zeros() as usize, 64 - bytes.leading_zeros() as usize);
        arena[self.word_at(start)..self.word_at(end)].as_chunks_mut().0.fill([entry.when, entry.what]);
    }

    pub fn entries(self, arena: &[u64]) -> impl Iterator<Item = Entry> {
        bits(self.cells_on(u64::MAX)).filter_map(move |offset| self.get(arena, offset))
    }
}
