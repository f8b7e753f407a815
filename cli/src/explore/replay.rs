//! Runs a schedule in the user's sight, and tells its story.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::rc::Rc;

use anyhow::{Context, ensure};
use clap::Args;
use librace_events::turns::Switch;
use librace_report::findings::{Evidence, Exploration, Kind, Narrator, Outcome};
use librace_tracer::{Holds, Launch, Program, Recording, Schedule};

use super::describe_lapses;
use crate::arguments::{CommandLine, LiveOptions};
use crate::input::Input;
use crate::live::{self, Live};
use crate::rewriting::Cache;
use crate::schedule_file::ScheduleFile;
use crate::setup::libraries::PRELOAD;

#[derive(Args)]
#[command(mut_arg("noise", |noise| noise.hide(true)))]
pub struct ReplayArguments {
    #[command(flatten)]
    live: LiveOptions,
    /// Run it under gdb, which stops at the signal, the hang, the finding's line or the exit
    #[arg(long)]
    gdb: bool,
    /// A schedule that `race explore` or `race confirm` saved
    file: PathBuf,
}

pub struct Performance<'a> {
    pub program: &'a Program,
    pub cache: Rc<Cache>,
    pub file: &'a ScheduleFile,
    /// How the schedule failed, if it has just been found.
    pub found: Option<String>,
}

pub fn replay(mut arguments: ReplayArguments) -> anyhow::Result<u8> {
    let file = ScheduleFile::read(&arguments.file)?;
    let options = &mut arguments.live.recording;
    ensure!(options.noise.is_none(), "--noise is of no use here, since the file has the schedule");
    (options.binary, options.no_rewrite) = (file.binary.clone(), file.no_rewrite);
    let applied = file.criteria.apply(&mut arguments.live.report, &file.directory);
    let mut notes = applied.with_context(|| format!("cannot replay {}", arguments.file.display()))?;
    let live = Live::new(&arguments.live, &[&file.directory.join(&file.command[0]), &arguments.file])?;
    // A checkout that has moved is taken to be the current directory.
    if file.directory.is_dir() {
        std::env::set_current_dir(&file.directory)
            .with_context(|| format!("cannot go to {}", file.directory.display()))?;
    }
    let program = live::program(CommandLine { words: file.command.iter().map(Into::into).collect() })?;
    let cache = live::cache_for(&program, &arguments.live.recording)?;
    let change = format!("{} has changed since the schedule was saved", program.path().display());
    notes.extend((!file.is_of(program.path())).then_some(change));
    librace_tracer::fix_addresses();
    let program = if arguments.gdb { program.under_debugger(file.breakpoint.clone())? } else { program };
    let exploration = Exploration {
        runs: 1,
        schedule: Some(arguments.file.display().to_string()),
        ..Exploration::default()
    };
    Performance { program: &program, cache, file: &file, found: None }.report(live, exploration, notes)
}

/// Where the switches that were made first differ from those that were to be.
fn departure(planned: &[Switch], made: &[Switch]) -> Option<String> {
    let index = (0..planned.len()).find(|&index| made.get(index) != planned.get(index))?;
    let Switch { thread, point, to, .. } = planned[index];
    let is_same_step = |made: &&Switch| (made.thread, made.point) == (thread, point);
    let what = match made.iter().find(is_same_step) {
        Some(switch) if switch.place != planned[index].place => "was at another place in the code".to_owned(),
        Some(_) => "got there in another order".to_owned(),
        None => format!("never got there, or T{to} could not run"),
    };
    Some(format!(
        "the program left the schedule at switch {} of {}: T{to} was to follow step {point} of T{thread}, which {what}",
        index + 1,
        planned.len()
    ))
}

fn missed_aim(holds: &Holds, outcome: &Outcome) -> Option<String> {
    let (aim, verb) = if holds.delays.is_empty() {
        ((Kind::Race, Evidence::Confirmed), "meet")
    } else {
        ((Kind::Deadlock, Evidence::Observed), "deadlock")
    };
    let is_missed = outcome.findings.iter().all(|finding| (finding.kind, finding.evidence) != aim);
    is_missed.then(|| format!("the program left the schedule: the held threads did not {verb}"))
}

