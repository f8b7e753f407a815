//! The command line, and `RACE_OPTIONS`, which spells the same options for `LD_PRELOAD`.

use std::ffi::OsString;
use std::path::PathBuf;

use anyhow::{anyhow, bail};
use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{Args, CommandFactory, Parser, Subcommand, ValueEnum};
use librace_analyzer::detectors::{Choice, Evidence};
use librace_analyzer::report::{FORMATS, Format};
use librace_analyzer::tsan_options::parse_switch;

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
    /// Run the C compiler ($RACE_CC, else cc) with librace's flags
    #[command(
        after_help = "Example:\n  race cc -O1 prog.c -o prog\n  RACE_CC=clang race cc --hooks=coverage prog.c"
    )]
    Cc(CompilerArguments),
    /// Run the C++ compiler ($RACE_CXX, else c++) with librace's flags
    #[command(name = "c++", after_help = "Example:\n  race c++ -O1 prog.cpp -o prog")]
    Cxx(CompilerArguments),
    /// Print those flags, for a Makefile
    #[command(
        after_help = "Example:\n  cc $(race flags --compile) -c prog.c\n  cc prog.o $(race flags --link) -o prog"
    )]
    Flags(FlagsArguments),
    /// Run a program, and every process that it starts, and report races as they are found
    #[command(
        after_help = "Example:\n  race run -- ./prog input.txt\n  race run --format json --output races.json -- make check"
    )]
    Run(RunArguments),
    /// Run a program and only write its trace
    #[command(after_help = "Example:\n  race record -o prog.trace -- ./prog")]
    Record(RecordArguments),
    /// Report the races in a trace
    #[command(after_help = "Example:\n  race analyze --possible prog.trace")]
    Analyze(AnalyzeArguments),
    /// Print the path of librace.so
    #[command(after_help = "Example:\n  LD_PRELOAD=$(race lib) ./prog")]
    Lib(LibArguments),
    /// What librace.so starts when it is preloaded by hand.
    #[command(hide = true)]
    Serve(ServeArguments),
}

#[derive(Args)]
pub struct CompilerArguments {
    /// The compiler's arguments. --hooks=coverage among them selects clang's coverage hooks
    #[arg(trailing_var_arg = true, allow_hyphen_values = true, value_name = "ARGS")]
    pub arguments: Vec<OsString>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, ValueEnum)]
pub enum Hooks {
    /// -fsanitize=thread
    #[default]
    #[value(alias = "thread")]
    Tsan,
    /// clang's trace-loads and trace-stores, which do not show atomics
    Coverage,
}

#[derive(Args)]
#[command(group = clap::ArgGroup::new("stage").required(true).multiple(true))]
pub struct FlagsArguments {
    /// Flags for compiling
    #[arg(long, group = "stage")]
    pub compile: bool,
    /// Flags for linking
    #[arg(long, group = "stage")]
    pub link: bool,
    /// Which hooks to compile in
    #[arg(long, value_enum, default_value_t)]
    pub hooks: Hooks,
    /// The compiler that will get them [default: $RACE_CC, else $CC, else cc]
    #[arg(long, value_name = "COMMAND")]
    pub compiler: Option<String>,
}

#[derive(Args, Clone)]
pub struct ReportOptions {
    /// Detectors to run, separated by commas. Each has all its warnings listed, and any gives status 66
    #[arg(long, value_name = "A,B")]
    pub detector: Option<Choice>,
    /// The report's format
    #[arg(long, default_value = "text", value_parser = one_of(FORMATS, |format| format.name))]
    pub format: &'static Format,
    /// Write the report to this file
    #[arg(long, short, value_name = "FILE")]
    pub output: Option<PathBuf>,
    /// List possible races instead of counting them
    #[arg(long)]
    pub possible: bool,
    /// The weakest evidence that gives status 66 [default: observed]
    #[arg(long, value_name = "EVIDENCE", value_parser = one_of(&Evidence::ALL, |evidence| evidence.name()))]
    pub fail_on: Option<&'static Evidence>,
    /// A suppression file in ThreadSanitizer's syntax; may be repeated
    #[arg(long, value_name = "FILE")]
    pub suppressions: Vec<PathBuf>,
    /// The most findings for one variable or heap block
    #[arg(long, value_name = "N", default_value_t = 100, value_parser = clap::value_parser!(u32).range(1..))]
    pub max_per_location: u32,
}

fn one_of<T: Sync>(
    choices: &'static [T],
    name: fn(&T) -> &'static str,
) -> impl TypedValueParser<Value = &'static T> {
    PossibleValuesParser::new(choices.iter().map(name))
        .try_map(move |chosen| choices.iter().find(|choice| name(choice) == chosen).ok_or("unknown"))
}

#[derive(Args, Clone, Copy, Default)]
pub struct RecordingOptions {
    /// Record every access, in one global order; much slower
    #[arg(long)]
    pub exact: bool,
    /// Record every access, to test the filter against
    #[arg(long, hide = true)]
    pub no_filter: bool,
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
pub struct AnalyzeArguments {
    #[command(flatten)]
    pub report: ReportOptions,
    /// A recorded or text trace; - for standard input
    pub file: PathBuf,
}

#[derive(Args)]
pub struct LibArguments {
    /// First write the libraries that `race` carries into this directory
    #[arg(long, value_name = "DIRECTORY")]
    pub unpack: Option<PathBuf>,
}

#[derive(Args)]
pub struct ServeArguments {
    /// The preloaded process.
    pub root: u32,
    /// The descriptor on which it waits for the session's name.
    pub answer: i32,
}

pub fn parse() -> Command {
    // Build systems ask the compiler for `--version` and pass it `--`, so these go through untouched.
    let words: Vec<OsString> = std::env::args_os().collect();
    let rest = || CompilerArguments { arguments: words[2..].to_vec() };
    let wants_help = words.len() == 3 && (words[2] == "--help" || words[2] == "-h");
    match words.get(1).and_then(|word| word.to_str()).filter(|_| !wants_help) {
        Some("cc") => Command::Cc(rest()),
        Some("c++") => Command::Cxx(rest()),
        _ => Cli::parse_from(&words).command,
    }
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
            (Some(true), Some(value), _) => words.push(format!("--{key}={value}")),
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
