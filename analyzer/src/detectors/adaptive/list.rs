//! The entries of one line. Its block has the entries, last first, and then a column for each
//! kind of tag. Every entry is an access that really happened, so keeping one that a later access has made
//! redundant is harmless. The quick paths make use of that.

use bytemuck::{cast_slice, cast_slice_mut};
use librace_os::{LANES, Scanner, prefetch};

use super::actor::Actors;
use super::arena::{Arena, Cell};
use super::entry::{Entry, Stamp, Visit};
use super::tag;
use crate::detectors::coverage::{Case, reach};
use crate::detectors::thresholds::Thresholds;

pub const SHORTEST: u8 = 2;
const LONGEST: u8 = 240;
const CAPACITIES: [u8; 17] = [SHORTEST, 4, 6, 8, 12, 16, 20, 24, 32, 40, 48, 64, 80, 96, 128, 176, LONGEST];
const TAGS_IN_CELL: usize = size_of::<Cell>() / size_of::<u16>();

const _: () = assert!(Thresholds::RELEASE.longest_list <= LONGEST as usize);

/// The default is not *open*: it has no block, and stands for its region's blanket.
#[derive(Clone, Copy, Default)]
#[repr(C, align(8))]
pub struct List {
    /// Where the entries end and the tags start.
    middle: u32,
    length: u8,
    capacity: u8,
    pub sharing: Sharing,
    /// How many more plain accesses it takes before the line asks for a draft that fits them.
    pub wait: u8,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Sharing {
    /// The entries on each byte are in order by their positions.
    #[default]
    Ordered,
    Concurrent,
    /// And the last thorough check found them so. Only a hint.
    Contended,
    /// And the line has a crowd.
    Crowded,
}

/// An entry as it is stored. One that has lost its bytes keeps its place for the next access like it.
#[derive(Clone, Copy)]
pub struct Slot {
    pub bytes: u64,
    /// With the actor's number.
    pub stamp: Stamp,
}

impl Slot {
    #[inline(always)]
    pub fn entry(&self, actors: &Actors) -> Entry {
        Entry { bytes: self.bytes, position: self.stamp.position(), actor: actors.get(self.stamp.number()) }
    }
}

fn cells_for(capacity: usize) -> usize {
    capacity + (2 * capacity).div_ceil(TAGS_IN_CELL)
}

impl List {
    pub fn new(arena: &mut Arena, capacity: u8) -> Self {
        let middle = arena.allocate(cells_for(capacity.into())) + usize::from(capacity);
        Self { middle: middle as u32, capacity, ..Self::default() }
    }

    pub fn release(&self, arena: &mut Arena) {
        arena.release(self.middle as usize - self.capacity(), cells_for(self.capacity()));
    }

    /// The cells of its block.
    #[cfg(test)]
    pub fn block(&self) -> std::ops::Range<usize> {
        let start = self.middle as usize - self.capacity();
        start..start + cells_for(self.capacity())
    }

    #[inline(always)]
    pub fn is_open(&self) -> bool {
        self.capacity != 0
    }

    #[inline(always)]
    pub fn is_crowded(&self) -> bool {
        self.sharing == Sharing::Crowded
    }

    #[inline(always)]
    pub fn len(&self) -> usize {
        self.length.into()
    }

    #[inline(always)]
    pub fn capacity(&self) -> usize {
        self.capacity.into()
    }

    #[inline(always)]
    pub fn is_short(&self) -> bool {
        self.capacity() <= LANES / 2
    }

    #[inline(always)]
    pub fn is_full(&self) -> bool {
        self.length == self.capacity
    }

    /// Fetches the tags, and the entries of a short list.
    #[inline(always)]
    pub fn prefetch(&self, cells: &[Cell]) {
        let (middle, tag_cells) = (self.middle as usize, self.capacity() / 4);
        let first = if self.is_short() { middle - self.len() } else { middle };
        let (mut cell, last) = (first, middle + tag_cells);
        while cell < last {
            prefetch(cells, cell);
            cell += 4;
        }
        prefetch(cells, last);
    }

    #[inline(always)]
    pub fn prefetch_slot(&self, cells: &[Cell], index: usize) {
        prefetch(cells, self.middle as usize - 1 - index);
    }

