//! Drafts: the recent reads, or writes, of a line on which they could not race. A draft has a *mark* for
//! each byte, so an access is remembered by one store, with no search and no branch.

use librace_os::{LANES, Scanner, prefetch};
use librace_trace::{AccessKind, StackId, ThreadId};

use super::actor::Actor;
use super::boxed_array;
use super::entry::{Entry, Stamp};
use super::line::{DRAFT_BITS, DraftId, DraftPair};
use super::shadow::LineId;
use crate::detectors::lines::LINE;

const QUARTERS: usize = LINE as usize / LANES;
const MARKS: usize = 1 << u16::BITS;
const HINTS: usize = 1 << 15;
const STROKES: usize = 1 << 10;
/// How many accesses may follow one call of `Drafts::pen`.
pub const BURST: usize = 256;
const WRITES: u32 = ThreadId::LIMIT;

#[derive(Clone, Copy)]
#[repr(C, align(32))]
struct Quarter([u16; LANES]);

/// Stands for the accesses of one kind and size that a thread made from one stack in one segment.
#[derive(Clone, Copy, Default)]
struct Mark {
    /// The stack, then the size.
    site: u64,
    /// The latest one's, with the thread's number and `WRITES`. Any position in the segment is ordered alike.
    stamp: Stamp,
}

/// A store that has yet to be made. They are made many at a time, so that their cache misses overlap.
#[derive(Clone, Copy, Default)]
struct Stroke {
    quarter: u32,
    mark: u16,
    lanes: u16,
}

pub struct Drafts {
    quarters: Vec<Quarter>,
    /// Each draft's line, or zero.
    lines: Vec<LineId>,
    unused: Vec<DraftId>,
    tables: Box<Tables>,
    marks_used: usize,
    strokes_waiting: usize,
}

struct Tables {
    marks: Box<[Mark; MARKS]>,
    /// A site's latest mark, by a hash.
    hints: Box<[u16; HINTS]>,
    strokes: [Stroke; STROKES],
}

impl Default for Drafts {
    fn default() -> Self {
        let strokes = [Stroke::default(); STROKES];
        Self {
            quarters: vec![Quarter([0; LANES]); QUARTERS],
            lines: vec![0],
            unused: Vec::new(),
            tables: Box::new(Tables { marks: boxed_array(Mark::default()), hints: boxed_array(0), strokes }),
            marks_used: 1,
            strokes_waiting: 0,
        }
    }
}

/// Draws one thread's accesses. Its counts are copies, which can stay in registers.
pub struct Pen<'a> {
    quarters: &'a [Quarter],
    marks: &'a mut [Mark; MARKS],
    hints: &'a mut [u16; HINTS],
    strokes: &'a mut [Stroke; STROKES],
    marks_used: usize,
    strokes_waiting: usize,
    thread: u32,
    segment: Stamp,
}

impl Pen<'_> {
    /// Marks rise from one segment to the next.
    #[inline(always)]
    pub fn mark(&mut self, stack: StackId, size: u32, kind: AccessKind, time: Stamp) -> u16 {
        const SPREAD: u32 = 0x9d5;
        let (site, author) = (u64::from(stack.0) | u64::from(size) << 32, self.thread + kind as u32 * WRITES);
        let hash =
            stack.0.wrapping_add(size.wrapping_mul(SPREAD)).wrapping_add(self.thread.wrapping_mul(0x4f1b));
        let hint = &mut self.hints[(hash.wrapping_mul(2) + kind as u32) as usize % HINTS];
        let old = self.marks[usize::from(*hint)];
        let is_new = (old.site != site) | (old.stamp.number() != author) | (old.stamp <= self.segment);
        *hint = std::hint::select_unpredictable(is_new, self.marks_used as u16, *hint);
        self.marks_used += usize::from(is_new);
        self.marks[usize::from(*hint)] = Mark { site, stamp: time.by(author) };
        *hint
    }

    #[inline(always)]
    fn stroke(&mut self, quarter: u32, mark: u16, lanes: u16) {
        self.strokes[self.strokes_waiting % STROKES] = Stroke { quarter, mark, lanes };
        self.strokes_waiting += usize::from(lanes != 0);
    }

    /// Draws at most sixteen bytes, which must end inside the line.
    #[inline(always)]
    pub fn draw_short(&mut self, draft: DraftId, mark: u16, offset: u32, size: u32) {
        let lanes = ((1 << size) - 1u32) << (offset % LANES as u32);
        let quarter = draft * QUARTERS as u32 + offset / LANES as u32;
        self.strokes[self.strokes_waiting % STROKES] = Stroke { quarter, mark, lanes: lanes as u16 };
        self.strokes_waiting += 1;
        prefetch(self.quarters, quarter as usize);
        self.stroke(quarter + 1, mark, (lanes >> LANES) as u16);
    }

    /// Mark zero erases.
    #[inline(always)]
    pub fn draw(&mut self, draft: DraftId, mark: u16, bytes: u64) {
        prefetch(self.quarters, draft as usize * QUARTERS + bytes.trailing_zeros() as usize / LANES);
        for quarter in 0..QUARTERS as u32 {
            self.stroke(draft * QUARTERS as u32 + quarter, mark, (bytes >> (quarter * LANES as u32)) as u16);
        }
    }
}

