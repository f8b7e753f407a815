//! The history of one line, in both of its forms, and the choice between them.
//!
//! An access that follows every entry on its bytes cannot race, and goes in a [cell](super::cells). Any other is checked
//! in the line's [list](super::lists), to which the cells' entries are first moved.

use librace_os::Simd;
use librace_trace::AccessKind;

use super::cells::{Cells, Plane};
use super::entry::{Entry, Epoch};
use super::judge::{Judge, Standing, Visit};
use super::lists::{ListId, Lists};
use super::rules::Retention;
use crate::detectors::coverage::{Case, reach};
use crate::detectors::thresholds::thresholds;

#[derive(Clone, Copy, Default)]
#[repr(align(32))]
pub struct Line {
    /// Every entry on a *settled* byte is ordered before `last`, and is no free. So a thread that follows `last` needs
    /// no look at them.
    settled: u64,
    last: Epoch,
    /// Of reads, and of writes.
    planes: [Plane; 2],
    list: Option<ListId>,
    /// How many accesses go straight to the list before one tries the cells again. Until then it has no planes and no
    /// settled bytes.
    wait: u8,
}

const _: () = assert!(size_of::<Line>() == 32);

/// Where a shard's lines keep their entries.
pub struct Histories<S> {
    pub cells: Cells,
    pub lists: Lists<S>,
    pub judge: Judge,
}

/// The bytes of a line that have entries of each standing.
#[derive(Default)]
struct Survey {
    by_locks: u64,
    /// Those that have a write among the entries ordered by locks.
    written_by_locks: u64,
    /// Or freed.
    unordered: u64,
}

impl Line {
    #[inline(always)]
    fn settled_for(&self, visit: Visit) -> u64 {
        if visit.follows(self.last) { self.settled } else { 0 }
    }

    #[inline(always)]
    fn plane_for(&self, visit: Visit) -> Plane {
        self.planes[usize::from(visit.site().writes())]
    }
}

impl<S: Simd> Histories<S> {
    /// The fast path: the access's bytes are settled, and the line has a plane ready for it. It has done nothing unless
    /// it returns true.
    #[inline(always)]
    pub fn store_quickly(&mut self, line: &mut Line, visit: Visit) -> bool {
        let plane = line.plane_for(visit);
        let is_stored = visit.bytes & !line.settled == 0
            && visit.site().is_plain_access()
            && visit.follows(line.last)
            && plane.fits(visit.bytes)
            && (self.judge.rules.ignores_locks_of(visit.site())
                || self
                    .cells
                    .entries(plane, visit.bytes)
                    .all(|old| old.site.locks() == visit.site().locks()))
            && self.cells.store(plane, visit.entry(), visit.context().segment.position()).is_some();
        if is_stored {
            reach(Case::StoredQuickly);
            line.last = visit.epoch();
        }
        is_stored
    }

    /// The other fast path: the line is waiting before it tries its cells again.
    #[inline(always)]
    pub fn list_quickly(&mut self, line: &mut Line, visit: Visit) -> bool {
        let Some(list) = line.list.filter(|_| line.wait != 0) else { return false };
        line.wait -= 1;
        self.lists.visit_quickly(list, visit, &mut self.judge);
        true
    }

    #[inline(always)]
    pub fn visit(&mut self, line: &mut Line, visit: Visit) {
        if !self.list_quickly(line, visit) && self.store(line, visit).is_none() {
            let list = self.move_to_list(line, visit);
            self.lists.visit(list, visit, &mut self.judge);
        }
    }

    /// Puts a plain access in a cell, if it follows every entry on its bytes.
    #[inline(always)]
    fn store(&mut self, line: &mut Line, visit: Visit) -> Option<()> {
        let context = visit.context();
        (visit.site().is_plain_access() && context.uses_cells && self.settle(line, visit)).then_some(())?;
        // What the access overwrites without covering it is still needed.
        let mut left = if self.judge.rules.ignores_locks_of(visit.site()) { 0 } else { visit.bytes };
        while let Some(old) = { self.cells.entries(line.plane_for(visit), left).next() } {
            if !self.judge.rules.is_redundant(visit, old, Standing::Ordered) {
                reach(Case::CellDisplaced);
                let list = *line.list.get_or_insert_with(|| self.lists.make());
                self.lists.add_spare(
                    list,
                    Entry { bytes: old.bytes & visit.bytes, ..old },
                    visit,
                    &mut self.judge,
                );
            }
            left &= !old.bytes;
        }
        let plane = &mut line.planes[usize::from(visit.site().writes())];
        // A cell for each byte or two is worth a mark even if few will share it.
        let prefers_marks = context.is_long || plane.shift_for(visit.bytes) < 2;
        self.cells.fit_and_store(plane, visit.entry(), context.segment.position(), prefers_marks)
    }

