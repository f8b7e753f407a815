//! Small text traces, and slow but obvious ways to judge them. Events are indexed from 0 here; the sets
//! that functions return hold positions, which count from 1.
#![allow(dead_code, reason = "each test program uses its own part")]

pub mod definitions;
pub mod random;
pub mod reorderings;
pub mod trace;

use std::collections::BTreeSet;

use librace_analyzer::detectors::{Choice, Detector};
use librace_analyzer::model::Interpreter;
use librace_analyzer::warning::{Kind, Warning};
use librace_trace::{Batch, Process, ProcessId, Sink, text};

pub type Positions = BTreeSet<u64>;

pub struct Run {
    model: Interpreter,
    pub detectors: Vec<Box<dyn Detector>>,
    pub warnings: Vec<Warning>,
}

impl Run {
    pub fn new(detectors: &str, process: &Process) -> Self {
        Self {
            model: Interpreter::default(),
            detectors: detectors.parse::<Choice>().unwrap().build(process),
            warnings: Vec::new(),
        }
    }

    pub fn refusal(&self) -> Option<String> {
        self.detectors.iter().find_map(|detector| detector.refusal())
    }
}

impl Sink for Run {
    fn batch(&mut self, _: ProcessId, batch: &Batch) {
        self.model.lower(batch);
        self.detectors
            .iter_mut()
            .for_each(|detector| detector.analyze(self.model.script(batch), &mut self.warnings));
    }

    fn end(&mut self, _: ProcessId) {
        let nothing = Batch::default();
        self.model.lower(&nothing);
        self.detectors
            .iter_mut()
            .for_each(|detector| detector.finish(self.model.script(&nothing), &mut self.warnings));
    }

    fn gap(&mut self, reason: &str) {
        panic!("{reason}");
    }
}

pub fn analyze(detectors: &str, trace: &str) -> Run {
    replay(Run::new(detectors, &Process { text: true, exact: true, ..Process::default() }), trace)
}

/// With the detectors that a program's run gets.
pub fn analyze_as_native(detectors: &str, trace: &str) -> Run {
    replay(Run::new(detectors, &Process::default()), trace)
}

fn replay(mut run: Run, trace: &str) -> Run {
    text::Reader::open(trace.as_bytes())
        .and_then(|reader| reader.replay(&mut run))
        .unwrap_or_else(|error| panic!("{error} in\n{trace}"));
    run
}

pub fn race_positions(warnings: &[Warning]) -> Positions {
    warnings
        .iter()
        .filter(|warning| warning.kind == Kind::Race)
        .map(|warning| warning.later.position)
        .collect()
}

pub fn warns_at(detector: &str, trace: &str) -> Positions {
    race_positions(&analyze(detector, trace).warnings)
}
