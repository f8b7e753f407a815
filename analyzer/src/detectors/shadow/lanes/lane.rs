//! One thread's latest accesses of one kind in one region.

use super::super::cells::{Cells, Pen, Plane};
use super::super::entry::Entry;
use super::super::judge::Judge;
use super::super::regions::{LINES_IN_REGION, REGION};
use super::super::visit::Visit;
use crate::detectors::coverage::{Case, reach};
use crate::detectors::lines::LINE;
use crate::detectors::thresholds::thresholds;
use crate::model::LocksetId;

const LINES: usize = LINES_IN_REGION as usize;

/// A line's number in its region.
#[inline(always)]
pub fn place(line: u64) -> usize {
    (line % REGION / LINE) as usize
}

/// What a check has found out about a line's bytes.
#[derive(Clone, Copy)]
pub struct Clearance {
    /// Those on which the thread follows every conflicting entry in hard order.
    pub always: u64,
    /// Those that need no other check while it holds the locks that it holds now.
    pub under_locks: u64,
}

pub struct Lane {
    /// A bit for each line that has entries.
    lines: u64,
    /// One for each of those, in order.
    pub(super) planes: Vec<Plane>,
    /// The lines that are always clear in all their bytes.
    clear_lines: u64,
    /// For the others, the bytes that are clear under the locks of `guard`.
    clear_bytes: Option<Box<[u64; LINES]>>,
    guard: LocksetId,
    /// While all of its accesses have held these, one that takes another's place loses no suspect.
    first_locks: LocksetId,
    has_several_locksets: bool,
}

impl Lane {
    pub fn new(first_locks: LocksetId) -> Self {
        let (lines, planes, clear_lines, clear_bytes, guard) = Default::default();
        Self { lines, planes, clear_lines, clear_bytes, guard, first_locks, has_several_locksets: false }
    }

    #[inline(always)]
    pub fn has(&self, line: u64) -> bool {
        self.lines >> place(line) & 1 != 0
    }

    /// Where the line's plane is, or would go.
    #[inline(always)]
    fn index_of(&self, line: u64) -> usize {
        (self.lines & ((1 << place(line)) - 1)).count_ones() as usize
    }

    /// The plane of the address's line, or another if that has none.
    #[inline(always)]
    pub fn plane_near(&self, address: u64) -> Option<&Plane> {
        self.planes.get(self.index_of(address))
    }

    pub fn is_empty(&self) -> bool {
        self.lines == 0
    }

    /// Whether the access needs no check.
    #[inline(always)]
    pub fn is_clear(&self, visit: Visit) -> bool {
        self.clear_lines >> place(visit.line) & 1 != 0
            || self.clear_bytes.as_ref().is_some_and(|clear| visit.bytes & !clear[place(visit.line)] == 0)
                && visit.batch.locksets.is_within(self.guard, visit.context().guard)
    }

    /// Takes note of the check of an access that is about to be stored.
    pub fn admit(&mut self, visit: Visit, Clearance { always, under_locks }: Clearance) {
        let (place, guard) = (place(visit.line), visit.context().guard);
        if !self.has(visit.line) {
            self.planes.insert(self.index_of(visit.line), Plane::NONE);
            self.lines |= 1 << place;
        }
        if always == !0 {
            return self.clear_lines |= 1 << place;
        }
        reach(Case::PartlyClear);
        if self.clear_bytes.is_none() || !visit.batch.locksets.is_within(self.guard, guard) {
            self.guard = guard;
            self.clear_bytes.iter_mut().for_each(|clear| clear.fill(0));
        }
        self.clear_bytes.get_or_insert_with(bytemuck::zeroed_box)[place] |=
            if self.guard == guard { under_locks } else { always };
    }

    /// For an access on one of its lines. It fails only if there are no more cells.
    #[inline(always)]
    pub fn store(&mut self, visit: Visit, cells: &mut Cells, judge: &mut Judge, pen: &mut Pen) -> bool {
        let (index, segment) = (self.index_of(visit.line), visit.context().segment.position());
        let plane = &mut self.planes[index];
        self.has_several_locksets |= self.first_locks != visit.site().locks();
        if self.has_several_locksets && judge.counts_forgotten(visit.site()) {
            let had_other_locks = |old: &Entry| old.site.locks() != visit.site().locks();
            judge.output.forgotten +=
                cells.entries(*plane, visit.bytes).filter(had_other_locks).count() as u64;
        }
        let prefers_marks = visit.epoch().position() >= segment + thresholds().segment_for_marks;
        cells.fit_and_store(plane, visit.entry(), segment, prefers_marks, pen).is_some()
    }

    /// Moves the entries of one of its lines to `entries`.
    pub fn take(&mut self, line: u64, cells: &mut Cells, entries: &mut Vec<Entry>) {
        let (place, mut plane, first) = (place(line), self.planes.remove(self.index_of(line)), entries.len());
        for entry in cells.entries(plane, !0) {
            if let Some(entry) = entry.join_into(&mut entries[first..]) {
                entries.push(entry);
            }
        }
        cells.release(&mut plane);
        (self.lines, self.clear_lines) = (self.lines & !(1 << place), self.clear_lines & !(1 << place));
        self.clear_bytes.iter_mut().for_each(|clear| clear[place] = 0);
    }

    /// Also panics if it is wrong about its lines.
    #[cfg(test)]
    pub fn entries(&self, line: u64, cells: &Cells) -> Vec<Entry> {
        assert_eq!(self.planes.len(), self.lines.count_ones() as usize, "a lane is wrong about its lines");
        assert_eq!(self.clear_lines & !self.lines, 0, "a line would stay clear after a write");
        let plane = if self.has(line) { self.planes[self.index_of(line)] } else { Plane::NONE };
        cells.entries(plane, !0).collect()
    }
}
