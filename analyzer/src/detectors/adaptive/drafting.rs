//! When a line's accesses go to its drafts, and when those are *filed* in its list.

use librace_os::{LANES, Scanner, prefetch};
use librace_trace::{Access, AccessKind};

use super::actor::Actor;
use super::check::Checker;
use super::entry::{Stamp, Visit};
use super::judge::covers;
use super::line::{DraftId, DraftPair, Line};
use super::pen::{BURST, Pen, is_whole_words};
use super::shadow::{LineId, REGION, Shadow};
use super::shortcut::Accessor;
use super::tag;
use super::turns::LOOKAHEAD;
use crate::detectors::lines::{self, LINE};
use crate::model::LocksetId;

/// A line that is used in larger pieces has few entries anyway.
pub const MOST_BYTES_TO_START: u32 = 24;

/// Draws a run, or an access that is long or spans two lines. If it fails part of the way, no harm is done.
#[inline(always)]
fn draw_lines(
    pen: &mut Pen,
    lines: &mut [Line],
    access: &Access,
    id: LineId,
    last: Stamp,
    is_ready: impl Fn(&Line) -> bool,
) -> bool {
    let mark = pen.mark(access.stack, access.size, access.kind, Stamp::at(last.position()));
    for (address, bytes) in lines::of_run(access) {
        if (address ^ access.address) >= REGION || !pen.has_spare_strokes() {
            return false;
        }
        let line = &mut lines[(u64::from(id) + address / LINE - access.address / LINE) as usize];
        let draft = line.drafts.of(access.kind);
        let fits = draft != DraftId::NONE && (draft.is_fine() || is_whole_words(bytes));
        // A write of the whole line is better off ending its drafts.
        if !fits || !is_ready(line) || bytes & !line.settled != 0 || bytes == u64::MAX && access.kind.writes()
        {
            return false;
        }
        line.last = last;
        pen.draw(draft, mark, bytes);
    }
    true
}

