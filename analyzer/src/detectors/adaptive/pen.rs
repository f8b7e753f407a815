//! Drawing accesses in drafts.

use std::hint::select_unpredictable;

use bytemuck::{Zeroable, zeroed_box};
use librace_os::{LANES, Scanner, prefetch};
use librace_trace::{AccessKind, StackId, ThreadId};

use super::actor::{Actor, NUMBER_BITS};
use super::entry::{Entry, Stamp};
use super::line::DraftId;
use super::shortcut::Accessor;
use crate::model::LocksetId;

const MARKS: usize = 1 << u16::BITS;
const HINTS: usize = 1 << 15;
const STROKES: usize = 1 << 11;
/// How many accesses one pen may draw.
pub const BURST: usize = 256;
const WRITES: u32 = ThreadId::LIMIT;
const _: () = assert!(2 * WRITES <= 1 << NUMBER_BITS);
pub const FINE_SHEETS: u32 = 4;
const FIRST_BYTES_OF_WORDS: u64 = 0x1111_1111_1111_1111;

/// The marks of sixteen bytes, or of sixteen four-byte words.
#[derive(Clone, Copy, Default)]
#[repr(C, align(32))]
pub struct Sheet(pub [u16; LANES]);

/// Stands for the accesses of one kind and size that a thread made from one stack in one segment.
#[derive(Clone, Copy, Zeroable)]
struct Mark {
    /// The stack, then the size.
    site: u64,
    /// The latest one's, with the thread's number and `WRITES`. Any position in the segment is ordered alike.
    stamp: Stamp,
}

/// A store that has yet to be made. They are made many at a time, so that no access waits for its own.
#[derive(Clone, Copy, Zeroable)]
struct Stroke {
    sheet: u32,
    mark: u16,
    lanes: u16,
}

pub struct Ink {
    marks: Box<[Mark; MARKS]>,
    /// A site's latest mark, by a hash.
    hints: Box<[u16; HINTS]>,
    strokes: Box<[Stroke; STROKES]>,
    marks_used: usize,
    strokes_waiting: usize,
}

impl Default for Ink {
    fn default() -> Self {
        Self {
            marks: zeroed_box(),
            hints: zeroed_box(),
            strokes: zeroed_box(),
            marks_used: 1,
            strokes_waiting: 0,
        }
    }
}

impl Ink {
    #[inline(always)]
    pub fn is_exhausted(&self) -> bool {
        self.marks_used + BURST + 1 >= MARKS
    }

    /// No draft may be in use.
    pub fn refill(&mut self) {
        self.hints.fill(0);
        (self.marks_used, self.strokes_waiting) = (1, 0);
    }

    /// Gives up the marks that no sheet has, and says whether that left at least half free. The rest keep their order.
    pub fn collect(&mut self, sheets: &mut [Sheet]) -> bool {
        let mut renamed: Box<[u16; MARKS]> = zeroed_box();
        sheets.iter().for_each(|sheet| sheet.0.iter().for_each(|&mark| renamed[usize::from(mark)] = 1));
        (renamed[0], self.marks_used) = (0, 1);
        for (mark, name) in renamed.iter_mut().enumerate().filter(|(_, is_kept)| **is_kept != 0) {
            (self.marks[self.marks_used], *name) = (self.marks[mark], self.marks_used as u16);
            self.marks_used += 1;
        }
        let rename = |mark: &mut u16| *mark = renamed[usize::from(*mark)];
        sheets.iter_mut().for_each(|sheet| sheet.0.iter_mut().for_each(rename));
        self.hints.iter_mut().for_each(rename);
        self.marks_used < MARKS / 2
    }

    #[inline(always)]
    pub fn with_pen<T>(
        &mut self,
        scanner: impl Scanner,
        sheets: &mut [Sheet],
        who: Accessor,
        work: impl FnOnce(&mut Pen) -> T,
    ) -> T {
        if self.strokes_waiting >= BURST {
            scanner.run(
                #[inline(always)]
                || self.catch_up(scanner, sheets),
            );
        }
        let Self { ref mut marks, ref mut hints, ref mut strokes, marks_used, strokes_waiting } = *self;
        let mut pen = Pen { sheets, marks, hints, strokes, marks_used, strokes_waiting, who };
        let result = work(&mut pen);
        (self.marks_used, self.strokes_waiting) = (pen.marks_used, pen.strokes_waiting);
        result
    }

    #[inline(always)]
    pub fn catch_up(&mut self, scanner: impl Scanner, sheets: &mut [Sheet]) {
        for stroke in &self.strokes[..std::mem::take(&mut self.strokes_waiting)] {
            scanner.fill(&mut sheets[stroke.sheet as usize].0, stroke.lanes, stroke.mark);
        }
    }

