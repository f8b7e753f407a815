//! The tracer's end of a steered rerun's plan.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use librace_events::plan::{Plan, Visit};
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

pub struct Steering {
    plan: &'static Plan,
    targets: Vec<Target>,
}

impl Session {
    /// Makes the programs of this session hold their threads at the targets, and record no accesses.
    pub fn steer(&self, targets: impl Iterator<Item = Target>, hold: Duration) -> Steering {
        let (plan, mut planned) = (&self.shared.plan, Vec::new());
        for (suspect, target) in plan.suspects.iter().zip(targets) {
            for (index, side) in suspect.sides.iter().enumerate() {
                side.code.store(target.sides[index].0, Relaxed);
                side.thread.store(target.sides[index].1, Relaxed);
                side.set_visit(target.visits.unwrap_or_default()[index]);
            }
            suspect.strategy.store(target.strategy, Relaxed);
            suspect.page_offset.store(target.page_offset, Relaxed);
            suspect.learnt.store(target.visits.is_some().into(), Relaxed);
            planned.push(target);
        }
        plan.count.store(planned.len() as u32, Relaxed);
        plan.hold_micros.store(hold.as_micros().try_into().unwrap_or(u32::MAX), Relaxed);
        self.shared.mode.fetch_or(mode::STEER | mode::NO_FILTER, Relaxed);
        Steering { plan, targets: planned }
    }
}

impl Steering {
    /// The targets, with the visits that the run has found.
    pub fn learnt(&self) -> Vec<Target> {
        let visits = self.plan.suspects.iter().map(|suspect| {
            (suspect.learnt.load(Relaxed) != 0).then(|| suspect.sides.each_ref().map(|side| side.visit()))
        });
        self.targets.iter().zip(visits).map(|(&target, visits)| Target { visits, ..target }).collect()
    }
}
