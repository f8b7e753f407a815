//! The commands that follow a running program.

use std::io::Write;
use std::path::Path;
use std::rc::Rc;

use anyhow::Context;
use librace_analyzer::detectors::Choice;
use librace_pipeline::Analysis;
use librace_report::findings::Narrator;
use librace_report::formats::NOTHING_INSTRUMENTED;
use librace_trace::{Batch, Op, ProcessId, Sink};
use librace_tracer::{Consumer, Ending, Launch, Program, Recording, Session, Wish};

use crate::TROUBLE;
use crate::arguments::{
    CommandLine, LiveOptions, RecordArguments, RecordingOptions, RunArguments, ServeArguments,
    parse_race_options,
};
use crate::output::say;
use crate::recorder::Recorder;
use crate::reporter::Reporter;
use crate::rewriting::Cache;
use crate::setup::libraries;

const ABORTED: u8 = 128 + 6;
/// By SIGINT and SIGTERM.
const STOPPED: [u8; 2] = [128 + 2, 128 + 15];

/// Sends a run's events to an analysis, a trace file or both.
#[derive(Default)]
pub struct Live {
    pub reporter: Option<Reporter>,
    recorder: Option<Recorder>,
    pub narrator: Option<Narrator>,
    has_gap: bool,
    has_deadlock: bool,
    /// A thread has had to wait for a lock since `has_deadlock` was worked out.
    has_news: bool,
    cannot_record: bool,
    /// The processes that `halt_on_error` is to end.
    to_halt: Vec<ProcessId>,
}

impl Live {
    pub fn new(options: &LiveOptions, inputs: &[&Path]) -> anyhow::Result<Self> {
        let mut reporter =
            Reporter::new(&options.report, true, &[inputs, options.trace.as_deref().as_slice()].concat())?;
        reporter.layout.note_rewriting(&options.recording);
        let others =
            options.report.output.iter().chain(&options.report.suppressions).map(|path| path.as_path());
        let inputs: Vec<&Path> = inputs.iter().copied().chain(others).collect();
        let recorder = options.trace.as_ref().map(|path| Recorder::create(path, &inputs)).transpose()?;
        Ok(Self { reporter: Some(reporter), recorder, ..Self::default() })
    }

    /// Ends the trace, and leaves the report unfinished.
    pub fn into_reporter(mut self) -> Option<Reporter> {
        self.update(Analysis::catch_up);
        self.finish_trace();
        self.reporter
    }

    fn finish_trace(&mut self) {
        self.recorder.iter_mut().for_each(Recorder::finish);
        self.check_recorder();
    }

    fn each(&mut self, mut deliver: impl FnMut(&mut dyn Sink)) {
        self.recorder.iter_mut().for_each(|recorder| deliver(recorder));
        self.narrator.iter_mut().for_each(|narrator| deliver(narrator));
        self.reporter.iter_mut().for_each(|reporter| deliver(reporter));
        self.check_recorder();
        self.halt_on_error();
    }

    /// Acts on what the analysis has found once it has done this.
    fn update(&mut self, advance: fn(&mut Analysis)) {
        if let Some(reporter) = &mut self.reporter {
            advance(&mut reporter.analysis);
            reporter.print_news();
        }
        self.halt_on_error();
    }

    fn halt_on_error(&mut self) {
        let Some(reporter) = &mut self.reporter else { return };
        let Some((id, process)) = reporter.to_halt.pop() else { return };
        self.to_halt.push(id);
        self.gap(&format!(
            "halt_on_error stopped the program at its first finding, in process {} ({})",
            process.pid, process.program
        ));
    }

    fn check_recorder(&mut self) {
        if let Some(failure) = self.recorder.as_mut().and_then(Recorder::take_failure) {
            self.cannot_record = true;
            let result = if self.reporter.is_some() {
                "recording stopped, and the trace is incomplete"
            } else {
                "recording and checking stopped"
            };
            self.gap(&format!("{failure}; {result}"));
        }
    }
}

impl Sink for Live {
    fn batch(&mut self, process: ProcessId, batch: &Batch) {
        self.has_news = self.has_news || batch.steps.iter().any(|step| step.op == Op::Blocked);
        self.each(|sink| sink.batch(process, batch));
    }

    fn end(&mut self, process: ProcessId) {
        self.each(|sink| sink.end(process));
    }

    fn gap(&mut self, reason: &str) {
        self.has_gap = true;
        if self.reporter.is_none() {
            say(reason);
        }
        self.each(|sink| sink.gap(reason));
    }
}

impl Consumer for Live {
    fn wish(&self) -> Wish {
        match &self.reporter {
            None if self.cannot_record => Wish::StopChecking,
            Some(reporter) if reporter.analysis.may_halt() => Wish::MayHalt,
            _ => Wish::Continue,
        }
    }

    fn next_to_halt(&mut self) -> Option<ProcessId> {
        self.to_halt.pop()
    }

    fn suspects_deadlock(&self) -> bool {
        self.has_deadlock
    }

