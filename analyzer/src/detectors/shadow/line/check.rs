//! Checking an access against a line's cells, and settling its bytes so that the next needs no check.

use librace_os::Simd;

use super::super::entry::Entry;
use super::super::visit::{Standing, Visit};
use super::{Histories, Line};
use crate::detectors::coverage::{Case, reach};

impl<S: Simd> Histories<S> {
    /// Checks an access against the cells, and settles what it can. If the access cannot go in a cell, this does
    /// nothing and returns false.
    #[inline(always)]
    pub(super) fn check_in_cells(&mut self, line: &mut Line, visit: Visit, listed: u64) -> bool {
        let mut settled = self.settled_for(line, visit);
        if visit.bytes & !settled != 0 {
            let wanted = if visit.is_likely_to_stay(line.last) { !listed } else { visit.bytes } & !settled;
            let Some(mut unsettled) = self.survey(line, wanted, visit) else { return false };
            unsettled |= self.judge.meet_spares(visit);
            if !self.doubts.is_empty() {
                unsettled |= self.resolve_doubts(visit, unsettled);
            }
            settled |= wanted & !unsettled;
        }
        (line.settled, line.last, line.guard) = (settled, visit.epoch(), visit.context().guard);
        true
    }

    /// Looks at the cells' entries on the `wanted` bytes. Those that precede the access but that it cannot just
    /// overwrite become `doubts`. Returns the bytes of those that do not precede it, or `None` if it needs a list.
    #[inline(always)]
    fn survey(&mut self, line: &Line, wanted: u64, visit: Visit) -> Option<u64> {
        let (mut unsettled, guard, is_bounded) = (0, visit.context().guard, self.judge.is_bounded(visit));
        self.doubts.clear();
        for plane in line.planes {
            let mut left = plane.bytes_of(wanted);
            while let Some(entry) = self.cells.next_entry(plane, &mut left) {
                let standing =
                    if entry.epoch.is_freed() { Standing::Unordered } else { visit.standing(entry.epoch) };
                let is_overwritten = entry.site.writes() == visit.site().writes();
                match standing {
                    Standing::Ordered if visit.batch.locksets.is_within(guard, entry.site.locks()) => {}
                    Standing::Ordered | Standing::OrderedByLocks if is_bounded => {
                        self.doubts.push((entry, standing))
                    }
                    _ if entry.bytes & visit.bytes == 0 => unsettled |= entry.bytes,
                    Standing::Ordered if !is_overwritten => unsettled |= entry.bytes,
                    _ => return None,
                }
            }
        }
        Some(unsettled)
    }

    /// Judges the access against the doubts, and keeps spares of those that may yet be suspects. Returns the bytes
    /// that cannot be settled, besides those that are already `unsettled`.
    #[inline(always)]
    fn resolve_doubts(&mut self, visit: Visit, mut unsettled: u64) -> u64 {
        let (judge, mut handed_over) = (&mut self.judge, None);
        let by_locks = || self.doubts.iter().filter(|(_, standing)| *standing == Standing::OrderedByLocks);
        for &(entry, standing) in by_locks().filter(|(entry, _)| entry.bytes & visit.bytes != 0) {
            let is_suspect = visit.site().conflicts_with(entry.site) && judge.judge(visit, entry, standing);
            // Data that is passed on through a lock and then used under none is a suspect once, not at every access.
            if is_suspect && visit.site().locks().is_empty() {
                reach(Case::HandedOver);
                handed_over = Some(entry);
                continue;
            }
            if entry.site.writes() == visit.site().writes() && !is_suspect {
                judge.keep_spare(visit, entry, visit.bytes, standing);
            }
            unsettled |= entry.bytes;
        }
        // So are its neighbours: those that the same code touched, or that came next with no event between, and in a long
        // segment all of them.
        for &(entry, _) in by_locks().filter(|(entry, _)| entry.bytes & visit.bytes == 0) {
            let is_with = |other: &Entry| {
                let is_same_code = other.site == entry.site && other.epoch.thread() == entry.epoch.thread();
                visit.context().is_long || is_same_code || other.epoch.0.abs_diff(entry.epoch.0) == 1
            };
            if handed_over.as_ref().is_some_and(is_with) {
                judge.link_in_advance(visit, entry);
                handed_over = Some(entry);
            } else {
                unsettled |= entry.bytes;
            }
        }
        for &(entry, standing) in self.doubts.iter().filter(|(_, standing)| *standing == Standing::Ordered) {
            let overwritten = if entry.site.writes() == visit.site().writes() { visit.bytes } else { 0 };
            judge.keep_spare(visit, entry, overwritten | !unsettled, standing);
        }
        unsettled
    }
}
