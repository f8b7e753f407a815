//! Playing a script: each access goes to the lines that it touches, and each action to the clocks.

use librace_os::{Scanner, prefetch, unlikely};
use librace_trace::{Access, AccessKind};

use super::actor::{Actor, Place};
use super::check::{Checker, Current, State};
use super::entry::{Stamp, Visit};
use super::list::Search;
use super::shadow::{LineId, Shadow};
use super::shortcut::Shape;
use super::tag;
use crate::detectors::grown;
use crate::detectors::lines::{self, LINE, Lines, Stretch};
use crate::model::{Action, Script, Turn};

/// How many accesses ahead a line is fetched. Its list is fetched half as far ahead.
const LOOKAHEAD: usize = 24;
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
                let (mut accesses, mut ids) = (script.accesses, &ids[..]);
                for (index, turn) in script.turns.iter().enumerate() {
                    if turn.accesses != 0 {
                        let (these, rest) = accesses.split_at(turn.accesses as usize);
                        self.start(turn);
                        self.accesses(these, &ids[..these.len() + LOOKAHEAD]);
                        (accesses, ids) = (rest, &ids[these.len()..]);
                    }
                    self.act(turn, &script.turns[index..]);
                }
            },
        );
    }

    #[inline(always)]
    fn start(&mut self, &Turn { thread, locks, position, .. }: &Turn) {
        let segment = self.state.segments.get(thread.index()).map_or(Stamp(0), |ends| ends[0]);
        self.turn = Current { thread, locks, segment, end: position };
    }

    #[inline(always)]
    fn accesses(&mut self, accesses: &[Access], ids: &[LineId]) {
        if LOCKSET
            && !self.turn.locks.is_empty()
            && accesses.len() < LOOKAHEAD
            && self.state.shadow.has_long_lists
        {
            self.prefetch_section(accesses, ids);
        }
        let holder = self.state.shadow.actors.holder(self.turn.thread, self.turn.locks);
        let mut time = Stamp::at(self.turn.end - accesses.len() as u64);
        for (access, ids) in accesses.iter().zip(ids.windows(LOOKAHEAD + 1)) {
            let Shadow { lines, actors, drafts, .. } = &mut self.state.shadow;
            prefetch(lines, ids[LOOKAHEAD] as usize);
            if LOCKSET {
                drafts.prefetch_guards(ids[LOOKAHEAD]);
            }
            let (place, offset) = (actors.intern_access(holder, access), access.address % LINE);
            let known = &actors[place];
            let stretch = Stretch { offset, size: known.actor.short_size(), bytes: known.bytes << offset };
            if access.count != 1 || !known.is_within_line(offset) {
                unlikely();
                let this = &mut *self;
                this.scanner.run(
                    #[inline(always)]
                    move || this.long_access(access, ids[0], place, time),
                );
            } else if known.actor.is_atomic() || !self.draw(ids[0], place, time, stretch) {
                unlikely();
                let Shadow { lines, arena, .. } = &self.state.shadow;
                lines.get(ids[LOOKAHEAD / 2] as usize).inspect(|line| line.list.prefetch(&arena.cells));
                self.short_access(access.address, ids[0], place, time);
            }
            time = time.next();
        }
    }

    /// For `lockset`, data under a lock has an entry for each thread. Fetched together, their cache misses overlap.
    #[inline(always)]
    fn prefetch_section(&mut self, accesses: &[Access], ids: &[LineId]) {
        let Shadow { lines, arena, .. } = &mut self.state.shadow;
        for (access, &id) in accesses.iter().zip(ids) {
            let list = lines[id as usize].list;
            if list.is_long() {
                let span = tag::span(
                    0,
                    Stretch::first_of(access.address..access.address + u64::from(access.size)).bytes,
                );
                let search = if access.kind.writes() {
                    Search::Meeting { span, ignored: 0 }
                } else {
                    Search::SpanOfThread { span: span | tag::READS, owner: self.turn.thread.0 as u16 }
                };
                list.find(
                    self.scanner,
                    &mut arena.cells,
                    search,
                    #[inline(always)]
                    |cells, index| {
                        list.prefetch_slot(cells, index);
                        !access.kind.writes()
                    },
                );
            }
        }
    }

    /// For one that lies in one line.
    #[inline(always)]
    fn short_access(&mut self, address: u64, id: LineId, place: Place, time: Stamp) {
        self.scanner.run(
            #[inline(always)]
            move || {
                let visit = Visit::within_line(&self.state.shadow.actors[place], time, address % LINE);
                if !self.repeat(id, &visit) {
                    self.scanner.run(
                        #[inline(always)]
                        move || self.record(id, address, visit, Shape::Solid),
                    );
                }
            },
        );
    }

    #[inline(always)]
    fn long_access(&mut self, access: &Access, id: LineId, place: Place, time: Stamp) {
        if access.kind.is_atomic() || !self.draw_run(access, id, place, time) {
            self.record_lines(lines::of_run(access), self.state.shadow.actors[place].actor, time);
        }
    }

    #[inline(always)]
    fn record_lines(&mut self, mut lines: Lines, actor: Actor, time: Stamp) {
        self.scanner.run(
            #[inline(always)]
            move || loop {
                let place = self.state.shadow.actors.intern(actor);
                let unready =
                    if actor.is_atomic() { lines.next() } else { self.draw_lines(&mut lines, place, time) };
                let Some((address, bytes)) = unready else { return };
                let visit = Visit::new(&self.state.shadow.actors[place], time, bytes);
                let id = self.state.shadow.line(address);
                self.record(id, address, visit, Shape::Any);
            },
        );
    }

    /// `turns` starts with this one.
    #[inline(always)]
    fn act(&mut self, turn: &Turn, turns: &[Turn]) {
        match turn.action {
            Action::None => {}
            Action::Touch { kind: AccessKind::Use, .. } if !HB => {}
            Action::Touch { address, size, kind } => self.touch(turn, address, size, kind, turns),
            Action::Fresh { address, size } => {
                self.start(turn);
                self.scanner.run(
                    #[inline(always)]
                    || self.forget(address, size, Stamp::at(turn.position)),
                )
            }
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
    fn touch(&mut self, turn: &Turn, address: u64, size: u64, kind: AccessKind, turns: &[Turn]) {
        let (actor, time) =
            (Actor::new(turn.thread, turn.locks, turn.stack, kind, size), Stamp::at(turn.position));
        self.start(turn);
        if actor.replaces_history() {
            return self.scanner.run(
                #[inline(always)]
                move || self.replace(address, size, actor, time),
            );
        }
        let shadow = &mut self.state.shadow;
        let (id, place) = (shadow.peek(address), shadow.actors.intern(actor));
        // A long list suggests an array of atomics, and so a cache miss for the next one too.
        if shadow.has_long_lists
            && let Some(&Turn { action: Action::Touch { address, .. }, .. }) = turns.get(TURN_LOOKAHEAD)
        {
            shadow.lines[shadow.peek(address) as usize].list.prefetch_tags(&shadow.arena.cells);
        }
        if shadow.actors[place].is_within_line(address % LINE) {
            self.short_access(address, id, place, time)
        } else {
            self.record_lines(lines::of_range(address, size), actor, time)
        }
    }
}