impl<S: Scanner, const HB: bool, const LOCKSET: bool> Checker<'_, S, HB, LOCKSET> {
    /// Draws accesses for as long as each has its thread's own drafts waiting. Says how many.
    #[inline(always)]
    pub fn draw_while_ready(
        &mut self,
        who: Accessor,
        locks: LocksetId,
        accesses: &[Access],
        ids: &[LineId],
        time: Stamp,
    ) -> usize {
        let Shadow { lines, drafts, .. } = &mut self.state.shadow;
        if drafts.is_exhausted() {
            return 0;
        }
        let (lines, accesses) = (&mut lines[..], &accesses[..accesses.len().min(BURST)]);
        drafts.with_pen(
            self.scanner,
            who,
            #[inline(always)]
            |pen| {
                let mut now = time;
                for (access, ids) in accesses.iter().zip(ids.windows(LOOKAHEAD + 1)) {
                    prefetch(lines, ids[LOOKAHEAD] as usize);
                    let Access { address, stack, size, count, kind, .. } = *access;
                    let (line, offset) = (&mut lines[ids[0] as usize], (address % LINE) as u32);
                    let draft = line.drafts.of(kind);
                    let is_ready =
                        |line: &Line| line.last.thread() == who.thread && line.drafts.locks() == locks;
                    if kind > AccessKind::Write || draft == DraftId::NONE || !is_ready(line) {
                        break;
                    }
                    let grain = if draft.is_fine() { 0 } else { 2 };
                    if count == 1 && size <= LANES as u32 && offset + size <= LINE as u32 {
                        if !(line.settled >> offset) & ((1 << size) - 1) != 0
                            || (offset | size) & ((1 << grain) - 1) != 0
                        {
                            break;
                        }
                        line.last = now.by(who.thread.0);
                        let mark = pen.mark(stack, size, kind, now);
                        pen.draw_short(draft, mark, offset >> grain, size >> grain);
                    } else if !draw_lines(pen, lines, access, ids[0], now.by(who.thread.0), is_ready) {
                        break;
                    }
                    now = now.next();
                }
                (now.position() - time.position()) as usize
            },
        )
    }

    /// Draws an access that follows every entry on its bytes, or else readies the line's list for it.
    #[inline(always)]
    pub fn try_draft(&mut self, who: Accessor, id: LineId, visit: &Visit) -> bool {
        let line = &mut self.state.shadow.lines[id as usize];
        if let Some(waiting) =
            line.drafts.after_waiting(line.last.thread() != who.thread && !self.is_long_turn)
        {
            line.drafts = waiting;
            return false;
        }
        if line.drafts.is_empty() {
            let is_too_early = visit.time < self.state.drafts_from;
            if !visit.actor.is_plain() || is_too_early || !DraftPair::has_room_for(visit.actor.locks()) {
                line.drafts = DraftPair::NOT_SOON;
                return false;
            }
            if visit.bytes.count_ones() > MOST_BYTES_TO_START {
                return false;
            }
        }
        let visit = *visit;
        self.scanner.run(
            #[inline(always)]
            move || self.draft(who, id, &visit),
        )
    }

    #[inline(always)]
    fn draft(&mut self, who: Accessor, id: LineId, visit: &Visit) -> bool {
        let drafts = &mut self.state.shadow.drafts;
        if drafts.is_exhausted() && !drafts.recover(self.scanner, visit.time.position()) {
            self.file_all();
            return false;
        }
        let (actor, Shadow { lines, drafts, .. }) = (visit.actor, &mut self.state.shadow);
        let line = &mut lines[id as usize];
        // Reports name the locks, so even `hb` keeps accesses under different ones apart.
        if !actor.is_plain() || !line.drafts.is_empty() && line.drafts.locks() != actor.locks() {
            self.file_for_now(id);
            return false;
        }
        if visit.bytes == u64::MAX && actor.writes() {
            drafts.release_both(std::mem::take(&mut line.drafts));
            return false;
        }
        let kind = actor.kind();
        let (mut draft, needs_fine) = (line.drafts.of(kind), !is_whole_words(visit.bytes));
        let is_new = draft == DraftId::NONE;
        if is_new {
            draft = drafts.allocate(id, needs_fine);
        } else if needs_fine && !draft.is_fine() {
            draft = drafts.refine(self.scanner, draft);
        }
        line.drafts = line.drafts.with(kind, draft, actor.locks());
        line.last = visit.time.by(who.thread.0);
        drafts.with_pen(
            self.scanner,
            who,
            #[inline(always)]
            |pen| {
                if is_new {
                    pen.draw(draft, 0, u64::MAX);
                }
                let mark = pen.mark(actor.stack(), actor.size().unwrap_or(0) as u32, kind, visit.time);
                pen.draw(draft, mark, visit.bytes);
            },
        );
        true
    }

    /// Takes these bytes from the line's drafts.
    #[inline(always)]
    pub fn erase_drafts(&mut self, id: LineId, bytes: u64) {
        let Shadow { lines, drafts, .. } = &mut self.state.shadow;
        let pair = &mut lines[id as usize].drafts;
        if pair.is_empty() {
        } else if bytes == u64::MAX {
            drafts.release_both(std::mem::take(pair));
        } else if drafts.is_out_of_sheets() {
            self.file_for_now(id);
        } else {
            for kind in [AccessKind::Read, AccessKind::Write] {
                let mut draft = pair.of(kind);
                if draft != DraftId::NONE && !draft.is_fine() && !is_whole_words(bytes) {
                    draft = drafts.refine(self.scanner, draft);
                    *pair = pair.with(kind, draft, pair.locks());
                }
                drafts.with_pen(
                    self.scanner,
                    Accessor::default(),
                    #[inline(always)]
                    |pen| pen.draw(draft, 0, bytes),
                );
            }
        }
    }

    /// Makes the list say all that is known of the line, and keeps it so for a while.
    #[inline(always)]
    pub fn file_for_now(&mut self, id: LineId) {
        if !self.state.shadow.lines[id as usize].drafts.is_empty() {
            self.scanner.run(
                #[inline(always)]
                || self.file(id),
            );
            self.state.shadow.lines[id as usize].drafts = DraftPair::NOT_SOON;
        }
    }

    #[inline(always)]
    fn file_all(&mut self) {
        const AHEAD: u32 = 8;
        self.scanner.run(
            #[inline(always)]
            || {
                for sheet in 0..self.state.shadow.drafts.sheet_count() {
                    let Shadow { lines, drafts, arena, .. } = &self.state.shadow;
                    prefetch(lines, drafts.line_at(sheet + 2 * AHEAD) as usize);
                    let ahead = &lines[drafts.line_at(sheet + AHEAD) as usize];
                    ahead.list.prefetch(&arena.cells);
                    drafts.prefetch(ahead.drafts);
                    if let id @ 1.. = drafts.line_at(sheet) {
                        self.file(id);
                    }
                }
            },
        );
        self.state.shadow.drafts.restart();
    }

    #[inline(always)]
    fn file(&mut self, id: LineId) {
        let mut entries = std::mem::take(&mut self.state.filed);
        self.state.shadow.open_list(id);
        let Shadow { lines, drafts, arena, actors, .. } = &mut self.state.shadow;
        let (line, cells) = (&mut lines[id as usize], &mut arena.cells[..]);
        let pair = std::mem::take(&mut line.drafts);
        let [read, written] = drafts.take(self.scanner, pair, &mut entries);
        let writer = Actor::new(Default::default(), pair.locks(), Default::default(), AccessKind::Write, 0);
        // What is in the list came first, and the bytes of a free are in no draft.
        line.list.retain(
            cells,
            #[inline(always)]
            |slot, span| {
                let covered = if span & tag::READS == 0 { written } else { read | written };

                let is_kept = LOCKSET
                    && !pair.locks().is_empty()
                    && slot.bytes & covered != 0
                    && !covers::<LOCKSET>(writer, actors.get(slot.stamp.number()), self.locksets);
                if is_kept { slot.bytes } else { slot.bytes & !covered }
            },
        );
        self.state.shadow.reserve(id, entries.len());
        for entry in entries.drain(..) {
            let known = self.state.shadow.actors.intern(entry.actor);
            self.append(id, &Visit::new(known, Stamp::at(entry.position), entry.bytes));
        }
        self.state.filed = entries;
    }
}