    #[inline(always)]
    pub fn slot(&self, cells: &[Cell], index: usize) -> Slot {
        let [bytes, stamp] = cells[self.middle as usize - 1 - index];
        Slot { bytes, stamp: Stamp(stamp) }
    }

    #[inline(always)]
    pub fn set_slot(&self, cells: &mut [Cell], index: usize, Slot { bytes, stamp }: Slot) {
        cells[self.middle as usize - 1 - index] = [bytes, stamp.0];
    }

    #[inline(always)]
    pub fn set_bytes(&self, cells: &mut [Cell], index: usize, bytes: u64) {
        cells[self.middle as usize - 1 - index][0] = bytes;
    }

    /// Takes these bytes from every entry.
    #[inline(always)]
    pub fn erase(&self, cells: &mut [Cell], bytes: u64) {
        // Capacities are even.
        let (middle, length) = (self.middle as usize, self.len().next_multiple_of(2));
        let mut rest = cast_slice_mut::<_, u64>(&mut cells[middle - length..middle]);
        while let Some((two, after)) = rest.split_first_chunk_mut::<4>() {
            two.iter_mut().zip([!bytes, u64::MAX, !bytes, u64::MAX]).for_each(|(word, kept)| *word &= kept);
            rest = after;
        }
    }

    #[inline(always)]
    fn span_at(&self, index: usize) -> usize {
        self.middle as usize * TAGS_IN_CELL + index
    }

    #[inline(always)]
    fn owner_at(&self, index: usize) -> usize {
        self.span_at(index) + self.capacity()
    }

    #[inline(always)]
    pub fn span(&self, cells: &[Cell], index: usize) -> u16 {
        cast_slice(cells)[self.span_at(index)]
    }

    #[inline(always)]
    pub fn set_span(&self, cells: &mut [Cell], index: usize, span: u16) {
        cast_slice_mut(cells)[self.span_at(index)] = span;
    }

    #[inline(always)]
    pub fn owner(&self, cells: &[Cell], index: usize) -> u16 {
        cast_slice(cells)[self.owner_at(index)]
    }

    #[inline(always)]
    pub fn set_owner(&self, cells: &mut [Cell], index: usize, owner: u16) {
        cast_slice_mut(cells)[self.owner_at(index)] = owner;
    }

    #[inline(always)]
    pub fn unvet(&self, cells: &mut [Cell], index: usize) {
        cast_slice_mut::<_, u16>(cells)[self.owner_at(index)] &= !tag::VETTED;
    }

    /// For the entries that have any of these bytes.
    #[inline(always)]
    pub fn unvet_all(&self, cells: &mut [Cell], bytes: u64) {
        for index in 0..self.len() {
            if self.owner(cells, index) & tag::VETTED != 0 && self.slot(cells, index).bytes & bytes != 0 {
                self.unvet(cells, index);
            }
        }
    }

    /// The new entry must have the old one's span.
    #[inline(always)]
    pub fn overwrite(&self, cells: &mut [Cell], index: usize, slot: Slot) {
        self.set_slot(cells, index, slot);
        self.unvet(cells, index);
    }

    /// The list must not be full.
    #[inline(always)]
    pub fn push(&mut self, cells: &mut [Cell], slot: Slot, span: u16, owner: u16) {
        self.set_slot(cells, self.len(), slot);
        self.set_span(cells, self.len(), span);
        self.set_owner(cells, self.len(), owner);
        self.length += 1;
    }

    /// Leaves each entry the bytes that `keep` returns for it, and drops those with none.
    #[inline(always)]
    pub fn retain(&mut self, cells: &mut [Cell], keep: impl Fn(Slot) -> u64) {
        let (length, capacity) = (self.len(), self.capacity());
        let (slots, tags) = cells.split_at_mut(self.middle as usize);
        let (spans, owners) = cast_slice_mut::<_, u16>(tags).split_at_mut(capacity);
        let (first, mut kept) = (slots.len() - length, 0);
        let (slots, spans, owners) = (&mut slots[first..], &mut spans[..length], &mut owners[..length]);
        for index in 0..length {
            let [bytes, stamp] = slots[length - 1 - index];
            let bytes = keep(Slot { bytes, stamp: Stamp(stamp) });
            // Always so. Saying it saves the bounds checks.
            let place = kept.min(index);
            (slots[length - 1 - place], spans[place], owners[place]) =
                ([bytes, stamp], spans[index], owners[index]);
            kept += usize::from(bytes != 0);
        }
        self.length = kept as u8;
    }

