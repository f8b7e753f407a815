//! Runs one schedule out of the user's sight, and judges it.

use std::fs::File;
use std::io::{Seek, SeekFrom};
use std::process::Stdio;

use anyhow::Context;
use librace_pipeline::{Analysis, Settings};
use librace_report::baseline::{Baseline, fingerprint};
use librace_report::findings::{Evidence, Kind, Outcome};
use librace_report::formats::Policy;
use librace_tracer::{Ground, Program, Recording, Repeater, Schedule, Taken};

use crate::arguments::{LiveOptions, RecordingOptions};
use crate::input::Input;
use crate::live::{self, Live};
use crate::rewriting::Cache;

const STANDARD_INPUT: &str = "/proc/self/fd/0";

/// What is explored, and how it is judged.
pub struct Subject<'a> {
    program: &'a Program,
    recording: &'a RecordingOptions,
    settings: Settings,
    policy: Policy,
    baseline: Option<Baseline>,
    /// Where standard input is in its file, if it is one.
    input: Option<u64>,
    pub shows_progress: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Failure {
    Hang,
    /// As a shell would give it.
    Status(u8),
    /// By its fingerprint.
    Finding(String),
    /// The same, for a deadlock that did not happen in this run.
    Cycle(String),
}

pub struct Run {
    pub failure: Option<Failure>,
    /// The file and line, if the failure is a finding.
    pub place: Option<(String, u32)>,
    pub taken: Taken,
    pub outcome: Outcome,
}

impl Run {
    /// What follows "a schedule".
    pub fn describe_failure(&self) -> String {
        match self.failure {
            Some(Failure::Hang) => "hung".into(),
            Some(Failure::Status(status)) => format!("ended with status {status}"),
            _ => "had a finding".into(),
        }
    }
}

impl<'a> Subject<'a> {
    pub fn new(program: &'a Program, options: &'a LiveOptions, live: &Live) -> anyhow::Result<Self> {
        let reporter = live.reporter.as_ref().context("there is no report to make")?;
        let (settings, policy) = reporter.standards();
        // A predicted deadlock always fails.
        let weakest = policy.fails_from.min(Evidence::Predicted);
        Ok(Self {
            program,
            recording: &options.recording,
            settings: Settings { weakest, timelines: false, jobs: std::num::NonZeroUsize::MIN, ..settings },
            policy,
            baseline: options.report.baseline.as_deref().map(Baseline::read).transpose()?,
            input: Input::remember().position(),
            shows_progress: !reporter.stderr_is_taken(),
        })
    }

    fn input(&self) -> std::io::Result<Stdio> {
        let Some(position) = self.input else { return Ok(Stdio::null()) };
        let mut file = File::open(STANDARD_INPUT)?;
        file.seek(SeekFrom::Start(position)).map(|_| file.into())
    }
}

/// It must stay on the thread that made it.
pub struct Runner<'a> {
    subject: &'a Subject<'a>,
    repeater: Repeater,
    analysis: Analysis,
}

impl<'a> Runner<'a> {
    pub fn new(subject: &'a Subject<'a>) -> anyhow::Result<Self> {
        let recording = Recording { takes_turns: true, ..live::recording(subject.recording) };
        let session = live::session(recording)?.rewriting_with(Cache::new(subject.recording)?);
        Ok(Self {
            subject,
            repeater: Repeater::new(session),
            analysis: Analysis::new(subject.settings.clone()),
        })
    }

    /// None if `gives_up` said so before the program ended.
    pub fn run(
        &mut self,
        schedule: Schedule,
        ground: &Ground,
        gives_up: &dyn Fn() -> bool,
    ) -> anyhow::Result<Option<Run>> {
        let Subject { program, settings, policy, baseline, .. } = self.subject;
        let scheduler = self.repeater.session.take_turns(schedule, ground, false);
        let status = self.repeater.run(program, &|| self.subject.input(), &mut self.analysis, gives_up)?;
        let (taken, outcome, mut baseline) = (scheduler.taken(), self.analysis.finish(), baseline.clone());
        self.analysis.restart(settings.clone());
        let Some(status) = status else { return Ok(None) };
        let failing = outcome.findings.iter().filter(|finding| policy.fails(finding));
        let new =
            { failing }.find(|finding| !baseline.as_mut().is_some_and(|baseline| baseline.covers(finding)));
        let failure = match status {
            _ if taken.hang.is_some() => Some(Failure::Hang),
            0 => new.map(|finding| match finding.kind {
                Kind::Deadlock => Failure::Cycle(fingerprint(finding)),
                _ => Failure::Finding(fingerprint(finding)),
            }),
            _ => Some(Failure::Status(status)),
        };
        let frame = new.filter(|_| status == 0).and_then(|finding| finding.accesses.last()?.own_frame());
        let place = frame.and_then(|frame| frame.file.clone().zip(frame.line));
        Ok(Some(Run { failure, place, taken, outcome }))
    }
}
