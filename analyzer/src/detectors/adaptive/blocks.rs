//! Allocations, frees and fresh mappings, which replace the history of whole ranges.

use librace_os::Scanner;
use librace_trace::AccessKind;

use super::check::Checker;
use super::entry::Entry;
use super::history::Rules;
use super::shadow::{LineId, REGION};
use crate::detectors::lines::{self, LINE};

/// Splits a range into the part before its whole regions, those regions, and the part after.
#[inline(always)]
fn split(address: u64, size: u64) -> [(u64, u64); 3] {
    let end = address + size;
    let first_whole = address.next_multiple_of(REGION).min(end);
    let after_whole = (end / REGION * REGION).max(first_whole);
    [(address, first_whole), (first_whole, after_whole), (after_whole, end)]
}

impl<S: Scanner, const HB: bool, const LOCKSET: bool> Checker<'_, S, HB, LOCKSET> {
    /// Makes an allocation or a free all that is known of a range. A free is checked first.
    #[inline(always)]
    pub fn replace(&mut self, address: u64, size: u64, entry: Entry) {
        let frees = entry.is(AccessKind::Free);
        let [before, whole, after] = split(address, size);
        for (start, end) in [before, after] {
            for (address, bytes) in lines::of_range(start, end - start) {
                let (id, entry) = (self.state.shadow.line(address), Entry { bytes, ..entry });
                let follows_last =
                    Self::follows(self.state, entry.thread(), self.state.shadow.lines[id as usize].last);
                if frees {
                    self.check_free(id, address, &entry);
                }
                self.reset(id, bytes, Some(entry));
                let line = &mut self.state.shadow.lines[id as usize];
                let kept = if follows_last { u64::MAX } else { bytes };
                (line.last, line.settled) =
                    (entry.when, line.settled & kept & if frees { !bytes } else { u64::MAX });
            }
        }
        for region in (whole.0..whole.1).step_by(REGION as usize) {
            if frees {
                self.check_region_free(region, &entry);
            }
            self.state.shadow.reset_region(region, Some(entry));
        }
    }

    #[inline(always)]
    fn check_free(&mut self, id: LineId, address: u64, free: &Entry) {
        let (scanner, line) = (self.scanner, self.state.shadow.lines[id as usize]);
        if free.bytes & !line.settled == 0 && Self::follows(self.state, free.thread(), line.last) {
            return;
        }
        let (line, arena, mut judge) = self.judge(free.thread(), id, address);
        judge.check_crowd(line, free);
        for history in &mut line.histories {
            history.prune(
                scanner,
                arena,
                free.bytes,
                #[inline(always)]
                |earlier| judge.supersedes(free, earlier),
            );
        }
        judge.finish(line, free);
    }

    #[inline(always)]
    fn reset(&mut self, id: LineId, bytes: u64, successor: Option<Entry>) {
        let (scanner, (line, arena, mut rules)) = (self.scanner, self.settled(id));
        rules.clear_crowd(line, bytes);
        line.histories[0].reset(scanner, arena, bytes, None, &mut rules);
        line.histories[1].reset(scanner, arena, bytes, successor, &mut rules);
        line.settled |= bytes;
        rules.mark(line);
    }

    #[inline(always)]
    fn check_region_free(&mut self, region: u64, free: &Entry) {
        // The first line that was never touched stands for all such, which have only the blanket.
        let mut blanket = self.state.shadow.blanket(region);
        let extent = if self.state.shadow.has_lines(region) { REGION } else { LINE };
        for address in (region..region + extent).step_by(LINE as usize) {
            if self.state.shadow.is_touched(address) {
                self.check_free(self.state.shadow.peek(address), address, free);
            } else if let Some(blanket) = blanket.take() {
                self.judge(free.thread(), 0, address).2.supersedes(free, &blanket);
            }
        }
    }

    #[inline(always)]
    pub fn forget(&mut self, address: u64, size: u64) {
        let [before, whole, after] = split(address, size);
        self.state.shadow.reset_regions(whole.0, whole.1);
        for (start, end) in [before, after] {
            let has_blanket = self.state.shadow.blanket(start).is_some();
            let size = if has_blanket || self.state.shadow.has_lines(start) { end - start } else { 0 };
            for (address, bytes) in lines::of_range(start, size) {
                if has_blanket || self.state.shadow.is_touched(address) {
                    let id = self.state.shadow.line(address);
                    self.reset(id, bytes, None);
                }
            }
        }
    }
}
