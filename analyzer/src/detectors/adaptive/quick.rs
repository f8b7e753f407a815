//! The commonest accesses: they cannot race, and their line has a place ready for them. Everything here
//! has a general form elsewhere; this one does no more than those cases need.

use std::ops::Range;

use librace_os::{Scanner, prefetch};
use librace_trace::{Access, AccessKind, ThreadId};

use super::actor::{Actors, Known};
use super::arena::Cell;
use super::check::{Checker, State, is_now_and_then};
use super::draft::Drafts;
use super::entry::{Stamp, Visit};
use super::form::DraftId;
use super::line::Line;
use super::list::{SHORT_WAIT, Search, Sharing};
use super::shadow::{LineId, REGION, Shadow};
use super::sheet::{self, Ink, Stencil};
use super::turns::LOOKAHEAD;
use crate::detectors::clock::Past;
use crate::detectors::lines::{self, LINE, Lines, Stretch};
use crate::model::{LocksetId, Locksets};

const RUN_LOOKAHEAD: usize = 8;
const MOST_DRAWN_APART: u16 = 4;

/// Shadow memory as one thread sees it during a turn.
pub struct Quick<'a, S, const LOCKSET: bool> {
    scanner: S,
    lines: &'a mut [Line],
    cells: &'a mut [Cell],
    drafts: &'a mut Drafts,
    /// In the strictest order that is being checked.
    past: Past<'a>,
    segment: Stamp,
    locks: LocksetId,
    /// The classes of entry that need no look from an access of the same class.
    harmless: u16,
    /// If the thread holds a lock exclusively, what it needs no link to.
    guarded: Option<Past<'a>>,
}

impl<S: Scanner, const HB: bool, const LOCKSET: bool> Checker<'_, S, HB, LOCKSET> {
    #[inline(always)]
    pub fn quick(&mut self, thread: ThreadId, locks: LocksetId) -> (Quick<'_, S, LOCKSET>, &mut Actors) {
        let (harmless, segment) = (self.harmless_classes(), self.accessor(thread).segment);
        let State { shadow, happens_before, hard_order, links, .. } = &mut *self.state;
        let Shadow { lines, arena, actors, drafts, .. } = shadow;
        let clock = if LOCKSET { hard_order.past(thread) } else { happens_before.past(thread) };
        let (scanner, cells, past) = (self.scanner, &mut arena.cells[..], clock.past_of(thread));
        let is_guarded = || LOCKSET && self.locksets.exclude(locks, locks);
        let guarded = links.as_ref().filter(|_| is_guarded()).map(|links| links.read_by(thread));
        (Quick { scanner, lines, cells, drafts, past, segment, locks, harmless, guarded }, actors)
    }
}

