//! The reads, or the writes, that a line remembers: a list while they are few, as for arrays swept by a
//! loop, and then a grid with a list beside it.
//!
//! Every entry is an access that really happened, so keeping one that a later access has made redundant
//! is harmless. The quick paths make use of that.

use std::hint::select_unpredictable;

use librace_os::{Portable, Scanner, prefetch};

use super::arena::{Arena, Place, bits, first_word};
use super::entry::Entry;
use super::grid::{Grid, bytes_of, whole_cells};
use super::list::{List, MOST_ENTRIES};

/// As a list's capacity, marks a grid. The length is then the grid's shift.
const GRID: u8 = u8::MAX;
/// A grid is worth its room when it has at most this many cells for each entry.
const CELLS_FOR_AN_ENTRY: usize = 3;
const FEWEST_FOR_A_GRID: usize = 3;
/// When this many entries stay on an access's bytes, they move to the line's crowd.
const CROWDED: u32 = 12;

#[derive(Clone, Copy, Default)]
#[repr(transparent)]
pub struct History(List);

impl From<List> for History {
    #[inline(always)]
    fn from(list: List) -> Self {
        Self(list)
    }
}

/// What a history needs to know to take in an access.
pub trait Rules {
    /// Whether the access makes an earlier entry on its bytes redundant. Called for every such entry.
    fn supersedes(&mut self, access: &Entry, earlier: &Entry) -> bool;
    /// The same for two entries of one thread.
    fn covers(&self, later: &Entry, earlier: &Entry) -> bool;
    /// Takes an entry that there is no room for.
    fn crowd_out(&mut self, entry: Entry);
}

impl History {
    pub fn of(arena: &mut Arena, entry: Entry) -> Self {
        let mut list = List::default();
        list.push(arena, entry);
        Self(list)
    }

    #[inline(always)]
    pub fn grid(self) -> Option<Grid> {
        (self.0.capacity == GRID).then_some(Grid { block: self.0.block, shift: self.0.length })
    }

    #[inline(always)]
    pub fn list(self, arena: &[u64]) -> List {
        self.grid().map_or(self.0, |grid| grid.list(arena))
    }

    #[inline(always)]
    fn set_list(&mut self, arena: &mut [u64], list: List) {
        match self.grid() {
            Some(grid) => grid.set_list(arena, list),
            None => self.0 = list,
        }
    }

    /// Fetches the cell at this offset, or the start of the list, without a branch that is hard to predict.
    #[inline(always)]
    pub fn prefetch(self, arena: &[u64], offset: usize) {
        let is_grid = self.0.capacity == GRID;
        let cell = Grid { block: self.0.block, shift: self.0.length & 3 }.word_at(offset);
        let start = select_unpredictable(is_grid, cell, first_word(self.0.block));
        let column = select_unpredictable(is_grid, 0, usize::from(self.0.capacity));
        [start, start + column + column / 4, start + 2 * column + column / 4]
            .into_iter()
            .for_each(|word| prefetch(arena, word));
    }

    /// Fetches where a grid keeps its list.
    #[inline(always)]
    pub fn prefetch_header(self, arena: &[u64]) {
        prefetch(arena, first_word(self.0.block));
    }

    #[inline(always)]
    pub fn prefetch_list(self, arena: &[u64]) {
        let list = self.list(arena);
        (0..3 * usize::from(list.capacity))
            .step_by(8)
            .for_each(|word| prefetch(arena, first_word(list.block) + word));
    }

    /// Whether `test` holds for every entry on these bytes.
    #[inline(always)]
    pub fn all_on(
        self,
        scanner: impl Scanner,
        arena: &[u64],
        bytes: u64,
        mut test: impl FnMut(Entry, Place) -> bool,
    ) -> bool {
        let mut list = self.0;
        if let Some(grid) = self.grid() {
            for offset in bits(grid.cells_on(bytes)) {
                let place = Place { when: grid.word_at(offset), what: grid.word_at(offset) + 1 };
                if grid.get(arena, offset).is_some_and(
                    #[inline(always)]
                    |cell| !test(cell, place),
                ) {
                    return false;
                }
            }
            list = grid.list(arena);
        }
        if list.len() != 0 {
            for index in bits(list.overlapping(scanner, arena, bytes)) {
                if !test(list.get(arena, index), list.place(index)) {
                    return false;
                }
            }
        }
        true
    }