impl Drafts {
    /// Whether the next `BURST` accesses might find no mark or no draft.
    #[inline(always)]
    pub fn is_exhausted(&self) -> bool {
        self.marks_used + BURST >= MARKS || self.lines.len() >= 1 << DRAFT_BITS
    }

    #[inline(always)]
    pub fn with_pen<T>(
        &mut self,
        scanner: impl Scanner,
        (thread, segment): (ThreadId, Stamp),
        work: impl FnOnce(&mut Pen) -> T,
    ) -> T {
        if self.strokes_waiting + 2 * BURST >= STROKES {
            scanner.run(
                #[inline(always)]
                || self.catch_up(scanner),
            );
        }
        let Self { marks_used, strokes_waiting, .. } = *self;
        let Tables { marks, hints, strokes } = &mut *self.tables;
        let mut pen = Pen {
            quarters: &self.quarters,
            marks,
            hints,
            strokes,
            marks_used,
            strokes_waiting,
            thread: thread.0,
            segment,
        };
        let result = work(&mut pen);
        (self.marks_used, self.strokes_waiting) = (pen.marks_used, pen.strokes_waiting);
        result
    }

    #[inline(always)]
    fn catch_up(&mut self, scanner: impl Scanner) {
        let quarters = &mut self.quarters[..];
        for stroke in &self.tables.strokes[..std::mem::take(&mut self.strokes_waiting)] {
            scanner.fill(&mut quarters[stroke.quarter as usize].0, stroke.lanes, stroke.mark);
        }
    }

    /// The draft's marks are stale.
    #[inline(always)]
    pub fn allocate(&mut self, line: LineId) -> DraftId {
        let draft = self.unused.pop().unwrap_or_else(|| {
            self.lines.push(0);
            if self.quarters.len() < self.lines.len() * QUARTERS {
                self.quarters.extend([Quarter([0; LANES]); QUARTERS * 16]);
            }
            self.lines.len() as DraftId - 1
        });
        self.lines[draft as usize] = line;
        draft
    }

    #[inline(always)]
    pub fn release(&mut self, pair: DraftPair) {
        for draft in pair.both().into_iter().filter(|&draft| draft != 0) {
            self.lines[draft as usize] = 0;
            self.unused.push(draft);
        }
    }

    /// Turns a line's drafts into entries, but for the reads that were written over, and releases them.
    /// Returns the bytes that were read and those that were written.
    #[inline(always)]
    pub fn take(&mut self, scanner: impl Scanner, pair: DraftPair, entries: &mut Vec<Entry>) -> [u64; 2] {
        self.catch_up(scanner);
        let [mut reads, writes] = pair.both().map(|draft| self.marks_of(draft));
        reads
            .iter_mut()
            .zip(&writes)
            .for_each(|(read, write)| *read = if *read > *write { *read } else { 0 });
        let mut touched = [0; 2];
        for ((marks, kind), touched) in
            [(&reads, AccessKind::Read), (&writes, AccessKind::Write)].into_iter().zip(&mut touched)
        {
            *touched = !scanner.matching(marks, 0);
            let mut rest = *touched;
            while rest != 0 {
                let mark = marks[rest.trailing_zeros() as usize];
                let (bytes, Mark { site, stamp }) =
                    (scanner.matching(marks, mark), self.tables.marks[usize::from(mark)]);
                let thread = ThreadId(stamp.number() % WRITES);
                let actor = Actor::new(thread, pair.locks(), StackId(site as u32), kind, site >> 32);
                entries.push(Entry { bytes, position: stamp.position(), actor });
                rest &= !bytes;
            }
        }
        self.release(pair);
        touched
    }

    #[inline(always)]
    fn marks_of(&self, draft: DraftId) -> [u16; LINE as usize] {
        let mut marks = [0; LINE as usize];
        let quarters = &self.quarters[draft as usize * QUARTERS..][..QUARTERS];
        marks
            .chunks_exact_mut(LANES)
            .zip(quarters)
            .for_each(|(marks, quarter)| marks.copy_from_slice(&quarter.0));
        marks
    }

    pub fn count(&self) -> DraftId {
        self.lines.len() as DraftId
    }

    /// Zero if the draft is not in use.
    #[inline(always)]
    pub fn line_of(&self, draft: DraftId) -> LineId {
        self.lines.get(draft as usize).copied().unwrap_or(0)
    }

    #[inline(always)]
    pub fn prefetch(&self, draft: DraftId) {
        [0, QUARTERS / 2]
            .into_iter()
            .for_each(|quarter| prefetch(&self.quarters, draft as usize * QUARTERS + quarter));
    }

    /// No draft may be in use.
    pub fn restart(&mut self) {
        self.lines.truncate(1);
        self.unused.clear();
        self.tables.hints.fill(0);
        self.marks_used = 1;
    }
}
