//! What the schedules so far have shown. They come in generations of 1, 1, 2, 4, 8 and so on, and each is drawn from what
//! the earlier generations showed, so it does not matter in which order those of one generation end.

use std::collections::BTreeSet;
use std::sync::Arc;

use librace_events::plan::MOST_RACY_PLACES;
use librace_tracer::{Ground, Taken};

use super::places::Places;
use super::runner::{Failure, Run};

/// After a deadlock is predicted, this many more schedules get the chance to make it happen.
const CHANCES_TO_DEADLOCK: u64 = 500;

/// What a generation's schedules are drawn from.
#[derive(Default)]
pub struct Knowledge {
    pub ground: Ground,
    pub places: Places,
}

#[derive(Default)]
pub struct History {
    pub knowledge: Arc<Knowledge>,
    racy_places: BTreeSet<u64>,
    most_effort: u64,
    places: Places,
    /// With its number.
    pub failure: Option<(u64, Run)>,
    pub knowledge_of_failure: Arc<Knowledge>,
    first_cycle: Option<u64>,
    /// The lapses of all runs.
    pub uncontrolled: Taken,
    pub finished: u64,
}

impl History {
    /// Whether the schedule with this number can be drawn.
    pub fn is_ready_for(&self, number: u64) -> bool {
        number.checked_ilog2().is_none_or(|generation| self.finished >= 1 << generation)
    }

    /// No schedule from this number on can change the result.
    pub fn end(&self) -> u64 {
        let after_cycle = self.first_cycle.map(|number| number + 1 + CHANCES_TO_DEADLOCK);
        let failure = self.failure.as_ref().filter(|(_, run)| !is_cycle(run)).map(|&(number, _)| number);
        after_cycle.into_iter().chain(failure).min().unwrap_or(u64::MAX)
    }

    pub fn add(&mut self, number: u64, run: Run) {
        self.finished += 1;
        self.uncontrolled.lapses |= run.taken.lapses;
        self.uncontrolled.system_call = self.uncontrolled.system_call.or(run.taken.system_call);
        self.racy_places.extend(&run.outcome.racy_places);
        self.most_effort = self.most_effort.max(run.taken.effort);
        self.places.add(&run.taken.arrivals);
        let drawn_from = self.knowledge.clone();
        if self.finished.is_power_of_two() {
            self.end_generation();
        }
        if is_cycle(&run) {
            self.first_cycle = Some(self.first_cycle.map_or(number, |first| first.min(number)));
        }
        let comes_first =
            |(earliest, best): &(u64, Run)| (is_cycle(&run), number) < (is_cycle(best), *earliest);
        if run.failure.is_some() && number < self.end() && self.failure.as_ref().is_none_or(comes_first) {
            (self.failure, self.knowledge_of_failure) = (Some((number, run)), drawn_from);
        }
    }

    fn end_generation(&mut self) {
        let racy_places = self.racy_places.iter().copied().take(MOST_RACY_PLACES).collect();
        let ground = Ground { racy_places, usual_effort: self.most_effort, expects_hang: false };
        self.knowledge = Arc::new(Knowledge { ground, places: self.places.clone() });
    }
}

fn is_cycle(run: &Run) -> bool {
    matches!(run.failure, Some(Failure::Cycle(_)))
}
