//! The few steps of a witness that a person needs: who is held back, and which critical section moves.

use rustc_hash::FxHashSet;

use super::log::{Kind, Log, Step, position_of, start_of};
use super::schedule::Schedule;
use crate::detectors::{Move, MoveKind, Side};

const MOST_SECTIONS: usize = 2;

pub fn moves(log: &Log, schedule: &Schedule, earlier: &Side, later: &Side) -> Vec<Move> {
    let lock_of = |step: &Step| {
        if let Kind::Lock(hold, _) | Kind::Unlock(hold, _) = step.kind { Some(hold.lock) } else { None }
    };
    let as_move = |thread, step: &Step| match step.kind {
        Kind::Lock(hold, stack) => {
            Some(Move { thread, position: position_of(step.time), stack, kind: MoveKind::Lock(hold.lock) })
        }
        Kind::Unlock(hold, stack) => {
            Some(Move { thread, position: position_of(step.time), stack, kind: MoveKind::Unlock(hold.lock) })
        }
        _ => None,
    };
    let arrive = |side: &Side| Move {
        thread: side.thread,
        position: side.position,
        stack: side.stack,
        kind: MoveKind::Arrive,
    };

    // An acquire that runs after an acquire of the same lock that was observed after it.
    let mut latest = rustc_hash::FxHashMap::default();
    let acquires = schedule.iter().filter(|(_, step)| matches!(step.kind, Kind::Lock(..)));
    let delayed = acquires.filter(|(_, step)| {
        *latest
            .entry(lock_of(step))
            .and_modify(|time: &mut u64| *time = step.time.max(*time))
            .or_insert(step.time)
            > step.time
    });
    let delayed =
        { delayed }.next().and_then(|(thread, step)| Some((as_move(*thread, step)?, lock_of(step)?)));

    // The sections that now come first are those on the locks through which the earlier access was ordered.
    let since = start_of(delayed.map_or(earlier.position, |(acquire, _)| acquire.position));
    let left_out = log.steps(earlier.thread).range(log.count_until(earlier.thread, since - 1)..);
    let locks: FxHashSet<_> =
        left_out.take_while(|step| step.time < start_of(later.position)).filter_map(lock_of).collect();
    let overtaking = schedule.iter().rev().filter(|(thread, step)| {
        *thread != earlier.thread
            && step.time > since
            && lock_of(step).is_some_and(|lock| locks.contains(&lock))
    });
    let mut moved: Vec<Move> =
        overtaking.filter_map(|(thread, step)| as_move(*thread, step)).take(2 * MOST_SECTIONS).collect();
    moved.reverse();

    match delayed {
        Some((acquire, lock)) => [
            vec![Move { kind: MoveKind::PauseBefore(lock), ..acquire }],
            moved,
            vec![arrive(later), acquire, arrive(earlier)],
        ]
        .concat(),
        None => [vec![arrive(earlier)], moved, vec![arrive(later)]].concat(),
    }
}
