//! Allocations, frees and fresh mappings, which replace the history of whole ranges.

use std::ops::Range;

use librace_os::Scanner;
use librace_trace::AccessKind;

use super::check::Checker;
use super::entry::{Stamp, Visit};
use super::line::Line;
use super::list::{Search, Sharing};
use super::shadow::{LineId, REGION, Shadow};
use crate::detectors::coverage::{Case, reach};
use crate::detectors::lines::{self, LINE, Stretch};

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
    pub fn replace(&mut self, Range { start: mut at, end }: Range<u64>, stamp: Stamp) {
        while at < end {
            let in_region = at..end.min((at | (REGION - 1)) + 1);
            if in_region.end - at < REGION {
                at = self.redraw(in_region.clone(), stamp);
                if at == in_region.end {
                    continue;
                }
            }
            at = self.scanner.run(
                #[inline(always)]
                || self.replace_first(at..end, stamp),
            );
        }
    }

    /// Does so for the range's first region if it has all of that, or else for its first line. Returns where the rest starts.
    #[inline(always)]
    fn replace_first(&mut self, Range { start: at, end }: Range<u64>, stamp: Stamp) -> u64 {
        let actor = self.state.shadow.actors.get(stamp.number());
        if at.is_multiple_of(REGION) && end - at >= REGION {
            self.replace_region(at, &Visit::new(&self.state.shadow.actors, stamp, u64::MAX));
            return at + REGION;
        }
        let (start, frees) = (at & !(LINE - 1), actor.is(AccessKind::Free));
        let (id, bytes) = (self.state.shadow.line(start), Stretch::first_of(at..end).bytes);
        let visit = Visit::new(&self.state.shadow.actors, stamp, bytes);
        let Line { last, mut settled, .. } = self.state.shadow.lines[id as usize];
        if !self.follows(last, || actor) {
            settled = 0;
        }
        if frees && bytes & !settled != 0 {
            self.check_free(id, start, visit);
        }
        self.rewrite(id, &visit);
        let line = &mut self.state.shadow.lines[id as usize];
        settled = if frees { settled & !bytes } else { settled | bytes };
        (line.last, line.settled) =
            (stamp.time().by(self.turn.thread.0), if line.list.is_crowded() { 0 } else { settled });
        start + LINE
    }

    #[inline(always)]
    fn rewrite(&mut self, id: LineId, visit: &Visit) {
        self.erase(id, visit.bytes, visit.time);
        if !self.state.shadow.lines[id as usize].list.is_crowded() && self.try_draft(id, visit) {
            return;
        }
        let list = self.state.shadow.open_list(id);
        let cells = &mut self.state.shadow.arena.cells[..];
        match list.first(self.scanner, cells, Search::Span(visit.span)) {
            Some(index) => list.overwrite(cells, index, visit.into()),
            None => self.append(id, visit, 0),
        }
    }

    #[inline(always)]
    fn check_free(&mut self, id: LineId, address: u64, free: Visit) {
        self.scanner.run(
            #[inline(always)]
            move || {
                self.state.shadow.list_with_blanket(id);
                self.examine(id, address, &free, 0);
            },
        );
    }

    /// Ends the history of some bytes.
    #[inline(always)]
    fn erase(&mut self, id: LineId, bytes: u64, time: Stamp) {
        if self.state.shadow.lanes.are_on(id, bytes) {
            self.apart(
                #[inline(always)]
                move |checker| checker.erase_lanes(id, bytes),
            );
        }
        self.erase_drafts(id, bytes, time);
        self.state.shadow.list_with_blanket(id);
        let Shadow { lines, arena, crowds, .. } = &mut self.state.shadow;
        let list = &mut lines[id as usize].list;
        list.erase(&mut arena.cells, bytes);
        if list.is_crowded() && crowds.get_mut(&id).is_none_or(|crowd| crowd.clear(bytes)) {
            reach(Case::CrowdErased);
            list.sharing = Sharing::Concurrent;
            crowds.remove(&id);
        }
        if bytes == u64::MAX {
            list.sharing = Sharing::Ordered;
        }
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
                        reach(Case::BlanketChecked);
                        self.judge(address).1.supersedes(&visit.entry(), &blanket);
                    }
                } else if settled != u64::MAX || !self.follows(last, || visit.actor) {
                    self.check_free(id, address, *visit);
                }
            }
        }
        self.state.shadow.reset_region(region, Some(visit.entry()));
    }

    #[inline(always)]
    pub fn forget(&mut self, address: u64, size: u64, time: Stamp) {
        let [before, whole, after] = split(address, size);
        self.state.shadow.reset_regions(whole.0, whole.1);
        for (start, end) in [before, after] {
            let has_blanket = self.state.shadow.blanket(start).is_some();
            let size = if has_blanket || self.state.shadow.has_lines(start) { end - start } else { 0 };
            for (address, bytes) in lines::of_range(start, size) {
                if has_blanket || self.state.shadow.is_touched(address) {
                    let id = self.state.shadow.line(address);
                    self.erase(id, bytes, time);
                    let line = &mut self.state.shadow.lines[id as usize];
                    if !line.list.is_crowded() {
                        line.settled |= bytes;
                    }
                }
            }
        }
    }
}
