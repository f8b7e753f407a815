//! When a line gets drafts, and when those are *filed* in its list.

use librace_os::Scanner;
use librace_trace::Process;

use super::check::Checker;
use super::entry::{Stamp, Visit};
use super::form::{DraftId, Medium, edges};
use super::list::Slot;
use super::shadow::{LineId, Shadow};
use super::sheet::{self, Ink};
use crate::detectors::coverage::{Case, reach};
use crate::detectors::thresholds::thresholds;
use crate::model::{LocksetId, Position};

/// A mark blurs an access's position within its segment, so marks are used only from this position on, or
/// once there are this many lines.
#[derive(Clone, Copy, Default)]
pub struct Marking {
    pub position: Position,
    pub lines: usize,
    /// How many sheets of stamps there may be before marks that have run out are used again.
    pub spare_sheets: usize,
}

impl Marking {
    pub const NEVER: Self = Self { position: Position::MAX, lines: usize::MAX, spare_sheets: 0 };

    /// Text traces, exact runs and small ones are read event by event. For `predict` every critical section
    /// is a segment, which uses marks up.
    pub fn new(process: &Process, predicts: bool) -> Self {
        let spare_sheets = if predicts { thresholds().spare_sheets } else { 0 };
        if process.text || process.exact {
            Self::NEVER
        } else {
            Self {
                position: thresholds().marks_from_position,
                lines: thresholds().marks_from_lines,
                spare_sheets,
            }
        }
    }
}

