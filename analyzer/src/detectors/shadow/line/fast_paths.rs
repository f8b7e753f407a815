//! The two usual accesses to cells. Each does what [`Histories::visit`] would, or else nothing.

use librace_os::Simd;

use super::super::cells::Pen;
use super::super::entry::Entry;
use super::super::visit::Visit;
use super::{Histories, Line};
use crate::detectors::coverage::{Case, reach};

impl<S: Simd> Histories<S> {
    /// The fast path, for a plain access: its bytes are settled, and the line has a plane ready for it. It has done
    /// nothing unless it returns true. `pen` starts as the default for each task.
    #[inline(always)]
    pub fn store_quickly(&mut self, line: &mut Line, visit: Visit, pen: &mut Pen) -> bool {
        let plane = *line.plane_for(visit);
        let is_stored = (visit.bytes & !line.settled == 0)
            & (line.guard == visit.context().guard)
            & plane.fits(visit.bytes)
            && visit.follows(line.last);
        if is_stored {
            reach(Case::StoredQuickly);
            self.cells.store(plane, visit.entry(), visit.context().segment.position(), pen);
            line.last = visit.epoch();
        }
        is_stored
    }

    /// The other fast path, for a plain access to data that is always used under the same locks: each plane has one
    /// cell for it, with no entry or one under those locks. It has done nothing unless it returns true.
    #[inline(always)]
    pub fn store_under_lock(&mut self, line: &mut Line, visit: Visit) -> bool {
        let (context, plane) = (visit.context(), *line.plane_for(visit));
        let fits =
            context.is_exclusive && !line.has_lanes() && plane.fits(visit.bytes) && !plane.is_compact();
        if !fits || self.listed(line) & visit.bytes != 0 || self.judge.spares.may_matter_to(visit) {
            return false;
        }
        let entries = (
            self.cells.only_entry(line.planes[0], visit.bytes),
            self.cells.only_entry(line.planes[1], visit.bytes),
        );
        let is_guarded = |entry: Entry| {
            (entry.bytes == 0) | (entry.site.locks() == context.guard) & !entry.epoch.is_freed()
        };
        let (Some(read), Some(write)) = entries else { return false };
        if !(is_guarded(read) & is_guarded(write)) {
            return false;
        }
        reach(Case::StoredUnderLock);
        let is_foreign = |entry: Entry| (entry.bytes != 0) & (entry.epoch.thread() != visit.epoch().thread());
        if is_foreign(read) | is_foreign(write) {
            self.judge.follow_under_lock(visit, [read, write]);
            line.settled &= !visit.bytes;
        } else {
            let kept = if line.guard == context.guard && visit.follows(line.last) { line.settled } else { 0 };
            (line.settled, line.last, line.guard) = (kept | visit.bytes, visit.epoch(), context.guard);
        }
        self.cells.store(plane, visit.entry(), context.segment.position(), &mut Pen::default());
        true
    }
}