    /// Makes the access the line's last and settles its bytes, if it can.
    #[inline(always)]
    fn settle(&mut self, line: &mut Line, visit: Visit) -> bool {
        let mut settled = line.settled_for(visit);
        if visit.bytes & !settled != 0 {
            // In a long segment the thread is likely to come back for the rest of the line.
            let wanted = if visit.context().is_long { !settled } else { visit.bytes & !settled };
            let Some(survey) = self.survey(line, wanted, visit) else { return false };
            let handed = survey.by_locks & visit.bytes;
            if survey.unordered & visit.bytes != 0
                || handed != 0 && !self.is_handed_over(handed, &survey, visit)
            {
                return false;
            }
            settled |= wanted & !survey.unordered & !survey.by_locks;
            if handed != 0 {
                settled |= self.take_over(line, wanted & !survey.unordered, visit);
            }
        }
        (line.settled, line.last) = (settled, visit.epoch());
        true
    }

    /// None if the line has a crowd.
    #[inline(always)]
    fn survey(&mut self, line: &Line, bytes: u64, visit: Visit) -> Option<Survey> {
        let mut survey = Survey::default();
        each_entry(
            &self.cells,
            &mut self.lists,
            line,
            bytes,
            #[inline(always)]
            |entry| match visit.standing(entry.epoch) {
                Standing::Ordered if !entry.epoch.is_freed() => {}
                Standing::OrderedByLocks if !entry.epoch.is_freed() => {
                    survey.by_locks |= entry.bytes;
                    survey.written_by_locks |= entry.bytes * u64::from(entry.site.writes());
                }
                _ => survey.unordered |= entry.bytes,
            },
        )?;
        Some(survey)
    }

    /// Data that is passed on through a lock, and then used under none, would be a suspect at every access. By default
    /// it is one only at the first, if that conflicts with an entry on each of these bytes.
    #[inline(always)]
    fn is_handed_over(&self, bytes: u64, survey: &Survey, visit: Visit) -> bool {
        self.judge.rules.retention == Retention::Bounded
            && visit.site().locks().is_empty()
            && (visit.site().writes() || bytes & !survey.written_by_locks == 0)
    }

    /// Judges the access against the entries that only locks put before it, and links it to them so that they can count
    /// as ordered. Returns those of the `candidates` that then have no other such entry.
    #[inline(always)]
    fn take_over(&mut self, line: &Line, candidates: u64, visit: Visit) -> u64 {
        reach(Case::HandedOver);
        let (judge, mut met, mut others) = (&mut self.judge, 0, 0);
        let first_warning = judge.output.warnings.len();
        each_entry(
            &self.cells,
            &mut self.lists,
            line,
            candidates,
            #[inline(always)]
            |entry| match visit.standing(entry.epoch) {
                Standing::OrderedByLocks if entry.bytes & visit.bytes != 0 => {
                    if visit.site().conflicts_with(entry.site) {
                        judge.judge(visit, entry, Standing::OrderedByLocks, first_warning);
                    }
                    judge.link_forgotten(visit, entry);
                    met |= entry.bytes;
                }
                Standing::OrderedByLocks => others |= entry.bytes,
                _ => {}
            },
        );
        met & !others & candidates
    }

    /// Makes the list hold all that is known of the line, and keeps it so for a while.
    #[inline(always)]
    fn move_to_list(&mut self, line: &mut Line, visit: Visit) -> ListId {
        let list = *line.list.get_or_insert_with(|| self.lists.make());
        if line.planes != [Plane::NONE; 2] {
            reach(Case::CellsMovedToList);
            self.lists.extend(list, line.planes.iter().flat_map(|&plane| self.cells.entries(plane, !0)));
            line.planes.iter_mut().for_each(|plane| self.cells.release(plane));
        }
        let (context, thresholds) = (visit.context(), thresholds());
        // In a long segment, the line may soon be this thread's alone.
        let is_short = context.is_long || !context.uses_cells;
        (line.settled, line.wait) = (0, if is_short { thresholds.short_wait } else { thresholds.long_wait });
        list
    }

    /// Checks a free against the history that it is about to replace.
    #[inline(always)]
    pub fn check_free(&mut self, line: &mut Line, visit: Visit) {
        if visit.bytes & !line.settled_for(visit) != 0 && (line.wait != 0 || !self.settle(line, visit)) {
            let list = self.move_to_list(line, visit);
            self.lists.check(list, visit, &mut self.judge);
        }
    }

