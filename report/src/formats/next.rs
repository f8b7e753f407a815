//! The command that is most useful after a report.

use super::policy::Policy;
use crate::findings::{Evidence, Finding, Outcome};

/// What the user ran. Its words are quoted for a shell.
#[derive(Clone, Debug, Default)]
pub struct Invocation {
    /// The program and its arguments, if they are known.
    pub program: Option<String>,
    /// The options that another run needs to see the same code, each with a space before it.
    pub options: String,
    /// The trace that was analysed.
    pub trace: Option<String>,
    /// The trace or the program, as a path and not quoted.
    pub input: Option<String>,
    /// Suspects have been tried already.
    pub confirms: bool,
    /// The variables given to `race watch`.
    pub watched: Option<String>,
    /// The report is the HTML page.
    pub draws: bool,
}

pub fn replay_command(file: &str) -> String {
    let separator = if file.starts_with('-') { "-- " } else { "" };
    format!("race replay {separator}{}", shlex::try_quote(file).unwrap_or(file.into()))
}

impl Invocation {
    pub fn next(&self, outcome: &Outcome, policy: Policy) -> Option<String> {
        let program = self.program.as_deref().unwrap_or("PROGRAM");
        if let Some(exploration) = &outcome.exploration {
            let file = exploration.schedule.as_ref().filter(|_| !exploration.is_replay)?;
            return Some(replay_command(file));
        }
        let news = || outcome.findings.iter().filter(|finding| !finding.in_baseline);
        // What prediction has looked at and left `possible` is nearly always a correct hand-off.
        let has_predicted = outcome.detectors.iter().any(|name| name == "predict");
        let is_likely = |finding: &Finding| {
            finding.is_suspect() && (finding.evidence == Evidence::Predicted || !has_predicted)
        };
        if !self.confirms && self.watched.is_none() && news().any(is_likely) {
            return Some(format!("race confirm{} -- {program}", self.options));
        }
        if self.draws || !news().any(|finding| policy.lists(finding)) {
            return None;
        }
        Some(match (&self.trace, &self.watched) {
            (Some(trace), _) => format!("race analyze --format html -o races.html {trace}"),
            (_, Some(names)) => format!("race watch --format html -o races.html {names} -- {program}"),
            _ => {
                let command = if self.confirms { "confirm" } else { "run" };
                format!("race {command}{} --format html -o races.html -- {program}", self.options)
            }
        })
    }
}
