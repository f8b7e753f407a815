//! What has to be done with a process's definitions before its events go to other threads: its options are worked out
//! and its files are opened, while the process still waits for that.

use std::sync::Arc;

use librace_analyzer::detectors::Choice;
use librace_analyzer::warning::Evidence;
use librace_events::record::ModuleRole;
use librace_report::process_options::{ProcessOptions, Resolution, Resolver, Sources};
use librace_report::symbols::ModuleFiles;
use librace_trace::{Batch, Definition, Flags, Op, ProcessId};
use rustc_hash::{FxHashMap, FxHashSet};

use crate::parcel::{Buffers, Parcel, Results, Setup};
use crate::settings::Settings;

struct Process {
    setup: Arc<Setup>,
    options: Arc<ProcessOptions>,
    sources: Sources,
    is_instrumented: bool,
    /// Whether it ran before recording did, as a forked child has. None before its first event.
    started_late: Option<bool>,
}

pub struct Intake {
    detectors: Choice,
    max_per_location: u32,
    weakest: Evidence,
    timelines: bool,
    live: bool,
    resolver: Resolver,
    files: ModuleFiles,
    processes: FxHashMap<ProcessId, Process>,
    /// The programs whose options have had each mistake.
    bad_options: FxHashSet<(String, String)>,
    /// Some process has had `halt_on_error`.
    pub may_halt: bool,
}

impl Intake {
    pub fn new(
        Settings { detectors, suppressions, max_per_location, weakest, own_options, live, timelines, .. }: Settings,
    ) -> Self {
        Self {
            detectors,
            max_per_location,
            weakest,
            timelines,
            live,
            may_halt: own_options.tsan.halt_on_error,
            resolver: Resolver::new(own_options, suppressions, live),
            files: ModuleFiles::default(),
            processes: FxHashMap::default(),
            bad_options: FxHashSet::default(),
        }
    }

    /// Starts on another run. Files stay mapped.
    pub fn restart(&mut self, settings: Settings) {
        *self = Self { files: std::mem::take(&mut self.files), ..Self::new(settings) };
    }

    /// Those that have begun and not ended, oldest first.
    pub fn running(&self) -> Vec<ProcessId> {
        let mut running: Vec<_> = self.processes.keys().copied().collect();
        running.sort_unstable();
        running
    }

    pub fn begin(&mut self, id: ProcessId, process: &librace_trace::Process) {
        let setup = Setup {
            id,
            process: process.clone(),
            plan: self.detectors.plan(process),
            detectors: self.detectors.clone(),
            locksets: Arc::default(),
            max_per_location: self.max_per_location,
            weakest: self.weakest,
            timelines: self.timelines,
            live: self.live,
        };
        let (options, sources, started_late) = Default::default();
        let is_instrumented = process.text || process.watched;
        self.processes
            .insert(id, Process { setup: setup.into(), options, sources, is_instrumented, started_late });
    }

    pub fn end(&mut self, id: ProcessId) {
        self.processes.remove(&id);
    }

    /// None if the process is not running.
    pub fn empty_parcel(&self, id: ProcessId, buffers: impl FnOnce() -> Box<Buffers>) -> Option<Box<Parcel>> {
        let process = self.processes.get(&id)?;
        Some(Box::new(Parcel {
            setup: Arc::clone(&process.setup),
            options: Arc::clone(&process.options),
            is_instrumented: process.is_instrumented,
            is_last: false,
            is_spoilt: false,
            files: Vec::new(),
            buffers: buffers(),
            results: Results::default(),
        }))
    }

    /// Adds a batch to a parcel of its process.
    pub fn pack(&mut self, batch: &Batch, parcel: &mut Parcel) {
        let Some(process) = self.processes.get_mut(&parcel.setup.id) else { return };
        parcel.add(batch);
        if process.started_late.is_none() && !batch.steps.is_empty() {
            let begin = batch.steps.iter().find(|step| step.op == Op::Begin);
            process.started_late = Some(begin.is_some_and(|step| step.flags.has(Flags::LATE)));
        }
        let mut has_new_options = false;
        for definition in &batch.definitions {
            has_new_options |= process.sources.learn(definition);
            parcel.results.notes.extend(caveat(definition).map(str::to_owned));
            if let Definition::Module(module) = definition {
                process.is_instrumented |= module.is_instrumented();
                parcel.files.extend(self.live.then(|| self.files.open(module)).flatten());
            }
        }
        parcel.is_instrumented = process.is_instrumented;
        if !has_new_options {
            return;
        }
        let Resolution { options, problems, unread } =
            self.resolver.resolve(&process.sources, process.started_late == Some(true));
        self.may_halt |= options.tsan.halt_on_error;
        process.options = Arc::new(options);
        parcel.options = Arc::clone(&process.options);
        let (pid, program) = (process.setup.process.pid, process.sources.program());
        let problems =
            problems.into_iter().filter(|problem| self.bad_options.insert((program.into(), problem.clone())));
        parcel.results.gaps.extend(problems.map(|problem| format!("process {pid} ({program}): {problem}")));
        parcel.results.notes.extend(unread.iter().map(|option| {
            format!(
                "the run had `{option}`, but a file that a trace or another user's process names is never opened; to \
                 use it, name it in the TSAN_OPTIONS of `race`"
            )
        }));
    }
}

fn caveat(definition: &Definition) -> Option<&str> {
    match definition {
        Definition::Module(module) if module.role() == ModuleRole::Coverage => Some(
            "coverage hooks show atomic loads and stores as plain ones and omit read-modify-writes and fences, \
             so code that synchronises with atomics can be reported falsely",
        ),
        Definition::Caveat(caveat) => Some(caveat),
        _ => None,
    }
}
