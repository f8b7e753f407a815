//! Running the program again, steered and out of the user's way.

use std::process::Stdio;
use std::rc::Rc;
use std::time::Instant;

use librace_pipeline::{Analysis, Settings};
use librace_report::findings::Finding;
use librace_trace::{Batch, ProcessId, Sink};
use librace_tracer::{
    Consumer, Ending, Ground, Holds, Launch, Program, Recording, Schedule, Session, Target, Wish,
};

use crate::input::Input;
use crate::rewriting::Cache;

/// Listens to a rerun for meetings, and ends it when the budget is spent.
struct Listener {
    analysis: Analysis,
    deadline: Instant,
}

impl Sink for Listener {
    fn batch(&mut self, process: ProcessId, batch: &Batch) {
        self.analysis.batch(process, batch);
    }

    fn end(&mut self, process: ProcessId) {
        self.analysis.end(process);
    }

    fn gap(&mut self, _: &str) {}
}

impl Consumer for Listener {
    fn wish(&self) -> Wish {
        if Instant::now() < self.deadline { Wish::Continue } else { Wish::Halt }
    }

    fn suspects_deadlock(&self) -> bool {
        true
    }

    fn pause(&mut self) {}

    fn idle(&mut self) {}

    fn tell(&mut self, _: &str) {}

    fn conclude(&mut self, _: bool) -> Ending {
        Ending::OwnStatus
    }
}

pub struct Reruns<'a> {
    program: &'a Program,
    cache: Rc<Cache>,
    pub input: Input,
    /// What a rerun did that the scheduler could not control.
    pub lapses: Vec<String>,
    pub count: u64,
    pub were_interrupted: bool,
}

pub struct Rerun {
    pub findings: Vec<Finding>,
    /// What it learnt of each target. None if it was cut short, or is to be repeated without the scheduler.
    pub learnt: Option<Vec<Option<Target>>>,
}

impl<'a> Reruns<'a> {
    pub fn new(program: &'a Program, cache: Rc<Cache>, input: Input) -> Self {
        // A replay has the same addresses.
        librace_tracer::fix_addresses();
        Self { program, cache, input, lapses: Vec::new(), count: 0, were_interrupted: false }
    }

    /// Threads take turns, so that holding one costs no waiting. That ends with the first lapse.
    pub fn takes_turns(&self) -> bool {
        self.lapses.is_empty()
    }

    pub fn run(&mut self, holds: &Holds, deadline: Instant) -> anyhow::Result<Rerun> {
        self.count += 1;
        let session = Session::new(Recording { takes_turns: self.takes_turns(), ..Recording::default() })?
            .rewriting_with(self.cache.clone());
        let steering = session.steer(holds);
        let scheduler =
            self.takes_turns().then(|| session.take_turns(Schedule::Given(&[]), &Ground::default(), false));
        let detectors = if holds.delays.is_empty() { "hb" } else { "deadlock" }.parse()?;
        let settings = Settings { detectors, live: true, ..Settings::default() };
        let mut listener = Listener { analysis: Analysis::new(settings), deadline };
        let streams = Some([self.input.again()?, Stdio::null(), Stdio::null()]);
        let exit =
            librace_tracer::launch(self.program, session, &mut listener, Launch { streams, watch: None })?;
        let lapses =
            scheduler.map(|scheduler| crate::explore::name_lapses(&scheduler.taken())).unwrap_or_default();
        let was_uncontrolled = !lapses.is_empty();
        self.lapses.extend(lapses);
        self.were_interrupted |= exit.interrupted;
        let is_whole = !exit.interrupted && !was_uncontrolled && Instant::now() < deadline;
        Ok(Rerun {
            findings: listener.analysis.finish().findings,
            learnt: is_whole.then(|| steering.learnt()),
        })
    }
}
