//! Moving a line's accesses to [lanes](super::super::lanes), checking them there, and moving them back.

use librace_os::Simd;
use librace_trace::AccessKind;

use super::super::entry::{Entry, Site};
use super::super::judge::Judge;
use super::super::lanes::Clearance;
use super::super::rules::Retention;
use super::super::visit::{Standing, Visit};
use super::{Histories, Line};
use crate::detectors::coverage::{Case, reach};
use crate::model::LocksetId;

/// The guard of a line that has lanes. No access has it, so none takes a fast path to the cells.
const IN_LANES: LocksetId = LocksetId(LocksetId::LIMIT);

impl Line {
    #[inline(always)]
    pub fn has_lanes(&self) -> bool {
        self.guard == IN_LANES
    }
}

impl<S: Simd> Histories<S> {
    /// For an access that cannot go in a cell: whether the line is likely to have many more that conflict with nothing.
    #[inline(always)]
    pub(super) fn is_worth_lanes(&mut self, line: &Line, visit: Visit) -> bool {
        visit.context().is_busy
            && line
                .list
                .map_or(visit.site().is(AccessKind::Read), |list| self.lists.is_calm(list, visit.site()))
    }

    /// Checks an access and adds it to its lane. If it cannot go there, this leaves the line with no lanes and returns false.
    #[inline(never)]
    pub(super) fn visit_in_lane(&mut self, line: &mut Line, visit: Visit) -> bool {
        let site = visit.site();
        let needs_each_lockset = self.judge.rules.retention == Retention::Lockset
            && !site.locks().is_empty()
            && !site.is(AccessKind::Use);
        let may_have_lane = site.strength() != Site::STRENGTH && !needs_each_lockset && self.cells.has_room();
        let Some(is_new_to_line) = may_have_lane.then(|| self.lanes.room_for(visit)).flatten() else {
            self.end_lanes(line, visit.line);
            return false;
        };
        reach(Case::CheckedInLane);
        let clearance = self.check_for_lane(line, visit, if is_new_to_line { !0 } else { visit.bytes });
        self.lanes.add(visit, clearance, &mut self.cells, &mut self.judge);
        (line.settled, line.guard) = (0, IN_LANES);
        true
    }

    /// Judges the access against what the line had before its lanes, and finds which of the `wanted` bytes are clear.
    #[inline(always)]
    fn check_for_lane(&mut self, line: &Line, visit: Visit, wanted: u64) -> Clearance {
        let matters = |entry: &Entry| {
            visit.site().conflicts_with(entry.site) && (entry.epoch.is_freed() || !visit.follows(entry.epoch))
        };
        let spared =
            self.judge.spares.all_of(visit.line).filter(matters).fold(0, |bytes, spare| bytes | spare.bytes);
        let unsettled = self.judge.meet_spares(visit) & spared;
        let mut clearance = Clearance { always: wanted & !spared, under_locks: wanted & !unsettled };
        let mut check = |entry: Entry| {
            if entry.bytes & wanted != 0 && matters(&entry) {
                clearance.always &= !entry.bytes;
                if entry.bytes & visit.bytes == 0 || !is_met_once(&mut self.judge, visit, entry) {
                    clearance.under_locks &= !entry.bytes;
                }
            }
        };
        for &plane in &line.planes[usize::from(!visit.site().writes())..] {
            self.cells.entries(plane, wanted).for_each(&mut check);
        }
        line.list.inspect(|&list| self.lists.for_each(list, wanted, visit.site(), check));
        clearance
    }

    /// Moves what the line has in lanes, if anything, to its list.
    #[inline(always)]
    pub(super) fn end_lanes(&mut self, line: &mut Line, address: u64) {
        if line.has_lanes() {
            self.move_lanes_to_list(line, address);
        }
    }

    #[inline(never)]
    fn move_lanes_to_list(&mut self, line: &mut Line, address: u64) {
        reach(Case::LanesEnded);
        let (list, entries) = (self.move_to_list(line), self.lanes.take(address, &mut self.cells));
        self.lists.add_later(list, &entries, &self.judge.rules);
        line.guard = LocksetId::EMPTY;
    }
}

/// Judges an access against an entry, and says whether its thread need not meet that again under the same locks. As in
/// cells, data that is handed over through a lock and then used under none is a suspect once.
#[inline(always)]
fn is_met_once(judge: &mut Judge, visit: Visit, entry: Entry) -> bool {
    let (standing, is_suspect) = judge.meet(visit, entry);
    standing == Standing::OrderedByLocks
        && judge.is_bounded(visit)
        && !entry.epoch.is_freed()
        && (!is_suspect || visit.site().locks().is_empty())
}