    /// Ends the history of the visit's bytes. `new` has them all, for an allocation or a free, or else none.
    #[inline(always)]
    pub fn replace(&mut self, line: &mut Line, visit: Visit, new: Entry) {
        if let Some(list) = line.list
            && self.lists.erase(list, visit.bytes)
        {
            self.lists.release(list);
            (line.list, line.wait) = (None, 0);
        }
        let ([reads, writes], context) = (&mut line.planes, visit.context());
        let segment = context.segment.position();
        let is_in_cells = (line.wait == 0 && context.uses_cells)
            && self.cells.erase(reads, visit.bytes).is_some()
            && match new.bytes {
                0 => self.cells.erase(writes, visit.bytes),
                _ if writes.fits(new.bytes) && self.cells.store(*writes, new, segment).is_some() => Some(()),
                _ => self.cells.fit_and_store(writes, new, segment, context.is_long),
            }
            .is_some();
        if !is_in_cells {
            let list = self.move_to_list(line, visit);
            self.lists.erase(list, visit.bytes);
            self.lists.add(list, new);
        } else if new.bytes != 0 {
            let settled = line.settled_for(visit) | visit.bytes;
            let freed = visit.bytes * u64::from(new.site.is(AccessKind::Free));
            (line.settled, line.last) = (settled & !freed, visit.epoch());
        }
    }

    /// A line of a region that is touched for the first time. It may be in a large block.
    pub fn new_line(&mut self, block: Option<Entry>) -> Line {
        let mut line = Line { settled: !0, ..Line::default() };
        if let Some(block) = block {
            (line.settled, line.last) = (if block.epoch.is_freed() { 0 } else { !0 }, block.epoch);
            if self.cells.fit_and_store(&mut line.planes[1], block, block.epoch.position(), false).is_none() {
                let list = *line.list.insert(self.lists.make());
                self.lists.add(list, block);
            }
        }
        line
    }

    pub fn release(&mut self, line: &mut Line) {
        line.planes.iter_mut().for_each(|plane| self.cells.release(plane));
        line.list.take().into_iter().for_each(|list| self.lists.release(list));
    }

    /// Starts fetching what an access to these bytes will need. Returns the line's list if that is it.
    #[inline(always)]
    pub fn prefetch(&self, line: &Line, access: Entry) -> Option<ListId> {
        self.cells.prefetch(line.planes[usize::from(access.site.writes())], access.bytes);
        line.list.filter(|_| line.wait != 0).inspect(|&list| self.lists.prefetch_first(list))
    }

    /// Panics if the lines, which are all that are in use, are not as the code assumes. Returns their entries, each with
    /// its line's last access if it is on a settled byte.
    #[cfg(test)]
    pub fn audit(&mut self, lines: &[(u64, Line)]) -> Vec<(u64, Entry, Option<Epoch>)> {
        self.cells.check_invariants(&lines.iter().flat_map(|(_, line)| line.planes).collect::<Vec<_>>());
        self.lists.check_invariants(lines.iter().filter_map(|(_, line)| line.list));
        let mut all = Vec::new();
        for &(address, line) in lines {
            assert!(
                line.wait == 0 || line.planes == [Plane::NONE; 2] && line.settled == 0,
                "a waiting line has cells"
            );
            let mut entries = line.list.map(|list| self.lists.all_entries(list)).unwrap_or_default();
            for (plane, writes) in line.planes.into_iter().zip([false, true]) {
                let is_in_place = |entry: &Entry| {
                    assert_eq!(entry.site.writes(), writes, "{entry:?} is in the wrong plane")
                };
                entries.extend(self.cells.entries(plane, !0).inspect(is_in_place));
            }
            let last = |entry: Entry| (entry.bytes & line.settled != 0).then_some(line.last);
            all.extend(entries.into_iter().map(|entry| (address, entry, last(entry))));
        }
        all
    }
}

/// Shows `look` the entries that have any of these bytes. It fails if the line has a crowd.
#[inline(always)]
fn each_entry<S: Simd>(
    cells: &Cells,
    lists: &mut Lists<S>,
    line: &Line,
    bytes: u64,
    mut look: impl FnMut(Entry),
) -> Option<()> {
    if let Some(list) = line.list {
        lists.each_entry(list, bytes, &mut look)?;
    }
    for plane in line.planes {
        for entry in cells.entries(plane, bytes) {
            look(entry);
        }
    }
    Some(())
}
