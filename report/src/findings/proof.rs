//! Puts a warning's proof into its finding.

use super::describe::Describer;
use super::types::{Access, Finding, Operation, ScheduleAction, ScheduleStep};
use crate::symbols::is_library;
use librace_analyzer::model::LockId;
use librace_analyzer::warning::{Move, MoveKind, Proof, Reordering, Wait};

impl Describer<'_> {
    pub(super) fn add_proof(&self, proof: &Proof, finding: &mut Finding) {
        match proof {
            Proof::Reordering(reordering) => self.add_witness(reordering, finding),
            Proof::Cycle(cycle) => {
                finding.accesses = cycle.iter().map(|wait| self.wait(wait)).collect();
                let address = |lock: LockId| self.inventory.locks[lock.0 as usize].address;
                finding.cycle = cycle.iter().map(|wait| [wait.holds, wait.wants].map(address)).collect();
                finding.threads = self.threads(cycle.iter().map(|wait| wait.acquire.thread));
                cycle.witness.iter().for_each(|witness| self.add_witness(witness, finding));
            }
        }
    }

    fn add_witness(&self, reordering: &Reordering, finding: &mut Finding) {
        finding.witness = reordering.positions.clone();
        finding.schedule = reordering.moves.iter().map(|step| self.schedule_step(step)).collect();
    }

    fn schedule_step(&self, step: &Move) -> ScheduleStep {
        let (action, lock) = match step.kind {
            MoveKind::PauseBefore(lock) => (ScheduleAction::Pause, Some(lock)),
            MoveKind::Lock(lock) => (ScheduleAction::Lock, Some(lock)),
            MoveKind::Unlock(lock) => (ScheduleAction::Unlock, Some(lock)),
            MoveKind::Arrive => (ScheduleAction::Arrive, None),
        };
        let frames = || self.symbols.frames(step.stack);
        ScheduleStep {
            thread: self.thread(step.thread),
            action,
            lock: lock.map(|lock| self.lock_name(lock)),
            position: step.position,
            frame: frames().find(|frame| !is_library(frame)).or_else(|| frames().next()),
        }
    }

    fn wait(&self, wait: &Wait) -> Access {
        let mut access = self.access(&wait.acquire);
        (access.operation, access.wants) = (Operation::Lock, Some(self.lock_name(wait.wants)));
        let holds = self.inventory.locksets.holds(wait.acquire.locks);
        for (held, _) in access.locks.iter_mut().rev().zip(holds).filter(|(_, hold)| hold.lock == wait.holds)
        {
            held.stack = self.symbols.frames(wait.held_since).collect();
        }
        access
    }
}
