//! The commands that read a trace.

mod analyze;

use std::path::PathBuf;

use clap::{Args, Subcommand};

use crate::report_options::ReportOptions;

#[derive(Subcommand)]
pub enum Command {
    /// Report the races in a trace
    #[command(after_help = "Example:\n  race analyze --possible prog.trace")]
    Analyze(AnalyzeArguments),
}

#[derive(Args)]
pub struct AnalyzeArguments {
    #[command(flatten)]
    pub report: ReportOptions,
    /// A recorded or text trace; - for standard input
    pub file: PathBuf,
}

pub fn run(command: Command) -> anyhow::Result<u8> {
    match command {
        Command::Analyze(arguments) => analyze::run(&arguments),
    }
}