/// Only in rewritten code does that follow virtual time. glibc reads it for its own statistics alone, and librace.so to
/// start the virtual counter.
fn describe_cycle_counter(narrator: &Narrator, file: &ScheduleFile) -> Option<String> {
    let reader = |(index, module): (usize, &Path)| {
        let name = module.file_name()?.to_string_lossy().into_owned();
        let is_harmless = ["ld-", "libc.", "libc-", PRELOAD].iter().any(|own| name.starts_with(own));
        let (is_program, is_binary) = (index == 0, index == 0 && file.binary.is_some());
        let opened = (!is_harmless && !is_binary && module.is_file()).then(|| File::open(module).ok())??;
        let bytes = librace_os::map_file(&opened).ok()?;
        librace_rewriter::reads_real_cycles(&bytes, !is_program && !file.no_rewrite).then_some(name)
    };
    let readers: Vec<String> = narrator.modules().map(Path::new).enumerate().filter_map(reader).collect();
    let risk = "which does not follow virtual time; a failure that depends on timing may be false";
    (!readers.is_empty())
        .then(|| format!("{} can read the processor's cycle counter, {risk}", readers.join(" and ")))
}

impl Performance<'_> {
    pub fn report(
        self,
        mut live: Live,
        mut exploration: Exploration,
        mut notes: Vec<String>,
    ) -> anyhow::Result<u8> {
        let is_first = self.found.is_some();
        let (switches, holds) = (self.file.switches(), self.file.holds());
        // A held rerun records no accesses, so it has none to put in order.
        let recording = Recording { exact: holds.is_none(), takes_turns: true, ..Recording::default() };
        let session = live::session(recording)?.rewriting_with(self.cache);
        holds.iter().for_each(|holds| _ = session.steer(holds));
        let scheduler = session.take_turns(Schedule::Given(&switches), &self.file.ground(), true);
        live.narrator = Some(Narrator::of_turns());
        // The schedules that were tried had no input unless it was a file.
        let has_no_input = is_first && Input::remember().position().is_none();
        let streams = has_no_input.then(|| [Stdio::null(), Stdio::inherit(), Stdio::inherit()]);
        let exit = librace_tracer::launch(self.program, session, &mut live, Launch { streams, watch: None })?;
        let (taken, mut narrator) = (scheduler.taken(), live.narrator.take().unwrap_or_default());
        narrator.subject = (!switches.is_empty()).then_some(taken.steered_pid);
        let Some(mut reporter) = live.into_reporter() else { return Ok(exit.status) };
        let mut outcome = reporter.end_analysis();
        let is_debugged = self.program.is_under_debugger();
        let status = if is_debugged { taken.status } else { Some(exit.status).filter(|_| !exit.interrupted) };
        let failure = status.filter(|&status| status != 0).map(|status| narrator.failure(status));
        let failure = taken.hang.map(|(hang, pid)| narrator.hang(hang, pid)).or(failure);
        let was_stopped = failure.is_none() && status.is_none();
        notes.extend(failure.as_ref().and_then(|_| describe_cycle_counter(&narrator, self.file)));
        failure.into_iter().for_each(|finding| reporter.add(&mut outcome, finding));
        notes.extend(describe_lapses(&taken).into_iter().filter(|_| !is_first));
        let departure = departure(&switches, &taken.switches).or_else(|| missed_aim(&holds?, &outcome));
        let departure = departure.filter(|_| !was_stopped);
        let fails = live::exit_status(reporter.ending(), 0) != 0;
        let unrepeated = self.found.filter(|_| !fails).map(|how| {
            format!("a schedule {how}, but not when it was run again; the program depends on more than its schedule")
        });
        let gap = was_stopped.then(|| "the program was stopped before it ended".to_owned()).or(unrepeated);
        let is_in_trouble = !fails && (gap.is_some() || departure.is_some());
        if let Some(gap) = gap {
            reporter.tell(&gap);
            outcome.gaps.push(gap);
            outcome.complete = false;
        }
        outcome.notes.extend(notes.into_iter().chain(departure));
        let forced = taken.switches.iter().filter(|switch| switch.is_forced).count() as u64;
        exploration.forced_switches = Some(forced + narrator.holds());
        (exploration.story, exploration.interleaving) = (narrator.story(), narrator.interleaving());
        exploration.is_replay = !is_first;
        outcome.exploration = Some(exploration);
        reporter.publish(outcome);
        Ok(if is_in_trouble { crate::TROUBLE } else { live::exit_status(reporter.ending(), 0) })
    }
}
