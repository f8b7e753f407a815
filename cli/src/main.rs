//! The `race` command.
#![forbid(unsafe_code)]

mod arguments;
mod budget;
mod confirm;
mod criteria;
mod explore;
mod input;
mod live;
mod output;
mod recorder;
mod report_options;
mod reporter;
mod rewriting;
mod schedule_file;
mod setup;
mod traces;
mod watch;

use std::process::ExitCode;

use arguments::Command;

#[global_allocator]
static ALLOCATOR: librace_os::HugePages = librace_os::HugePages;

/// For bad usage, and for a damaged trace or a failed analysis that found no race.
const TROUBLE: u8 = 2;

fn main() -> ExitCode {
    // A stage of the analysis that panics leaves the others to finish the report.
    std::panic::set_hook(Box::new(|panic| {
        output::say(&format!(
            "internal error, so checking stopped: {}",
            panic.to_string().replace('\n', " ")
        ));
    }));
    std::panic::catch_unwind(run).unwrap_or(TROUBLE.into())
}

fn run() -> ExitCode {
    let result = match arguments::parse() {
        Command::Setup(command) => setup::run(command),
        Command::Run(arguments) => live::run(arguments),
        Command::Record(arguments) => live::record(arguments),
        Command::Confirm(arguments) => confirm::run(arguments),
        Command::Explore(arguments) => explore::run(arguments),
        Command::Replay(arguments) => explore::replay(arguments),
        Command::Watch(arguments) => watch::run(arguments),
        Command::Traces(command) => traces::run(command),
        Command::Serve(arguments) => live::serve(&arguments),
    };
    ExitCode::from(result.unwrap_or_else(|error| {
        if !output::is_closed_pipe(&error) {
            output::say(&format!("{error:#}"));
            return TROUBLE;
        }
        0
    }))
}