    fn pause(&mut self) {
        self.update(Analysis::flush);
    }

    fn idle(&mut self) {
        self.update(Analysis::catch_up);
        if let Some(reporter) = self.reporter.as_ref().filter(|_| std::mem::take(&mut self.has_news)) {
            self.has_deadlock = reporter.analysis.has_observed_deadlock();
        }
        self.recorder.iter_mut().for_each(Recorder::flush);
        self.check_recorder();
    }

    fn tell(&mut self, message: &str) {
        self.reporter.as_ref().map_or_else(|| say(message), |reporter| reporter.tell(message));
    }

    fn conclude(&mut self, last: bool) -> Ending {
        self.update(Analysis::catch_up);
        if last {
            self.finish_trace();
            self.reporter.iter_mut().for_each(|reporter| reporter.finish());
        } else {
            self.tell("the program has exited; its background processes are still being checked");
        }
        self.reporter
            .as_ref()
            .map_or(if self.has_gap { Ending::Status(TROUBLE) } else { Ending::OwnStatus }, Reporter::ending)
    }
}

pub fn recording(options: &RecordingOptions) -> Recording {
    let new_seed = || {
        let seed = fastrand::u32(..).into();
        say(&format!("repeat these delays with --noise={seed}"));
        seed
    };
    Recording {
        exact: options.exact,
        unfiltered: options.no_filter,
        fast_from_start: options.fast_from_start,
        noise: options.noise.map(|seed| seed.unwrap_or_else(new_seed)),
        ..Recording::default()
    }
}

/// A trace may be read by any detector later.
fn recording_for(options: &LiveOptions) -> Recording {
    let observed_order = options.trace.is_none()
        && options.report.detector.as_ref().is_some_and(Choice::needs_only_observed_order);
    let joins_sections = options.trace.is_none() && options.report.detector.is_none();
    Recording { observed_order, joins_sections, ..recording(&options.recording) }
}

pub fn session(recording: Recording) -> anyhow::Result<Session> {
    Session::new(recording).context("cannot make System V shared memory")
}

/// The cache of rewritten code, for a run of this program.
pub fn cache_for(program: &Program, options: &RecordingOptions) -> anyhow::Result<Rc<Cache>> {
    let cache = Cache::new(options)?;
    cache.check_program(program.path()).map(|()| cache)
}

pub fn program(command_line: CommandLine) -> anyhow::Result<Program> {
    Ok(Program::new(command_line.words, libraries::directory()?.join(libraries::PRELOAD))?)
}

pub fn exit_status(ending: Ending, own: u8) -> u8 {
    match ending {
        Ending::OwnStatus => own,
        Ending::Status(status) => status,
        Ending::Abort => ABORTED,
    }
}

pub fn run(arguments: RunArguments) -> anyhow::Result<u8> {
    let program = program(arguments.program)?;
    let cache = cache_for(&program, &arguments.live.recording)?;
    let mut live = Live::new(&arguments.live, &[program.path()])?;
    live.narrator = Some(Narrator::default());
    let session = session(recording_for(&arguments.live))?.rewriting_with(cache);
    let exit = librace_tracer::launch(&program, session, &mut live, Launch::default())?;
    if exit.interrupted || STOPPED.contains(&exit.status) {
        let waits = live.narrator.take().unwrap_or_default().standstills();
        live.reporter.iter_mut().for_each(|reporter| reporter.notes.clone_from(&waits));
    }
    Ok(exit_status(live.conclude(true), exit.status))
}

pub fn record(arguments: RecordArguments) -> anyhow::Result<u8> {
    let program = program(arguments.program)?;
    let cache = cache_for(&program, &arguments.recording)?;
    let recorder = Recorder::create(&arguments.output, &[program.path()])?;
    let mut live = Live { recorder: Some(recorder), ..Live::default() };
    let own = librace_tracer::launch(
        &program,
        session(recording(&arguments.recording))?.rewriting_with(cache),
        &mut live,
        Launch::default(),
    )?
    .status;
    let ending = live.conclude(true);
    if ending == Ending::OwnStatus && live.recorder.is_some_and(|recorder| !recorder.saw_instrumented_code) {
        say(NOTHING_INSTRUMENTED);
    }
    Ok(exit_status(ending, own))
}

pub fn serve(arguments: &ServeArguments) -> anyhow::Result<u8> {
    let mut answer =
        librace_os::inherit(arguments.answer).context("`race serve` is for librace.so to start")?;
    let options =
        parse_race_options(&std::env::var_os("RACE_OPTIONS").unwrap_or_default().to_string_lossy())?;
    let mut live = Live::new(&options, &[Path::new(&format!("/proc/{}/exe", arguments.root))])?;
    let session = session(recording_for(&options))?.rewriting_with(Cache::new(&options.recording)?);
    librace_tracer::serve(arguments.root, session, &mut live, move |name| {
        _ = answer.write_all(name.as_bytes())
    });
    Ok(0)
}
