//! A *plane* divides a line into equal cells of 1 to 64 bytes, and has a value for each. Zero stands for no access.

use bytemuck::Zeroable;

use crate::detectors::lines::{self, LINE};
use crate::detectors::thresholds::{Thresholds, thresholds};

const SIZES: usize = LINE.ilog2() as usize + 1;
const START_SHIFT: u32 = 4;
const SIZE_BITS: u32 = 7;
const COMPACT: u32 = 8;

/// By `Plane::size_code`, the bytes of a line at which no cell starts.
const INSIDE_CELLS: [u64; SIZES + 1] = [
    !0,
    0,
    !0x5555_5555_5555_5555,
    !0x1111_1111_1111_1111,
    !0x0101_0101_0101_0101,
    !0x0001_0001_0001_0001,
    !0x0000_0001_0000_0001,
    !1,
];

/// Where a plane is, how large its cells are, and which of two pools has it. The default is no plane.
#[derive(Clone, Copy, Default, PartialEq, Eq, Zeroable)]
pub struct Plane(u32);

/// The bytes at which a stretch of these starts, or that come just after one.
#[inline(always)]
fn edges(bytes: u64) -> u64 {
    bytes ^ bytes << 1
}

impl Plane {
    pub const NONE: Self = Self(0);

    /// One more than the logarithm of a cell's size.
    #[inline(always)]
    fn size_code(self) -> usize {
        (self.0 & SIZE_BITS) as usize
    }

    #[inline(always)]
    fn shift(self) -> u32 {
        (self.0 & SIZE_BITS).wrapping_sub(1)
    }

    #[inline(always)]
    pub(super) fn index_of(self, byte: u32) -> usize {
        (self.0 >> START_SHIFT) as usize + byte.wrapping_shr(self.shift()) as usize
    }

    #[inline(always)]
    pub fn is_compact(self) -> bool {
        self.0 & COMPACT != 0
    }

    /// Those of these bytes that it has cells for.
    #[inline(always)]
    pub fn bytes_of(self, bytes: u64) -> u64 {
        if self == Self::NONE { 0 } else { bytes }
    }

    /// Whether these bytes are whole cells.
    #[inline(always)]
    pub fn fits(self, bytes: u64) -> bool {
        edges(bytes) & INSIDE_CELLS[self.size_code()] == 0
    }

    /// The logarithm of the size of the largest cells that both this plane's cells and these bytes are made of.
    pub fn shift_for(self, bytes: u64) -> u32 {
        let largest = if self == Self::NONE { SIZES } else { self.size_code() };
        (1..largest + 1).rfind(|&code| edges(bytes) & INSIDE_CELLS[code] == 0).unwrap_or(1) as u32 - 1
    }
}

/// The cells of many planes. No two planes overlap, and an unused one is all zeros.
#[derive(Default)]
pub struct Pool<Cell> {
    cells: Vec<Cell>,
    /// The starts of unused planes, by the logarithm of their cells' size.
    unused: [Vec<u32>; SIZES],
}

impl<Cell: Copy + Default + PartialEq> Pool<Cell> {
    pub fn cells(&self) -> &[Cell] {
        &self.cells
    }

    /// Whether `allocate` is sure to succeed.
    #[inline(always)]
    pub fn has_room(&self) -> bool {
        self.cells.len() < thresholds().most_cells
    }

    /// A blank plane, unless the pool has reached its limit.
    pub fn allocate(&mut self, shift: u32) -> Option<Plane> {
        const ADDED_AT_ONCE: usize = 512;
        const _: () = assert!(Thresholds::RELEASE.most_cells <= 1 << (u32::BITS - START_SHIFT));
        let has_room = self.has_room();
        let unused = &mut self.unused[shift as usize];
        if unused.is_empty() && has_room {
            let new = self.cells.len()..self.cells.len() + ADDED_AT_ONCE;
            self.cells.resize(new.end, Cell::default());
            unused.extend(new.step_by(LINE as usize >> shift).rev().map(|start| start as u32));
        }
        let is_compact = size_of::<Cell>() < size_of::<u64>();
        Some(Plane(unused.pop()? << START_SHIFT | (COMPACT * u32::from(is_compact)) | (shift + 1)))
    }

