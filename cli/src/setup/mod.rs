//! The commands that build programs and set librace up.

mod compiler;
pub mod libraries;
mod manual;

use std::ffi::OsString;
use std::path::PathBuf;

use clap::{Args, Subcommand, ValueEnum};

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
    /// Print the path of librace.so
    #[command(after_help = "Example:\n  LD_PRELOAD=$(race lib) ./prog")]
    Lib(LibArguments),
    /// Print a shell's completion script
    #[command(after_help = "Example:\n  source <(race completions bash)")]
    Completions {
        #[arg(value_enum)]
        shell: clap_complete::Shell,
    },
    /// Print the manual page
    #[command(after_help = "Example:\n  race man | man -l -")]
    Man {
        /// Instead write a page for each command into this directory
        #[arg(long, value_name = "DIRECTORY")]
        directory: Option<PathBuf>,
    },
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

#[derive(Args)]
pub struct LibArguments {
    /// First write the libraries that `race` carries into this directory
    #[arg(long, value_name = "DIRECTORY")]
    pub unpack: Option<PathBuf>,
}

/// Build systems ask the compiler for `--version` and pass it `--`, so its arguments bypass the parser.
pub fn compiler_command(words: &[OsString]) -> Option<Command> {
    let rest = || CompilerArguments { arguments: words[2..].to_vec() };
    let wants_help = words.len() == 3 && (words[2] == "--help" || words[2] == "-h");
    match words.get(1).filter(|_| !wants_help)?.to_str()? {
        "cc" => Some(Command::Cc(rest())),
        "c++" => Some(Command::Cxx(rest())),
        _ => None,
    }
}

pub fn run(command: Command) -> anyhow::Result<u8> {
    match command {
        Command::Cc(arguments) => compiler::run(compiler::Language::C, arguments.arguments),
        Command::Cxx(arguments) => compiler::run(compiler::Language::Cxx, arguments.arguments),
        Command::Flags(arguments) => compiler::print_flags(&arguments),
        Command::Lib(arguments) => libraries::run(&arguments),
        Command::Completions { shell } => manual::completions(shell),
        Command::Man { directory } => manual::pages(directory.as_deref()),
    }
}
