//! Finds the line of an address. Lines are made a *region* at a time, when the program first touches it.

use std::collections::BTreeMap;
use std::ops::Range;

use bytemuck::zeroed_box;
use librace_os::Table;

use super::entry::Entry;
use crate::detectors::coverage::{Case, reach, reach_if};
use crate::detectors::lines::LINE;

pub const REGION: u64 = 4096;
pub const LINES_IN_REGION: u32 = (REGION / LINE) as u32;
/// The addresses that one table serves.
const TABLE: u64 = 1 << 32;
const REGIONS_IN_TABLE: usize = (TABLE / REGION) as usize;
const REGIONS_IN_PAGE: usize = 1024;

pub struct Regions {
    /// For each stretch of addresses that could have a table, one more than the index of its table, or zero.
    directory: Box<Table<u16, { 1 << 16 }>>,
    /// For each region, one more than the index of its first line, or zero if it has none.
    tables: Vec<Box<Table<u32, REGIONS_IN_TABLE>>>,
    /// For each table, which of its pages have been written. Even reading one of the others would cost a fault.
    written: Vec<[bool; REGIONS_IN_TABLE / REGIONS_IN_PAGE]>,
    /// The first lines of regions that were forgotten.
    unused: Vec<u32>,
    lines: u32,
    recycled: u64,
    /// Allocations and frees of whole regions: by start, the end and the entry. None overlap. A region's lines
    /// start with its block's entry, so a large block costs only what the program touches of it.
    large_blocks: BTreeMap<u64, (u64, Entry)>,
}

impl Default for Regions {
    fn default() -> Self {
        Self {
            directory: zeroed_box(),
            tables: Vec::new(),
            written: Vec::new(),
            unused: Vec::new(),
            lines: 0,
            recycled: 0,
            large_blocks: BTreeMap::new(),
        }
    }
}

#[inline(always)]
fn place(address: u64) -> (usize, usize) {
    ((address / TABLE) as u16 as usize, (address / REGION) as usize % REGIONS_IN_TABLE)
}

impl Regions {
    /// The index of the address's table. It is out of range if there is none.
    #[inline(always)]
    fn table_of(&self, address: u64) -> usize {
        usize::from(self.directory[place(address).0]).wrapping_sub(1)
    }

    #[inline(always)]
    pub fn find(&self, address: u64) -> Option<u32> {
        let first = self.tables.get(self.table_of(address))?[place(address).1].checked_sub(1)?;
        Some(first + (address % REGION / LINE) as u32)
    }

    /// Gives the address's region its lines, and returns the index of the first.
    pub fn make(&mut self, address: u64) -> u32 {
        let first = self.unused.pop().unwrap_or(self.lines);
        let end = first
            .checked_add(LINES_IN_REGION)
            .expect("a shard is limited to 256 GiB of the program's memory");
        if self.table_of(address) >= self.tables.len() {
            self.tables.push(zeroed_box());
            self.written.push([false; REGIONS_IN_TABLE / REGIONS_IN_PAGE]);
            self.directory[place(address).0] =
                u16::try_from(self.tables.len()).expect("addresses have 47 bits");
        }
        let table = self.table_of(address);
        self.written[table][place(address).1 / REGIONS_IN_PAGE] = true;
        (self.tables[table][place(address).1], self.lines) = (first + 1, self.lines.max(end));
        first
    }

    /// How many regions have been forgotten. What `find` returned is good until this changes.
    #[inline(always)]
    pub fn recycled(&self) -> u64 {
        self.recycled
    }

    pub fn has_history(&self, address: u64) -> bool {
        self.find(address).is_some() || self.large_blocks_in(address..address + 1).next().is_some()
    }

    /// The address and index of each line of the region that starts here, if it has been touched.
    pub fn lines_of(&self, region: u64) -> impl Iterator<Item = (u64, usize)> + use<> {
        let ids = self.find(region).map_or(0..0, |first| first as usize..(first + LINES_IN_REGION) as usize);
        (region..).step_by(LINE as usize).zip(ids)
    }

    /// The large blocks that meet a range, last first, each with its part of the range.
    pub fn large_blocks_in(&self, range: Range<u64>) -> impl Iterator<Item = (Range<u64>, Entry)> {
        let blocks = self.large_blocks.range(..range.end).rev();
        blocks.map_while(move |(&start, &(end, entry))| {
            (end > range.start).then_some((start.max(range.start)..end.min(range.end), entry))
        })
    }

    /// Of a range of whole regions, the starts of those that have lines.
    pub fn touched_in(&self, range: Range<u64>) -> Vec<u64> {
        let mut touched = Vec::new();
        for base in (range.start / TABLE * TABLE..range.end).step_by(TABLE as usize) {
            let Some(table) = self.tables.get(self.table_of(base)) else { continue };
            let (start, end) = (range.start.max(base), range.end.min(base + TABLE));
            const AT_ONCE: usize = 64;
            let chunks = table[place(start).1..][..((end - start) / REGION) as usize].chunks(AT_ONCE);
            for (start, chunk) in (start..).step_by(AT_ONCE * REGION as usize).zip(chunks) {
                let ends = [place(start).1, place(start).1 + chunk.len() - 1];
                let is_written =
                    ends.iter().any(|end| self.written[self.table_of(base)][end / REGIONS_IN_PAGE]);
                if is_written && chunk.iter().fold(0, |any, first| any | first) != 0 {
                    let regions = (start..).step_by(REGION as usize).zip(chunk);
                    touched.extend(regions.filter(|&(_, &first)| first != 0).map(|(address, _)| address));
                }
            }
        }
        touched
    }

    /// Keeps a region's lines for another.
    pub fn forget(&mut self, address: u64) {
        if let Some(first) = self.find(address) {
            reach(Case::RegionForgotten);
            let table = self.table_of(address);
            (self.tables[table][place(address).1], self.recycled) = (0, self.recycled + 1);
            self.unused.push(first);
        }
    }

    /// Makes a range of whole regions one large block, or part of none.
    pub fn set_large_block(&mut self, range: Range<u64>, entry: Option<Entry>) {
        while let Some((&start, &(end, old))) =
            self.large_blocks.range(..range.end).next_back().filter(|(_, (end, _))| *end > range.start)
        {
            reach_if(start < range.start || range.end < end, Case::LargeBlockCut);
            self.large_blocks.remove(&start);
            self.large_blocks.extend((start < range.start).then_some((start, (range.start, old))));
            self.large_blocks.extend((range.end < end).then_some((range.end, (end, old))));
        }
        self.large_blocks.extend(entry.map(|entry| (range.start, (range.end, entry))));
    }
}
