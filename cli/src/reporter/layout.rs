//! How the user asked for findings to be shown.

use std::path::{Path, PathBuf};

use clap::CommandFactory;
use librace_analyzer::warning::Evidence;
use librace_report::formats::{Format, Invocation, Policy, Style};

use crate::arguments::{Cli, RecordingOptions};
use crate::report_options::ReportOptions;

pub struct Layout {
    pub format: &'static Format,
    pub policy: Policy,
    pub invocation: Invocation,
    root: PathBuf,
    has_baseline: bool,
}

impl Layout {
    pub fn new(options: &ReportOptions, live: bool, inputs: &[&Path]) -> anyhow::Result<Self> {
        let named = options.detector.is_some();
        let policy = Policy {
            listed_from: if named || options.possible { Evidence::Possible } else { Evidence::Predicted },
            fails_from: options.fail_on.copied().unwrap_or(if named {
                Evidence::Possible
            } else {
                Evidence::Observed
            }),
        };
        Ok(Self {
            format: options.format,
            policy,
            invocation: invocation(options.format, live, inputs),
            root: options.root()?,
            has_baseline: options.baseline.is_some(),
        })
    }

    /// The next command needs the same options to see the same code.
    pub fn note_rewriting(&mut self, recording: &RecordingOptions) {
        let binary = recording.binary.as_ref().map(|libraries| match &libraries[..] {
            [] => "--binary".to_owned(),
            _ => format!("--binary={}", libraries.join(",")),
        });
        let options: Vec<String> =
            binary.into_iter().chain(recording.no_rewrite.then(|| "--no-rewrite".into())).collect();
        self.invocation.options = quoted(&options).map(|options| format!(" {options}")).unwrap_or_default();
    }

    /// Whether findings are printed as they come, and not as one document at the end.
    pub fn streams(&self) -> bool {
        self.format.finding.is_some()
    }

    pub fn style(&self, colour: bool) -> Style<'_> {
        Style {
            policy: self.policy,
            colour,
            root: &self.root,
            invocation: &self.invocation,
            has_baseline: self.has_baseline,
        }
    }
}

/// A longer command would bury the summary.
fn quoted(words: &[String]) -> Option<String> {
    const LONGEST: usize = 100;
    let joined = shlex::try_join(words.iter().map(String::as_str)).ok();
    joined.filter(|joined| (1..=LONGEST).contains(&joined.len()))
}

/// What the user typed, for the summary to suggest the next command.
fn invocation(format: &Format, live: bool, inputs: &[&Path]) -> Invocation {
    let matches = Cli::command().try_get_matches().ok();
    let typed = |argument| -> Option<Vec<String>> {
        let words = matches.as_ref()?.subcommand()?.1.try_get_raw(argument).ok()??;
        Some(words.map(|word| word.to_string_lossy().into_owned()).collect())
    };
    let trace = inputs.first().and_then(|path| quoted(&[path.display().to_string()]));
    Invocation {
        program: typed("words").and_then(|words| quoted(&words)),
        options: String::new(),
        trace: (!live).then(|| trace.unwrap_or_else(|| "FILE".into())),
        input: inputs.first().map(|path| path.display().to_string()),
        confirms: false,
        watched: typed("names").map(|names| quoted(&names).unwrap_or_else(|| "NAME".into())),
        draws: format.draws,
    }
}
