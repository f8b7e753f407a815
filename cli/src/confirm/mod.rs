//! `race confirm`: runs a program once for its suspects, then reruns it to settle them.

mod cycles;
mod reruns;
mod settle;
mod suspects;

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use clap::Args;
use librace_report::findings::{Exploration, Outcome};
use librace_tracer::{Ground, Launch, Program};

use self::reruns::Reruns;
use self::settle::{Proof, Settler};
use crate::arguments::{CommandLine, LiveOptions};
use crate::budget::parse_time;
use crate::input::Input;
use crate::live::{self, Live};
use crate::schedule_file::{self, ScheduleFile};

#[derive(Args)]
pub struct Arguments {
    #[command(flatten)]
    live: LiveOptions,
    /// How long the reruns may take in all: seconds, or a number with ms, s, m or h
    #[arg(long, value_name = "TIME", default_value = "60s", value_parser = parse_time)]
    budget: Duration,
    /// Where to save a rerun that confirms something; later ones add .2, .3 [default: the program's name and `.schedule`]
    #[arg(long, value_name = "FILE")]
    schedule: Option<PathBuf>,
    #[command(flatten)]
    program: CommandLine,
}

pub fn run(arguments: Arguments) -> anyhow::Result<u8> {
    let file = ScheduleFile::new(&arguments.program.words, &arguments.live.recording);
    let program = live::program(arguments.program)?;
    let path = schedule_file::choose_path(
        arguments.schedule,
        program.path(),
        arguments.live.report.output.as_deref(),
    )?;
    let cache = live::cache_for(&program, &arguments.live.recording)?;
    let mut live = Live::new(&arguments.live, &[program.path()])?;
    live.reporter.iter_mut().for_each(|reporter| reporter.holds_suspects = true);
    let (input, start) = (Input::remember(), Instant::now());
    let exit = librace_tracer::launch(
        &program,
        live::session(live::recording(&arguments.live.recording))?.rewriting_with(cache.clone()),
        &mut live,
        Launch::default(),
    )?;
    let Some(mut reporter) = live.into_reporter() else { return Ok(exit.status) };
    let mut outcome = reporter.end_analysis();
    let mut reruns = Reruns::new(&program, cache, input);
    reruns.were_interrupted = exit.interrupted;
    let (proofs, runs) =
        Settler::new(reruns, &reporter, start.elapsed(), arguments.budget).settle(&mut outcome)?;
    // The findings matter more than their schedules.
    if !proofs.is_empty()
        && let Err(error) = file.and_then(|file| save(file, &program, &path, &proofs, runs, &mut outcome))
    {
        outcome.notes.push(format!("a schedule was not saved: {error:#}"));
    }
    reporter.publish(outcome);
    Ok(live::exit_status(reporter.ending(), exit.status))
}

fn save(
    mut file: ScheduleFile,
    program: &Program,
    first_path: &Path,
    proofs: &[Proof],
    runs: u64,
    outcome: &mut Outcome,
) -> anyhow::Result<()> {
    file.set_schedule(program.path(), &[], &Ground::default())?;
    for (number, proof) in (1..).zip(proofs) {
        let mut path = first_path.as_os_str().to_owned();
        path.push(if number == 1 { String::new() } else { format!(".{number}") });
        file.set_holds(&proof.holds);
        file.write(path.as_ref())?;
        let name = Some(path.display().to_string());
        proof.findings.iter().for_each(|&index| outcome.findings[index].replay.clone_from(&name));
        outcome.exploration.get_or_insert(Exploration { runs, schedule: name, ..Exploration::default() });
    }
    Ok(())
}
