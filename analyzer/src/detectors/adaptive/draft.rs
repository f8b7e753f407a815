//! Drafts: the recent reads, or writes, of a line on which they could not race. An access takes the place
//! of those before it by one store, with no search.

use bytemuck::cast_slice;
use librace_os::{Scanner, prefetch};

use super::actor::Actors;
use super::entry::Stamp;
use super::form::{self, DraftId, Guarding, LEVELS, Medium};
use super::list::Slot;
use super::marks::Marks;
use super::shadow::{LINES_IN_REGION, LineId};
use super::sheet::{self, Ink, Sheet};
use crate::detectors::coverage::{Case, reach, reach_if};
use crate::detectors::grown;
use crate::detectors::lines::{LINE, Stretch};
use crate::detectors::thresholds::thresholds;
use crate::model::{LocksetId, Position};

const MARKED_RUN: u32 = 8;

/// The sheets of all drafts of marks, or of all of stamps.
#[derive(Default)]
struct Pile {
    sheets: Vec<Sheet>,
    /// First sheets, by level.
    unused: [Vec<u32>; LEVELS as usize],
}

pub struct Drafts {
    piles: [Pile; 2],
    pub marks: Box<Marks>,
    /// For each `MARKED_RUN` lines, a bit that is set if they may have a draft of marks.
    marked: Vec<u64>,
    /// By region, the locks of its first guarded draft. Most others have the same, and so need no look at `guards`.
    usual_guards: Vec<LocksetId>,
    /// By line, the locks of the rest.
    guards: Vec<[LocksetId; 2]>,
    last_exhausted: Position,
    /// In sheets.
    stamps_in_place_of_marks: usize,
}

impl Default for Drafts {
    fn default() -> Self {
        let (piles, marked, usual_guards, guards) = Default::default();
        Self {
            piles,
            marks: Marks::new(),
            marked,
            usual_guards,
            guards,
            last_exhausted: 0,
            stamps_in_place_of_marks: 0,
        }
    }
}

/// Bytes on which drawn writes make every earlier entry redundant. An access is drawn only if it follows them all.
#[derive(Clone, Copy)]
pub struct Cover {
    bytes: u64,
    before: Stamp,
}

impl Cover {
    #[inline(always)]
    pub fn leaves(self, slot: Slot) -> Slot {
        Slot { bytes: if slot.stamp < self.before { slot.bytes & !self.bytes } else { slot.bytes }, ..slot }
    }
}

impl Drafts {
    #[inline(always)]
    fn pile(&self, draft: DraftId) -> &Pile {
        &self.piles[usize::from(draft.is_stamped())]
    }

    #[inline(always)]
    fn pile_mut(&mut self, draft: DraftId) -> &mut Pile {
        &mut self.piles[usize::from(draft.is_stamped())]
    }

    #[inline(always)]
    pub fn sheets(&mut self, draft: DraftId) -> &mut [Sheet] {
        &mut self.pile_mut(draft).sheets
    }

    /// Locks that each access in a line's draft of this kind held. Only an access with no others covers them all.
    #[inline(always)]
    pub fn guard(&self, line: LineId, writes: bool, draft: DraftId) -> LocksetId {
        match draft.guarding() {
            Guarding::AS_USUAL => self.usual_guards[line as usize / LINES_IN_REGION],
            Guarding::NONE => LocksetId::EMPTY,
            _ => self.guards[line as usize][usize::from(writes)],
        }
    }

    #[inline(always)]
    pub fn with_guard(&mut self, line: LineId, writes: bool, draft: DraftId, locks: LocksetId) -> DraftId {
        if locks.is_empty() {
            return draft.guarded(Guarding::NONE);
        }
        let usual = grown(&mut self.usual_guards, line / LINES_IN_REGION as u32);
        if usual.is_empty() || *usual == locks {
            reach(Case::DraftUnderUsualLocks);
            *usual = locks;
            return draft.guarded(Guarding::AS_USUAL);
        }
        reach(Case::DraftUnderOwnLocks);
        grown(&mut self.guards, line)[usize::from(writes)] = locks;
        draft.guarded(Guarding::OWN)
    }

    /// The line's region must have no drafts.
    pub fn forget_usual_guard(&mut self, line: LineId) {
        self.usual_guards.get_mut(line as usize / LINES_IN_REGION).map(std::mem::take);
    }

    /// For an access of the segment that started then. None if it needs a mark and there are no more.
    #[inline(always)]
    pub fn ink(&mut self, draft: DraftId, stamp: Stamp, segment: Stamp) -> Option<Ink> {
        if draft.is_stamped() {
            Some(Ink(stamp.0))
        } else {
            self.marks.in_segment(stamp, segment).map(Ink::of_mark)
        }
    }

