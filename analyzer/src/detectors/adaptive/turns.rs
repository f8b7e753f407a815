//! Playing a script: each access goes to the lines that it touches, and each action to the clocks.

use std::hint::select_unpredictable;

use librace_os::{Scanner, prefetch};
use librace_trace::{Access, AccessKind};

use super::actor::Actor;
use super::check::{Checker, State};
use super::entry::{Stamp, Visit};
use super::list::List;
use super::shadow::{LineId, REGION};
use super::shortcut::{Accessor, Shape};
use crate::detectors::grown;
use crate::detectors::lines::{self, LINE, Lines};
use crate::model::{Action, Script, Turn};

/// How many accesses ahead a line is fetched. Its list is fetched half as far ahead.
pub const LOOKAHEAD: usize = 24;
const RUN_LOOKAHEAD: LineId = 8;
const LONG_TURN: usize = 128;

impl<S: Scanner, const HB: bool, const LOCKSET: bool> Checker<'_, S, HB, LOCKSET> {
    /// `ids` is room for the first line of each access.
    pub fn play(mut self, script: Script, ids: &mut Vec<LineId>) {
        let shadow = &mut self.state.shadow;
        shadow.start_batch();
        ids.clear();
        ids.extend(script.accesses.iter().map(|access| shadow.peek(access.address)));
        ids.iter().take(LOOKAHEAD).for_each(|&id| prefetch(&shadow.lines, id as usize));
        ids.extend([0; LOOKAHEAD]);
        self.scanner.run(
            #[inline(always)]
            move || {
                let mut done = 0;
                for turn in script.turns {
                    if turn.accesses != 0 {
                        let end = done + turn.accesses as usize;
                        self.accesses(turn, &script.accesses[done..end], &ids[done..end + LOOKAHEAD]);
                        done = end;
                    }
                    self.act(turn);
                }
            },
        );
    }

    #[inline(always)]
    fn look_ahead(&self, id: LineId) {
        let shadow = &self.state.shadow;
        if let Some(line) = shadow.lines.get(id as usize) {
            select_unpredictable(line.drafts.is_empty(), line.list, List::default())
                .prefetch(&shadow.arena.cells);
        }
    }

    #[inline(always)]
    fn accesses(&mut self, turn: &Turn, accesses: &[Access], ids: &[LineId]) {
        let (who, mut done) = (self.accessor(turn.thread), 0);
        self.is_long_turn = accesses.len() >= LONG_TURN;
        while done < accesses.len() {
            let time = move |done: usize| Stamp::at(turn.first_position() + done as u64);
            if !self.state.shadow.lines[ids[done] as usize].drafts.is_empty() {
                done += self.scanner.run(
                    #[inline(always)]
                    || self.draw_run(who, turn.locks, &accesses[done..], &ids[done..], time(done)),
                );
            }
            let Some(access) = accesses.get(done) else { return };
            prefetch(&self.state.shadow.lines, ids[done + LOOKAHEAD] as usize);
            self.look_ahead(ids[done + LOOKAHEAD / 2]);
            let actor = Actor::new(turn.thread, turn.locks, access.stack, access.kind, access.size.into());
            let (known, time) = (self.state.shadow.actors.intern(actor), time(done));
            match Visit::within_line(known, time, access.address % LINE).filter(|_| access.count == 1) {
                Some(visit) => self.record(who, ids[done], access.address, visit, Shape::Solid),
                None => {
                    let (this, number) = (&mut *self, known.number);
                    this.scanner.run(
                        #[inline(always)]
                        move || this.record_lines(lines::of_run(access), number, time),
                    );
                }
            }
            done += 1;
        }
    }

    #[inline(always)]
    fn record_lines(&mut self, lines: Lines, number: u32, time: Stamp) {
        let known = self.state.shadow.actors.known(number);
        let who: Accessor = self.accessor(known.actor.thread());
        // Lines of one region have consecutive numbers.
        let (mut region, mut first) = (u64::MAX, 0);
        for (address, bytes) in lines {
            if address / REGION != region {
                (region, first) = (address / REGION, self.state.shadow.region(address));
            }
            let id = first + (address % REGION / LINE) as LineId;
            self.look_ahead(id + RUN_LOOKAHEAD);
            self.record(who, id, address, Visit::new(known, time, bytes), Shape::Any);
        }
    }

    #[inline(always)]
    fn act(&mut self, turn: &Turn) {
        match turn.action {
            Action::None => {}
            Action::Touch { kind: AccessKind::Use, .. } if !HB => {}
            Action::Touch { address, size, kind } => self.touch(turn, address, size, kind),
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

    /// A thread that takes back a lock before anyone else has also takes back its release, but for `predict`.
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
            _ => *before = std::mem::replace(latest, Stamp::end_of(turn.position)),
        }
    }

    #[inline(always)]
    fn touch(&mut self, turn: &Turn, address: u64, size: u64, kind: AccessKind) {
        let known =
            self.state.shadow.actors.intern(Actor::new(turn.thread, turn.locks, turn.stack, kind, size));
        let (time, number) = (Stamp::at(turn.position), known.number);
        if matches!(kind, AccessKind::Allocate | AccessKind::Free) {
            self.scanner.run(
                #[inline(always)]
                move || self.replace(address, size, self.state.shadow.actors.known(number), time),
            );
        } else if let Some(visit) = Visit::within_line(known, time, address % LINE) {
            self.record(
                self.accessor(turn.thread),
                self.state.shadow.peek(address),
                address,
                visit,
                Shape::Solid,
            );
        } else {
            self.scanner.run(
                #[inline(always)]
                move || self.record_lines(lines::of_range(address, size), number, time),
            );
        }
    }
}
