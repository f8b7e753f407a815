//! The race-free workloads under each tool, against clang 19's ThreadSanitizer.

use anyhow::ensure;
use clap::ValueEnum;

use crate::build::{self, CLANG, GCC, Runtime};
use crate::measure::{self, CommandLine, Run};
use crate::{Options, command_line, table};

pub const ALL: [&str; 12] = [
    "atomics",
    "containers",
    "graph",
    "hashmap",
    "lookup",
    "pool",
    "queue",
    "sort",
    "sqlite",
    "stencil",
    "xz",
    "zstd",
];

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Mode {
    Tsan,
    Native,
    GccTsan,
    Hb,
    Default,
    Record,
    /// `hb` on gcc's code
    GccHb,
    Helgrind,
    Drd,
}

impl Mode {
    pub fn command(self, name: &str) -> anyhow::Result<CommandLine> {
        let compiler = if matches!(self, Self::GccTsan | Self::GccHb | Self::Helgrind | Self::Drd) {
            GCC
        } else {
            CLANG
        };
        let (runtime, prefix) = match self {
            Self::Tsan | Self::GccTsan => (Runtime::ThreadSanitizer, Vec::new()),
            Self::Native => (Runtime::None, Vec::new()),
            Self::Hb | Self::GccHb => {
                (Runtime::Librace, command_line![build::race(), "run", "--detector", "hb", "--"])
            }
            Self::Default => (Runtime::Librace, command_line![build::race(), "run", "--"]),
            Self::Record => (
                Runtime::Librace,
                command_line![build::race(), "record", "-o", build::scratch().join("trace"), "--"],
            ),
            Self::Helgrind => (Runtime::None, command_line!["valgrind", "-q", "--tool=helgrind"]),
            Self::Drd => (Runtime::None, command_line!["valgrind", "-q", "--tool=drd"]),
        };
        Ok([prefix, command_line![build::program(name, compiler, runtime)?]].concat())
    }

    fn name(self) -> String {
        self.to_possible_value().map(|value| value.get_name().to_owned()).unwrap_or_default()
    }

    /// A run counts only if it computed what the peer did and raised no alarm.
    pub fn check(self, run: &Run, checksum: &mut Option<String>) -> anyhow::Result<()> {
        ensure!(run.status == Some(0), "the status is {:?}", run.status);
        ensure!(*checksum.get_or_insert_with(|| run.stdout.clone()) == run.stdout, "the checksum differs");
        let is_clean =
            run.stderr.lines().last().is_some_and(|line| line.starts_with("race: no races observed"));
        ensure!(
            is_clean || !matches!(self, Self::Hb | Self::GccHb | Self::Default),
            "the report is not clean"
        );
        Ok(())
    }
}

pub fn compare(options: &Options) -> anyhow::Result<()> {
    let modes = [&[Mode::Tsan], &options.modes[..]].concat();
    let names = if options.only.is_empty() { ALL.map(str::to_owned).to_vec() } else { options.only.clone() };
    let mut results = Vec::new();
    for name in &names {
        let commands = modes.iter().map(|mode| mode.command(name)).collect::<anyhow::Result<Vec<_>>>()?;
        let mut checksum = None;
        results.push(measure::interleaved(&commands, options.rounds, |index, run| {
            modes[index].check(run, &mut checksum)
        })?);
    }
    let columns: Vec<String> = options.modes.iter().map(|mode| mode.name()).collect();
    let print = |title: &str, unit: &str, figure: fn(&Run) -> f64| {
        let ratio = |runs: &Vec<Run>, column: usize| figure(&runs[column]) / figure(&runs[0]);
        let row = |(name, runs): (&String, &Vec<Run>)| {
            [name.clone(), format!("{:.2}", figure(&runs[0]))]
                .into_iter()
                .chain((1..modes.len()).map(|column| format!("{:.2}", ratio(runs, column))))
                .collect()
        };
        let mut rows: Vec<Vec<String>> = names.iter().zip(&results).map(row).collect();
        let means = (1..modes.len()).map(|column| {
            format!("{:.2}", table::geometric_mean(results.iter().map(|runs| ratio(runs, column))))
        });
        rows.push(["geometric mean".to_owned(), String::new()].into_iter().chain(means).collect());
        let header: Vec<&str> =
            ["program", unit].into_iter().chain(columns.iter().map(String::as_str)).collect();
        table::print(title, &header, &rows);
    };
    print("Wall time, as a ratio to clang 19's ThreadSanitizer", "tsan, s", |run| run.seconds);
    print("Peak memory of program and analyzer, as a ratio to the same", "tsan, MiB", |run| run.mebibytes);
    Ok(())
}