    #[inline(always)]
    pub fn drop_empty(&mut self, cells: &mut [Cell]) {
        self.retain(cells, |slot| slot.bytes);
    }

    /// Moves the entries to a block with room for `needed`, or to the largest.
    #[inline(always)]
    pub fn grow(&mut self, arena: &mut Arena, needed: usize) {
        let capacity = CAPACITIES.into_iter().find(|&capacity| usize::from(capacity) >= needed);
        reach(Case::ListGrown);
        let old = *self;
        *self =
            Self { sharing: old.sharing, wait: old.wait, ..Self::new(arena, capacity.unwrap_or(LONGEST)) };
        let cells = &mut arena.cells[..];
        for index in 0..old.len() {
            self.push(cells, old.slot(cells, index), old.span(cells, index), old.owner(cells, index));
        }
        old.release(arena);
    }

    #[inline(always)]
    fn search(&self, scanner: impl Scanner, cells: &[Cell], search: Search, first: usize) -> u32 {
        let (spans, owners) = (self.span_at(first), self.owner_at(first));
        match search {
            Search::Span(span) => scanner.equal(tags(cells, spans), u16::MAX, span),
            Search::Owner(owner) => scanner.equal(tags(cells, owners), !tag::VETTED, owner),
            Search::Vetted { span, thread } => {
                let (mask, owner) = (tag::THREAD_OF_OWNER | tag::VETTED, u16::from(thread) | tag::VETTED);
                scanner.equal(tags(cells, spans), u16::MAX, span)
                    & scanner.equal(tags(cells, owners), mask, owner)
            }
            Search::SpanOfThread { span, owner } => {
                scanner.equal(tags(cells, spans), u16::MAX, span)
                    & scanner.equal(tags(cells, owners), tag::THREAD_OF_OWNER, owner & tag::THREAD_OF_OWNER)
            }
            Search::Meeting { span, ignored } => {
                let (mask, limits) = tag::meeting(span, ignored);
                scanner.at_most(tags(cells, spans), mask, limits)
            }
        }
    }

    /// The first entry that the search finds.
    #[inline(always)]
    pub fn first(&self, scanner: impl Scanner, cells: &[Cell], search: Search) -> Option<usize> {
        let (mut first, mut found) = (0, self.search(scanner, cells, search, 0));
        while found == 0 && first + LANES < self.len() {
            first += LANES;
            found = self.search(scanner, cells, search, first);
        }
        Some(first + found.trailing_zeros() as usize / 2).filter(|&index| index < self.len())
    }

    /// Shows `visit` each entry that the search finds, until it returns true, and returns that one.
    #[inline(always)]
    pub fn find(
        &self,
        scanner: impl Scanner,
        cells: &mut [Cell],
        search: Search,
        mut visit: impl FnMut(&mut [Cell], usize) -> bool,
    ) -> Option<usize> {
        let mut first = 0;
        loop {
            let mut found = self.search(scanner, cells, search, first);
            while found != 0 {
                let index = first + found.trailing_zeros() as usize / 2;
                if index >= self.len() {
                    return None;
                }
                if visit(cells, index) {
                    return Some(index);
                }
                found &= found - 1;
                found &= found.wrapping_sub(1);
            }
            first += LANES;
            if first >= self.len() {
                return None;
            }
        }
    }
}

#[derive(Clone, Copy)]
pub enum Search {
    Span(u16),
    Owner(u16),
    /// `thread` is the low byte of a thread's number.
    Vetted {
        span: u16,
        thread: u8,
    },
    SpanOfThread {
        span: u16,
        owner: u16,
    },
    Meeting {
        span: u16,
        ignored: u16,
    },
}

#[inline(always)]
fn tags(cells: &[Cell], first: usize) -> &[u16; LANES] {
    cast_slice(cells)[first..first + LANES].try_into().unwrap_or_else(|_| unreachable!("has that length"))
}

impl From<&Visit> for Slot {
    #[inline(always)]
    fn from(visit: &Visit) -> Self {
        Self { bytes: visit.bytes, stamp: visit.time.by(visit.number) }
    }
}
