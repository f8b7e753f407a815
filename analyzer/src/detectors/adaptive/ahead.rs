//! Fetching what coming pieces will need of shared lines, once those have outgrown the cache. Each step uses
//! what the one before has fetched: the line, then its tags and lanes, then the entries and cells.

use librace_os::Scanner;
use librace_trace::ThreadId;

use super::list::{Search, Sharing};
use super::pieces::{LOOKAHEAD, Piece, Sort, Window};
use super::shadow::Shadow;
use super::tag;
use super::tracks::Track;
use crate::detectors::coverage::{Case, reach};
use crate::detectors::thresholds::thresholds;

impl Shadow {
    pub fn outgrows_cache(&self) -> bool {
        self.arena.cells.len() > thresholds().many_cells || self.lanes.made() > thresholds().many_lanes
    }

    #[inline(always)]
    pub fn prefetch_shared(&mut self, scanner: impl Scanner, window: &Window, is_linking: bool) {
        reach(Case::PrefetchedShared);
        let [near, middle, far] = [1, 2, 3].map(|third| &window[third * LOOKAHEAD / 3]);
        if self.lanes.are_in_region_of(far.line) {
            self.lanes.prefetch(far.line, self.track_of(far));
            self.lanes.prefetch_users(far.line);
        }
        // Accesses to one line come together.
        if !self.prefetch_lanes(middle, is_linking)
            && middle.line != window[2 * LOOKAHEAD / 3 - 1].line
            && let Some(line) = self.lines.get(middle.line as usize)
        {
            line.list.prefetch(&self.arena.cells);
        }
        if is_linking && near.sort == Sort::ATOMIC_WRITE {
            for track in self.lanes.users(near.line).tracks() {
                self.drafts.prefetch_cell(self.lanes.get(near.line, track).draft, near.stretch());
            }
        }
        self.prefetch_entries(scanner, near);
    }

    #[inline(always)]
    fn track_of(&self, piece: &Piece) -> Track {
        self.tracks.of(ThreadId(piece.thread.into()), piece.sort.number())
    }

    /// Says whether the piece will go straight to its lane.
    #[inline(always)]
    fn prefetch_lanes(&self, piece: &Piece, is_linking: bool) -> bool {
        if !self.lanes.are_in_region_of(piece.line) {
            return false;
        }
        if is_linking && piece.sort == Sort::ATOMIC_WRITE {
            self.lanes.users(piece.line).tracks().for_each(|track| self.lanes.prefetch(piece.line, track));
        }
        let is_clear = piece.stretch().bytes & !self.lanes.get(piece.line, self.track_of(piece)).clear == 0;
        if !is_clear {
            for draft in self.lines[piece.line as usize].drafts {
                self.drafts.prefetch_cell(draft, piece.stretch());
            }
        }
        is_clear
    }

    #[inline(always)]
    fn prefetch_entries(&mut self, scanner: impl Scanner, piece: &Piece) {
        let Some(list) = self.lines.get(piece.line as usize).map(|line| &line.list) else { return };
        if list.is_short()
            || list.sharing != Sharing::Contended
            || self.lanes.are_on(piece.line, piece.stretch().bytes)
        {
            return;
        }
        let (cells, span) = (&mut self.arena.cells[..], piece.span());
        // A write is seldom vetted.
        if span & tag::READS != 0 {
            let own = list.first(scanner, cells, Search::Vetted { span, thread: piece.thread as u8 });
            list.prefetch_slot(cells, own.unwrap_or(list.len().min(list.capacity() - 1)));
            if own.is_some() {
                return;
            }
        }
        list.find(
            scanner,
            cells,
            Search::Meeting { span, ignored: span & tag::READS },
            #[inline(always)]
            |cells, index| {
                list.prefetch_slot(cells, index);
                false
            },
        );
    }
}
