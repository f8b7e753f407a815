//! Shadow memory: a short list of entries for each 64-byte line that the program has touched.

use librace_os::prefetch;
use rustc_hash::FxHashMap;

use super::crowd::Crowd;
use super::entry::Entry;
use crate::detectors::lines::LINE;

pub const REGION: u64 = 1 << 16;
const LINES_IN_REGION: usize = (REGION / LINE) as usize;
const REGIONS_IN_TABLE: usize = 1 << 16;
/// A line's entries fit the bits of one word.
pub const MOST_ENTRIES: usize = 64;
const CAPACITIES: [u8; 13] = [0, 1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, MOST_ENTRIES as u8];

#[derive(Clone, Copy, Default)]
struct Line {
    start: u32,
    length: u8,
    /// An index in `CAPACITIES`.
    class: u8,
    /// Until then the line has only its region's blanket.
    touched: bool,
    crowded: bool,
}

/// A line's index. It holds until its region is dropped.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct LineId(u32);

pub struct Shadow {
    /// For each region, the index of its first line, or zero.
    tables: Vec<Option<Box<[u32; REGIONS_IN_TABLE]>>>,
    lines: Vec<Line>,
    entries: Vec<Entry>,
    free_lines: Vec<u32>,
    free_entries: [Vec<u32>; CAPACITIES.len()],
    /// The allocation or free that covers a whole region. Its lines get a copy when first touched, so a
    /// large block costs only what the program uses of it.
    blankets: FxHashMap<u64, Entry>,
    crowds: FxHashMap<LineId, Crowd>,
}

impl Default for Shadow {
    fn default() -> Self {
        Self {
            tables: vec![None; 1 << 16],
            lines: vec![Line::default(); LINES_IN_REGION],
            entries: Vec::new(),
            free_lines: Vec::new(),
            free_entries: Default::default(),
            blankets: FxHashMap::default(),
            crowds: FxHashMap::default(),
        }
    }
}

#[inline(always)]
fn place(address: u64) -> (usize, usize, u32) {
    (
        (address >> 32) as u16 as usize,
        (address / REGION) as usize % REGIONS_IN_TABLE,
        (address % REGION / LINE) as u32,
    )
}

impl Shadow {
    /// An untouched region's lines are all in the first, unused one.
    #[inline(always)]
    pub fn peek(&self, address: u64) -> LineId {
        let (table, region, line) = place(address);
        LineId(self.tables[table].as_ref().map_or(0, |table| table[region]) + line)
    }

    #[inline(always)]
    pub fn line(&mut self, address: u64) -> LineId {
        let id = self.peek(address);
        if self.lines[id.0 as usize].touched { id } else { self.first_touch(address) }
    }

    #[inline(never)]
    fn first_touch(&mut self, address: u64) -> LineId {
        let (table, region, line) = place(address);
        let new_table =
            || vec![0; REGIONS_IN_TABLE].try_into().unwrap_or_else(|_| unreachable!("made with that length"));
        let first = &mut self.tables[table].get_or_insert_with(new_table)[region];
        if *first == 0 {
            *first = self.free_lines.pop().unwrap_or_else(|| {
                self.lines.resize(self.lines.len() + LINES_IN_REGION, Line::default());
                index(self.lines.len() - LINES_IN_REGION)
            });
        }
        let id = LineId(*first + line);
        self.lines[id.0 as usize].touched = true;
        if let Some(&blanket) = self.blankets.get(&(address / REGION)) {
            self.push(id, blanket);
        }
        id
    }

    #[inline(always)]
    pub fn prefetch_line(&self, id: LineId) {
        prefetch(&self.lines, id.0 as usize);
    }

    #[inline(always)]
    pub fn prefetch_entries(&self, id: LineId) {
        let line = self.lines[id.0 as usize];
        let (first, length) = (line.start as usize, usize::from(line.length));
        [0, length / 3, length * 2 / 3, length]
            .into_iter()
            .for_each(|offset| prefetch(&self.entries, first + offset));
    }

    #[inline(always)]
    pub fn entries(&mut self, id: LineId) -> &mut [Entry] {
        let line = self.lines[id.0 as usize];
        &mut self.entries[line.start as usize..][..line.length.into()]
    }

    /// The line must have fewer than [`MOST_ENTRIES`].
    #[inline(always)]
    pub fn push(&mut self, id: LineId, entry: Entry) {
        let line = self.lines[id.0 as usize];
        if line.length == CAPACITIES[usize::from(line.class)] {
            self.enlarge(id);
        }
        let line = &mut self.lines[id.0 as usize];
        self.entries[line.start as usize + usize::from(line.length)] = entry;
        line.length += 1;
    }

