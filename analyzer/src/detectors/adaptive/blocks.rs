//! Allocations, frees and fresh mappings, which replace the history of whole ranges.

use librace_os::Scanner;
use librace_trace::AccessKind;

use super::actor::Known;
use super::check::Checker;
use super::entry::{Stamp, Visit};
use super::line::Line;
use super::list::{Search, Sharing};
use super::shadow::{LineId, REGION, Shadow};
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
    pub fn replace(&mut self, address: u64, size: u64, known: Known, time: Stamp) {
        let (thread, frees) = (known.actor.thread(), known.actor.is(AccessKind::Free));
        let mut at = address;
        while at < address + size {
            if at.is_multiple_of(REGION) && address + size - at >= REGION {
                self.scanner.run(
                    #[inline(always)]
                    || self.replace_region(at, &Visit::new(known, time, u64::MAX)),
                );
                at += REGION;
                continue;
            }
            let start = at & !(LINE - 1);
            let visit = Visit::new(known, time, lines::bytes(at - start, (address + size - start).min(LINE)));
            let id = self.state.shadow.line(start);
            let Line { last, mut settled, .. } = self.state.shadow.lines[id as usize];
            if !self.follows(thread, last) {
                settled = 0;
            }
            if frees && visit.bytes & !settled != 0 {
                self.check_free(id, start, visit);
            }
            let is_crowded = self.erase(id, visit.bytes);
            settled = if frees || is_crowded { settled & !visit.bytes } else { settled | visit.bytes };
            let Shadow { lines, arena, .. } = &mut self.state.shadow;
            let (line, cells) = (&mut lines[id as usize], &mut arena.cells[..]);
            (line.last, line.settled) = (time.by(thread.0), settled);
            match line.list.first(self.scanner, cells, Search::Span(visit.span)) {
                Some(index) => line.list.set_slot(cells, index, (&visit).into()),
                None => self.append(id, &visit),
            }
            at = start + LINE;
        }
    }

    #[inline(always)]
    fn check_free(&mut self, id: LineId, address: u64, free: Visit) {
        self.scanner.run(
            #[inline(always)]
            move || {
                self.file_for_now(id);
                self.state.shadow.open_list(id);
                self.examine(id, address, &free, 0);
            },
        );
    }

    /// Ends the history of some bytes, and says whether the line still has a crowd.
    #[inline(always)]
    fn erase(&mut self, id: LineId, bytes: u64) -> bool {
        self.erase_drafts(id, bytes);
        self.state.shadow.open_list(id);
        let Shadow { lines, arena, crowds, .. } = &mut self.state.shadow;
        let list = &mut lines[id as usize].list;
        list.erase(&mut arena.cells, bytes);
        if bytes == u64::MAX {
            list.sharing = Sharing::Ordered;
        }
        if list.crowded && crowds.get_mut(&id).is_none_or(|crowd| crowd.clear(bytes)) {
            list.crowded = false;
            crowds.remove(&id);
        }
        list.crowded
    }

    #[inline(always)]
    fn replace_region(&mut self, region: u64, visit: &Visit) {
        if visit.actor.is(AccessKind::Free) {
            // The first line that was never touched stands for all such, which have only the blanket.
            let mut blanket = self.state.shadow.blanket(region);
            let extent = if self.state.shadow.has_lines(region) { REGION } else { LINE };
            for address in (region..region + extent).step_by(LINE as usize) {
                let shadow = &self.state.shadow;
                let id = shadow.peek(address);
                let line @ Line { last, settled, .. } = shadow.lines[id as usize];
                if !line.is_touched() {
                    if let Some(blanket) = blanket.take() {
                        self.judge(visit.actor.thread(), address).1.supersedes(&visit.entry(), &blanket);
                    }
                } else if settled != u64::MAX || !self.follows(visit.actor.thread(), last) {
                    self.check_free(id, address, *visit);
                }
            }
        }
        self.state.shadow.reset_region(region, Some(visit.entry()));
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
                    if !self.erase(id, bytes) {
                        self.state.shadow.lines[id as usize].settled |= bytes;
                    }
                }
            }
        }
    }
}
