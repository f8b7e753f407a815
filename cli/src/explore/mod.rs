//! `race explore` tries schedules until one fails, and `race replay` runs that one again.

mod anchors;
mod draw;
mod history;
mod places;
mod preemptions;
mod progress;
mod replay;
mod runner;
mod search;
mod shrink;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::ensure;
use clap::Args;
use librace_events::turns::lapse;
use librace_report::findings::{Exploration, Outcome};
use librace_tracer::Taken;

pub use self::replay::{ReplayArguments, replay};
use self::runner::Subject;
use self::search::Search;
use crate::arguments::{CommandLine, LiveOptions};
use crate::budget::parse_time;
use crate::criteria::Criteria;
use crate::live::{self, Live};
use crate::schedule_file::{self, ScheduleFile};

const JOBS: &str = "Schedules to run at once; use 1 if runs would collide on a file or a port [default: one for each processor]";

#[derive(Args)]
#[command(mut_arg("noise", |noise| noise.hide(true)), mut_arg("jobs", |jobs| jobs.help(JOBS)))]
pub struct Arguments {
    #[command(flatten)]
    live: LiveOptions,
    /// The most schedules to try
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    runs: Option<u64>,
    /// How long to try for: seconds, or a number with ms, s, m or h
    #[arg(long, value_name = "TIME", default_value = "60", value_parser = parse_time)]
    budget: Duration,
    /// Makes the whole exploration repeat [default: random]
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
    /// Where to save a schedule that fails [default: the program's name and `.schedule`]
    #[arg(long, value_name = "FILE")]
    schedule: Option<PathBuf>,
    #[command(flatten)]
    program: CommandLine,
}

pub fn run(arguments: Arguments) -> anyhow::Result<u8> {
    let Arguments { live: options, runs, budget, seed, schedule, program } = arguments;
    ensure!(
        options.recording.noise.is_none(),
        "--noise is of no use here, since `race explore` chooses the schedules"
    );
    let mut file = ScheduleFile::new(&program.words, &options.recording)?;
    file.criteria = Criteria::of(&options.report);
    let program = live::program(program)?;
    let path = schedule_file::choose_path(schedule, program.path(), options.report.output.as_deref())?;
    schedule_file::check_writable(&path)?;
    let cache = live::cache_for(&program, &options.recording)?;
    let live = Live::new(&options, &[program.path(), &path])?;
    librace_tracer::fix_addresses();
    let seed = seed.unwrap_or_else(|| fastrand::u32(..).into());
    let subject = Subject::new(&program, &options, &live)?;
    let mut search = Search::new(&subject, seed, runs.unwrap_or(u64::MAX), budget)?;
    let found = search.run(options.report.jobs.unwrap_or_else(librace_pipeline::default_jobs))?;
    let mut notes = describe_lapses(&search.uncontrolled);
    let mut exploration = Exploration { runs: search.runs, seed: Some(seed), ..Exploration::default() };
    let Some(found) = found else {
        notes.extend(
            search
                .was_cut_short
                .then(|| "a schedule ran for so long that it was stopped before it ended".to_owned()),
        );
        notes.extend((search.processes > 1).then(|| {
            format!("{} processes create threads; each schedule varies one of them, and none their order among themselves", search.processes)
        }));
        let is_sequential =
            search.processes == 0 && search.first.as_ref().is_some_and(|first| first.instrumented);
        notes.extend(
            is_sequential
                .then(|| "no instrumented process created a thread, so there is only one schedule".into()),
        );
        return Ok(conclude_without_failure(live, search.first, exploration, notes));
    };
    file.breakpoint.clone_from(&found.place);
    let how = found.describe_failure();
    let (switches, note) = shrink::shrink(&mut search, found)?;
    notes.extend(note);
    file.set_schedule(program.path(), &switches, &search.knowledge_of_failure().ground)?;
    file.write(&path)?;
    // Its fork server would be taken for a background process of the next run.
    drop(search);
    exploration.schedule = Some(path.display().to_string());
    replay::Performance { program: &program, cache, file: &file, found: Some(how) }.report(
        live,
        exploration,
        notes,
    )
}

/// The first schedule stands for them all, since none had a finding that fails.
fn conclude_without_failure(
    live: Live,
    first: Option<Outcome>,
    exploration: Exploration,
    notes: Vec<String>,
) -> u8 {
    let Some(mut reporter) = live.into_reporter() else { return 0 };
    let is_checked = first.as_ref().is_some_and(|first| first.complete || first.had_nothing_to_check);
    let mut outcome =
        first.unwrap_or(Outcome { gaps: vec!["no schedule ran to its end".into()], ..Outcome::default() });
    outcome.gaps.iter().filter(|_| !outcome.had_nothing_to_check).for_each(|gap| reporter.tell(gap));
    outcome.notes.extend(notes);
    reporter.publish(Outcome { findings: Vec::new(), exploration: Some(exploration), ..outcome });
    if is_checked { live::exit_status(reporter.ending(), 0) } else { crate::TROUBLE }
}

fn describe_lapses(taken: &Taken) -> Vec<String> {
    name_lapses(taken).iter().map(|lapse| format!("{lapse}; a schedule may not replay")).collect()
}

/// What the scheduler could not control.
pub fn name_lapses(taken: &Taken) -> Vec<String> {
    let call = taken
        .system_call
        .map(|number| format!(" (system call {})", system_call_name(number)))
        .unwrap_or_default();
    let lapses = [
        (lapse::BLOCKED, &*format!("a thread blocked in a way that the scheduler does not control{call}")),
        (lapse::RAN_ON, "a thread ran for over a second with no synchronisation, so others ran beside it"),
        (lapse::TOO_MANY_THREADS, "threads past 256 at once ran freely"),
        (lapse::SIGNALS, "signal handlers run out of turn"),
        (
            lapse::REAL_TIME,
            "a wait ran in real time, for another process, the kernel or an uncontrolled thread",
        ),
    ];
    let had = lapses.into_iter().filter(|(bit, _)| taken.lapses & bit != 0);
    had.map(|(_, text)| text.to_owned()).collect()
}

/// The usual ones in which a thread blocks.
fn system_call_name(number: u32) -> String {
    use nix::libc::*;
    let known = [
        (SYS_read, "read"),
        (SYS_write, "write"),
        (SYS_futex, "futex"),
        (SYS_wait4, "wait4"),
        (SYS_waitid, "waitid"),
        (SYS_pause, "pause"),
        (SYS_rt_sigsuspend, "sigsuspend"),
        (SYS_rt_sigtimedwait, "sigtimedwait"),
        (SYS_flock, "flock"),
        (SYS_fcntl, "fcntl"),
        (SYS_openat, "openat"),
        (SYS_semtimedop, "semtimedop"),
        (SYS_msgrcv, "msgrcv"),
        (SYS_mq_timedreceive, "mq_timedreceive"),
        (SYS_nanosleep, "nanosleep"),
        (SYS_clock_nanosleep, "clock_nanosleep"),
        (SYS_io_uring_enter, "io_uring_enter"),
    ];
    known
        .iter()
        .find(|(known, _)| *known == i64::from(number))
        .map_or(number.to_string(), |(_, name)| (*name).into())
}
