//! Shadow memory: what is remembered of each 64-byte line that the program has touched.

use bytemuck::zeroed_box;
use librace_trace::AccessKind;
use rustc_hash::FxHashMap;

use super::actor::Actors;
use super::arena::Arena;
use super::crowd::Crowd;
use super::draft::Drafts;
use super::entry::{Entry, Stamp, Visit};
use super::lanes::Lanes;
use super::line::Line;
use super::list::{List, SHORTEST};
use super::tidy::Workspace;
use super::tracks::Tracks;
use crate::detectors::coverage::{Case, reach};
use crate::detectors::grown;
use crate::detectors::lines::LINE;

/// Lines are made a region at a time, so this bounds what one stray access costs.
pub const REGION: u64 = 1 << 14;
pub const LINES_IN_REGION: usize = (REGION / LINE) as usize;
const REGIONS_IN_TABLE: usize = (1 << 32) / REGION as usize;

/// A line's index. If its region is dropped, it names an untouched line until the next batch.
pub type LineId = u32;

pub struct Shadow {
    /// For each region, the index of its first line, or zero.
    tables: Box<[Option<Box<[u32; REGIONS_IN_TABLE]>>; 1 << 16]>,
    pub lines: Vec<Line>,
    pub arena: Arena,
    pub actors: Actors,
    pub drafts: Drafts,
    pub lanes: Lanes,
    pub tracks: Tracks,
    pub workspace: Workspace,
    pub crowds: FxHashMap<LineId, Crowd>,
    free_regions: Vec<LineId>,
    dropped_regions: Vec<LineId>,
    /// The allocation or free that covers a whole region. Its lines get a copy when they need a list, so a
    /// large block costs only what the program uses of it.
    blankets: FxHashMap<u64, Entry>,
    /// The same for the regions that have lines, in their order.
    region_blankets: Vec<Option<Entry>>,
}