impl<S: Scanner, const HB: bool, const LOCKSET: bool> Checker<'_, S, HB, LOCKSET> {
    /// Draws an access that follows every entry on its bytes, unless the list is the better place for it.
    #[inline(always)]
    pub fn try_draft(&mut self, id: LineId, visit: &Visit) -> bool {
        if visit.actor.is_atomic() {
            return false;
        }
        let (Shadow { lines, drafts, .. }, locksets) = (&mut self.state.shadow, self.locksets);
        let (line, kind) = (&mut lines[id as usize], usize::from(visit.actor.writes()));
        let (locks, draft) =
            (if LOCKSET { visit.actor.locks() } else { LocksetId::EMPTY }, line.drafts[kind]);
        let old_guard = drafts.guard(id, visit.actor.writes(), draft);
        // An allocation or a free erases what it is drawn over, so it need not cover it.
        let guard = if draft == DraftId::NONE || locksets.is_within(locks, old_guard) {
            Some(locks)
        } else {
            visit.actor.replaces_history().then(|| locksets.common(locks, old_guard))
        };
        if guard.is_none() || !draft.fits(visit.bytes) {
            if line.list.wait != 0 {
                line.list.wait -= 1;
                return false;
            }
            if guard.is_none() {
                self.reconsider_guard(id, draft, visit.time);
                return false;
            }
            if !self.make_fit(id, kind, visit.bytes, visit.time) {
                return false;
            }
        }
        let Shadow { lines, drafts, .. } = &mut self.state.shadow;
        let line = &mut lines[id as usize];
        let draft = drafts.with_guard(id, visit.actor.writes(), line.drafts[kind], guard.unwrap_or_default());
        line.drafts[kind] = draft;
        let Some(ink) = drafts.ink(draft, visit.time.by(visit.number), self.turn.segment) else {
            self.free_marks(visit.time);
            return false;
        };
        line.last = visit.time.by(self.turn.thread.0);
        sheet::draw(self.scanner, drafts.sheets(draft), draft, visit.bytes, ink);
        true
    }

    /// An access has held more locks than the draft allows. If nothing else has used the draft for long,
    /// it makes way for one with those locks.
    #[inline(always)]
    fn reconsider_guard(&mut self, id: LineId, draft: DraftId, time: Stamp) {
        let Shadow { lines, drafts, actors, .. } = &mut self.state.shadow;
        let mut latest = 0;
        drafts.entries::<LOCKSET>(self.scanner, actors, [draft, DraftId::NONE], u64::MAX, |slot| {
            if !actors.get(slot.stamp.number()).replaces_history() {
                latest = latest.max(slot.stamp.position());
            }
        });
        lines[id as usize].list.wait = thresholds().long_wait;
        if latest + thresholds().stale_draft < time.position() {
            reach(Case::StaleDraftFiled);
            self.file(id, 0);
        }
    }

    #[inline(always)]
    fn make_fit(&mut self, id: LineId, kind: usize, bytes: u64, time: Stamp) -> bool {
        let new = self.fitted(id, self.state.shadow.lines[id as usize].drafts[kind], bytes, time);
        new.map(|new| self.state.shadow.lines[id as usize].drafts[kind] = new).is_some()
    }

    /// Replaces a draft with one that the bytes fit. If that fails, every draft may have been replaced or filed.
    ///
    /// Marks are smaller and finer than stamps, but each short segment uses up new ones. Where a line
    /// changes hands often too, they would have to be filed over and over.
    #[inline(always)]
    pub fn fitted(&mut self, id: LineId, old: DraftId, bytes: u64, time: Stamp) -> Option<DraftId> {
        let Shadow { lines, drafts, .. } = &mut self.state.shadow;
        let marking = self.state.marking;
        let may_mark = time.position() >= marking.position || lines.len() >= marking.lines;
        let line = &mut lines[id as usize];
        let fits_stamps = DraftId::smallest(Medium::Stamps, edges(bytes)).is_some();
        let wants_marks =
            self.turn.is_in_long_segment() || !fits_stamps && line.last.thread() == self.turn.thread;
        let medium = match old.is_marked() || wants_marks && may_mark {
            _ if old.is_fine() => Medium::FineStamps,
            true if drafts.prefers_stamps() => Medium::FineStamps,
            true => Medium::Marks,
            false => Medium::Stamps,
        };
        if medium == Medium::Marks && drafts.marks.is_exhausted() {
            self.free_marks(time);
            return None;
        }
        let new = (medium != Medium::Stamps || fits_stamps).then(
            #[inline(always)]
            || drafts.reshape(self.scanner, id, old, medium, edges(bytes)),
        );
        if new.flatten().is_none() {
            line.list.wait = thresholds().short_wait;
        }
        new.flatten()
    }

    /// Takes these bytes from the line's drafts.
    #[inline(always)]
    pub fn erase_drafts(&mut self, id: LineId, bytes: u64, time: Stamp) {
        for kind in 0..2 {
            let draft = self.state.shadow.lines[id as usize].drafts[kind];
            if draft != DraftId::NONE && !draft.fits(bytes) && !self.make_fit(id, kind, bytes, time) {
                return self.file(id, thresholds().short_wait);
            }
            let Shadow { lines, drafts, .. } = &mut self.state.shadow;
            let draft = lines[id as usize].drafts[kind];
            sheet::draw(self.scanner, drafts.sheets(draft), draft, bytes, Ink::default());
        }
    }

    #[inline(always)]
    pub fn free_marks(&mut self, time: Stamp) {
        self.apart(
            #[inline(always)]
            move |checker| {
                if checker.state.shadow.drafts.recover(time.position()) {
                    reach(Case::MarksCollected);
                } else {
                    reach(Case::MarksAbandoned);
                    checker.do_without_marks();
                }
            },
        )
    }

    /// Turns each draft of marks into one of stamps, or files it.
    #[inline(always)]
    fn do_without_marks(&mut self) {
        const AHEAD: usize = 8;
        self.state.shadow.drafts.start_preferring_stamps(self.state.marking.spare_sheets);
        for id in self.state.shadow.drafts.take_marked_lines() {
            let Shadow { lines, drafts, arena, .. } = &mut self.state.shadow;
            if let Some(ahead) = lines.get(id as usize + AHEAD) {
                ahead.list.prefetch(&arena.cells);
                ahead.drafts.into_iter().for_each(|draft| drafts.prefetch(draft));
            }
            for draft in &mut lines[id as usize].drafts {
                if draft.is_marked() && drafts.prefers_stamps() {
                    *draft =
                        drafts.reshape(self.scanner, id, *draft, Medium::FineStamps, 0).unwrap_or(*draft);
                }
            }
            if lines[id as usize].drafts.into_iter().any(DraftId::is_marked) {
                self.file(id, 0);
            }
            self.file_lanes(id, |_, lane| lane.draft.is_marked());
        }
        self.state.shadow.drafts.restart_marks();
    }

    /// Makes the list say all that is known of the line, and keeps it so for `wait` accesses.
    #[inline(always)]
    pub fn file(&mut self, id: LineId, wait: u8) {
        let line = &mut self.state.shadow.lines[id as usize];
        line.list.wait = wait;
        if line.has_drafts() {
            self.scanner.run(
                #[inline(always)]
                || self.move_drafts_to_list(id),
            );
        }
    }

    #[inline(always)]
    fn move_drafts_to_list(&mut self, id: LineId) {
        reach(Case::DraftsFiled);
        let (mut slots, scanner) = (std::mem::take(&mut self.state.filed), self.scanner);
        self.state.shadow.open_list(id);
        let Shadow { lines, drafts, arena, actors, .. } = &mut self.state.shadow;
        let line = &mut lines[id as usize];
        let taken = std::mem::take(&mut line.drafts);
        let cover = drafts.entries::<LOCKSET>(scanner, actors, taken, u64::MAX, |slot| slots.push(slot));
        taken.into_iter().for_each(|draft| drafts.release(draft));
        line.list.retain(&mut arena.cells, |slot| cover.leaves(slot).bytes);
        self.append_all(id, slots);
    }

    /// The list must be open. `slots` is given back as `State::filed`.
    #[inline(always)]
    pub fn append_all(&mut self, id: LineId, mut slots: Vec<Slot>) {
        self.state.shadow.reserve_pruning::<LOCKSET>(id, slots.len());
        for slot in slots.drain(..) {
            self.append(id, &Visit::new(&self.state.shadow.actors, slot.stamp, slot.bytes), 0);
        }
        self.state.filed = slots;
    }
}
