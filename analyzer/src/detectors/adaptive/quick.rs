//! The commonest accesses: they cannot race, and their line has a draft ready for them. Everything here
//! has a general form elsewhere; this one does no more than those cases need.

use std::ops::Range;

use librace_os::{Scanner, prefetch};
use librace_trace::{Access, AccessKind};

use super::actor::Place;
use super::check::Checker;
use super::entry::Stamp;
use super::form::DraftId;
use super::line::Line;
use super::list::Sharing;
use super::shadow::{LineId, REGION, Shadow};
use super::sheet::{self, Ink, Stencil};
use crate::detectors::lines::{self, LINE, Lines, Stretch};

const RUN_LOOKAHEAD: usize = 8;
const MOST_DRAWN_APART: u16 = 4;

/// An access to the same bytes of many lines, whose drafts have one form.
#[derive(Clone, Copy)]
struct Sweep {
    place: Place,
    like: DraftId,
    bytes: u64,
    ink: Ink,
    last: Stamp,
}

impl<S: Scanner, const HB: bool, const LOCKSET: bool> Checker<'_, S, HB, LOCKSET> {
    #[inline(always)]
    fn has_turns_guard(&self, id: LineId, writes: bool, draft: DraftId) -> bool {
        !LOCKSET || self.state.shadow.drafts.guard(id, writes, draft) == self.turn.locks
    }

    /// The line's draft for the actor, if an access to these bytes cannot race and can be drawn there.
    #[inline(always)]
    fn ready_draft(&self, id: LineId, place: Place, bytes: u64) -> Option<DraftId> {
        let Shadow { lines, actors, .. } = &self.state.shadow;
        let (line, writes) = (&lines[id as usize], actors[place].actor.writes());
        let draft = line.drafts[usize::from(writes)];
        let is_ready = draft.fits(bytes) && self.cannot_race(line, bytes, actors[place].actor);
        (is_ready && self.has_turns_guard(id, writes, draft)).then_some(draft)
    }

    #[inline(always)]
    pub fn draw(&mut self, id: LineId, place: Place, time: Stamp, stretch: Stretch) -> bool {
        let Some(draft) = self.ready_draft(id, place, stretch.bytes) else { return false };
        let Shadow { lines, actors, drafts, .. } = &mut self.state.shadow;
        let (line, last) = (&mut lines[id as usize], time.by(self.turn.thread.0));
        // Each arm is compiled for its own pile.
        if draft.is_stamped() {
            line.last = last;
            sheet::draw_stretch(drafts.sheets(draft), draft, stretch, Ink(time.by(actors[place].number).0));
        } else {
            let Some(ink) = drafts.ink(draft, &mut actors[place], time, self.turn.segment) else {
                return false;
            };
            line.last = last;
            sheet::draw_stretch(drafts.sheets(draft), draft, stretch, ink);
        }
        true
    }

    /// For a run, or an access that spans lines. If it fails part of the way, no harm is done.
    #[inline(always)]
    pub fn draw_run(&mut self, access: &Access, id: LineId, place: Place, time: Stamp) -> bool {
        let (extent, step) = (lines::extent(access), u64::from(access.stride.unsigned_abs()));
        let (first, size) = (id - (access.address % REGION / LINE) as LineId, u64::from(access.size));
        let (size, count) = if step <= size { (extent.end - extent.start, 1) } else { (size, access.count) };
        if extent.start ^ (extent.end - 1) >= REGION || size > LINE || count > MOST_DRAWN_APART {
            return false;
        }
        let (mut at, mut end) = (extent.start, extent.start + size);
        loop {
            let stretch = Stretch::first_of(at..end);
            if !self.draw(first + (at % REGION / LINE) as LineId, place, time, stretch) {
                return false;
            }
            at += stretch.size;
            if at == extent.end {
                return true;
            } else if at == end {
                (at, end) = (end - size + step, end + step);
            }
        }
    }

    /// Draws in lines until one is not ready or is in the next region, and returns that one.
    #[inline(always)]
    pub fn draw_lines(&mut self, lines: &mut Lines, place: Place, time: Stamp) -> Option<(u64, u64)> {
        let (region, last) = (lines.start() / REGION, time.by(self.turn.thread.0));
        let first = self.state.shadow.peek(region * REGION);
        while let Some(line @ (address, bytes)) = lines.next() {
            let id = first + (address % REGION / LINE) as LineId;
            let draft = self.ready_draft(id, place, bytes).filter(|_| address / REGION == region);
            let Shadow { lines: shadow_lines, actors, drafts, .. } = &mut self.state.shadow;
            let Some(draft) = draft else { return Some(line) };
            let Some(ink) = drafts.ink(draft, &mut actors[place], time, self.turn.segment) else {
                return Some(line);
            };
            shadow_lines[id as usize].last = last;
            sheet::draw(self.scanner, drafts.sheets(draft), draft, bytes, ink);
            let (count, bytes) = lines.alike_ahead();
            if count != 0 && draft.fits(bytes) {
                let ids = id + 1..id + 1 + count.min((REGION - LINE - address % REGION) / LINE) as LineId;
                let sweep = Sweep { place, like: draft, bytes, ink, last };
                lines.skip_alike(match draft.level() {
                    1 => self.sweep::<1>(ids, sweep),
                    2 => self.sweep::<2>(ids, sweep),
                    _ => self.sweep::<4>(ids, sweep),
                });
            }
        }
        None
    }

    /// Says in how many of the lines it drew.
    #[inline(always)]
    fn sweep<const SHEETS: usize>(&mut self, ids: Range<LineId>, sweep: Sweep) -> u32 {
        let Sweep { place, like, bytes, ink, last } = sweep;
        let (stencil, actor) =
            (Stencil::<SHEETS>::new(self.scanner, bytes), self.state.shadow.actors[place].actor);
        let kind = usize::from(actor.writes());
        for id in ids.clone() {
            let line = &self.state.shadow.lines[id as usize];
            let draft = line.drafts[kind];
            let is_alike = draft.has_form_of(like) && self.has_turns_guard(id, actor.writes(), draft);
            if !is_alike || !self.cannot_race(line, bytes, actor) {
                return id - ids.start;
            }
            let Shadow { lines, drafts, .. } = &mut self.state.shadow;
            let sheets = drafts.sheets(like);
            lines
                .get(id as usize + RUN_LOOKAHEAD)
                .inspect(|ahead| prefetch(sheets, ahead.drafts[kind].sheet()));
            lines[id as usize].last = last;
            stencil.draw(sheets, draft, ink);
        }
        ids.len() as u32
    }

    /// Replaces the history of a range within one region, for as long as its lines' drafts are ready for
    /// that. Returns where it stopped.
    #[inline(always)]
    pub fn redraw(&mut self, range: Range<u64>, place: Place, time: Stamp) -> u64 {
        let (mut at, mut id) = (range.start, self.state.shadow.peek(range.start));
        let (actor, has_blanket) = (self.state.shadow.actors[place].actor, self.state.shadow.has_blanket(id));
        let frees = actor.is(AccessKind::Free);
        while at < range.end {
            let stretch @ Stretch { size, bytes, .. } = Stretch::first_of(at..range.end);
            let Line { last, settled, list, drafts: [reads, writes] } = self.state.shadow.lines[id as usize];
            let settled = if self.follows(last, actor) { settled } else { 0 };
            let Shadow { lines, actors, drafts, arena, .. } = &mut self.state.shadow;
            let needs_more_of_list = || match list.sharing {
                Sharing::Ordered => has_blanket && !list.is_open(),
                Sharing::Crowded => true,
                _ => size == LINE,
            };
            if !writes.fits(bytes)
                || reads != DraftId::NONE && !reads.fits(bytes)
                || frees && bytes & !settled != 0
                || LOCKSET && !self.locksets.is_within(drafts.guard(id, true, writes), self.turn.locks)
                || needs_more_of_list()
            {
                break;
            }
            let Some(ink) = drafts.ink(writes, &mut actors[place], time, self.turn.segment) else { break };
            let line = &mut lines[id as usize];
            line.settled = if frees { settled & !bytes } else { settled | bytes };
            line.last = time.by(self.turn.thread.0);
            sheet::draw_stretch(drafts.sheets(writes), writes, stretch, ink);
            if reads != DraftId::NONE {
                sheet::draw_stretch(drafts.sheets(reads), reads, stretch, Ink::default());
            }
            if list.len() != 0 {
                list.erase(&mut arena.cells, bytes);
            }
            (at, id) = (at + size, id + 1);
        }
        at
    }
}