impl<S: Scanner, const LOCKSET: bool> Quick<'_, S, LOCKSET> {
    /// Remembers accesses for as long as each is quick, and says how many.
    #[inline(always)]
    pub fn accesses(
        mut self,
        actors: &mut Actors,
        accesses: &[Access],
        ids: &[LineId],
        start: Stamp,
    ) -> usize {
        let (holder, mut time) = (actors.holder(self.past.thread(), self.locks), start);
        for (access, ids) in accesses.iter().zip(ids.windows(LOOKAHEAD + 1)) {
            prefetch(self.lines, ids[LOOKAHEAD] as usize);
            let Some(known) = actors.find(holder, access) else { break };
            let offset = access.address % LINE;
            let is_drawn = if access.count == 1 && known.is_plain_within_line(offset) {
                self.draw(
                    ids[0],
                    known,
                    time,
                    Stretch { offset, size: known.actor.short_size(), bytes: known.bytes << offset },
                )
            } else {
                librace_os::unlikely();
                let mut this = self.reborrow();
                !access.kind.is_atomic()
                    && this.scanner.run(
                        #[inline(always)]
                        move || this.draw_run(access, ids[0], known, time),
                    )
            };
            if !is_drawn {
                break;
            }
            time = time.next();
        }
        (time.position() - start.position()) as usize
    }

    /// The same for accesses that go to lists.
    #[inline(always)]
    pub fn repeats(
        mut self,
        actors: &mut Actors,
        accesses: &[Access],
        ids: &[LineId],
        start: Stamp,
    ) -> usize {
        let (holder, mut time) = (actors.holder(self.past.thread(), self.locks), start);
        for (access, ids) in accesses.iter().zip(ids.windows(LOOKAHEAD + 1)) {
            prefetch(self.lines, ids[LOOKAHEAD] as usize);
            self.lines.get(ids[LOOKAHEAD / 2] as usize).inspect(|line| line.list.prefetch(self.cells));
            let Some(&mut known) = actors.find(holder, access).filter(|_| access.count == 1) else { break };
            let offset = access.address % LINE;
            let draft = self.lines[ids[0] as usize].drafts[usize::from(access.kind.writes())];
            let is_for_draft = draft.fits(known.bytes << offset)
                && !access.kind.is_atomic()
                && (!LOCKSET || self.drafts.guard(draft) == self.locks);
            if is_for_draft || !self.repeat(actors, ids[0], known, time, offset) {
                break;
            }
            time = time.next();
        }
        (time.position() - start.position()) as usize
    }

    /// The line's draft of this kind, if an access to these bytes cannot race and can be drawn there.
    #[inline(always)]
    fn ready_draft(&self, id: LineId, writes: bool, bytes: u64) -> Option<DraftId> {
        let line = &self.lines[id as usize];
        let draft = line.drafts[usize::from(writes)];
        let is_ready = draft.fits(bytes) && self.cannot_race(line, bytes);
        (is_ready && (!LOCKSET || self.drafts.guard(draft) == self.locks)).then_some(draft)
    }

    #[inline(always)]
    fn cannot_race(&self, line: &Line, bytes: u64) -> bool {
        bytes & !line.settled == 0 && self.follows(line.last)
    }

    #[inline(always)]
    fn follows(&self, last: Stamp) -> bool {
        last.thread() == self.past.thread() || self.past.has(last.thread(), last.position())
    }

    #[inline(always)]
    fn draw(
        &mut self,
        id: LineId,
        known: &mut Known,
        time: Stamp,
        Stretch { offset, size, bytes }: Stretch,
    ) -> bool {
        let Some(draft) = self.ready_draft(id, known.actor.writes(), bytes) else { return false };
        if draft.is_stamped() {
            self.lines[id as usize].last = time.by(self.past.thread().0);
            sheet::draw_stretch(self.drafts.sheets(draft), draft, offset, size, Ink(time.by(known.number).0));
        } else {
            let Some(ink) = self.drafts.ink(draft, known, time, self.segment) else { return false };
            self.lines[id as usize].last = time.by(self.past.thread().0);
            sheet::draw_stretch(self.drafts.sheets(draft), draft, offset, size, ink);
        }
        true
    }

    /// A copy for a function of its own, so that the fields of this one can stay in registers.
    #[inline(always)]
    fn reborrow(&mut self) -> Quick<'_, S, LOCKSET> {
        Quick { lines: self.lines, cells: self.cells, drafts: self.drafts, ..*self }
    }

    /// For a run, or an access that spans lines. If it fails part of the way, no harm is done.
    #[inline(always)]
    fn draw_run(&mut self, access: &Access, id: LineId, known: &mut Known, time: Stamp) -> bool {
        let (extent, step) = (lines::extent(access), u64::from(access.stride.unsigned_abs()));
        if extent.start ^ (extent.end - 1) >= REGION {
            return false;
        }
        let (first, size) = (id - (access.address % REGION / LINE) as LineId, u64::from(access.size));
        let (size, count) = if step <= size { (extent.end - extent.start, 1) } else { (size, access.count) };
        if size > LINE || count > MOST_DRAWN_APART {
            return self.draw_lines(&mut lines::of_run(access), first, known, time).is_none();
        }
        let (mut at, mut end) = (extent.start, extent.start + size);
        loop {
            let stretch = Stretch::first_of(at..end);
            if !self.draw(first + (at % REGION / LINE) as LineId, known, time, stretch) {
                return false;
            }
            at += stretch.size;
            if at == extent.end {
                return true;
            } else if at == end {
                (at, end) = (end - size + step, end + step);
            }
        }
    }

    /// Draws in lines of the region that starts at `first`. Returns the first that is not ready, or is in the next.
    #[inline(always)]
    pub fn draw_lines(
        &mut self,
        lines: &mut Lines,
        first: LineId,
        known: &mut Known,
        time: Stamp,
    ) -> Option<(u64, u64)> {
        let (region, writes, last) =
            (lines.start() / REGION, known.actor.writes(), time.by(self.past.thread().0));
        while let Some((address, bytes)) = lines.next() {
            let id = first + (address % REGION / LINE) as LineId;
            let draft = self.ready_draft(id, writes, bytes).filter(|_| address / REGION == region);
            let Some(draft) = draft else { return Some((address, bytes)) };
            let Some(ink) = self.drafts.ink(draft, known, time, self.segment) else {
                return Some((address, bytes));
            };
            self.lines[id as usize].last = last;
            sheet::draw(self.scanner, self.drafts.sheets(draft), draft, bytes, ink);
            let (count, bytes) = lines.alike_ahead();
            if count != 0 && draft.fits(bytes) {
                let ids = id + 1..id + 1 + count.min((REGION - LINE - address % REGION) / LINE) as LineId;
                let sweep = Sweep { like: draft, writes, bytes, ink, last };
                lines.skip_alike(match draft.level() {
                    1 => self.sweep::<1>(ids, sweep),
                    2 => self.sweep::<2>(ids, sweep),
                    _ => self.sweep::<4>(ids, sweep),
                });
            }
        }
        None
    }

    /// Replaces the history of a range within one region, for as long as its lines' drafts are ready for
    /// that. Returns where it stopped.
    #[inline(always)]
    pub fn replace(
        &mut self,
        mut id: LineId,
        range: Range<u64>,
        known: &mut Known,
        time: Stamp,
        has_blanket: bool,
        locksets: &Locksets,
    ) -> u64 {
        let (mut at, frees) = (range.start, known.actor.is(AccessKind::Free));
        while at < range.end {
            let Stretch { offset, size, bytes } = Stretch::first_of(at..range.end);
            let line @ &Line { list, drafts: [reads, writes], .. } = &self.lines[id as usize];
            let settled = if self.follows(line.last) { line.settled } else { 0 };
            if !writes.fits(bytes)
                || reads != DraftId::NONE && !reads.fits(bytes)
                || frees && bytes & !settled != 0
                || LOCKSET && !locksets.is_within(self.drafts.guard(writes), self.locks)
            {
                break;
            }
            if list.is_open() {
                if list.sharing != Sharing::Ordered && (list.is_crowded() || size == LINE) {
                    break;
                }
            } else if has_blanket {
                break;
            }
            let Some(ink) = self.drafts.ink(writes, known, time, self.segment) else { break };
            let line = &mut self.lines[id as usize];
            line.settled = if frees { settled & !bytes } else { settled | bytes };
            line.last = time.by(self.past.thread().0);
            sheet::draw_stretch(self.drafts.sheets(writes), writes, offset, size, ink);
            if reads != DraftId::NONE {
                sheet::draw_stretch(self.drafts.sheets(reads), reads, offset, size, Ink::default());
            }
            if list.len() != 0 {
                list.erase(self.cells, bytes);
            }
            (at, id) = (at + size, id + 1);
        }
        at
    }

    /// Says in how many of the lines it drew.
    #[inline(always)]
    fn sweep<const SHEETS: usize>(&mut self, ids: Range<LineId>, sweep: Sweep) -> u32 {
        let Sweep { like, writes, bytes, ink, last } = sweep;
        let (stencil, kind) = (Stencil::<SHEETS>::new(self.scanner, bytes), usize::from(writes));
        for id in ids.clone() {
            let line = &self.lines[id as usize];
            let draft = line.drafts[kind];
            let is_alike = draft.has_form_of(like) && (!LOCKSET || self.drafts.guard(draft) == self.locks);
            if !is_alike || !self.cannot_race(line, bytes) {
                return id - ids.start;
            }
            self.lines[id as usize].last = last;
            let sheets = self.drafts.sheets(like);
            if let Some(ahead) = self.lines.get(id as usize + RUN_LOOKAHEAD) {
                prefetch(sheets, ahead.drafts[kind].sheet());
            }
            stencil.draw(sheets, draft, ink);
        }
        ids.len() as u32
    }

    /// Puts an access in the place of a list's entry with the same span. Changes nothing unless it succeeds.
    #[inline(always)]
    pub fn repeat(&mut self, actors: &Actors, id: LineId, known: Known, time: Stamp, offset: u64) -> bool {
        let Some(visit) = Visit::within_line(known, time, offset) else { return false };
        let list = self.lines[id as usize].list;
        if !self.cannot_race(&self.lines[id as usize], visit.bytes) {
            return list.sharing == Sharing::Contended && self.repeat_among_rivals(actors, id, &visit);
        }
        let Some(wait) = list.wait.checked_sub(u8::from(!visit.actor.is_atomic())) else { return false };
        let Some(index) = list.first(self.scanner, self.cells, Search::Span(visit.span)) else {
            return false;
        };
        let old = || list.slot(self.cells, index);
        if LOCKSET
            && !visit.actor.covers_its_class()
            && old().stamp.number() != visit.number
            && old().bytes != 0
        {
            return false;
        }
        list.set_slot(self.cells, index, (&visit).into());
        let line = &mut self.lines[id as usize];
        (line.last, line.list.wait) = (time.by(self.past.thread().0), wait);
        true
    }

    /// For a read of shared data, an atomic among atomics or an access under the usual locks, whose thread has made the same before.
    #[inline(always)]
    fn repeat_among_rivals(&mut self, actors: &Actors, id: LineId, visit: &Visit) -> bool {
        let (line, ignored) = (&mut self.lines[id as usize], visit.span & self.harmless);
        let list = line.list;
        let guarded = self.guarded.filter(|_| LOCKSET && visit.actor.is_plain());
        if ignored == 0 && guarded.is_none() || line.has_drafts() || is_now_and_then(visit.time) {
            return false;
        }
        let doubt = list.find(
            self.scanner,
            self.cells,
            Search::Meeting { span: visit.span, ignored },
            #[inline(always)]
            |cells, index| {
                let old = list.slot(cells, index);
                old.bytes & visit.bytes != 0 && {
                    let actor = actors.get(old.stamp.number());
                    let has = |past: &Past| past.has(actor.thread(), old.stamp.position());
                    let is_guarded =
                        || actor.locks() == visit.actor.locks() && guarded.as_ref().is_some_and(has);
                    actor.is(AccessKind::Free) || !(has(&self.past) || is_guarded())
                }
            },
        );
        let own = list.first(
            self.scanner,
            self.cells,
            Search::SpanOfThread { span: visit.span, owner: visit.owner() },
        );
        let is_same = |&index: &usize| {
            let number = list.slot(self.cells, index).stamp.number();
            number == visit.number || actors.get(number).is_covered_by(visit.actor, LOCKSET)
        };
        let Some(index) = own.filter(|_| doubt.is_none()).filter(is_same) else { return false };
        list.set_slot(self.cells, index, visit.into());
        (line.settled, line.list.wait) = (line.settled & !visit.bytes, SHORT_WAIT);
        true
    }
}

/// An access to the same bytes of many lines, whose drafts have one form.
#[derive(Clone, Copy)]
struct Sweep {
    like: DraftId,
    writes: bool,
    bytes: u64,
    ink: Ink,
    last: Stamp,
}
