//! The history of one line, and the choice among its forms.
//!
//! Each byte is in one form at a time. It stays in [cells](super::cells) while each access is plain and comes after all
//! of its entries: in hard order, or in a bounded run through locks too. At any other, the whole line moves to its
//! [list](super::lists), from which a byte comes back when an access leaves it with no more than cells can hold. This is
//! FastTrack's choice between an epoch and a read set.
//!
//! While its accesses cannot conflict with each other, both forms stay as they are, and new entries go to
//! [lanes](super::lanes). The first access that can moves them all to the list.

mod check;
mod fast_paths;
mod shared;

use librace_os::Simd;
use librace_trace::AccessKind;

use super::cells::{Cells, Pen, Plane};
use super::entry::{Entry, Epoch};
use super::judge::Judge;
use super::lanes::Lanes;
use super::lists::{ListId, Lists};
use super::visit::{Standing, Visit};
use crate::detectors::coverage::{Case, reach};
use crate::model::LocksetId;

#[derive(Clone, Copy, Default)]
#[repr(align(32))]
pub struct Line {
    /// A *settled* byte is in cells, and an access that follows `last` and holds just the locks of `guard` can be stored
    /// there with no check: it cannot race, needs no link, and overwrites nothing that must be kept.
    settled: u64,
    last: Epoch,
    guard: LocksetId,
    /// Of reads, and of writes.
    planes: [Plane; 2],
    list: Option<ListId>,
}

const _: () = assert!(size_of::<Line>() == 32);

/// Where a shard's lines keep their entries.
pub struct Histories<S> {
    pub cells: Cells,
    pub lists: Lists<S>,
    pub lanes: Lanes,
    pub judge: Judge,
    /// Room for `check` to work in: the entries that precede an access, but that it cannot just overwrite.
    pub doubts: Vec<(Entry, Standing)>,
}

impl Line {
    #[inline(always)]
    pub fn list(&self) -> Option<ListId> {
        self.list
    }

    #[inline(always)]
    fn plane_for(&mut self, visit: Visit) -> &mut Plane {
        &mut self.planes[usize::from(visit.site().writes())]
    }
}

impl<S: Simd> Histories<S> {
    /// Checks any access, and adds it.
    #[inline(always)]
    pub fn visit(&mut self, line: &mut Line, visit: Visit) {
        self.judge.start_visit();
        if line.has_lanes() && self.visit_in_lane(line, visit) {
            return;
        }
        let (listed, may_use_cells) =
            (self.listed(line), visit.site().is_plain_access() && visit.context().is_busy);
        if may_use_cells && visit.bytes & listed == 0 && self.check_in_cells(line, visit, listed) {
            return self.store(line, visit);
        }
        if self.is_worth_lanes(line, visit) && self.visit_in_lane(line, visit) {
            return;
        }
        let list =
            line.list.filter(|_| visit.bytes & !listed == 0).unwrap_or_else(|| self.move_to_list(line));
        self.judge.meet_spares(visit);
        if !(may_use_cells && self.cells.has_room() && self.lists.is_worth_leaving(list, visit)) {
            return self.lists.visit_quickly(list, visit, &mut self.judge);
        }
        self.lists.check(list, visit, &mut self.judge);
        match self.lists.last_write(list, visit, self.judge.is_bounded(visit)) {
            Some(write) => self.return_to_cells(line, visit, write),
            None => self.lists.insert(list, visit, &mut self.judge),
        }
    }

    /// `write` is all that the list has on the access's bytes, and may be vacant.
    #[inline(never)]
    fn return_to_cells(&mut self, line: &mut Line, visit: Visit, write: Entry) {
        reach(Case::ReturnedToCells);
        self.unlist(line, visit.bytes);
        if write.bytes == 0
            || self
                .cells
                .fit_and_store(
                    &mut line.planes[1],
                    write,
                    write.epoch.position(),
                    visit.context().is_long,
                    &mut Pen::default(),
                )
                .is_some()
        {
            return self.store(line, visit);
        }
        let list = self.move_to_list(line);
        self.lists.add(list, write);
        self.lists.add(list, visit.entry());
    }

