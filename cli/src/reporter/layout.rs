//! How the user asked for findings to be shown.

use std::path::{Path, PathBuf};

use librace_analyzer::warning::Evidence;
use librace_report::formats::{Format, Invocation, Policy, Style};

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

/// What the user typed, for the summary to suggest the next command.
fn invocation(format: &Format, live: bool, inputs: &[&Path]) -> Invocation {
    /// A longer command would bury the summary.
    const LONGEST: usize = 100;
    let quoted = |words: &[String]| {
        let joined = shlex::try_join(words.iter().map(String::as_str)).ok();
        joined.filter(|joined| (1..=LONGEST).contains(&joined.len()))
    };
    let words = std::env::args_os().map(|word| word.to_string_lossy().into_owned());
    let program: Vec<String> = words.skip_while(|word| word != "--").skip(1).collect();
    let own =
        std::env::args_os().map(|word| word.to_string_lossy().into_owned()).take_while(|word| word != "--");
    let rewriting: Vec<String> =
        own.filter(|word| word.starts_with("--binary") || word == "--no-rewrite").collect();
    let trace = inputs.first().and_then(|path| quoted(&[path.display().to_string()]));
    Invocation {
        program: quoted(&program).filter(|_| live),
        options: quoted(&rewriting).map(|options| format!(" {options}")).unwrap_or_default(),
        trace: (!live).then(|| trace.unwrap_or_else(|| "FILE".into())),
        input: inputs.first().map(|path| path.display().to_string()),
        confirms: false,
        watches: std::env::args_os().nth(1).is_some_and(|command| command == "watch"),
        draws: format.draws,
    }
}
