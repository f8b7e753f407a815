//! Playing a script: each access goes to the lines that it touches, and each action to the clocks.

use librace_os::{Scanner, prefetch};
use librace_trace::{Access, AccessKind};

use super::actor::{Actor, Known};
use super::check::{Checker, State};
use super::entry::{Stamp, Visit};
use super::list::Search;
use super::shadow::{LineId, REGION, Shadow};
use super::shortcut::{Accessor, Shape};
use super::tag;
use crate::detectors::grown;
use crate::detectors::lines::{self, LINE, Lines};
use crate::model::{Action, Script, Turn};

/// How many accesses ahead a line is fetched. Its list is fetched half as far ahead.
pub const LOOKAHEAD: usize = 24;
pub const RUN_LOOKAHEAD: usize = 8;
const TURN_LOOKAHEAD: usize = 6;
const LONG_TURN: usize = 128;

impl<S: Scanner, const HB: bool, const LOCKSET: bool> Checker<'_, S, HB, LOCKSET> {
    /// `ids` is room for the first line of each access.
    pub fn play(mut self, script: Script, ids: &mut Vec<LineId>) {
        let shadow = &mut self.state.shadow;
        shadow.start_batch();
        if shadow.actors.are_many() {
            script.turns().for_each(|(turn, accesses)| shadow.actors.prefetch(turn, accesses));
        }
        ids.clear();
        ids.extend(script.accesses.iter().map(|access| shadow.peek(access.address)));
        ids.iter().take(LOOKAHEAD).for_each(|&id| prefetch(&shadow.lines, id as usize));
        ids.extend([0; LOOKAHEAD]);
        self.scanner.run(
            #[inline(always)]
            move || {
                let mut done = 0;
                for (index, turn) in script.turns.iter().enumerate() {
                    if turn.accesses != 0 {
                        let end = done + turn.accesses as usize;
                        self.accesses(turn, &script.accesses[done..end], &ids[done..end + LOOKAHEAD]);
                        done = end;
                    }
                    self.act(turn, script.turns.get(index + TURN_LOOKAHEAD));
                }
            },
        );
    }

    #[inline(always)]
    fn accesses(&mut self, turn: &Turn, accesses: &[Access], ids: &[LineId]) {
        self.is_long_turn = accesses.len() >= LONG_TURN;
        if !turn.locks.is_empty() && accesses.len() < LOOKAHEAD {
            self.prefetch_section(turn, accesses, ids);
        }
        let is_drafted =
            |this: &Self, index: usize| !this.state.shadow.lines[ids[index] as usize].drafts.is_empty();
        let mut done = 0;
        while done < accesses.len() {
            let (time, drafted) = (Stamp::at(turn.first_position() + done as u64), is_drafted(self, done));
            let (rest, rest_ids) = (&accesses[done..], &ids[done..]);
            let quick = if drafted {
                let this = &mut *self;
                this.scanner.run(
                    #[inline(always)]
                    move || {
                        this.draw_while_ready(this.accessor(turn.thread), turn.locks, rest, rest_ids, time)
                    },
                )
            } else {
                self.repeater(turn.thread, turn.locks).repeat_all(turn.locks, rest, rest_ids, time)
            };
            done += quick;
            if done < accesses.len() && (quick == 0 || is_drafted(self, done) == drafted) {
                let (this, access, id) = (&mut *self, &accesses[done], ids[done]);
                let time = Stamp::at(turn.first_position() + done as u64);
                this.scanner.run(
                    #[inline(always)]
                    move || this.access(turn, access, id, time),
                );
                done += 1;
            }
        }
    }

    /// Each lock has its own actors and, for `lockset`, its data has an entry for each thread. Fetched
    /// together, their cache misses overlap.
    #[inline(always)]
    fn prefetch_section(&mut self, turn: &Turn, accesses: &[Access], ids: &[LineId]) {
        let Shadow { lines, arena, actors, .. } = &mut self.state.shadow;
        // Many actors were fetched at the start of the batch.
        if !actors.are_many() {
            actors.prefetch(turn, accesses);
        }
        if !LOCKSET {
            return;
        }
        for (access, &id) in accesses.iter().zip(ids) {
            let (list, offset) = (lines[id as usize].list, access.address % LINE);
            if list.is_long() {
                let span = tag::span(0, lines::bytes(offset, (offset + u64::from(access.size)).min(LINE)));
                let own = Search::SpanOfThread { span: span | tag::READS, owner: turn.thread.0 as u16 };
                list.first(self.scanner, &arena.cells, own)
                    .inspect(|&index| list.prefetch_slot(&arena.cells, index));
                let ignored = if access.kind.writes() { 0 } else { tag::READS };
                list.find(
                    self.scanner,
                    &mut arena.cells,
                    Search::Meeting { span, ignored },
                    |cells, index| {
                        list.prefetch_slot(cells, index);
                        false
                    },
                );
            }
        }
    }

    #[inline(always)]
    fn access(&mut self, turn: &Turn, access: &Access, id: LineId, time: Stamp) {
        let actor = Actor::new(turn.thread, turn.locks, access.stack, access.kind, access.size.into());
        let known = self.state.shadow.actors.intern(actor);
        match Visit::within_line(known, time, access.address % LINE).filter(|_| access.count == 1) {
            Some(visit) => self.record(self.accessor(turn.thread), id, access.address, visit, Shape::Solid),
            None => self.record_lines(lines::of_run(access), known, time),
        }
    }

    #[inline(always)]
    fn record_lines(&mut self, mut lines: Lines, known: Known, time: Stamp) {
        let who: Accessor = self.accessor(known.actor.thread());
        // Lines of one region have consecutive numbers.
        let (mut region, mut first) = (u64::MAX, 0);
        while let Some((address, bytes)) = lines.next() {
            if address / REGION != region {
                (region, first) = (address / REGION, self.state.shadow.region(address));
            }
            let id = first + (address % REGION / LINE) as LineId;
            self.record(who, id, address, Visit::new(known, time, bytes), Shape::Any);
            let (count, bytes) = lines.alike_ahead();
            let count = count.min((REGION - LINE - address % REGION) / LINE) as LineId;
            if count != 0 {
                let (this, visit) = (&mut *self, Visit::new(known, time, bytes));
                lines.skip_alike(this.scanner.run(
                    #[inline(always)]
                    move || {
                        this.repeater(who.thread, known.actor.locks()).sweep(id + 1..id + 1 + count, visit)
                    },
                ));
            }
        }
    }

    #[inline(always)]
    fn act(&mut self, turn: &Turn, ahead: Option<&Turn>) {
        match turn.action {
            Action::None => {}
            Action::Touch { kind: AccessKind::Use, .. } if !HB => {}
            Action::Touch { address, size, kind } => self.touch(turn, address, size, kind, ahead),
            Action::Fresh { address, size } => self.scanner.run(
                #[inline(always)]
                || self.forget(address, size),
            ),
            _ => {
                self.end_segment(turn);
                if HB {
                    self.state.happens_before.apply(turn);
                }
                if LOCKSET {
                    self.state.hard_order.apply(turn);
                }
            }
        }
    }

    /// A thread that takes a lock again before anyone else has goes back to its old segment. That needs
    /// `hb`'s clocks, and `predict` must be able to tell the critical sections apart.
    #[inline(always)]
    fn end_segment(&mut self, turn: &Turn) {
        let State { segments, happens_before, links, .. } = &mut *self.state;
        let [latest, before] = grown(segments, turn.thread.0);
        match turn.action {
            Action::Lock { lock, shared: false, .. }
                if HB && links.is_none() && happens_before.is_untaken_since(lock, latest.position()) =>
            {
                *latest = *before
            }
            // These neither publish the thread's past nor add to it.
            Action::Merge { .. } | Action::Clear(_) | Action::Blocked { .. } | Action::Discard(_) => {}
            _ => *before = std::mem::replace(latest, Stamp::end_of(turn.position)),
        }
    }

    #[inline(always)]
    fn touch(&mut self, turn: &Turn, address: u64, size: u64, kind: AccessKind, ahead: Option<&Turn>) {
        let known =
            self.state.shadow.actors.intern(Actor::new(turn.thread, turn.locks, turn.stack, kind, size));
        let (time, number) = (Stamp::at(turn.position), known.number);
        if matches!(kind, AccessKind::Allocate | AccessKind::Free) {
            return self.scanner.run(
                #[inline(always)]
                move || self.replace(address, size, self.state.shadow.actors.known(number), time),
            );
        }
        let (shadow, id) = (&self.state.shadow, self.state.shadow.peek(address));
        // A long list suggests an array of atomics, and so a cache miss for the next one too.
        if shadow.lines[id as usize].list.is_long()
            && let Some(&Turn { action: Action::Touch { address, .. }, .. }) = ahead
        {
            shadow.lines[shadow.peek(address) as usize].list.prefetch_tags(&shadow.arena.cells);
        }
        if !self.repeater(turn.thread, turn.locks).repeat(id, known, time, address % LINE) {
            self.scanner.run(
                #[inline(always)]
                move || {
                    self.record_lines(
                        lines::of_range(address, size),
                        self.state.shadow.actors.known(number),
                        time,
                    )
                },
            );
        }
    }
}
