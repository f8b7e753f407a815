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
const TURN_LOOKAHEAD: usize = 6;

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
                    self.turn_end = turn.position;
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
        if !turn.locks.is_empty() && accesses.len() < LOOKAHEAD {
            self.prefetch_section(turn, accesses, ids);
        }
        let mut done = 0;
        loop {
            let time = |done| Stamp::at(turn.first_position() + done as u64);
            let (quick, actors) = self.quick(turn.thread, turn.locks);
            done += quick.accesses(actors, &accesses[done..], &ids[done..], time(done));
            if done == accesses.len() {
                return;
            }
            let (this, accesses, ids, time) = (&mut *self, &accesses[done..], &ids[done..], time(done));
            done += this.scanner.run(
                #[inline(always)]
                move || this.other_accesses(turn, accesses, ids, time),
            );
        }
    }

    /// Takes at least one access, and says how many.
    #[inline(always)]
    fn other_accesses(&mut self, turn: &Turn, accesses: &[Access], ids: &[LineId], time: Stamp) -> usize {
        if accesses[0].count == 1 && self.state.shadow.lines[ids[0] as usize].list.is_open() {
            let (quick, actors) = self.quick(turn.thread, turn.locks);
            if let done @ 1.. = quick.repeats(actors, accesses, ids, time) {
                return done;
            }
        }
        self.access(turn, &accesses[0], ids[0], time);
        1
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
        let known = *self.state.shadow.actors.intern(actor);
        match Visit::within_line(known, time, access.address % LINE).filter(|_| access.count == 1) {
            Some(visit) => self.record(self.accessor(turn.thread), id, access.address, visit, Shape::Solid),
            None => self.record_lines(lines::of_run(access), known, time),
        }
    }

    #[inline(always)]
    fn record_lines(&mut self, mut lines: Lines, known: Known, time: Stamp) {
        let who: Accessor = self.accessor(known.actor.thread());
        let actor = known.actor;
        loop {
            let first = self.state.shadow.peek(lines.start() & !(REGION - 1));
            let unready = if actor.is_atomic() {
                lines.next()
            } else {
                let (mut quick, actors) = self.quick(who.thread, actor.locks());
                quick.draw_lines(&mut lines, first, actors.intern(actor), time)
            };
            let Some((address, bytes)) = unready else { return };
            let id = self.state.shadow.line(address);
            self.record(who, id, address, Visit::new(known, time, bytes), Shape::Any);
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
                || self.forget(self.accessor(turn.thread), address, size, Stamp::at(turn.position)),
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
        let (actor, time) =
            (Actor::new(turn.thread, turn.locks, turn.stack, kind, size), Stamp::at(turn.position));
        if matches!(kind, AccessKind::Allocate | AccessKind::Free) {
            return self.scanner.run(
                #[inline(always)]
                move || self.replace(address, size, actor, time),
            );
        }
        let (shadow, id) = (&self.state.shadow, self.state.shadow.peek(address));
        // A long list suggests an array of atomics, and so a cache miss for the next one too.
        if shadow.lines[id as usize].list.is_long()
            && let Some(&Turn { action: Action::Touch { address, .. }, .. }) = ahead
        {
            shadow.lines[shadow.peek(address) as usize].list.prefetch_tags(&shadow.arena.cells);
        }
        let (mut quick, actors) = self.quick(turn.thread, turn.locks);
        let known @ Known { number, .. } = *actors.intern(actor);
        if !quick.repeat(actors, id, known, time, address % LINE) {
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
