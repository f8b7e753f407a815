//! Allocations, frees and fresh mappings, which replace the history of whole ranges.

use std::ops::Range;

use librace_os::Simd;
use librace_trace::AccessKind;

use super::cells::Pen;
use super::dispatch::Task;
use super::entry::Entry;
use super::regions::REGION;
use super::shard::Memory;
use super::visit::Visit;
use crate::detectors::coverage::{Case, reach};
use crate::detectors::lines;

impl<S: Simd> Memory<S> {
    /// Makes an allocation or a free all that is known of a range.
    #[inline(always)]
    pub fn start_history(&mut self, range: Range<u64>, visit: Visit) {
        let entry = self.histories.judge.sizes.complete(visit.task.entry, range.end - range.start);
        let epoch = if entry.site.is(AccessKind::Free) { entry.epoch.freed() } else { entry.epoch };
        let visit = Visit { task: &Task { entry, ..*visit.task }, ..visit };
        self.replace_history(range, visit, Entry { bytes: !0, epoch, site: entry.site });
    }

    /// Leaves the range with one entry, on all of its bytes or on none. A free is checked against the old history first.
    #[inline(always)]
    pub fn replace_history(&mut self, range: Range<u64>, visit: Visit, new: Entry) {
        let whole_start = range.start.next_multiple_of(REGION).min(range.end);
        let whole = whole_start..(range.end / REGION * REGION).max(whole_start);
        for part in [range.start..whole.start, whole.end..range.end] {
            if part.is_empty()
                || !self.owns(part.start)
                || new.bytes == 0 && !self.regions.has_history(part.start)
            {
                continue;
            }
            let (first, mut pen) = (self.line_at(part.start), Pen::default());
            for (line, (address, bytes)) in
                self.lines[first..].iter_mut().zip(lines::of_range(part.start, part.end - part.start))
            {
                let visit = Visit { line: address, bytes, ..visit };
                if visit.site().is(AccessKind::Free) {
                    self.histories.check_free(line, visit);
                }
                self.histories.replace(line, visit, Entry { bytes: bytes & new.bytes, ..new }, &mut pen);
            }
        }
        if !whole.is_empty() {
            self.simd.run(
                #[inline(always)]
                move || self.replace_regions(whole, visit, new),
            );
        }
    }

    #[inline(always)]
    fn replace_regions(&mut self, range: Range<u64>, visit: Visit, new: Entry) {
        let frees = visit.site().is(AccessKind::Free);
        for (part, block) in self.regions.large_blocks_in(range.clone()).filter(|_| frees) {
            // A region that has lines has had its own copy of the block's entry, and may have lost it since.
            let mut regions = part.step_by(REGION as usize);
            if let Some(line) =
                regions.find(|&region| self.owns(region) && self.regions.find(region).is_none())
            {
                reach(Case::LargeBlockFreed);
                let (judge, visit) = (&mut self.histories.judge, Visit { line, bytes: !0, ..visit });
                judge.start_visit();
                judge.meet(visit, block);
            }
        }
        for region in self.regions.touched_in(range.clone()) {
            for (address, index) in self.regions.lines_of(region) {
                if frees {
                    self.histories
                        .check_free(&mut self.lines[index], Visit { line: address, bytes: !0, ..visit });
                }
                self.histories.release(&mut self.lines[index], address);
            }
            self.regions.forget(region);
        }
        self.regions.set_large_block(range, Some(new).filter(|entry| entry.bytes != 0));
    }
}
