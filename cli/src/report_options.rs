//! The options of every command that writes a report.

use std::num::NonZeroUsize;
use std::path::PathBuf;

use anyhow::{Context, ensure};
use clap::Args;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use librace_analyzer::detectors::Choice;
use librace_analyzer::warning::Evidence;
use librace_pipeline::MOST_JOBS;
use librace_report::formats::{FORMATS, Format};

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
    /// An earlier JSON report; only findings that it lacks are listed or give status 66
    #[arg(long, value_name = "FILE")]
    pub baseline: Option<PathBuf>,
    /// Write a suppression for each listed finding, after the findings or to FILE
    #[arg(long, value_name = "FILE", num_args = 0..=1, require_equals = true, default_missing_value = "1")]
    pub gen_suppressions: Option<PathBuf>,
    /// Show paths relative to this [default: for sarif and html, the enclosing Git checkout; else the
    /// current directory]
    #[arg(long, value_name = "DIRECTORY")]
    pub source_root: Option<PathBuf>,
    /// The most findings for one variable or heap block
    #[arg(long, value_name = "N", default_value_t = 100, value_parser = clap::value_parser!(u32).range(1..))]
    pub max_per_location: u32,
    /// The most threads to analyse on; the findings are the same for any number [default: one for each processor]
    #[arg(long, short, value_name = "N", value_parser = parse_jobs)]
    pub jobs: Option<NonZeroUsize>,
    /// Analyse a short run as a long one would be, to test that on short programs
    #[arg(long, hide = true)]
    pub busy_from_start: bool,
}

impl ReportOptions {
    /// The directory that the report's paths are relative to.
    pub fn root(&self) -> anyhow::Result<PathBuf> {
        if let Some(root) = &self.source_root {
            // It need not exist: a trace may come from another machine.
            ensure!(!root.is_file(), "--source-root takes a directory, and {} is a file", root.display());
            let absolute = root.canonicalize().or_else(|_| std::path::absolute(root));
            return absolute.with_context(|| format!("cannot use {} as the source root", root.display()));
        }
        let current = std::env::current_dir().unwrap_or_else(|_| "/".into());
        // A terminal's paths should open from where the user stands.
        let checkout =
            current.ancestors().find(|folder| self.format.finding.is_none() && folder.join(".git").exists());
        Ok(checkout.unwrap_or(&current).to_owned())
    }
}

fn parse_jobs(text: &str) -> Result<NonZeroUsize, String> {
    let jobs = text.parse().ok().filter(|jobs: &NonZeroUsize| jobs.get() <= MOST_JOBS);
    jobs.ok_or_else(|| format!("expected a number from 1 to {MOST_JOBS}"))
}

fn one_of<T: Sync>(
    choices: &'static [T],
    name: fn(&T) -> &'static str,
) -> impl TypedValueParser<Value = &'static T> {
    PossibleValuesParser::new(choices.iter().map(name))
        .try_map(move |chosen| choices.iter().find(|choice| name(choice) == chosen).ok_or("unknown"))
}
