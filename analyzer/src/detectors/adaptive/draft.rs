//! Drafts: the recent reads, or writes, of a line on which they could not race. A *fine* draft has a mark
//! for each byte and a *coarse* one for each word, so an access is remembered by one store, with no search.

use librace_os::{LANES, Scanner, prefetch};

use super::entry::Entry;
use super::line::{DraftId, DraftPair};
use super::pen::{FINE_SHEETS, Ink, Pen, Sheet};
use super::shadow::LineId;
use super::shortcut::Accessor;
use crate::model::Position;

const GROUP: usize = FINE_SHEETS as usize;

type Marks = [[u16; LANES]; GROUP];

pub struct Drafts {
    sheets: Vec<Sheet>,
    /// For the first sheet of each draft in use, its line. Otherwise zero.
    lines: Vec<LineId>,
    /// Coarse ones, then fine ones.
    unused: [Vec<DraftId>; 2],
    ink: Ink,
    last_exhausted: Position,
}

impl Default for Drafts {
    fn default() -> Self {
        let (unused, ink) = Default::default();
        Self { sheets: vec![Sheet::default(); GROUP], lines: vec![0; GROUP], unused, ink, last_exhausted: 0 }
    }
}

impl Drafts {
    /// Whether a pen might run out of marks, or a line of sheets.
    #[inline(always)]
    pub fn is_exhausted(&self) -> bool {
        self.ink.is_exhausted() || self.is_out_of_sheets()
    }

    /// Whether a line might not get two fine drafts.
    #[inline(always)]
    pub fn is_out_of_sheets(&self) -> bool {
        self.lines.len() + 2 * GROUP > DraftId::MOST_SHEETS
    }

    /// Tries to end the exhaustion without filing, if enough events have passed to pay for a look at every sheet.
    #[inline(always)]
    pub fn recover(&mut self, scanner: impl Scanner, now: Position) -> bool {
        const EVENTS_FOR_A_SHEET: u64 = 2;
        let events = now - std::mem::replace(&mut self.last_exhausted, now);
        self.ink.catch_up(scanner, &mut self.sheets);
        !self.is_out_of_sheets()
            && events >= self.lines.len() as u64 * EVENTS_FOR_A_SHEET
            && self.ink.collect(&mut self.sheets[..self.lines.len()])
    }

    #[inline(always)]
    pub fn with_pen<T>(
        &mut self,
        scanner: impl Scanner,
        who: Accessor,
        work: impl FnOnce(&mut Pen) -> T,
    ) -> T {
        self.ink.with_pen(scanner, &mut self.sheets, who, work)
    }

    /// The draft's marks are stale.
    #[inline(always)]
    pub fn allocate(&mut self, line: LineId, is_fine: bool) -> DraftId {
        let unused = &mut self.unused[usize::from(is_fine)];
        let draft = unused.pop().unwrap_or_else(|| {
            let first = self.lines.len() as u32;
            assert!(self.lines.len() < DraftId::MOST_SHEETS, "callers look for room first");
            self.lines.extend([0; GROUP]);
            if self.sheets.len() < self.lines.len() {
                self.sheets.resize(self.sheets.len() + 16 * GROUP, Sheet::default());
            }
            if !is_fine {
                unused.extend([3, 2, 1].map(|sheet| DraftId::new(first + sheet, false)));
            }
            DraftId::new(first, is_fine)
        });
        self.lines[draft.sheet() as usize] = line;
        draft
    }

    /// Replaces a coarse draft with a fine one that says the same.
    #[inline(always)]
    pub fn refine(&mut self, scanner: impl Scanner, coarse: DraftId) -> DraftId {
        self.ink.catch_up(scanner, &mut self.sheets);
        let (marks, fine) = (self.marks(coarse), self.allocate(self.line_at(coarse.sheet()), true));
        self.sheets[fine.sheet() as usize..][..GROUP].copy_from_slice(&marks.map(Sheet));
        self.release(coarse);
        fine
    }

    #[inline(always)]
    fn release(&mut self, draft: DraftId) {
        if draft != DraftId::NONE {
            self.lines[draft.sheet() as usize] = 0;
            self.unused[usize::from(draft.is_fine())].push(draft);
        }
    }

    #[inline(always)]
    pub fn release_both(&mut self, pair: DraftPair) {
        pair.both().into_iter().for_each(|draft| self.release(draft));
    }

    /// Turns a line's drafts into entries, but for the reads that were written over, and releases them.
    /// Returns the bytes that were read and those that were written.
    #[inline(always)]
    pub fn take(&mut self, scanner: impl Scanner, pair: DraftPair, entries: &mut Vec<Entry>) -> [u64; 2] {
        self.ink.catch_up(scanner, &mut self.sheets);
        let [reads, writes] = pair.both();
        let (mut reads, writes) = (self.marks(reads), self.marks(writes));
        for (read, &write) in reads.as_flattened_mut().iter_mut().zip(writes.as_flattened()) {
            *read = if *read > write { *read } else { 0 };
        }
        let mut touched = [0; 2];
        for (marks, touched) in [&reads, &writes].into_iter().zip(&mut touched) {
            *touched = !scanner.matching(marks, 0);
            let mut rest = *touched;
            while rest != 0 {
                let mark = marks.as_flattened()[rest.trailing_zeros() as usize];
                let bytes = scanner.matching(marks, mark);
                entries.push(self.ink.entry(mark, bytes, pair.locks()));
                rest &= !bytes;
            }
        }
        self.release_both(pair);
        touched
    }

    /// One for each byte.
    #[inline(always)]
    fn marks(&self, draft: DraftId) -> Marks {
        let (sheets, mut marks) = (&self.sheets[draft.sheet() as usize..], Marks::default());
        if draft.is_fine() {
            marks.iter_mut().zip(&sheets[..GROUP]).for_each(|(marks, sheet)| *marks = sheet.0);
        } else {
            marks
                .as_flattened_mut()
                .chunks_exact_mut(GROUP)
                .zip(sheets[0].0)
                .for_each(|(word, mark)| word.fill(mark));
        }
        marks
    }

    pub fn sheet_count(&self) -> u32 {
        self.lines.len() as u32
    }

    /// Zero unless a draft starts at this sheet.
    #[inline(always)]
    pub fn line_at(&self, sheet: u32) -> LineId {
        self.lines.get(sheet as usize).copied().unwrap_or(0)
    }

    #[inline(always)]
    pub fn prefetch(&self, pair: DraftPair) {
        pair.both().into_iter().for_each(|draft| prefetch(&self.sheets, draft.sheet() as usize));
    }

    /// No draft may be in use.
    pub fn restart(&mut self) {
        self.lines.truncate(GROUP);
        self.unused.iter_mut().for_each(Vec::clear);
        self.ink.refill();
    }
}
