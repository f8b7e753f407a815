//! The commonest allocations and frees: their lines have drafts ready for them. `blocks` has the general form.

use std::ops::Range;

use librace_os::Scanner;
use librace_trace::AccessKind;

use super::actor::Actor;
use super::check::{Checker, State, is_now_and_then};
use super::entry::Stamp;
use super::form::DraftId;
use super::list::Sharing;
use super::shadow::{LineId, Shadow};
use crate::detectors::coverage::{Case, reach};
use crate::detectors::lines::{LINE, Stretch};

/// An allocation or a free, and what it needs to know of its region.
#[derive(Clone, Copy)]
struct Block {
    stamp: Stamp,
    actor: Actor,
    has_blanket: bool,
    has_lanes: bool,
}

impl<S: Scanner, const HB: bool, const LOCKSET: bool> Checker<'_, S, HB, LOCKSET> {
    /// Replaces the history of a range within one region, for as long as its lines' drafts are ready for
    /// that. Returns where it stopped.
    #[inline(always)]
    pub fn redraw(&mut self, Range { start: mut at, end }: Range<u64>, stamp: Stamp) -> u64 {
        let shadow = &self.state.shadow;
        let mut id = shadow.peek(at);
        let (has_blanket, has_lanes) = (shadow.has_blanket(id), shadow.lanes.are_in_region_of(id));
        let block = Block { stamp, actor: shadow.actors.get(stamp.number()), has_blanket, has_lanes };
        while at < end {
            let stretch = Stretch::first_of(at..end);
            // Most of the work is known at compile time for a whole line.
            let is_redrawn = match stretch.size {
                LINE => self.redraw_line(id, Stretch::first_of(0..LINE), block),
                _ => self.redraw_line(id, stretch, block),
            };
            if !is_redrawn {
                break;
            }
            (at, id) = (at + stretch.size, id + 1);
        }
        at
    }

    #[inline(always)]
    fn redraw_line(&mut self, id: LineId, stretch: Stretch, block: Block) -> bool {
        let State { shadow: Shadow { lines, drafts, arena, lanes, .. }, orders, .. } = &mut *self.state;
        let (line, bytes, frees) = (&mut lines[id as usize], stretch.bytes, block.actor.is(AccessKind::Free));
        let [reads, writes] = line.drafts;
        let follows = orders.follows::<LOCKSET>(self.turn.thread, line.last, || block.actor);
        let settled = if follows { line.settled } else { 0 };
        let needs_more_of_list = || match line.list.sharing {
            Sharing::Ordered => block.has_blanket && !line.list.is_open(),
            Sharing::Crowded => true,
            _ => stretch.size == LINE,
        };
        if !writes.fits_stretch(stretch)
            || reads != DraftId::NONE && !reads.fits_stretch(stretch)
            || frees && bytes & !settled != 0
            || LOCKSET && !self.locksets.is_within(drafts.guard(id, true, writes), self.turn.locks)
            || needs_more_of_list()
            || block.has_lanes && lanes.are_on(id, bytes)
            || !drafts.draw(writes, stretch, block.stamp, self.turn.segment)
        {
            return false;
        }
        reach(Case::Redrawn);
        line.settled = if frees { settled & !bytes } else { settled | bytes };
        line.last = block.stamp.time().by(self.turn.thread.0);
        if reads != DraftId::NONE {
            drafts.erase(reads, stretch);
        }
        if line.list.len() != 0 {
            line.list.erase(&mut arena.cells, bytes);
            if is_now_and_then(block.stamp) {
                line.list.drop_empty(&mut arena.cells);
            }
        }
        true
    }
}
