//! Fetching what coming pieces will need of their lists, once those have outgrown the cache. A piece's line is
//! fetched first, then its tags, and then the entries that they pick.

use librace_os::Scanner;

use super::list::{Search, Sharing};
use super::pieces::{LOOKAHEAD, Piece, Window};
use super::shadow::Shadow;
use super::tag;

const MANY_CELLS: usize = 1 << 17;

impl Shadow {
    #[inline(always)]
    pub fn prefetch_lists(&mut self, scanner: impl Scanner, window: &Window) {
        if self.arena.cells.len() > MANY_CELLS {
            if let Some(line) = self.lines.get(window[2 * LOOKAHEAD / 3].line as usize) {
                line.list.prefetch(&self.arena.cells);
            }
            self.prefetch_entries(scanner, &window[LOOKAHEAD / 3]);
        }
    }

    #[inline(always)]
    fn prefetch_entries(&mut self, scanner: impl Scanner, piece: &Piece) {
        let Some(list) = self.lines.get(piece.line as usize).map(|line| &line.list) else { return };
        if list.sharing != Sharing::Contended || list.is_short() {
            return;
        }
        let (cells, span) = (&mut self.arena.cells[..], piece.span());
        if let Some(index) = list.first(scanner, cells, Search::Vetted { span, thread: piece.thread }) {
            return list.prefetch_slot(cells, index);
        }
        list.prefetch_slot(cells, list.len().min(list.capacity() - 1));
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
