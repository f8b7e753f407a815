//! The options of every command that writes a report.

use std::path::PathBuf;

use clap::Args;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use librace_analyzer::detectors::{Choice, Evidence};
use librace_analyzer::report::{FORMATS, Format};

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
