//! The tracer's end of a steered rerun's plan.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use librace_events::plan::{ANY, Plan, Visit, attention};
use librace_events::shared::mode;

use crate::Session;

/// A suspected pair of accesses, and how to go after it.
#[derive(Clone, Copy, Debug)]
pub struct Target {
    /// Each access's code, as an address in its module's file, and the thread that made it.
    pub sides: [(u64, u32); 2],
    pub page_offset: u32,
    pub strategy: u32,
    pub visits: Option<[Visit; 2]>,
}

/// Holds threads before they ask for a lock. What is None can be anything.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Delay {
    pub thread: Option<u64>,
    pub code: Option<u64>,
    pub page_offset: Option<u64>,
    /// The thread must have another lock.
    pub is_nested: bool,
    pub length: Duration,
}

/// Where a rerun holds its threads.
#[derive(Clone, Debug, Default)]
pub struct Holds {
    pub targets: Vec<Target>,
    /// At a target.
    pub length: Duration,
    /// The first that applies counts.
    pub delays: Vec<Delay>,
}

pub struct Steering {
    plan: &'static Plan,
    targets: Vec<Target>,
}

fn micros(length: Duration) -> u32 {
    length.as_micros().try_into().unwrap_or(u32::MAX)
}

impl Session {
    /// Makes the programs of this session hold their threads, and record no accesses.
    pub fn steer(&self, holds: &Holds) -> Steering {
        let plan = &self.shared.plan;
        for (suspect, target) in plan.suspects.iter().zip(&holds.targets) {
            for (index, side) in suspect.sides.iter().enumerate() {
                side.code.store(target.sides[index].0, Relaxed);
                side.thread.store(target.sides[index].1, Relaxed);
                side.set_visit(target.visits.unwrap_or_default()[index]);
            }
            suspect.strategy.store(target.strategy, Relaxed);
            suspect.page_offset.store(target.page_offset, Relaxed);
            suspect.learnt.store(target.visits.is_some().into(), Relaxed);
        }
        for (planned, delay) in plan.delays.iter().zip(&holds.delays) {
            planned.thread.store(delay.thread.unwrap_or(ANY), Relaxed);
            planned.code.store(delay.code.unwrap_or(ANY), Relaxed);
            planned.page_offset.store(delay.page_offset.unwrap_or(ANY), Relaxed);
            planned.is_nested.store(delay.is_nested.into(), Relaxed);
            planned.micros.store(micros(delay.length), Relaxed);
        }
        plan.count.store(holds.targets.len() as u32, Relaxed);
        plan.delay_count.store(holds.delays.len() as u32, Relaxed);
        plan.hold_micros.store(micros(holds.length), Relaxed);
        self.shared.mode.fetch_or(mode::STEER | mode::NO_FILTER, Relaxed);
        Steering { plan, targets: holds.targets.clone() }
    }
}

impl Steering {
    /// The targets, with the visits that the run has found. None for one that it had no holds left for.
    pub fn learnt(&self) -> Vec<Option<Target>> {
        let learnt = self.targets.iter().zip(&self.plan.suspects).map(|(&target, suspect)| {
            let visits = suspect.sides.each_ref().map(|side| side.visit());
            let visits = (suspect.learnt.load(Relaxed) != 0).then_some(visits);
            (suspect.attention.load(Relaxed) != attention::PASSED_OVER).then_some(Target { visits, ..target })
        });
        learnt.collect()
    }
}