    /// Fails if it needs a mark and there are no more.
    #[inline(always)]
    pub fn draw(&mut self, draft: DraftId, stretch: Stretch, stamp: Stamp, segment: Stamp) -> bool {
        let [marked, stamped] = &mut self.piles;
        if draft.is_stamped() {
            sheet::draw_stamps(&mut stamped.sheets, draft, stretch, Ink(stamp.0));
        } else {
            let Some(mark) = self.marks.in_segment(stamp, segment) else { return false };
            sheet::draw_stretch(&mut marked.sheets, draft, stretch, Ink::of_mark(mark));
        }
        true
    }

    #[inline(always)]
    pub fn erase(&mut self, draft: DraftId, stretch: Stretch) {
        sheet::draw_stretch(self.sheets(draft), draft, stretch, Ink::default());
    }

    /// Tries to free marks without filing, if enough events have passed to pay for a look at every sheet.
    pub fn recover(&mut self, now: Position) -> bool {
        let (events, sheets) =
            (now - std::mem::replace(&mut self.last_exhausted, now), &self.piles[0].sheets);
        events >= sheets.len() as u64 * thresholds().events_for_a_sheet
            && self.marks.collect(cast_slice(sheets))
    }

    /// A blank draft of this form, unless there is no room.
    #[inline(always)]
    pub fn allocate(&mut self, line: LineId, form: DraftId) -> Option<DraftId> {
        let Pile { sheets, unused, .. } = self.pile_mut(form);
        let unused = &mut unused[form.level() as usize - 1];
        if unused.is_empty() {
            add_sheets(sheets, unused, form.sheet_count());
        }
        let draft = form.at(unused.pop()?);
        reach_if(form.is_marked(), Case::DraftOfMarks);
        reach_if(form.is_stamped() && !form.is_fine(), Case::DraftOfStamps);
        reach_if(form.is_fine(), Case::DraftOfFineStamps);
        sheet::draw_stretch(sheets, draft, Stretch::first_of(0..LINE), Ink::default());
        if !form.is_stamped() {
            *grown(&mut self.marked, line / MARKED_RUN / u64::BITS) |= 1 << (line / MARKED_RUN % u64::BITS);
        }
        Some(draft)
    }

    #[inline(always)]
    pub fn release(&mut self, draft: DraftId) {
        if draft != DraftId::NONE {
            self.pile_mut(draft).unused[draft.level() as usize - 1].push(draft.sheet() as u32);
        }
    }

    /// Replaces a draft with one that says the same and that these edges fit. For marks, there must be some left
    /// and the old draft must not be fine.
    #[inline(always)]
    pub fn reshape(
        &mut self,
        scanner: impl Scanner,
        line: LineId,
        old: DraftId,
        medium: Medium,
        edges: u64,
    ) -> Option<DraftId> {
        if old == DraftId::NONE {
            return self.allocate(line, DraftId::smallest(medium, edges)?);
        }
        let (mut inks, mut count, mut edges) = ([(Ink::default(), 0); 64], 0, edges);
        sheet::read(scanner, &self.pile(old).sheets, old, u64::MAX, |ink, bytes| {
            (inks[count], edges) = ((ink, bytes), edges | form::edges(bytes));
            count += 1;
        });
        let new = self.allocate(line, DraftId::smallest(medium, edges)?)?;
        reach_if(old.is_stamped() == new.is_stamped(), Case::DraftRefined);
        reach_if(old.is_stamped() && new.is_marked(), Case::StampsToMarks);
        reach_if(old.is_marked() && new.is_stamped(), Case::MarksToStamps);
        for &(ink, bytes) in &inks[..count] {
            let ink = match (old.is_stamped(), new.is_stamped()) {
                (true, false) => Ink::of_mark(self.marks.exactly(Stamp(ink.0))),
                (false, true) => Ink(self.stamp(old, ink).0),
                _ => ink,
            };
            sheet::draw(scanner, self.sheets(new), new, bytes, ink);
        }
        self.release(old);
        Some(new.guarded(old.guarding()))
    }

    #[inline(always)]
    fn stamp(&self, draft: DraftId, Ink(ink): Ink) -> Stamp {
        if draft.is_stamped() { Stamp(ink) } else { self.marks.stamp(ink as u16) }
    }

    /// That of the one cell that has all of a stretch, if there is such a cell. It is zero for no access.
    #[inline(always)]
    pub fn stamp_on(&self, draft: DraftId, stretch: Stretch) -> Option<Stamp> {
        Some(self.stamp(draft, sheet::ink_on(&self.pile(draft).sheets, draft, stretch)?))
    }

