//! How many runs each tool needs to make a program of `bench/schedules/bugs.c` fail, and how fast `race explore` runs.

use std::process::{Command, Stdio};

use anyhow::{Context, ensure};

use crate::build::{self, CLANG};
use crate::measure::{self, CommandLine};
use crate::{command_line, table};

const MOST_SCHEDULES: u64 = 2000;
const SEEDS: u64 = 5;
/// The others' runs, and the seconds after which one has hung.
const MOST_RUNS: u64 = 300;
const HANG: &str = "2";

fn runs_to_failure(command: impl Fn(u64) -> CommandLine) -> anyhow::Result<String> {
    for run in 1..=MOST_RUNS {
        let mut limited = Command::new("timeout");
        if !limited
            .arg(HANG)
            .args(command(run))
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .status()?
            .success()
        {
            return Ok(run.to_string());
        }
    }
    Ok(format!(">{MOST_RUNS}"))
}

/// The first of the cores that this process may use.
fn first_core() -> anyhow::Result<String> {
    let status = std::fs::read_to_string("/proc/self/status")?;
    let (_, cores) = status.split_once("Cpus_allowed_list:").context("/proc/self/status lists no cores")?;
    Ok(cores.trim_start().chars().take_while(char::is_ascii_digit).collect())
}

pub fn measure() -> anyhow::Result<()> {
    let (source, race) = (build::root().join("bench/schedules/bugs.c"), build::race());
    let [plain, sanitized, ours, report, schedule] = ["plain", "tsan", "librace", "report", "schedule"]
        .map(|name| build::scratch().join(format!("bugs-{name}")));
    let compilers = [
        (command_line!["gcc"], &plain),
        (command_line![CLANG[0], "-fsanitize=thread"], &sanitized),
        (command_line![race, "cc"], &ours),
    ];
    for (compiler, program) in compilers {
        let built = measure::once(
            &[compiler, command_line!["-O1", "-g", "-pthread", source, "-o", program]].concat(),
        )?;
        ensure!(built.status == Some(0), "{}", built.stderr);
    }
    let on_one_core = command_line!["taskset", "--cpu-list", first_core()?];
    let explore = |case: &str, twin: &str, seed: u64, runs: u64| -> anyhow::Result<(Option<u64>, f64)> {
        let options =
            command_line![race, "explore", "--jobs=1", "--format=json", "-o", report, "--schedule", schedule];
        let run = measure::once(
            &[
                on_one_core.clone(),
                options,
                command_line![format!("--seed={seed}"), format!("--runs={runs}"), "--", ours, case, twin],
            ]
            .concat(),
        )?;
        ensure!(
            run.status == Some(0) || run.status == Some(66) && twin == "racy",
            "{case} {twin}:\n{}",
            run.stderr
        );
        let text = std::fs::read_to_string(&report)?;
        let tried =
            text.split_once("\"runs\": ").and_then(|(_, rest)| rest.split(',').next()?.parse::<u64>().ok());
        let tried = tried.context("the report has no count of runs")?;
        Ok(((run.status == Some(66)).then_some(tried), tried as f64 / run.seconds))
    };
    let mut rows = Vec::new();
    for case in measure::once(&command_line![plain, "list", "list"])?.stdout.lines() {
        let found =
            (1..=SEEDS).map(|seed| Ok(explore(case, "racy", seed, MOST_SCHEDULES)?.0.unwrap_or(u64::MAX)));
        let mut found = found.collect::<anyhow::Result<Vec<u64>>>()?;
        found.sort_unstable();
        let count =
            |runs: u64| if runs == u64::MAX { format!(">{MOST_SCHEDULES}") } else { runs.to_string() };
        rows.push(vec![
            format!("`{case}`"),
            runs_to_failure(|_| command_line![plain, case, "racy"])?,
            runs_to_failure(|_| command_line![sanitized, case, "racy"])?,
            runs_to_failure(|seed| {
                command_line![race, "run", format!("--noise={seed}"), "--", ours, case, "racy"]
            })?,
            count(found[found.len() / 2]),
            count(found[found.len() - 1]),
            format!("{:.0}", explore(case, "clean", 1, MOST_SCHEDULES)?.1),
        ]);
    }
    let header =
        ["program", "plain", "tsan", "`--noise`", "explore, median", "explore, worst", "schedules a second"];
    table::print("Runs up to the first failure", &header, &rows);
    Ok(())
}
