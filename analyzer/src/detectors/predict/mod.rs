//! `predict`: finds the races that the observed order of critical sections hid.
//!
//! A suspect is a pair of conflicting accesses that share no lock. [`closure`] finds what must run before
//! both, [`schedule`] orders it, and [`replay`] checks the result. That finds every sync-preserving race
//! (Mathur, Pavlogiannis and Viswanathan, 2021), and most that need a critical section moved (Shi, Mathur
//! and Pavlogiannis, 2024). It reports nothing without a checked witness.
//!
//! For a native program, suspects and last writers come from the lockset's shadow memory ([`native`]).
//! A text trace is small enough to log every event ([`text`]). `deadlock` gets its witnesses from the same
//! log ([`prover`]).

mod atomics;
mod budget;
mod closure;
mod log;
mod native;
mod prover;
mod replay;
mod schedule;
mod step;
mod story;
mod text;

pub use native::Native;
pub use prover::{Attempt, Prover};
pub use text::Text;

use super::deadlock::Deadlocks;
use crate::detectors::thresholds::thresholds;
use crate::model::Script;
use crate::warning::{Detectors, Evidence, Proof, Side, Warning};
use closure::Search;
use log::{Log, start_of};

/// The labels for what is to be predicted. What was not chosen has none.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Goals {
    pub races: Detectors,
    pub deadlocks: Detectors,
}

impl Goals {
    pub const NONE: Self = Self { races: Detectors::NONE, deadlocks: Detectors::NONE };

    pub fn is_any(self) -> bool {
        self != Self::NONE
    }
}

#[derive(Default)]
struct Predictor {
    label: Detectors,
    deadlocks: Option<Deadlocks>,
    /// Whether a witness lists every event, as it can for a text trace.
    lists_events: bool,
    log: Log,
    work: u64,
    outside_window: u64,
    over_budget: u64,
}

impl Predictor {
    fn new(goals: Goals, lists_events: bool) -> Self {
        let deadlocks = (goals.deadlocks != Detectors::NONE).then(|| Deadlocks::new(goals.deadlocks));
        Self { label: goals.races, deadlocks, lists_events, ..Self::default() }
    }

    fn wants_races(&self) -> bool {
        self.label != Detectors::NONE
    }

    fn can_afford(&self, suspect: &Side) -> bool {
        Prover::can_afford(self.work, suspect.position)
    }

    /// For a script that is in the log.
    fn find_deadlocks(&mut self, script: Script, warnings: &mut Vec<Warning>) {
        let prover = Prover { log: &self.log, lists_events: self.lists_events };
        self.deadlocks.iter_mut().for_each(|deadlocks| deadlocks.analyze(script, prover, warnings));
    }

    fn finish(&mut self, script: Script, warnings: &mut Vec<Warning>) {
        let prover = Prover { log: &self.log, lists_events: self.lists_events };
        self.deadlocks.iter_mut().for_each(|deadlocks| deadlocks.finish(script, prover, warnings));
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
        let cut = self.search(|search| search.cut_before(&pair))?;
        let schedule =
            schedule::order(&self.log, &cut).filter(|schedule| replay::is_race(&self.log, schedule, pair))?;
        self.work += 4 * schedule.len() as u64;
        let moves = story::moves(&self.log, &schedule, &earlier, &later);
        let witness =
            story::reordering(&self.log, self.lists_events.then_some(&schedule), moves, &[earlier, later]);
        self.work += witness.positions.len() as u64;
        let proof = Proof::Reordering(witness);
        Some(Warning {
            proof: Some(Box::new(proof)),
            ..Warning::race(self.label, Evidence::Predicted, address, Some(earlier), later)
        })
    }

    fn note(&self) -> Option<String> {
        let reasons = [
            (
                self.outside_window,
                format!("fell outside the window of {} synchronisation events", thresholds().window),
            ),
            (self.over_budget, "came after its budget for searching was spent".to_owned()),
        ];
        let parts: Vec<String> = reasons
            .iter()
            .filter(|(count, _)| *count != 0)
            .map(|(count, reason)| format!("{count} {reason}"))
            .collect();
        let races = (!parts.is_empty())
            .then(|| format!("predict did not examine every suspect: {}", parts.join(", and ")));
        let notes: Vec<String> =
            races.into_iter().chain(self.deadlocks.iter().flat_map(Deadlocks::notes)).collect();
        (!notes.is_empty()).then(|| notes.join("; "))
    }
}
