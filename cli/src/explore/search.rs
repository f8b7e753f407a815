//! Tries numbered schedules until one fails. A schedule depends only on the seed and its number, and the failure with the
//! lowest number counts, so the result does not depend on how many run at once.

use std::num::NonZeroUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Condvar, Mutex, PoisonError};
use std::time::{Duration, Instant};

use librace_report::findings::Outcome;
use librace_tracer::{Ground, Schedule, Taken};

use super::draw::Drawn;
use super::history::{Generation, History, Knowledge};
use super::progress::Progress;
use super::runner::{Run, Runner, Subject};
use crate::budget::deadline_after;

pub struct Search<'a> {
    subject: &'a Subject<'a>,
    pub runner: Runner<'a>,
    pub seed: u64,
    most_runs: u64,
    deadline: Instant,
    /// What the failing schedule was drawn from.
    pub generation: Generation,
    /// Up to the failure, if there is one.
    pub runs: u64,
    pub first: Option<Outcome>,
    /// The lapses of all runs.
    pub uncontrolled: Taken,
    pub was_cut_short: bool,
    /// How many created a thread in the first run.
    pub processes: u32,
}

static IS_INTERRUPTED: AtomicBool = AtomicBool::new(false);

pub fn is_interrupted() -> bool {
    IS_INTERRUPTED.fetch_or(librace_tracer::was_interrupted(), Relaxed);
    IS_INTERRUPTED.load(Relaxed)
}

impl<'a> Search<'a> {
    pub fn new(
        subject: &'a Subject<'a>,
        seed: u64,
        most_runs: u64,
        budget: Duration,
    ) -> anyhow::Result<Self> {
        let (generation, runs, first, uncontrolled, was_cut_short, processes) = Default::default();
        let (runner, deadline) = (Runner::new(subject)?, deadline_after(budget));
        is_interrupted();
        Ok(Self {
            subject,
            runner,
            seed,
            most_runs,
            deadline,
            generation,
            runs,
            first,
            uncontrolled,
            was_cut_short,
            processes,
        })
    }

    pub fn run(&mut self, jobs: NonZeroUsize) -> anyhow::Result<Option<Run>> {
        let (deadline, start, mut history) = (self.deadline, Instant::now(), History::default());
        let is_over = || is_interrupted() || Instant::now() >= deadline;
        let Some(first) = self.runner.run(Schedule::Given(&[]), &Ground::default(), &is_over)? else {
            self.was_cut_short = true;
            return Ok(None);
        };
        self.processes = first.taken.processes;
        self.first = Some(first.outcome.clone());
        history.add(0, first);
        // With one thread, or nothing instrumented, there is no other schedule.
        if history.end() != 0 && self.processes != 0 {
            let crew = Crew::new(self, history, start.elapsed(), &is_over);
            (history, self.was_cut_short) = crew.run(jobs)?;
        }
        self.runs = history.failure.as_ref().map_or(history.finished, |(number, _)| number + 1);
        (self.generation, self.uncontrolled) = (history.generation_of_failure, history.uncontrolled);
        Ok(history.failure.map(|(_, run)| run))
    }

    /// Of the process that the failing schedule varied.
    pub fn knowledge_of_failure(&self) -> &Knowledge {
        self.generation.turn(self.runs - 1).0
    }
}

/// What the jobs share.
struct Crew<'a> {
    subject: &'a Subject<'a>,
    seed: u64,
    is_over: &'a (dyn Fn() -> bool + Sync),
    history: Mutex<History>,
    has_news: Condvar,
    next: AtomicU64,
    end: AtomicU64,
    /// A schedule that is stopped after this long was not just the unlucky last one.
    overlong: Duration,
    has_overrun: AtomicBool,
    progress: Progress,
}

impl<'a> Crew<'a> {
    fn new(
        search: &Search<'a>,
        history: History,
        first_run: Duration,
        is_over: &'a (dyn Fn() -> bool + Sync),
    ) -> Self {
        Self {
            subject: search.subject,
            seed: search.seed,
            is_over,
            end: AtomicU64::new(search.most_runs.min(history.end())),
            history: Mutex::new(history),
            has_news: Condvar::new(),
            next: AtomicU64::new(1),
            overlong: first_run * 10 + Duration::from_secs(2),
            has_overrun: AtomicBool::new(false),
            progress: Progress::new(search.subject.shows_progress),
        }
    }

    /// Also says whether a schedule was stopped for running too long.
    fn run(self, jobs: NonZeroUsize) -> anyhow::Result<(History, bool)> {
        std::thread::scope(|scope| {
            let work = || self.work().inspect_err(|_| self.end.store(0, Relaxed));
            let workers: Vec<_> = (0..jobs.get()).map(|_| scope.spawn(work)).collect();
            let mut results = workers.into_iter().map(|worker| worker.join());
            results.try_for_each(|result| result.unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
        })?;
        Ok((self.history.into_inner().unwrap_or_else(PoisonError::into_inner), self.has_overrun.into_inner()))
    }

    fn work(&self) -> anyhow::Result<()> {
        const LOOK: Duration = Duration::from_millis(20);
        let mut runner = Runner::new(self.subject)?;
        let lock = || self.history.lock().unwrap_or_else(PoisonError::into_inner);
        loop {
            let number = self.next.fetch_add(1, Relaxed);
            let gives_up = || number >= self.end.load(Relaxed) || (self.is_over)();
            let mut history = lock();
            while !history.is_ready_for(number) && !gives_up() {
                history = self.has_news.wait_timeout(history, LOOK).unwrap_or_else(PoisonError::into_inner).0;
            }
            let (generation, start) = (history.generation.clone(), Instant::now());
            drop(history);
            let (knowledge, turn) = generation.turn(number);
            let drawn = Drawn::new(self.seed, turn, &knowledge.places);
            let run =
                if gives_up() { None } else { runner.run(drawn.schedule(), &knowledge.ground, &gives_up)? };
            let Some(run) = run else {
                self.has_overrun.fetch_or(start.elapsed() > self.overlong, Relaxed);
                return Ok(());
            };
            let mut history = lock();
            history.add(number, run);
            self.end.fetch_min(history.end(), Relaxed);
            self.progress.show(history.finished);
            self.has_news.notify_all();
        }
    }
}