    #[inline(always)]
    pub fn is_empty(self) -> bool {
        self.grid().is_none() && self.0.len() == 0
    }

    pub fn release(self, arena: &mut Arena) {
        self.list(arena).release(arena);
        self.grid().inspect(|grid| grid.release(arena));
    }

    /// Shows `supersedes` the entries on some bytes, and takes those bytes from the ones that it agrees
    /// to. A cell that the bytes cover only in part is left as it is.
    #[inline(always)]
    pub fn prune(
        &mut self,
        scanner: impl Scanner,
        arena: &mut Arena,
        bytes: u64,
        mut supersedes: impl FnMut(&Entry) -> bool,
    ) {
        if let Some(grid) = self.grid() {
            for offset in bits(grid.cells_on(bytes)) {
                if grid.get(arena, offset).is_some_and(|cell| supersedes(&cell) && cell.bytes & !bytes == 0) {
                    grid.set(arena, offset, Entry::default());
                }
            }
        }
        let mut list = self.list(arena);
        if list.len() != 0 {
            let overlapping = list.overlapping(scanner, arena, bytes);
            let emptied = list.take_over(arena, overlapping, bytes, supersedes);
            list.remove(arena, emptied);
            self.set_list(arena, list);
        }
    }

    /// Forgets a contiguous range of bytes, and puts `successor` there if there is one.
    #[inline(always)]
    pub fn reset(
        &mut self,
        scanner: impl Scanner,
        arena: &mut Arena,
        bytes: u64,
        successor: Option<Entry>,
        rules: &mut impl Rules,
    ) {
        let (mut list, mut rest) = (self.0, bytes);
        if let Some(grid) = self.grid() {
            let whole = bytes_of(grid.shift, whole_cells(grid.shift, bytes));
            if whole != 0 {
                grid.fill(arena, whole, successor.unwrap_or_default());
            }
            rest &= !whole;
            if rest != 0 {
                self.evict_cells(arena, grid, rest, rules);
            }
            list = grid.list(arena);
        }
        if list.len() != 0 {
            let overlapping = list.overlapping(scanner, arena, bytes);
            let emptied = list.take_over(arena, overlapping, bytes, |_| true);
            list.remove(arena, emptied);
            self.set_list(arena, list);
        }
        if let Some(entry) = successor.filter(|_| rest != 0) {
            self.push(arena, Entry { bytes: rest, ..entry }, rules);
        }
    }

    /// Moves the cells that have any of these bytes to the list, where they can lose just those.
    #[inline(never)]
    fn evict_cells(&mut self, arena: &mut Arena, grid: Grid, bytes: u64, rules: &mut impl Rules) {
        for offset in bits(grid.cells_on(bytes)) {
            if let Some(cell) = grid.get(arena, offset) {
                grid.set(arena, offset, Entry::default());
                self.push(arena, Entry { bytes: cell.bytes & !bytes, ..cell }, rules);
            }
        }
    }

    /// Prunes the entries on the access's bytes, and adds it. It may merge with its thread's entries from
    /// after the position `segment`.
    #[inline(always)]
    pub fn insert(
        &mut self,
        scanner: impl Scanner,
        arena: &mut Arena,
        access: Entry,
        segment: u64,
        rules: &mut impl Rules,
    ) {
        let mut rest = access;
        if let Some(grid) = self.grid() {
            for offset in bits(grid.cells_on(access.bytes)) {
                let (is_free, bytes) = (
                    grid.get(arena, offset).is_none_or(|cell| rules.supersedes(&access, &cell)),
                    bytes_of(grid.shift, 1 << offset),
                );
                if is_free && bytes & !access.bytes == 0 {
                    grid.set(arena, offset, access);
                    rest.bytes &= !bytes;
                }
            }
        }
        let mut list = self.list(arena);
        let overlapping = list.overlapping(scanner, arena, access.bytes);
        let mut emptied = list.take_over(
            arena,
            overlapping,
            access.bytes,
            #[inline(always)]
            |earlier| rules.supersedes(&access, earlier),
        );
        if rest.bytes == 0 {
        } else if let Some(twin) = list.twin_of(scanner, arena, &access, segment) {
            list.merge(arena, twin, &rest);
            emptied &= !(1 << twin);
        } else if emptied != 0 {
            list.set(arena, emptied.trailing_zeros() as usize, rest);
            emptied &= emptied - 1;
        } else if overlapping.count_ones() >= CROWDED || list.is_full() {
            return self.make_room(arena, rest, overlapping, rules);
        } else {
            list.push(arena, rest);
        }
        list.remove(arena, emptied);
        self.set_list(arena, list);
    }

