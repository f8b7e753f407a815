//! What goes from stage to stage: a stretch of one process's events, and what has been made of them so far.

use std::sync::Arc;

use librace_analyzer::detectors::shadow::{Output, Work};
use librace_analyzer::detectors::{Choice, Plan};
use librace_analyzer::model::{Locksets, Lowered};
use librace_analyzer::warning::Evidence;
use librace_report::collect::{Claim, Tally};
use librace_report::process_options::ProcessOptions;
use librace_report::symbols::ModuleFile;
use librace_trace::{Batch, Definition, Process, ProcessId};

/// What all the stages of one process know from its start.
pub struct Setup {
    pub id: ProcessId,
    pub process: Process,
    pub detectors: Choice,
    pub plan: Plan,
    pub locksets: Arc<Locksets>,
    pub max_per_location: u32,
    pub weakest: Evidence,
    pub timelines: bool,
    pub live: bool,
}

pub struct Parcel {
    pub setup: Arc<Setup>,
    pub options: Arc<ProcessOptions>,
    pub is_instrumented: bool,
    /// The process has no more parcels.
    pub is_last: bool,
    /// A stage has failed or passed a limit, so those after it must not use what it left.
    pub is_spoilt: bool,
    /// Those of the batch's new modules.
    pub files: Vec<ModuleFile>,
    pub buffers: Box<Buffers>,
    pub results: Results,
}

/// The large parts of a parcel, which the next one uses again.
#[derive(Default)]
pub struct Buffers {
    pub batch: Batch,
    pub lowered: Lowered,
    pub work: Work,
    pub found: Output,
}

#[derive(Default)]
pub struct Results {
    pub gaps: Vec<String>,
    pub notes: Vec<String>,
    pub news: Vec<Claim>,
    /// How many events and threads the process has had so far.
    pub size: Option<(u64, u64)>,
    pub forgotten: u64,
    pub tally: Option<Tally>,
}

impl Parcel {
    /// Enough events to pay for waking another thread, and few enough to stay in the cache.
    const FULL: usize = 2 * Batch::FULL;

    pub fn is_full(&self) -> bool {
        let batch = &self.buffers.batch;
        batch.accesses.len() + batch.steps.len() + batch.definitions.len() + batch.stacks.len() >= Self::FULL
    }

    /// Definitions take effect before all of a parcel's events, which does no harm only if they just name new code.
    pub fn can_take(&self, process: ProcessId, batch: &Batch) -> bool {
        let names_code = |definition: &Definition| {
            matches!(definition, Definition::Code(_) | Definition::Frames { .. } | Definition::Callee { .. })
        };
        self.setup.id == process
            && (self.buffers.batch.steps.is_empty() || batch.definitions.iter().all(names_code))
    }

    pub fn add(&mut self, batch: &Batch) {
        let own = &mut self.buffers.batch;
        own.definitions.extend_from_slice(&batch.definitions);
        own.stacks.extend_from_slice(&batch.stacks);
        own.accesses.extend_from_slice(&batch.accesses);
        own.steps.extend_from_slice(&batch.steps);
    }

    /// Ends the checking of the process.
    pub fn spoil(&mut self, reason: String) {
        self.is_spoilt = true;
        self.results.gaps.push(reason);
    }
}
