//! The commonest accesses: they cannot race, and their line has a draft ready for them. Everything here
//! has a general form elsewhere; this one does no more than those cases need.

use std::ops::Range;

use librace_os::{Scanner, prefetch};

use super::actor::Actor;
use super::check::{Checker, State};
use super::entry::Stamp;
use super::form::DraftId;
use super::lanes::Lane;
use super::pieces::{Piece, Sort};
use super::shadow::{LineId, REGION, Shadow};
use super::sheet::{self, Ink, Stencil};
use crate::detectors::coverage::{Case, reach, reach_if};
use crate::detectors::lines::{LINE, Lines};

const RUN_LOOKAHEAD: usize = 8;

/// An access to the same bytes of many lines, whose drafts have one form.
#[derive(Clone, Copy)]
struct Sweep {
    actor: Actor,
    like: DraftId,
    bytes: u64,
    ink: Ink,
    last: Stamp,
}

impl<S: Scanner, const HB: bool, const LOCKSET: bool> Checker<'_, S, HB, LOCKSET> {
    /// Whether an access to these bytes cannot race, and can be drawn in this draft of the line.
    #[inline(always)]
    fn is_ready(
        &self,
        id: LineId,
        draft: DraftId,
        writes: bool,
        bytes: u64,
        actor: impl Fn() -> Actor,
    ) -> bool {
        let Shadow { lines, drafts, .. } = &self.state.shadow;
        draft.fits(bytes)
            && (!LOCKSET || drafts.guard(id, writes, draft) == self.turn.locks)
            && self.cannot_race(&lines[id as usize], bytes, actor)
    }

    /// Draws a piece, or puts it in the place of an entry like it. It is remembered only if this returns true.
    #[inline(always)]
    pub fn place_quickly(&mut self, piece: &Piece) -> bool {
        let (State { shadow, orders, undrawn, .. }, turn) = (&mut *self.state, self.turn);
        let Shadow { lines, actors, drafts, arena, lanes, tracks, .. } = shadow;
        let (line, stretch) = (&mut lines[piece.line as usize], piece.stretch());
        let cannot_race = (line.settled == u64::MAX || stretch.bytes & !line.settled == 0)
            && orders.follows::<LOCKSET>(turn.thread, line.last, || actors.get(piece.stamp.number()));
        if cannot_race
            && let Some(draft) = piece.sort.draft_of(line)
            && draft.fits_stretch(stretch)
            && (!LOCKSET || drafts.guard(piece.line, piece.sort == Sort::WRITE, draft) == turn.locks)
        {
            if !drafts.draw(draft, stretch, piece.stamp, turn.segment) {
                return false;
            }
            reach(Case::DrawnQuickly);
            line.last = piece.stamp.time().by(turn.thread.0);
            return true;
        }
        *undrawn += 1;
        if !cannot_race && lanes.are_in_region_of(piece.line) {
            let track = tracks.of(turn.thread, piece.sort.number());
            let Lane { clear, draft, guard } = lanes.get(piece.line, track);
            if stretch.bytes & !clear == 0 && draft.fits_stretch(stretch) && (!LOCKSET || guard == turn.locks)
            {
                let needs_links = LOCKSET && orders.links.is_some() && piece.sort == Sort::ATOMIC_WRITE;
                reach_if(!needs_links, Case::DrawnQuicklyInLane);
                return !needs_links && drafts.draw(draft, stretch, piece.stamp, turn.segment);
            }
        }
        piece.sort != Sort::WHOLE
            && if cannot_race {
                line.repeat_in_order::<LOCKSET>(self.scanner, &mut arena.cells, piece, turn)
            } else {
                line.repeat_vetted(self.scanner, &mut arena.cells, piece)
            }
    }

    /// Draws in lines until one is not ready or is in the next region, and returns that one.
    #[inline(always)]
    pub fn draw_lines(&mut self, lines: &mut Lines, stamp: Stamp) -> Option<(u64, u64)> {
        let (region, last) = (lines.start() / REGION, stamp.time().by(self.turn.thread.0));
        let (first, actor) =
            (self.state.shadow.peek(region * REGION), self.state.shadow.actors.get(stamp.number()));
        while let Some(line @ (address, bytes)) = lines.next() {
            let id = first + (address % REGION / LINE) as LineId;
            let draft = self.state.shadow.lines[id as usize].drafts[usize::from(actor.writes())];
            if address / REGION != region || !self.is_ready(id, draft, actor.writes(), bytes, || actor) {
                return Some(line);
            }
            let Shadow { lines: shadow_lines, drafts, .. } = &mut self.state.shadow;
            let Some(ink) = drafts.ink(draft, stamp, self.turn.segment) else { return Some(line) };
            shadow_lines[id as usize].last = last;
            sheet::draw(self.scanner, drafts.sheets(draft), draft, bytes, ink);
            let (count, bytes) = lines.alike_ahead();
            if count != 0 && !draft.is_fine() {
                let ids = id + 1..id + 1 + count.min((REGION - LINE - address % REGION) / LINE) as LineId;
                let sweep = Sweep { actor, like: draft, bytes, ink, last };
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
        let Sweep { actor, like, bytes, ink, last } = sweep;
        let stencil = Stencil::<SHEETS>::new(self.scanner, bytes);
        let kind = usize::from(actor.writes());
        for id in ids.clone() {
            let draft = self.state.shadow.lines[id as usize].drafts[kind];
            // With the same form, the test of whether the bytes fit is the same for every line.
            if !draft.has_form_of(like) || !self.is_ready(id, like, actor.writes(), bytes, || actor) {
                return id - ids.start;
            }
            let Shadow { lines, drafts, .. } = &mut self.state.shadow;
            let sheets = drafts.sheets(like);
            lines
                .get(id as usize + RUN_LOOKAHEAD)
                .inspect(|ahead| prefetch(sheets, ahead.drafts[kind].sheet()));
            lines[id as usize].last = last;
            stencil.draw(sheets, draft, ink);
            reach(Case::Swept);
        }
        ids.len() as u32
    }
}
