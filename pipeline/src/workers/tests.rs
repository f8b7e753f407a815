//! Any number of threads, and stages that fail or lag.

use std::num::NonZeroUsize;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use librace_report::findings::{Evidence, Outcome};
use librace_report::symbols::Binaries;
use librace_trace::{
    Access, AccessKind, Batch, Definition, Object, Op, Process, ProcessId, Sink, StackId, Step, ThreadId,
};

use super::most_parcels;
use crate::parcel::{Parcel, Setup};
use crate::stage::{self, STAGES, Stage, Start};
use crate::{Analysis, Settings};

const PROCESSES: u32 = 3;

fn analysis(jobs: usize, start: Start) -> Analysis {
    let mut analysis = Analysis::with_stages(
        Settings { jobs: NonZeroUsize::new(jobs).unwrap(), ..Settings::default() },
        start,
    );
    for pid in 0..PROCESSES {
        // Watched code counts as instrumented, and needs no module to say so.
        let definitions = vec![Definition::Process(Process { pid, watched: true, ..Process::default() })];
        analysis.batch(ProcessId(pid), &Batch { definitions, ..Batch::default() });
    }
    analysis
}

/// Four threads use addresses in every shard, most often under one lock.
fn random_batch(random: &mut fastrand::Rng) -> Batch {
    let mut batch = Batch::default();
    while !batch.is_full() {
        let (thread, is_locked) = (ThreadId(random.u32(..4)), random.u8(..50) != 0);
        let step =
            |op, accesses| Step { accesses, object: Object::Mutex, address: 8, ..Step::new(thread, op) };
        let (kind, stack) =
            (random.choice([AccessKind::Read, AccessKind::Write]).unwrap(), random.u32(1..40));
        batch.accesses.push(Access::single(
            kind,
            1024 * random.u64(1..200),
            8,
            StackId::numbered(stack).unwrap(),
        ));
        batch.steps.extend(if is_locked {
            vec![step(Op::Lock, 0), step(Op::Unlock, 1)]
        } else {
            vec![step(Op::None, 1)]
        });
    }
    batch
}

/// Returns the findings in the order in which they were announced, and the outcome.
fn run(jobs: usize, start: Start) -> (String, Outcome) {
    let (mut analysis, mut random) = (analysis(jobs, start), fastrand::Rng::with_seed(1));
    for _ in 0..60 {
        analysis.batch(ProcessId(random.u32(..PROCESSES)), &random_batch(&mut random));
    }
    let outcome = analysis.finish();
    let news: Vec<_> =
        analysis.take_news().into_iter().map(|news| (news.process.0, news.index, news.finding)).collect();
    (serde_json::to_string(&news).unwrap(), outcome)
}

#[test]
fn findings_and_their_order_are_the_same_for_any_number_of_jobs() {
    let (news, outcome) = run(1, stage::start);
    for evidence in [Evidence::Observed, Evidence::Possible] {
        assert!(outcome.findings.iter().filter(|finding| finding.evidence == evidence).count() > 10);
    }
    for jobs in [2, 3, 4, 5, 6, 7, 8, 12, 40] {
        let (other_news, other) = run(jobs, stage::start);
        assert!(other_news == news, "{jobs} jobs");
        assert!(
            serde_json::to_value(other).unwrap() == serde_json::to_value(&outcome).unwrap(),
            "{jobs} jobs"
        );
    }
}

/// Panics at its fourth parcel.
struct Failing(Box<dyn Stage>, u32);

impl Stage for Failing {
    fn run(&mut self, parcel: &mut Parcel, binaries: &mut Binaries) {
        self.1 += 1;
        assert!(self.1 != 4, "planted fault");
        self.0.run(parcel, binaries);
    }

    fn abandon(&mut self, parcel: &mut Parcel) {
        self.0.abandon(parcel);
    }
}

fn failing<const NUMBER: usize>(number: usize, setup: &Setup) -> Option<Box<dyn Stage>> {
    let stage = stage::start(number, setup)?;
    Some(if number == NUMBER && setup.id.0 == 1 { Box::new(Failing(stage, 0)) } else { stage })
}

#[test]
fn a_stage_that_fails_makes_the_run_incomplete_and_leaves_other_processes_checked() {
    let (_, whole) = run(1, stage::start);
    assert!(whole.complete);
    for start in [failing::<0>, failing::<1>, failing::<4>, failing::<{ STAGES - 1 }>] {
        for jobs in [1, 2, 8] {
            let (news, outcome) = run(jobs, start);
            assert!(!outcome.complete);
            assert_eq!(outcome.gaps, ["an internal error stopped the checking of process 1: planted fault"]);
            assert!((whole.events / 2..whole.events).contains(&outcome.events));
            assert!(news.contains("[1,"), "what the process had found before is lost");
        }
    }
}

/// How many batches have been given to the analysis, less those that its last stage has begun.
static BACKLOG: AtomicUsize = AtomicUsize::new(0);
static LONGEST_BACKLOG: AtomicUsize = AtomicUsize::new(0);
static HAS_ALL: AtomicUsize = AtomicUsize::new(0);
const WORKERS: usize = 7;

/// Takes a parcel only once there are as many behind it as there can be.
struct Lagging;

impl Stage for Lagging {
    fn run(&mut self, parcel: &mut Parcel, _: &mut Binaries) {
        if !parcel.buffers.batch.steps.is_empty() {
            while BACKLOG.load(SeqCst) < most_parcels(WORKERS) / 2 && HAS_ALL.load(SeqCst) == 0 {
                std::thread::yield_now();
            }
            LONGEST_BACKLOG.fetch_max(BACKLOG.fetch_sub(1, SeqCst), SeqCst);
        }
    }
}

#[test]
fn a_stage_that_lags_holds_up_the_caller() {
    let mut analysis =
        analysis(WORKERS + 1, |number, _| (number == STAGES - 1).then(|| Box::new(Lagging) as _));
    let batch = Batch { steps: vec![Step::new(ThreadId(0), Op::Marker)], ..Batch::default() };
    for _ in 0..2000 {
        BACKLOG.fetch_add(1, SeqCst);
        analysis.batch(ProcessId(0), &batch);
        analysis.flush();
    }
    HAS_ALL.store(1, SeqCst);
    analysis.catch_up();
    assert_eq!(BACKLOG.load(SeqCst), 0);
    assert!((most_parcels(WORKERS) / 2..=most_parcels(WORKERS)).contains(&LONGEST_BACKLOG.load(SeqCst)));
}
