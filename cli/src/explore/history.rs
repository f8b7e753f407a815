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
/// Later ones that create a thread keep to the usual schedule.
const MOST_PROCESSES: u32 = 1024;

/// What is known of one process.
#[derive(Default)]
pub struct Knowledge {
    pub ground: Ground,
    pub places: Places,
}

/// What a generation's schedules are drawn from. The processes that create a thread take turns at being varied.
#[derive(Clone)]
pub struct Generation(Arc<[Knowledge]>);

impl Default for Generation {
    fn default() -> Self {
        Self([Knowledge::default()].into())
    }
}

impl Generation {
    /// The process that the schedule with this number varies, and how many earlier ones did.
    pub fn turn(&self, number: u64) -> (&Knowledge, u64) {
        let count = self.0.len() as u64;
        (&self.0[(number % count) as usize], number / count)
    }
}

#[derive(Default)]
pub struct History {
    pub generation: Generation,
    racy_places: BTreeSet<u64>,
    /// For each process, the most effort that it has taken, and its places.
    processes: Vec<(u64, Places)>,
    /// With its number.
    pub failure: Option<(u64, Run)>,
    pub generation_of_failure: Generation,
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
        let drawn_from = self.generation.clone();
        let count = self.processes.len().max(run.taken.processes.clamp(1, MOST_PROCESSES) as usize);
        self.processes.resize_with(count, Default::default);
        let (most_effort, places) = &mut self.processes[drawn_from.turn(number).0.ground.process as usize];
        *most_effort = run.taken.effort.max(*most_effort);
        places.add(&run.taken.arrivals);
        if self.finished.is_power_of_two() {
            self.end_generation();
        }
        if is_cycle(&run) {
            self.first_cycle = Some(self.first_cycle.map_or(number, |first| first.min(number)));
        }
        let comes_first =
            |(earliest, best): &(u64, Run)| (is_cycle(&run), number) < (is_cycle(best), *earliest);
        if run.failure.is_some() && number < self.end() && self.failure.as_ref().is_none_or(comes_first) {
            (self.failure, self.generation_of_failure) = (Some((number, run)), drawn_from);
        }
    }

    fn end_generation(&mut self) {
        let racy_places: Vec<u64> = self.racy_places.iter().copied().take(MOST_RACY_PLACES).collect();
        let knowledge = (0..).zip(&self.processes).map(|(process, (usual_effort, places))| Knowledge {
            ground: Ground {
                process,
                racy_places: racy_places.clone(),
                usual_effort: *usual_effort,
                expects_hang: false,
            },
            places: places.clone(),
        });
        self.generation = Generation(knowledge.collect());
    }
}

fn is_cycle(run: &Run) -> bool {
    matches!(run.failure, Some(Failure::Cycle(_)))
}
