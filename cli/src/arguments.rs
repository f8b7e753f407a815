//! The command line, and `RACE_OPTIONS`, which spells the same options for `LD_PRELOAD`.

use std::ffi::OsString;
use std::path::PathBuf;

use anyhow::{anyhow, bail};
use clap::{Args, CommandFactory, Parser, Subcommand};
use librace_report::tsan_options::parse_switch;

use crate::report_options::ReportOptions;
use crate::{confirm, explore, setup, traces, watch};

/// Finds data races in C and C++ programs that use pthreads.
#[derive(Parser)]
#[command(
    name = "race",
    version,
    after_help = "Example:\n  race cc -O1 prog.c -o prog\n  race run -- ./prog"
)]
pub struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    #[command(flatten)]
    Setup(setup::Command),
    /// Run a program, and every process that it starts, and report races as they are found
    #[command(
        after_help = "Example:\n  race run -- ./prog input.txt\n  race run --format json --output races.json -- make check"
    )]
    Run(RunArguments),
    /// Run a program and only write its trace
    #[command(after_help = "Example:\n  race record -o prog.trace -- ./prog")]
    Record(RecordArguments),
    /// Run a program, then rerun it holding threads back, to prove the races and deadlocks that its schedule hid
    #[command(after_help = "Example:\n  race confirm --budget 2m -- ./prog < input.txt")]
    Confirm(confirm::Arguments),
    /// Run a test under one schedule after another, until one fails
    #[command(after_help = "Example:\n  race explore --budget 10 -- ./test")]
    Explore(explore::Arguments),
    /// Run a schedule that `race explore` or `race confirm` saved
    #[command(after_help = "Example:\n  race replay --gdb test.schedule")]
    Replay(explore::ReplayArguments),
    /// Check named globals of a program that was not rebuilt, with hardware watchpoints
    #[command(after_help = "Example:\n  race watch hits misses -- ./prog")]
    Watch(watch::Arguments),
    #[command(flatten)]
    Traces(traces::Command),
    /// What librace.so starts when it is preloaded by hand.
    #[command(hide = true)]
    Serve(ServeArguments),
}

#[derive(Args, Clone, Default)]
pub struct RecordingOptions {
    /// Check a program that was not rebuilt, and these libraries too, by rewriting their code in memory
    #[arg(long, value_name = "LIB,…", num_args = 0..=1, require_equals = true, value_delimiter = ',')]
    pub binary: Option<Vec<String>>,
    /// Rewrite only what --binary names, so that synchronisation inside libraries goes unseen
    #[arg(long)]
    pub no_rewrite: bool,
    /// Record every access, in one global order; much slower
    #[arg(long)]
    pub exact: bool,
    /// Add random delays around synchronisation, to shake out other schedules
    #[arg(long, value_name = "SEED", num_args = 0..=1, require_equals = true)]
    pub noise: Option<Option<u64>>,
    /// Record every access, to test the filter against
    #[arg(long, hide = true)]
    pub no_filter: bool,
    /// Take the fast paths from a thread's first event, to test them on short programs
    #[arg(long, hide = true)]
    pub fast_from_start: bool,
}

#[derive(Parser)]
#[command(no_binary_name = true, about = None, long_about = None)]
struct PreloadOptions {
    #[command(flatten)]
    live: LiveOptions,
}

#[derive(Args)]
pub struct LiveOptions {
    #[command(flatten)]
    pub report: ReportOptions,
    #[command(flatten)]
    pub recording: RecordingOptions,
    /// Also write the trace to this file
    #[arg(long, value_name = "FILE")]
    pub trace: Option<PathBuf>,
}

#[derive(Args)]
pub struct CommandLine {
    /// The program and its arguments
    #[arg(required = true, trailing_var_arg = true, value_name = "PROGRAM")]
    pub words: Vec<OsString>,
}

#[derive(Args)]
pub struct RunArguments {
    #[command(flatten)]
    pub live: LiveOptions,
    #[command(flatten)]
    pub program: CommandLine,
}

#[derive(Args)]
pub struct RecordArguments {
    /// The trace file to write
    #[arg(long, short, value_name = "FILE")]
    pub output: PathBuf,
    #[command(flatten)]
    pub recording: RecordingOptions,
    #[command(flatten)]
    pub program: CommandLine,
}

#[derive(Args)]
pub struct ServeArguments {
    /// The preloaded process.
    pub root: u32,
    /// The descriptor on which it waits for the session's name.
    pub answer: i32,
}

pub fn parse() -> Command {
    let words: Vec<OsString> = std::env::args_os().collect();
    setup::compiler_command(&words).map_or_else(|| Cli::parse_from(&words).command, Command::Setup)
}

/// Parses `key=value:key=value`, where a key is one of `race run`'s long options.
pub fn parse_race_options(text: &str) -> anyhow::Result<LiveOptions> {
    let command = PreloadOptions::command();
    let mut words: Vec<String> = Vec::new();
    for piece in text.split(':').map(str::trim).filter(|piece| !piece.is_empty()) {
        let (key, value) = piece.split_once('=').map_or((piece, None), |(key, value)| (key, Some(value)));
        let key = key.replace('_', "-");
        let option = command.get_arguments().find(|option| option.get_long() == Some(&key));
        match (option.map(|option| option.get_action().takes_values()), value, words.last_mut()) {
            (Some(true), value, _)
                if key == "binary" && value.is_none_or(|value| parse_switch(value).is_some()) =>
            {
                words.extend((value.and_then(parse_switch) != Some(false)).then(|| "--binary".into()))
            }
            (Some(true), Some(value), _) => words.push(format!("--{key}={value}")),
            (Some(true), None, _) if key == "noise" => words.push("--noise".into()),
            (Some(false), ..) => match value.map_or(Some(true), parse_switch) {
                Some(on) => words.extend(on.then(|| format!("--{key}"))),
                None => bail!("RACE_OPTIONS: `{key}` takes 0 or 1"),
            },
            // A chain of filters has colons of its own.
            (None, None, Some(last)) if last.starts_with("--detector=") => *last += &format!(":{piece}"),
            (None, Some(_), _) => bail!("RACE_OPTIONS: there is no option `{key}`; see `race run --help`"),
            _ => bail!("RACE_OPTIONS: expected key=value, found `{piece}`"),
        }
    }
    let first_line = |error: clap::Error| {
        error.to_string().lines().next().unwrap_or_default().trim_start_matches("error: ").to_owned()
    };
    let options = PreloadOptions::try_parse_from(words)
        .map_err(|error| anyhow!("RACE_OPTIONS: {}", first_line(error)))?;
    Ok(options.live)
}
