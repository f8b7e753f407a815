//! `race confirm`: runs a program once for its suspects, then reruns it to settle them.

mod reruns;
mod suspects;

use std::path::PathBuf;
use std::time::{Duration, Instant};

use clap::Args;
use librace_report::findings::Exploration;
use librace_tracer::Launch;

use crate::arguments::{CommandLine, LiveOptions};
use crate::explore::file::{self, ScheduleFile};
use crate::live::{self, Live};
pub use reruns::Input;
use reruns::Reruns;

#[derive(Args)]
pub struct Arguments {
    #[command(flatten)]
    live: LiveOptions,
    /// How long the reruns may take in all: seconds, or a number with ms, s, m or h
    #[arg(long, value_name = "TIME", default_value = "60s", value_parser = parse_time)]
    budget: Duration,
    /// Where to save the first rerun that confirms a race [default: the program's name and `.schedule`]
    #[arg(long, value_name = "FILE")]
    schedule: Option<PathBuf>,
    #[command(flatten)]
    program: CommandLine,
}

pub fn parse_time(text: &str) -> Result<Duration, &'static str> {
    let units = [("ms", 0.001), ("s", 1.0), ("m", 60.0), ("h", 3600.0), ("", 1.0)];
    let seconds = units
        .iter()
        .find_map(|(unit, seconds)| Some(text.strip_suffix(unit)?.parse::<f64>().ok()? * seconds));
    seconds
        .and_then(|seconds| Duration::try_from_secs_f64(seconds).ok())
        .ok_or("expected a time such as 30, 30s or 2m")
}

pub fn deadline_after(budget: Duration) -> Instant {
    const FOR_EVER: Duration = Duration::from_secs(1 << 30);
    Instant::now() + budget.min(FOR_EVER)
}

pub fn run(arguments: Arguments) -> anyhow::Result<u8> {
    let file = ScheduleFile::new(&arguments.program.words, &arguments.live.recording);
    let program = live::program(arguments.program)?;
    let path =
        file::choose_path(arguments.schedule, program.path(), arguments.live.report.output.as_deref())?;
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
    let mut suspects = suspects::Suspects::new(&outcome);
    if !exit.interrupted {
        let reruns = Reruns::new(&program, cache, input, start.elapsed(), arguments.budget, &reporter);
        if let Some((runs, holds)) = reruns.settle(&mut suspects, &mut outcome)? {
            let saved = file.and_then(|mut file| {
                file.holds = Some(holds);
                file.set_schedule(program.path(), &[])?;
                file.write(&path)
            });
            // The finding matters more than its schedule.
            match saved {
                Ok(()) => {
                    let schedule = Some(path.display().to_string());
                    outcome.exploration = Some(Exploration { runs, schedule, ..Exploration::default() });
                }
                Err(error) => outcome.notes.push(format!("the schedule was not saved: {error:#}")),
            }
        }
    }
    suspects.mark_the_rest(&mut outcome);
    reporter.publish(outcome);
    Ok(live::exit_status(reporter.ending(), exit.status))
}
