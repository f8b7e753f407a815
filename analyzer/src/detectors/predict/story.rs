//! The few steps of a witness that a person needs: who is held back, and which critical section moves.

use rustc_hash::FxHashSet;

use super::log::{Kind, Log, Step, position_of, start_of};
use super::schedule::Schedule;
use crate::detectors::coverage::{Case, reach_if};
use crate::warning::{Move, MoveKind, Reordering, Side};

const MOST_SECTIONS: usize = 2;

pub fn arrive(side: &Side) -> Move {
    Move { thread: side.thread, position: side.position, stack: side.stack, kind: MoveKind::Arrive }
}

/// The witness lists every event of `whole`, if that is given, and otherwise the moves' locks and unlocks.
pub fn reordering(log: &Log, whole: Option<&Schedule>, moves: Vec<Move>, stops: &[Side]) -> Reordering {
    let mut positions: Vec<_> = if let Some(schedule) = whole {
        let is_event = |kind| {
            matches!(kind, Kind::Read(..) | Kind::Write(_) | Kind::Lock(..) | Kind::Unlock(..) | Kind::Other)
        };
        let events = schedule.iter().filter(|(_, step)| is_event(step.kind));
        (1..=position_of(log.horizon)).chain(events.map(|(_, step)| position_of(step.time))).collect()
    } else {
        let sections =
            moves.iter().filter(|step| matches!(step.kind, MoveKind::Lock(_) | MoveKind::Unlock(_)));
        sections.map(|step| step.position).collect()
    };
    positions.extend(stops.iter().map(|stop| stop.position));
    Reordering { positions, moves }
}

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
    let left_out = log.steps(earlier.thread).after(since - 1);
    let locks: FxHashSet<_> = left_out
        .take_while(|step| step.time < start_of(later.position))
        .filter_map(|step| lock_of(&step))
        .collect();
    let overtaking = schedule.iter().rev().filter(|(thread, step)| {
        *thread != earlier.thread
            && step.time > since
            && lock_of(step).is_some_and(|lock| locks.contains(&lock))
    });
    let mut moved: Vec<Move> =
        overtaking.filter_map(|(thread, step)| as_move(*thread, step)).take(2 * MOST_SECTIONS).collect();
    moved.reverse();

    reach_if(delayed.is_some(), Case::SectionMoved);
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