    /// The bytes that are in the list form.
    #[inline(always)]
    fn listed(&self, line: &Line) -> u64 {
        line.list.map_or(0, |list| self.lists.bytes(list))
    }

    /// The bytes that are settled for this access.
    #[inline(always)]
    fn settled_for(&self, line: &Line, visit: Visit) -> u64 {
        // With fewer locks it still covers what it overwrites, but the guard may be what kept it apart from a spare.
        let guard = visit.context().guard;
        let is_guarded = || {
            guard == line.guard
                || visit.batch.locksets.is_within(guard, line.guard)
                    && !self.judge.spares.may_matter_to(visit)
        };
        if visit.follows(line.last) && is_guarded() { line.settled } else { 0 }
    }

    /// Adds an access that has been checked, on bytes that are in cells.
    #[inline(always)]
    fn store(&mut self, line: &mut Line, visit: Visit) {
        let (context, plane) = (visit.context(), line.plane_for(visit));
        if self
            .cells
            .fit_and_store(
                plane,
                visit.entry(),
                context.segment.position(),
                context.is_long,
                &mut Pen::default(),
            )
            .is_none()
        {
            reach(Case::CellsRanOut);
            let list = self.move_to_list(line);
            self.lists.add(list, visit.entry());
        }
    }

    /// Makes the list hold all that is known of the line.
    #[inline(never)]
    fn move_to_list(&mut self, line: &mut Line) -> ListId {
        let list = *line.list.get_or_insert_with(|| self.lists.make());
        if line.planes != [Plane::NONE; 2] {
            reach(Case::CellsMovedToList);
            self.lists.extend(list, line.planes.iter().flat_map(|&plane| self.cells.entries(plane, !0)));
            line.planes.iter_mut().for_each(|plane| self.cells.release(plane));
        }
        self.lists.set_bytes(list, !0);
        line.settled = 0;
        list
    }

    /// Takes bytes from the list, with all their entries.
    #[inline(always)]
    fn unlist(&mut self, line: &mut Line, bytes: u64) {
        if let Some(list) = line.list.filter(|&list| self.lists.bytes(list) & bytes != 0) {
            self.lists.set_bytes(list, self.lists.bytes(list) & !bytes);
            if self.lists.erase(list, bytes) {
                self.lists.release(list);
                line.list = None;
            }
        }
    }

    /// Checks a free against the history that it is about to replace.
    #[inline(always)]
    pub fn check_free(&mut self, line: &mut Line, visit: Visit) {
        self.end_lanes(line, visit.line);
        let unsettled = visit.bytes & !self.settled_for(line, visit);
        if unsettled == 0 {
            return;
        }
        self.judge.start_visit();
        self.judge.meet_spares(visit);
        for plane in line.planes {
            let mut left = plane.bytes_of(unsettled);
            while let Some(entry) = self.cells.next_entry(plane, &mut left) {
                self.judge.meet(visit, entry);
            }
        }
        if let Some(list) = line.list.filter(|&list| self.lists.bytes(list) & unsettled != 0) {
            self.lists.check(list, visit, &mut self.judge);
        }
    }