    /// The same planes, with larger cells.
    pub fn widened<Wide: From<Cell>>(self) -> Pool<Wide> {
        Pool { cells: self.cells.into_iter().map(Wide::from).collect(), unused: self.unused }
    }

    pub fn release(&mut self, plane: Plane) {
        self.fill(plane, !0, Cell::default());
        self.unused[plane.shift() as usize].push(plane.0 >> START_SHIFT);
    }

    /// The bytes must fit the plane. This loads nothing, so it never waits for the cache.
    #[inline(always)]
    pub fn fill(&mut self, plane: Plane, mut bytes: u64, value: Cell) {
        let starts = bytes & !INSIDE_CELLS[plane.size_code()];
        if starts != 0 && starts.count_ones() <= 4 {
            // Storing in a cell twice costs less than a loop whose length is hard to predict.
            let (first, last) = (starts.trailing_zeros(), starts.ilog2());
            let second = (starts & (starts - 1) | 1 << last).trailing_zeros();
            let third = (starts ^ 1 << last | 1 << first).ilog2();
            let cells = &mut self.cells[..];
            cells[plane.index_of(first)] = value;
            cells[plane.index_of(second)] = value;
            cells[plane.index_of(third)] = value;
            cells[plane.index_of(last)] = value;
            return;
        }
        while bytes != 0 {
            // Adding the lowest bit carries through the first stretch.
            let past = bytes.wrapping_add(bytes & bytes.wrapping_neg());
            let cells = &mut self.cells
                [plane.index_of(bytes.trailing_zeros())..plane.index_of(past.trailing_zeros())];
            match cells.len() {
                ..=2 => fill_ends::<_, 1>(cells, value),
                3..=4 => fill_ends::<_, 2>(cells, value),
                5..=8 => fill_ends::<_, 4>(cells, value),
                9..=16 => fill_ends::<_, 8>(cells, value),
                17..=32 => fill_ends::<_, 16>(cells, value),
                _ => fill_ends::<_, 32>(cells, value),
            }
            bytes &= past;
        }
    }

    /// None unless the bytes are all in one cell.
    #[inline(always)]
    pub fn only_cell(&self, plane: Plane, bytes: u64) -> Option<Cell> {
        let index = plane.index_of(bytes.trailing_zeros());
        (index == plane.index_of(bytes.ilog2())).then(|| self.cells[index])
    }

    /// The value on the first of some bytes, and the bytes from that cell on that have it too, as far as the last
    /// of them.
    #[inline(always)]
    pub fn first_stretch(&self, plane: Plane, bytes: u64) -> (Cell, u64) {
        let (first, last) = (bytes.trailing_zeros(), bytes.ilog2());
        let cells = &self.cells[plane.index_of(first)..=plane.index_of(last)];
        let count = 1 + cells[1..].iter().take_while(|&&cell| cell == cells[0]).count() as u64;
        let start = u64::from(first >> plane.shift() << plane.shift());
        (cells[0], lines::bytes(start, start + (count << plane.shift())))
    }

    /// `planes` are all that are in use.
    #[cfg(test)]
    pub fn check_invariants(&self, planes: impl Iterator<Item = Plane>) {
        let unused = (0..).zip(&self.unused).flat_map(|(shift, starts)| {
            starts.iter().map(move |&start| start as usize..start as usize + (LINE as usize >> shift))
        });
        assert!(
            unused.clone().flatten().all(|index| self.cells[index] == Cell::default()),
            "an unused plane is not blank"
        );
        let mut all: Vec<_> =
            planes.map(|plane| plane.index_of(0)..plane.index_of(64)).chain(unused).collect();
        all.sort_by_key(|cells| cells.start);
        let end = all.iter().try_fold(0, |end, cells| (cells.start == end).then_some(cells.end));
        assert_eq!(end, Some(self.cells.len()), "planes overlap, or one was lost");
    }
}

/// Fills the first cells and the last, which between them are all. That takes no loop.
#[inline(always)]
fn fill_ends<Cell: Copy, const COUNT: usize>(cells: &mut [Cell], value: Cell) {
    if let Some(last) = cells.len().checked_sub(COUNT) {
        cells[..COUNT].fill(value);
        cells[last..].fill(value);
    }
}
