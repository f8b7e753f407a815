//! The commands that read a trace.

mod analyze;
mod compare;
mod export;
mod progress;
mod show;
mod source;
mod table;
mod walk;

use std::io::{self, Write};
use std::path::PathBuf;

use clap::{Args, Subcommand};
use librace_analyzer::detectors::family::FILTERS;
use librace_analyzer::detectors::{Listing, catalogue};

use crate::report_options::ReportOptions;

#[derive(Subcommand)]
pub enum Command {
    /// Report the races in a trace
    #[command(
        after_help = "Example:\n  race analyze --possible prog.trace\n  race analyze --detector shb,tl:rs:ls trace.std"
    )]
    Analyze(AnalyzeArguments),
    /// Print a trace as a table, a column a thread, and mark its racing pairs
    #[command(
        after_help = "Example:\n  race show --with clocks,locks trace.std\n  race show --variable hits --with lh-ph prog.trace"
    )]
    Show(show::Arguments),
    /// Run every detector on a trace, and count where each agrees with hb
    #[command(
        after_help = "Example:\n  race compare prog.trace\n  race compare --detector ls,lh-ph --format json trace.std"
    )]
    Compare(compare::Arguments),
    /// Write a trace in a format that other tools read
    #[command(
        after_help = "Example:\n  race export prog.trace -o prog.std\n  race export --format perfetto prog.trace -o prog.json"
    )]
    Export(export::Arguments),
    /// List the detectors and what each guarantees
    #[command(after_help = "Example:\n  race detectors")]
    Detectors,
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
        Command::Show(arguments) => show::run(&arguments),
        Command::Compare(arguments) => compare::run(&arguments),
        Command::Export(arguments) => export::run(&arguments),
        Command::Detectors => list_detectors(),
    }
}

fn list_detectors() -> anyhow::Result<u8> {
    let mut out = io::stdout().lock();
    let line = |Listing { name, guarantee }| format!("{name:16}{guarantee}");
    catalogue().try_for_each(|listing| writeln!(out, "{}", line(listing)))?;
    writeln!(out, "\nFilters chain in front of any detector, as in tl:rs:ls.")?;
    FILTERS.into_iter().try_for_each(|listing| writeln!(out, "{}", line(listing)))?;
    Ok(0)
}

/// Says why the output does not cover the whole run, and gives the exit status.
fn conclude(gaps: &[String]) -> u8 {
    gaps.iter().for_each(|gap| crate::output::say(gap));
    if gaps.is_empty() { 0 } else { crate::TROUBLE }
}
