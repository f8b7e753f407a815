//! `predict`: finds the races that the observed order of critical sections hid.
//!
//! A suspect is a pair of conflicting accesses that share no lock. [`closure`] finds what must run before
//! both, [`schedule`] orders it, and [`replay`] checks the result. That finds every sync-preserving race
//! (Mathur, Pavlogiannis and Viswanathan, 2021), and most that need a critical section moved (Shi, Mathur
//! and Pavlogiannis, 2024). It reports nothing without a checked witness.
//!
//! For a native program, suspects and last writers come from the lockset's shadow memory ([`native`]).
//! A text trace is small enough to log every event ([`text`]).

mod closure;
mod log;
mod native;
mod replay;
mod schedule;
mod story;
mod text;

pub use native::{Link, LinkKind, Native};
pub use text::Text;

use super::{Detectors, Evidence, MoveKind, Proof, Reordering, Side, Warning};
use closure::Search;
use log::{Kind, Log, WINDOW, position_of, start_of};

/// Searching may look at this many steps, and at this many more for each event.
const FIRST_BUDGET: u64 = 30_000_000;
const BUDGET_FOR_AN_EVENT: u64 = 1;

#[derive(Default)]
struct Predictor {
    label: Detectors,
    /// Whether a witness lists every event, as it can for a text trace.
    lists_events: bool,
    log: Log,
    work: u64,
    outside_window: u64,
    over_budget: u64,
}

impl Predictor {
    fn can_afford(&self, suspect: &Side) -> bool {
        self.work < FIRST_BUDGET + BUDGET_FOR_AN_EVENT * suspect.position
    }

    fn search<T>(&mut self, search: impl FnOnce(&mut Search) -> T) -> T {
        let mut state = Search { log: &self.log, work: 0 };
        let result = search(&mut state);
        self.work += state.work;
        result
    }

    fn is_in_window(&self, earlier: &Side) -> bool {
        start_of(earlier.position) > self.log.horizon
    }

    fn witness(&mut self, address: u64, earlier: Side, later: Side) -> Option<Warning> {
        let pair = [earlier, later].map(|side| (side.thread, start_of(side.position)));
        let cut = self.search(|search| search.cut_before(pair))?;
        let schedule = schedule::order(&self.log, &cut)
            .filter(|schedule| replay::is_valid(&self.log, schedule, pair))?;
        self.work += 4 * schedule.len() as u64;
        let is_event = |kind| {
            matches!(kind, Kind::Read(..) | Kind::Write(_) | Kind::Lock(..) | Kind::Unlock(..) | Kind::Other)
        };
        let events =
            schedule.iter().filter(|(_, step)| is_event(step.kind)).map(|(_, step)| position_of(step.time));

        let forgotten = 1..=position_of(self.log.horizon);
        let moves = story::moves(&self.log, &schedule, &earlier, &later);
        let sections =
            moves.iter().filter(|step| matches!(step.kind, MoveKind::Lock(_) | MoveKind::Unlock(_)));
        let mut positions: Vec<_> = if self.lists_events {
            forgotten.chain(events).collect()
        } else {
            sections.map(|step| step.position).collect()
        };
        positions.extend([earlier.position, later.position]);
        self.work += positions.len() as u64;
        let proof = Proof::Reordering(Reordering { positions, moves });
        Some(Warning {
            proof: Some(Box::new(proof)),
            ..Warning::race(self.label, Evidence::Predicted, address, Some(earlier), later)
        })
    }

    fn note(&self) -> Option<String> {
        let reasons = [
            (self.outside_window, format!("fell outside the window of {WINDOW} synchronisation events")),
            (self.over_budget, "came after its budget for searching was spent".to_owned()),
        ];
        let parts: Vec<String> = reasons
            .iter()
            .filter(|(count, _)| *count != 0)
            .map(|(count, reason)| format!("{count} {reason}"))
            .collect();
        (!parts.is_empty())
            .then(|| format!("predict did not examine every suspect: {}", parts.join(", and ")))
    }
}
