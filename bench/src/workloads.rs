//! The race-free workloads under each tool, against clang 19's ThreadSanitizer.

use anyhow::ensure;
use clap::ValueEnum;

use crate::build::{self, CLANG, GCC, Runtime};
use crate::measure::{self, CommandLine, Run};
use crate::{Options, command_line, table};

pub const ALL: [&str; 16] = [
    "atomics",
    "containers",
    "graph",
    "hashmap",
    "lookup",
    "objects",
    "pool",
    "queue",
    "sort",
    "sqlite",
    "stencil",
    "stripes",
    "transfers",
    "tree",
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
    /// The default with `--jobs 8`, for its busiest thread
    Jobs8,
    Record,
    /// `hb` on gcc's code
    GccHb,
    /// `--binary` on gcc's ordinary code
    Binary,
    Helgrind,
    Drd,
}

struct Column {
    name: String,
    index: usize,
    /// Of a run to the peer's.
    ratio: fn(&Run, &Run) -> f64,
}

/// Some of Valgrind's runs would take an hour. One that is stopped gives a lower bound, marked `>`.
fn valgrind(tool: &str) -> CommandLine {
    command_line!["timeout", "--foreground", "--signal=KILL", "30", "valgrind", "-q", tool]
}

fn was_stopped(run: &Run) -> bool {
    run.status == Some(137)
}

impl Mode {
    pub fn command(self, name: &str) -> anyhow::Result<CommandLine> {
        let compiler =
            if matches!(self, Self::GccTsan | Self::GccHb | Self::Binary | Self::Helgrind | Self::Drd) {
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
            Self::Jobs8 => (Runtime::Librace, command_line![build::race(), "run", "--jobs", "8", "--"]),
            Self::Record => (
                Runtime::Librace,
                command_line![build::race(), "record", "-o", build::scratch().join("trace"), "--"],
            ),
            Self::Binary => (Runtime::None, command_line![build::race(), "run", "--binary", "--"]),
            Self::Helgrind => (Runtime::None, valgrind("--tool=helgrind")),
            Self::Drd => (Runtime::None, valgrind("--tool=drd")),
        };
        Ok([prefix, command_line![build::program(name, compiler, runtime)?]].concat())
    }

    fn name(self) -> String {
        self.to_possible_value().map(|value| value.get_name().to_owned()).unwrap_or_default()
    }

    /// `index` is the mode's among a workload's runs.
    fn columns(self, index: usize) -> Vec<Column> {
        let column = |what, ratio| Column { name: format!("{} {what}", self.name()), index, ratio };
        let time = column("time", |run, peer| run.seconds / peer.seconds);
        match self {
            Self::Jobs8 => vec![column("busiest", |run, peer| run.busiest_seconds / peer.processor_seconds)],
            Self::Default | Self::Hb => vec![
                time,
                column("CPU", |run, peer| run.processor_seconds / peer.processor_seconds),
                column("memory", |run, peer| run.mebibytes / peer.mebibytes),
            ],
            _ => vec![time],
        }
    }

    /// A run counts only if it computed what the peer did and raised no alarm.
    pub fn check(self, run: &Run, checksum: &mut Option<String>) -> anyhow::Result<()> {
        if matches!(self, Self::Helgrind | Self::Drd) && was_stopped(run) {
            return Ok(());
        }
        ensure!(run.status == Some(0), "the status is {:?}", run.status);
        ensure!(*checksum.get_or_insert_with(|| run.stdout.clone()) == run.stdout, "the checksum differs");
        let is_clean =
            run.stderr.lines().last().is_some_and(|line| line.starts_with("race: no races observed"));
        ensure!(
            is_clean || !matches!(self, Self::Hb | Self::GccHb | Self::Default | Self::Jobs8 | Self::Binary),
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
    let columns: Vec<_> = (1..).zip(&options.modes).flat_map(|(index, mode)| mode.columns(index)).collect();
    let ratios = |runs: &[Run]| -> Vec<f64> {
        columns.iter().map(|column| (column.ratio)(&runs[column.index], &runs[0])).collect()
    };
    let ratios: Vec<_> = results.iter().map(|runs| ratios(runs)).collect();
    let row = |start: [String; 2], ratios: Vec<f64>| {
        start.into_iter().chain(ratios.iter().map(|ratio| format!("{ratio:.2}"))).collect()
    };
    let mut rows: Vec<Vec<String>> = (0..names.len())
        .map(|index| {
            let Run { seconds, processor_seconds, mebibytes, .. } = results[index][0];
            row(
                [names[index].clone(), format!("{seconds:.2}, {processor_seconds:.2}, {mebibytes:.0}")],
                ratios[index].clone(),
            )
        })
        .collect();
    let of_column = |column: usize| ratios.iter().map(move |row| row[column]);
    let (means, worst) = (0..columns.len())
        .map(|column| (table::geometric_mean(of_column(column)), of_column(column).fold(0.0, f64::max)))
        .unzip();
    rows.push(row(["geometric mean".to_owned(), String::new()], means));
    rows.push(row(["worst".to_owned(), String::new()], worst));
    for (place, column) in columns.iter().enumerate() {
        let stopped: Vec<usize> =
            (0..names.len()).filter(|&row| was_stopped(&results[row][column.index])).collect();
        let summaries = (names.len()..rows.len()).filter(|_| !stopped.is_empty());
        stopped.iter().copied().chain(summaries).for_each(|row| rows[row][2 + place].insert(0, '>'));
    }
    let header: Vec<&str> = ["program", "tsan: s, CPU s, MiB"]
        .into_iter()
        .chain(columns.iter().map(|column| column.name.as_str()))
        .collect();
    table::print(
        "Wall time, processor time and peak memory, as ratios to clang 19's ThreadSanitizer",
        &header,
        &rows,
    );
    Ok(())
}