    #[inline(always)]
    pub fn entry(&self, mark: u16, bytes: u64, locks: LocksetId) -> Entry {
        let Mark { site, stamp } = self.marks[usize::from(mark)];
        let kind = if stamp.number() < WRITES { AccessKind::Read } else { AccessKind::Write };
        let actor =
            Actor::new(ThreadId(stamp.number() % WRITES), locks, StackId(site as u32), kind, site >> 32);
        Entry { bytes, position: stamp.position(), actor }
    }
}

/// Whether a coarse draft can hold these bytes.
#[inline(always)]
pub fn is_whole_words(bytes: u64) -> bool {
    (bytes & FIRST_BYTES_OF_WORDS) * 15 == bytes
}

/// One bit for each word.
#[inline(always)]
fn words(bytes: u64) -> u16 {
    let bits = bytes & FIRST_BYTES_OF_WORDS;
    let pairs = (bits | bits >> 3) & 0x0303_0303_0303_0303;
    let nibbles = (pairs | pairs >> 6) & 0x000f_000f_000f_000f;
    (nibbles.wrapping_mul(0x0001_0010_0100_1000) >> 48) as u16
}

/// Draws one thread's accesses. Its counts are copies, which can stay in registers.
pub struct Pen<'a> {
    sheets: &'a [Sheet],
    marks: &'a mut [Mark; MARKS],
    hints: &'a mut [u16; HINTS],
    strokes: &'a mut [Stroke; STROKES],
    marks_used: usize,
    strokes_waiting: usize,
    who: Accessor,
}

impl Pen<'_> {
    /// Marks rise from one segment to the next.
    #[inline(always)]
    pub fn mark(&mut self, stack: StackId, size: u32, kind: AccessKind, time: Stamp) -> u16 {
        let Accessor { thread: ThreadId(thread), segment } = self.who;
        let (site, author) = (u64::from(stack.0) | u64::from(size) << 32, thread + kind as u32 * WRITES);
        let hash = stack.0.wrapping_add(size.wrapping_mul(0x9d5)).wrapping_add(thread.wrapping_mul(0x4f1b));
        let hint = &mut self.hints[(hash.wrapping_mul(2) + kind as u32) as usize % HINTS];
        let old = self.marks[usize::from(*hint)];
        let is_new = (old.site != site) | (old.stamp.number() != author) | (old.stamp <= segment);
        *hint = select_unpredictable(is_new, self.marks_used as u16, *hint);
        self.marks_used += usize::from(is_new);
        self.marks[usize::from(*hint)] = Mark { site, stamp: time.by(author) };
        *hint
    }

    /// Whether there is room for a whole line besides a burst of short accesses.
    #[inline(always)]
    pub fn has_spare_strokes(&self) -> bool {
        self.strokes_waiting + FINE_SHEETS as usize + 2 * BURST < STROKES
    }

    #[inline(always)]
    fn stroke(&mut self, sheet: u32, mark: u16, lanes: u16) {
        self.strokes[self.strokes_waiting % STROKES] = Stroke { sheet, mark, lanes };
        self.strokes_waiting += usize::from(lanes != 0);
    }

    /// Draws at most sixteen of the draft's lanes, which must end inside it.
    #[inline(always)]
    pub fn draw_short(&mut self, draft: DraftId, mark: u16, first: u32, count: u32) {
        let lanes = ((1 << count) - 1u32) << (first % LANES as u32);
        let sheet = draft.sheet() + first / LANES as u32;
        prefetch(self.sheets, sheet as usize);
        self.strokes[self.strokes_waiting % STROKES] = Stroke { sheet, mark, lanes: lanes as u16 };
        self.strokes_waiting += 1;
        self.stroke(sheet + 1, mark, (lanes >> LANES) as u16);
    }

    /// A coarse draft takes only whole words. Mark zero erases.
    #[inline(always)]
    pub fn draw(&mut self, draft: DraftId, mark: u16, bytes: u64) {
        if !draft.is_fine() {
            prefetch(self.sheets, draft.sheet() as usize);
            return self.stroke(draft.sheet(), mark, words(bytes));
        }
        prefetch(self.sheets, draft.sheet() as usize + bytes.trailing_zeros() as usize / LANES);
        for sheet in 0..FINE_SHEETS {
            self.stroke(draft.sheet() + sheet, mark, (bytes >> (sheet * LANES as u32)) as u16);
        }
    }
}