    /// Ends the history of the visit's bytes. `new` has them all, for an allocation or a free, or else none.
    #[inline(always)]
    pub fn replace(&mut self, line: &mut Line, visit: Visit, new: Entry, pen: &mut Pen) {
        self.end_lanes(line, visit.line);
        self.judge.spares.erase(visit.line, visit.bytes);
        self.unlist(line, visit.bytes);
        let ([reads, writes], context) = (&mut line.planes, visit.context());
        let segment = context.segment.position();
        let is_in_cells = context.is_busy
            && self.cells.erase(reads, visit.bytes).is_some()
            && match new.bytes {
                0 => self.cells.erase(writes, visit.bytes),
                _ => self.cells.fit_and_store(writes, new, segment, context.is_long, pen),
            }
            .is_some();
        if !is_in_cells {
            let list = self.move_to_list(line);
            self.lists.erase(list, visit.bytes);
            self.lists.add(list, new);
        } else if new.bytes != 0 {
            let settled = self.settled_for(line, visit) | visit.bytes;
            let freed = visit.bytes * u64::from(new.site.is(AccessKind::Free));
            (line.settled, line.last, line.guard) = (settled & !freed, visit.epoch(), context.guard);
        }
    }

    /// A line of a region that is touched for the first time. It may be in a large block.
    pub fn new_line(&mut self, block: Option<Entry>) -> Line {
        let mut line = Line { settled: !0, ..Line::default() };
        if let Some(block) = block {
            (line.settled, line.last) = (if block.epoch.is_freed() { 0 } else { !0 }, block.epoch);
            if self
                .cells
                .fit_and_store(&mut line.planes[1], block, block.epoch.position(), false, &mut Pen::default())
                .is_none()
            {
                let list = self.move_to_list(&mut line);
                self.lists.add(list, block);
            }
        }
        line
    }

    pub fn release(&mut self, line: &mut Line, address: u64) {
        if line.has_lanes() {
            self.lanes.take(address, &mut self.cells);
        }
        self.judge.spares.erase(address, !0);
        line.planes.iter_mut().for_each(|plane| self.cells.release(plane));
        line.list.take().into_iter().for_each(|list| self.lists.release(list));
    }

    /// Starts fetching the cell for an access. If it `may_check`, also the other plane's.
    #[inline(always)]
    pub fn prefetch_cells(&self, line: &Line, writes: bool, bytes: u64, may_check: bool) {
        self.cells.prefetch(line.planes[usize::from(writes)], bytes);
        if may_check {
            self.cells.prefetch(line.planes[usize::from(!writes)], bytes);
        }
    }

    /// Panics if the lines, which are all that are in use, are not as the code assumes. Returns their entries, each with
    /// its line's last access if it is on a settled byte.
    #[cfg(test)]
    pub fn audit(&mut self, lines: &[(u64, Line)]) -> Vec<(u64, Entry, Option<Epoch>)> {
        let planes = lines.iter().flat_map(|(_, line)| line.planes).chain(self.lanes.all_planes());
        self.cells.check_invariants(&planes.collect::<Vec<_>>());
        self.lists.check_invariants(lines.iter().filter_map(|(_, line)| line.list));
        let mut all = Vec::new();
        for &(address, line) in lines {
            let listed = self.listed(&line);
            assert_eq!(listed & line.settled, 0, "a listed byte is settled");
            let mut entries = line.list.map(|list| self.lists.all_entries(list)).unwrap_or_default();
            assert!(
                entries.iter().all(|entry| entry.bytes & !listed == 0),
                "a list has a byte that is in cells"
            );
            for (plane, writes) in line.planes.into_iter().zip([false, true]) {
                let is_in_place = |entry: &Entry| {
                    assert_eq!(
                        (entry.site.writes(), entry.bytes & listed),
                        (writes, 0),
                        "{entry:?} is misplaced"
                    )
                };
                entries.extend(self.cells.entries(plane, !0).inspect(is_in_place));
            }
            entries.extend(self.judge.spares.all_of(address));
            let in_lanes = self.lanes.all_entries(address, &self.cells);
            assert_eq!(line.has_lanes(), !in_lanes.is_empty(), "a line is wrong about its lanes");
            entries.extend(in_lanes);
            let last = |entry: Entry| (entry.bytes & line.settled != 0).then_some(line.last);
            all.extend(entries.into_iter().map(|entry| (address, entry, last(entry))));
        }
        all
    }
}