    /// Shows `visit` a draft's entries that have any of these bytes.
    #[inline(always)]
    pub fn slots(&self, scanner: impl Scanner, draft: DraftId, bytes: u64, mut visit: impl FnMut(Slot)) {
        sheet::read(
            scanner,
            &self.pile(draft).sheets,
            draft,
            bytes,
            #[inline(always)]
            |ink, bytes| visit(Slot { bytes, stamp: self.stamp(draft, ink) }),
        );
    }

    /// Once marks have run out, a program that goes through them so fast is better off with stamps, within a limit.
    #[inline(always)]
    pub fn prefers_stamps(&self) -> bool {
        self.piles[1].sheets.len() < self.stamps_in_place_of_marks
    }

    pub fn start_preferring_stamps(&mut self, sheets: usize) {
        self.stamps_in_place_of_marks = sheets;
    }

    /// Shows `visit` the entries of a line's drafts that have any of these bytes, but for reads that were
    /// written over. Returns what the writes among them cover.
    #[inline(always)]
    pub fn entries<const LOCKSET: bool>(
        &self,
        scanner: impl Scanner,
        actors: &Actors,
        drafts: [DraftId; 2],
        bytes: u64,
        mut visit: impl FnMut(Slot),
    ) -> Cover {
        let mut cover = Cover { bytes: 0, before: Stamp(u64::MAX) };
        for (draft, writes) in [(drafts[1], true), (drafts[0], false)] {
            self.slots(
                scanner,
                draft,
                bytes,
                #[inline(always)]
                |mut slot @ Slot { stamp, .. }| {
                    if !writes {
                        slot = cover.leaves(slot);
                    } else if !LOCKSET || actors.get(stamp.number()).locks().is_empty() {
                        cover = Cover { bytes: cover.bytes | slot.bytes, before: cover.before.min(stamp) };
                    }
                    if slot.bytes & bytes != 0 {
                        visit(slot)
                    }
                },
            );
        }
        cover
    }

    /// Every stamp that a draft holds, and some that none does any more.
    pub fn stamps(&self) -> impl Iterator<Item = Stamp> {
        cast_slice(&self.piles[1].sheets)
            .iter()
            .copied()
            .map(Stamp)
            .chain(self.marks.stamps().iter().copied())
    }

    /// Whether the draft's sheets are on offer to the next new one.
    #[cfg(test)]
    pub fn is_released(&self, draft: DraftId) -> bool {
        self.pile(draft).unused[draft.level() as usize - 1].contains(&(draft.sheet() as u32))
    }

    pub fn stamp_count(&self) -> usize {
        size_of_val(&self.piles[1].sheets[..]) / size_of::<Stamp>()
    }

    /// Every line that has a draft of marks, among others. They must all be replaced next.
    pub fn take_marked_lines(&mut self) -> impl Iterator<Item = LineId> + use<> {
        let words = (0..).zip(std::mem::take(&mut self.marked)).filter(|&(_, word)| word != 0);
        let runs = words.flat_map(|(index, word): (u32, u64)| {
            (0..u64::BITS).filter(move |bit| word >> bit & 1 != 0).map(move |bit| index * u64::BITS + bit)
        });
        runs.flat_map(|run| run * MARKED_RUN..(run + 1) * MARKED_RUN)
    }

    #[inline(always)]
    pub fn prefetch(&self, draft: DraftId) {
        prefetch(&self.pile(draft).sheets, draft.sheet());
    }

    #[inline(always)]
    pub fn prefetch_cell(&self, draft: DraftId, stretch: Stretch) {
        prefetch(
            &self.pile(draft).sheets,
            draft.sheet() + stretch.offset as usize * draft.sheet_count() / LINE as usize,
        );
    }

    /// No draft of marks may be in use.
    pub fn restart_marks(&mut self) {
        self.piles[0].sheets.clear();
        self.piles[0].unused.iter_mut().for_each(Vec::clear);
        self.marks.collect(&[]);
    }
}

/// Adds a page of sheets, for drafts of one size.
#[cold]
fn add_sheets(sheets: &mut Vec<Sheet>, unused: &mut Vec<u32>, size: usize) {
    let new = sheets.len()..sheets.len() + 4096 / size_of::<Sheet>();
    if new.end <= DraftId::MOST_SHEETS {
        sheets.resize(new.end, Sheet::default());
        unused.extend(new.step_by(size).rev().map(|sheet| sheet as u32));
    }
}
