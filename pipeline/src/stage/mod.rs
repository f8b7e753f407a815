//! The stages that a parcel goes through. Each process has its own, which live on the threads that run them.

mod conclusion;

use std::sync::Arc;

use librace_analyzer::detectors::shadow::{Dispatcher, SHARDS, Shard};
use librace_analyzer::model::Model;
use librace_report::symbols::Binaries;

use crate::parcel::{Buffers, Parcel, Setup};
use conclusion::Concluder;

pub const STAGES: usize = FIRST_SHARD + SHARDS + 1;
const FIRST_SHARD: usize = 2;

pub trait Stage {
    /// `binaries` are the thread's, and are shared among processes.
    fn run(&mut self, parcel: &mut Parcel, binaries: &mut Binaries);

    /// Hands over what it has, since this or an earlier stage has spoilt the parcel. No other will come.
    fn abandon(&mut self, _parcel: &mut Parcel) {}
}

/// Makes the stage with a number, unless the chosen detectors do not need it.
pub type Start = fn(usize, &Setup) -> Option<Box<dyn Stage>>;

pub fn start(number: usize, setup: &Setup) -> Option<Box<dyn Stage>> {
    Some(match number {
        0 => Box::new(Model::new(Arc::clone(&setup.locksets))),
        1 => Box::new(Dispatcher::new(setup.plan.rules?)),
        _ if number < FIRST_SHARD + SHARDS => Box::new(Shard::new(setup.plan.rules?, number - FIRST_SHARD)),
        _ => Box::new(Concluder::new(setup)),
    })
}

impl Stage for Model {
    fn run(&mut self, parcel: &mut Parcel, _: &mut Binaries) {
        let Buffers { batch, lowered, .. } = &mut *parcel.buffers;
        self.lower(batch, lowered);
        if let Some(limit) = self.exceeded_limit() {
            parcel.spoil(format!("checking stopped: a process passed the limit of {limit}"));
        }
    }
}

impl Stage for Dispatcher {
    fn run(&mut self, parcel: &mut Parcel, _: &mut Binaries) {
        let Buffers { batch, lowered, work, .. } = &mut *parcel.buffers;
        self.dispatch(&lowered.turns, &batch.accesses, work);
    }
}

impl Stage for Shard {
    fn run(&mut self, parcel: &mut Parcel, _: &mut Binaries) {
        let Buffers { work, found, .. } = &mut *parcel.buffers;
        self.check(work, &parcel.setup.locksets, found);
    }
}