    #[inline(never)]
    fn enlarge(&mut self, id: LineId) {
        let line = &mut self.lines[id.0 as usize];
        let (class, old) = (usize::from(line.class), line.start as usize);
        line.start = self.free_entries[class + 1].pop().unwrap_or_else(|| {
            let start = self.entries.len();
            self.entries.resize(start + usize::from(CAPACITIES[class + 1]), Entry::default());
            index(start)
        });
        line.class += 1;
        if class != 0 {
            self.entries.copy_within(old..old + usize::from(line.length), line.start as usize);
            self.free_entries[class].push(old as u32);
        }
    }

    /// Removes the entries whose bits are set. The rest may change places.
    #[inline(always)]
    pub fn remove(&mut self, id: LineId, mut chosen: u64) {
        let line = &mut self.lines[id.0 as usize];
        while let Some(highest) = chosen.checked_ilog2() {
            chosen ^= 1 << highest;
            line.length -= 1;
            self.entries[line.start as usize + highest as usize] =
                self.entries[line.start as usize + usize::from(line.length)];
        }
    }

    #[inline(always)]
    pub fn crowd(&mut self, id: LineId) -> Option<&mut Crowd> {
        if self.lines[id.0 as usize].crowded { self.crowds.get_mut(&id) } else { None }
    }

    pub fn start_crowd(&mut self, id: LineId) -> &mut Crowd {
        self.lines[id.0 as usize].crowded = true;
        self.crowds.entry(id).or_default()
    }

    /// Ends the history of some of a line's bytes.
    #[inline(always)]
    pub fn clear(&mut self, id: LineId, bytes: u64) {
        let mut emptied = 0;
        for (index, entry) in self.entries(id).iter_mut().enumerate() {
            entry.bytes &= !bytes;
            emptied |= u64::from(entry.bytes == 0) << index;
        }
        self.remove(id, emptied);
        if self.crowd(id).is_some_and(|crowd| crowd.clear(bytes)) {
            self.lines[id.0 as usize].crowded = false;
            self.crowds.remove(&id);
        }
    }

    pub fn blanket(&self, region_address: u64) -> Option<Entry> {
        self.blankets.get(&(region_address / REGION)).copied()
    }

    /// Whether anything is remembered of the line, without making room for it.
    #[inline]
    pub fn has_history(&self, address: u64) -> bool {
        self.is_touched(address) || self.blankets.contains_key(&(address / REGION))
    }

    #[inline]
    pub fn is_touched(&self, address: u64) -> bool {
        self.lines[self.peek(address).0 as usize].touched
    }

    pub fn has_lines(&self, region_address: u64) -> bool {
        self.peek(region_address).0 != 0
    }

    /// Forgets a whole region, and covers it with `blanket`.
    pub fn reset_region(&mut self, region_address: u64, blanket: Option<Entry>) {
        match blanket {
            Some(entry) => _ = self.blankets.insert(region_address / REGION, entry),
            None if self.blankets.is_empty() => {}
            None => _ = self.blankets.remove(&(region_address / REGION)),
        }
        let (table, region, _) = place(region_address);
        let Some(first) = self.tables[table]
            .as_mut()
            .filter(|table| table[region] != 0)
            .map(|table| std::mem::take(&mut table[region]))
        else {
            return;
        };
        // Backwards, so that the room is handed out again in rising order.
        for index in (first..first + LINES_IN_REGION as u32).rev() {
            let line = std::mem::take(&mut self.lines[index as usize]);
            if line.class != 0 {
                self.free_entries[usize::from(line.class)].push(line.start);
            }
            if line.crowded {
                self.crowds.remove(&LineId(index));
            }
        }
        self.free_lines.push(first);
    }

    /// Forgets whole regions, at a cost that follows what is in them and not their extent.
    pub fn reset_regions(&mut self, start: u64, end: u64) {
        const TABLE: u64 = REGION * REGIONS_IN_TABLE as u64;
        if end - start < TABLE {
            return (start..end).step_by(REGION as usize).for_each(|region| self.reset_region(region, None));
        }
        self.blankets.retain(|&region, _| !(start..end).contains(&(region * REGION)));
        for table in start / TABLE..=(end - 1) / TABLE {
            if self.tables[table as u16 as usize].is_some() {
                let regions = start.max(table * TABLE)..end.min((table + 1) * TABLE);
                regions.step_by(REGION as usize).for_each(|region| self.reset_region(region, None));
            }
        }
    }
}

fn index(length: usize) -> u32 {
    u32::try_from(length + LINES_IN_REGION)
        .map(|_| length as u32)
        .expect("shadow memory is limited to 96 GiB")
}
