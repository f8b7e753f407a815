//! Tries numbered schedules until one fails. A schedule depends only on the seed and its number, and the failure with the
//! lowest number counts, so the result does not depend on how many run at once.

use std::io::IsTerminal;
use std::num::NonZeroUsize;
use std::sync::Mutex;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

use indicatif::ProgressBar;
use librace_events::turns::Strategy;
use librace_report::findings::Outcome;
use librace_tracer::{Schedule, Taken};

use super::runner::{Run, Runner, Subject};
use crate::confirm::deadline_after;
use crate::output::say;

/// No one strategy finds every kind of bug, so they take turns.
const STRATEGIES: [Strategy; 6] = [
    Strategy::SlowPlaces,
    Strategy::PartialOrder,
    Strategy::RankedPlaces,
    Strategy::Priorities,
    Strategy::SlowPlaces,
    Strategy::Walk,
];
/// Between lines of progress, where they cannot overwrite each other.
const BETWEEN_LINES: Duration = Duration::from_secs(10);

pub struct Search<'a> {
    subject: &'a Subject<'a>,
    pub runner: Runner<'a>,
    seed: u64,
    most_runs: u64,
    deadline: Instant,
    /// How many points the first schedule had.
    points: u64,
    /// Up to the failure, if there is one.
    pub runs: u64,
    pub first: Option<Outcome>,
    /// The lapses of all runs.
    pub uncontrolled: Taken,
    pub was_cut_short: bool,
}

#[derive(Default)]
struct Findings {
    failure: Option<(u64, Run)>,
    uncontrolled: Taken,
    finished: u64,
}

static IS_INTERRUPTED: AtomicBool = AtomicBool::new(false);

pub fn is_interrupted() -> bool {
    IS_INTERRUPTED.fetch_or(librace_tracer::was_interrupted(), Relaxed);
    IS_INTERRUPTED.load(Relaxed)
}

fn drawn(seed: u64, number: u64, expected_points: u64) -> Schedule<'static> {
    let strategy = STRATEGIES[number as usize % STRATEGIES.len()];
    let seed = (seed ^ number.wrapping_mul(0x9e37_79b9_7f4a_7c15)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    Schedule::Drawn { strategy, seed: seed ^ seed >> 31, expected_points }
}

impl Findings {
    fn add(&mut self, number: u64, run: Run) {
        self.finished += 1;
        self.uncontrolled.lapses |= run.taken.lapses;
        self.uncontrolled.system_call = self.uncontrolled.system_call.or(run.taken.system_call);
        if run.failure.is_some() && self.failure.as_ref().is_none_or(|&(earliest, _)| number < earliest) {
            self.failure = Some((number, run));
        }
    }
}

impl<'a> Search<'a> {
    pub fn new(
        subject: &'a Subject<'a>,
        seed: u64,
        most_runs: u64,
        budget: Duration,
    ) -> anyhow::Result<Self> {
        let (points, runs, first, uncontrolled, was_cut_short) = Default::default();
        let (runner, deadline) = (Runner::new(subject)?, deadline_after(budget));
        is_interrupted();
        Ok(Self {
            subject,
            runner,
            seed,
            most_runs,
            deadline,
            points,
            runs,
            first,
            uncontrolled,
            was_cut_short,
        })
    }

    /// Number 0 is the one with no switches.
    pub fn schedule(&self, number: u64) -> Schedule<'static> {
        drawn(self.seed, number, self.points)
    }

    pub fn run(&mut self, jobs: NonZeroUsize) -> anyhow::Result<Option<Run>> {
        let (deadline, mut findings) = (self.deadline, Findings::default());
        let is_over = || is_interrupted() || Instant::now() >= deadline;
        let Some(first) = self.runner.run(Schedule::Given(&[]), &is_over)? else {
            self.was_cut_short = true;
            return Ok(None);
        };
        (self.points, self.first) = (first.taken.points, Some(first.outcome.clone()));
        findings.add(0, first);
        // With one thread, or nothing instrumented, there is no other schedule.
        if findings.failure.is_none() && self.points != 0 {
            findings = self.run_the_rest(findings, jobs, &is_over)?;
        }
        self.runs = findings.failure.as_ref().map_or(findings.finished, |(number, _)| number + 1);
        self.uncontrolled = findings.uncontrolled;
        Ok(findings.failure.map(|(_, run)| run))
    }

    fn run_the_rest(
        &self,
        findings: Findings,
        jobs: NonZeroUsize,
        is_over: &(dyn Fn() -> bool + Sync),
    ) -> anyhow::Result<Findings> {
        let (subject, seed, points) = (self.subject, self.seed, self.points);
        let (findings, next, end) = (Mutex::new(findings), AtomicU64::new(1), AtomicU64::new(self.most_runs));
        let progress = Progress::new(subject.shows_progress);
        let work = || -> anyhow::Result<()> {
            let mut runner = Runner::new(subject)?;
            loop {
                let number = next.fetch_add(1, Relaxed);
                let gives_up = || number >= end.load(Relaxed) || is_over();
                let run =
                    if gives_up() { None } else { runner.run(drawn(seed, number, points), &gives_up)? };
                let Some(run) = run else { return Ok(()) };
                end.fetch_min(if run.failure.is_some() { number } else { u64::MAX }, Relaxed);
                let mut findings = findings.lock().unwrap_or_else(|poisoned| poisoned.into_inner());
                findings.add(number, run);
                progress.show(findings.finished);
            }
        };
        std::thread::scope(|scope| {
            let workers: Vec<_> = (0..jobs.get())
                .map(|_| scope.spawn(|| work().inspect_err(|_| end.store(0, Relaxed))))
                .collect();
            workers
                .into_iter()
                .try_for_each(|worker| worker.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
        })?;
        progress.bar.inspect(ProgressBar::finish_and_clear);
        Ok(findings.into_inner().unwrap_or_else(|poisoned| poisoned.into_inner()))
    }
}

struct Progress {
    bar: Option<ProgressBar>,
    /// When the search began, unless nothing may be said.
    start: Option<Instant>,
    lines: AtomicU64,
}

impl Progress {
    fn new(is_wanted: bool) -> Self {
        let bar = std::io::stderr().is_terminal().then(ProgressBar::new_spinner);
        Self { bar, start: is_wanted.then(Instant::now), lines: AtomicU64::new(0) }
    }

    fn show(&self, runs: u64) {
        let message = || format!("{runs} schedules tried, and none has failed");
        let due = self.start.map_or(0, |start| start.elapsed().as_secs() / BETWEEN_LINES.as_secs());
        match &self.bar {
            Some(bar) => bar.set_message(message()),
            None if self.lines.fetch_max(due, Relaxed) < due => say(&message()),
            None => {}
        }
    }
}