    #[inline(never)]
    fn make_room(&mut self, arena: &mut Arena, entry: Entry, overlapping: u64, rules: &mut impl Rules) {
        if overlapping.count_ones() >= CROWDED {
            self.crowd_out(arena, overlapping, rules);
        } else if self.drop_redundant(arena, rules) {
        } else if let Some(shift) = self.better_shift(arena) {
            return self.regrid(arena, shift, entry, rules);
        }
        self.push(arena, entry, rules);
    }

    /// Catches up on the pruning that the shortcut skipped, and says whether that made room.
    #[inline(always)]
    fn drop_redundant(&mut self, arena: &mut Arena, rules: &impl Rules) -> bool {
        let mut list = self.list(arena);
        let (mut once, mut twice, mut emptied) = (0, 0, 0);
        for index in 0..list.len() {
            twice |= once & list.bytes(arena, index);
            once |= list.bytes(arena, index);
        }
        let contested = if twice == 0 { 0 } else { list.overlapping(Portable, arena, twice) };
        for index in bits(contested) {
            let later = list.get(arena, index);
            let rivals = list.overlapping(Portable, arena, later.bytes) & !(1 << index);
            let is_redundant = |earlier: &Entry| {
                earlier.thread() == later.thread()
                    && earlier.when < later.when
                    && rules.covers(&later, earlier)
            };
            emptied |= list.take_over(arena, rivals, later.bytes, is_redundant);
        }
        list.remove(arena, emptied);
        self.set_list(arena, list);
        emptied != 0
    }

    #[inline(always)]
    fn push(&mut self, arena: &mut Arena, entry: Entry, rules: &mut impl Rules) {
        if self.list(arena).len() == MOST_ENTRIES {
            self.crowd_out(arena, u32::MAX.into(), rules);
        }
        let mut list = self.list(arena);
        list.push(arena, entry);
        self.set_list(arena, list);
    }

    #[cold]
    fn crowd_out(&mut self, arena: &mut Arena, chosen: u64, rules: &mut impl Rules) {
        let mut list = self.list(arena);
        bits(chosen).for_each(|index| rules.crowd_out(list.get(arena, index)));
        list.remove(arena, chosen);
        self.set_list(arena, list);
    }

    /// The largest cells that most of the list fits, if a grid of them is new and worth its room.
    fn better_shift(self, arena: &Arena) -> Option<u8> {
        let list = self.list(arena);
        let misfits = |shift| {
            (0..list.len())
                .map(|index| list.get(arena, index).bytes)
                .filter(|&bytes| bytes_of(shift, whole_cells(shift, bytes)) != bytes)
                .count()
        };
        let shift =
            (0..4).rfind(|&shift| list.len() >= FEWEST_FOR_A_GRID && 4 * misfits(shift) <= list.len())?;
        let has_finer_cells = self.grid().is_none_or(|grid| shift < grid.shift);
        (has_finer_cells && 64 >> shift <= CELLS_FOR_AN_ENTRY * list.len()).then_some(shift)
    }

    fn regrid(&mut self, arena: &mut Arena, shift: u8, newest: Entry, rules: &mut impl Rules) {
        let list = self.list(arena);
        let cells = self.grid().into_iter().flat_map(|grid| grid.entries(arena));
        let mut entries: Vec<Entry> =
            cells.chain((0..list.len()).map(|index| list.get(arena, index))).chain([newest]).collect();
        entries.sort_unstable_by_key(|entry| std::cmp::Reverse(entry.position()));
        self.release(arena);
        let grid = Grid::new(arena, shift);
        self.0 = List { block: grid.block, length: shift, capacity: GRID };
        for mut entry in entries {
            for offset in bits(whole_cells(shift, entry.bytes)) {
                match grid.get(arena, offset) {
                    None => grid.set(arena, offset, entry),
                    Some(later) if later.thread() == entry.thread() && rules.covers(&later, &entry) => {}
                    Some(_) => continue,
                }
                entry.bytes &= !bytes_of(shift, 1 << offset);
            }
            if entry.bytes != 0 {
                self.push(arena, entry, rules);
            }
        }
    }
}