impl Default for Shadow {
    fn default() -> Self {
        Self {
            tables: zeroed_box(),
            lines: vec![Line::default(); LINES_IN_REGION],
            arena: Arena::default(),
            actors: Actors::default(),
            drafts: Drafts::default(),
            lanes: Lanes::default(),
            tracks: Tracks::default(),
            workspace: Workspace::default(),
            crowds: FxHashMap::default(),
            free_regions: Vec::new(),
            dropped_regions: Vec::new(),
            blankets: FxHashMap::default(),
            region_blankets: vec![None],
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
    pub fn start_batch(&mut self) {
        self.free_regions.append(&mut self.dropped_regions);
        let cells = &self.arena.cells;
        if self.actors.should_collect(cells.len() + self.drafts.stamp_count() / 4) {
            let slots = |line: &Line| {
                let list = line.list;
                (0..list.len()).map(move |index| list.slot(cells, index))
            };
            let listed = self.lines.iter().flat_map(slots).map(|slot| slot.stamp);
            self.actors.collect(listed.chain(self.drafts.stamps()).map(Stamp::number));
        }
    }

    /// An untouched region's lines are all in the first, unused one.
    #[inline(always)]
    pub fn peek(&self, address: u64) -> LineId {
        let (table, region, line) = place(address);
        self.tables[table].as_ref().map_or(0, |table| table[region]) + line
    }

    #[inline(always)]
    pub fn line(&mut self, address: u64) -> LineId {
        let id = self.peek(address);
        if self.lines[id as usize].is_touched() { id } else { self.first_touch(address) }
    }

    /// The first line of the address's region, which is made if it is new.
    #[inline(always)]
    fn region(&mut self, address: u64) -> LineId {
        let first = self.peek(address & !(REGION - 1));
        if first == 0 { self.make_region(address) } else { first }
    }

    #[cold]
    fn make_region(&mut self, address: u64) -> LineId {
        let first = self.free_regions.pop().unwrap_or_else(|| {
            self.lines.resize(self.lines.len() + LINES_IN_REGION, Line::default());
            u32::try_from(self.lines.len()).expect("shadow memory is limited to 256 GiB of the program's")
                - LINES_IN_REGION as u32
        });
        *grown(&mut self.region_blankets, first / LINES_IN_REGION as u32) = self.blanket(address);
        let (table, region, _) = place(address);
        self.tables[table].get_or_insert_with(zeroed_box)[region] = first;
        first
    }

    #[inline(always)]
    fn first_touch(&mut self, address: u64) -> LineId {
        let id = self.region(address) + place(address).2;
        let (last, settled) = match self.region_blankets[id as usize / LINES_IN_REGION] {
            Some(Entry { position, actor, .. }) => (
                Stamp::at(position).by(actor.thread().0),
                if actor.is(AccessKind::Free) { 0 } else { u64::MAX },
            ),
            None => (Stamp::default(), u64::MAX),
        };
        self.lines[id as usize] = Line { last, settled, ..Line::default() };
        id
    }

    /// The list of a line that has been touched.
    #[inline(always)]
    pub fn open_list(&mut self, id: LineId) -> List {
        if !self.lines[id as usize].list.is_open() {
            self.copy_blanket(id);
        }
        self.lines[id as usize].list
    }

    /// The same, but left closed if it would be empty.
    #[inline(always)]
    pub fn list_with_blanket(&mut self, id: LineId) -> List {
        let list = self.lines[id as usize].list;
        let is_whole = list.is_open() || !self.has_blanket(id);
        if is_whole { list } else { self.open_list(id) }
    }

    #[inline(always)]
    pub fn has_blanket(&self, id: LineId) -> bool {
        self.region_blankets[id as usize / LINES_IN_REGION].is_some()
    }

    #[inline(never)]
    fn copy_blanket(&mut self, id: LineId) {
        let mut list = List::new(&mut self.arena, SHORTEST);
        if let Some(Entry { bytes, position, actor }) = self.region_blankets[id as usize / LINES_IN_REGION] {
            reach(Case::BlanketCopied);
            let stamp = Stamp::at(position).by(self.actors.number(
                actor.thread(),
                actor.locks(),
                actor.stack(),
                actor.kind(),
                actor.size().unwrap_or(0),
            ));
            let visit = Visit::new(&self.actors, stamp, bytes);
            list.push(&mut self.arena.cells, (&visit).into(), visit.span, visit.owner());
        }
        list.wait = self.lines[id as usize].list.wait;
        self.lines[id as usize].list = list;
    }

    pub fn blanket(&self, address: u64) -> Option<Entry> {
        self.blankets.get(&(address / REGION)).copied()
    }

    #[inline]
    pub fn is_touched(&self, address: u64) -> bool {
        self.lines[self.peek(address) as usize].is_touched()
    }

    pub fn has_lines(&self, address: u64) -> bool {
        self.peek(address) as usize >= LINES_IN_REGION
    }

    /// Forgets a whole region, and covers it with `blanket`.
    pub fn reset_region(&mut self, address: u64, blanket: Option<Entry>) {
        match blanket {
            Some(entry) => _ = self.blankets.insert(address / REGION, entry),
            None if self.blankets.is_empty() => {}
            None => _ = self.blankets.remove(&(address / REGION)),
        }
        let (table, region, _) = place(address);
        let Some(table) = self.tables[table].as_mut().filter(|table| table[region] != 0) else { return };
        let first = std::mem::take(&mut table[region]);
        // Backwards, so that the room is handed out again in rising order.
        for id in (first..first + LINES_IN_REGION as u32).rev() {
            if self.lines[id as usize].is_touched() {
                let line = std::mem::take(&mut self.lines[id as usize]);
                if line.list.is_open() {
                    line.list.release(&mut self.arena);
                }
                line.drafts.into_iter().for_each(|draft| self.drafts.release(draft));
                if line.list.is_crowded() {
                    self.crowds.remove(&id);
                }
            }
        }
        self.lanes.remove_region(first).for_each(|draft| self.drafts.release(draft));
        self.drafts.forget_usual_guard(first);
        reach(Case::RegionDropped);
        self.dropped_regions.push(first);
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
                reach(Case::TablesDropped);
                let regions = start.max(table * TABLE)..end.min((table + 1) * TABLE);
                regions.step_by(REGION as usize).for_each(|region| self.reset_region(region, None));
            }
        }
    }
}
