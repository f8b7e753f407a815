//! Witnesses for deadlocks: the search for a race's, with an acquire of each thread in place of the pair.

use super::closure::{Point, Search};
use super::log::{Kind, Log, position_of, start_of};
use super::{budget, replay, schedule, story};
use crate::model::{Position, Script};
use crate::warning::{Cycle, Move, MoveKind, Wait};

#[derive(Clone, Copy)]
pub struct Prover<'a> {
    pub(super) log: &'a Log,
    pub(super) lists_events: bool,
}

pub enum Attempt {
    Witness(Cycle),
    /// Another member of the cycle cannot get to its acquire until this one's thread has run so far.
    MustRun {
        member: usize,
        until: Position,
    },
    Failed,
}

impl Prover<'_> {
    pub fn can_afford(work: u64, events: Position) -> bool {
        work < budget::allowance(events)
    }

    /// Events up to here cannot be reordered.
    pub fn horizon(&self) -> Position {
        position_of(self.log.horizon)
    }

    pub fn synchronisations(&self) -> u64 {
        self.log.synchronisations()
    }

    /// Looks for a schedule that leaves each thread at its acquire, waiting for the next.
    pub fn deadlock(&self, waits: &[Wait], script: Script, work: &mut u64) -> Attempt {
        let mut search = Search { log: self.log, work: 0 };
        let stops: Vec<Point> =
            waits.iter().map(|wait| (wait.acquire.thread, start_of(wait.acquire.position))).collect();
        let attempt = must_run(&mut search, &stops).unwrap_or_else(|| {
            self.witness(&mut search, waits, &stops, script).map_or(Attempt::Failed, Attempt::Witness)
        });
        *work += search.work;
        attempt
    }

    fn witness(&self, search: &mut Search, waits: &[Wait], stops: &[Point], script: Script) -> Option<Cycle> {
        for (wait, &(thread, time)) in waits.iter().zip(stops) {
            for lock in [wait.wants, wait.holds] {
                let block = script.heap.find(script.locks[lock.0 as usize].address, wait.acquire.position);
                if block.is_some_and(|(_, block)| search.got_unseen((thread, time - 1), 0, block)) {
                    return None;
                }
            }
        }
        let schedule = schedule::order(self.log, &search.cut_before(stops)?)?;
        search.work += 4 * schedule.len() as u64;
        let holds = replay::deadlock(self.log, &schedule, stops)?;
        let (mut waits, mut moves) = (waits.to_vec(), Vec::new());
        for (wait, step) in waits.iter_mut().zip(holds) {
            let Kind::Lock(hold, stack) = step.kind else { return None };
            wait.held_since = stack;
            let (thread, position) = (wait.acquire.thread, position_of(step.time));
            moves.push(Move { thread, position, stack, kind: MoveKind::Lock(hold.lock) });
        }
        moves.sort_by_cached_key(|taken| {
            let place = schedule.iter().rposition(|&(thread, step)| {
                thread == taken.thread && position_of(step.time) == taken.position
            });
            (place, taken.position)
        });
        let mut acquires: Vec<_> = waits.iter().map(|wait| wait.acquire).collect();
        acquires.sort_by_key(|acquire| acquire.position);
        moves.extend(acquires.iter().map(story::arrive));
        let witness = story::reordering(self.log, self.lists_events.then_some(&schedule), moves, &acquires);
        search.work += witness.positions.len() as u64;
        Some(Cycle { waits, witness: Some(witness) })
    }
}

/// Each of these looks goes back only as far as the earlier acquire, so most instances cost little.
fn must_run(search: &mut Search, stops: &[Point]) -> Option<Attempt> {
    let pairs = stops.iter().enumerate().flat_map(|earlier| stops.iter().map(move |later| (earlier, later)));
    pairs.filter(|((_, earlier), later)| earlier.1 < later.1).find_map(
        |((member, &earlier), &(thread, time))| {
            let until = position_of(search.depends((thread, time - 1), 0, earlier)?);
            Some(Attempt::MustRun { member, until })
        },
    )
}
