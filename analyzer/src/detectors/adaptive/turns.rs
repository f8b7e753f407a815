//! Playing a script: each access goes to the lines that it touches, and each action to the clocks.

use librace_os::{Scanner, prefetch};
use librace_trace::{Access, AccessKind};

use super::actor::Actor;
use super::check::Checker;
use super::entry::{Stamp, Visit};
use super::shadow::{LineId, REGION};
use super::shortcut::{Accessor, Shape};
use crate::detectors::grown;
use crate::detectors::lines::{self, LINE, Lines};
use crate::model::{Action, Script, Turn};

/// How many accesses ahead, and how many lines ahead of a run, a list is fetched.
const LOOKAHEAD: usize = 12;
const RUN_LOOKAHEAD: LineId = 8;

impl<S: Scanner, const HB: bool, const LOCKSET: bool> Checker<'_, S, HB, LOCKSET> {
    /// `ids` is room for the first line of each access.
    pub fn play(mut self, script: Script, ids: &mut Vec<LineId>) {
        let shadow = &mut self.state.shadow;
        shadow.start_batch();
        // This loop has many cache misses in flight at once; the checks would meet them one by one.
        ids.clear();
        ids.extend(script.accesses.iter().map(|access| {
            let id = shadow.peek(access.address);
            prefetch(&shadow.lines, id as usize);
            id
        }));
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
        shadow.lines.get(id as usize).inspect(|line| line.prefetch(&shadow.arena.cells));
    }

    #[inline(always)]
    fn accesses(&mut self, turn: &Turn, accesses: &[Access], ids: &[LineId]) {
        let (who, mut time) = (self.accessor(turn.thread), Stamp::at(turn.first_position()));
        for (access, ids) in accesses.iter().zip(ids.windows(LOOKAHEAD + 1)) {
            self.look_ahead(ids[LOOKAHEAD]);
            let actor = Actor::new(turn.thread, turn.locks, access.stack, access.kind, access.size.into());
            let known = self.state.shadow.actors.intern(actor);
            match Visit::within_line(known, time, access.address % LINE).filter(|_| access.count == 1) {
                Some(visit) => self.record(who, ids[0], access.address, visit, Shape::Solid),
                None => {
                    let (this, number) = (&mut *self, known.number);
                    this.scanner.run(
                        #[inline(always)]
                        move || this.record_lines(lines::of_run(access), number, time),
                    );
                }
            }
            time = time.next();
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
                *grown(&mut self.state.segments, turn.thread.0) = Stamp::end_of(turn.position);
                if HB {
                    self.state.happens_before.apply(turn);
                }
                if LOCKSET {
                    self.state.hard_order.apply(turn);
                }
            }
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
