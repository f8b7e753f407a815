//! Reports. Whatever comes from the user's program is printed as text, never as markup or control codes.

mod json;
mod text;
mod tsan;
mod words;

use std::io::{self, Write};

pub use words::{NOTHING_INSTRUMENTED, printable, summary};

use crate::detectors::{Evidence, Kind};
use crate::findings::{Finding, Outcome};

/// Which findings matter to this user.
#[derive(Clone, Copy, Debug)]
pub struct Policy {
    /// Weaker findings are only counted.
    pub listed_from: Evidence,
    pub fails_from: Evidence,
}

impl Policy {
    pub fn lists(&self, finding: &Finding) -> bool {
        finding.evidence >= self.listed_from || finding.not_confirmed || self.fails(finding)
    }

    pub fn fails(&self, finding: &Finding) -> bool {
        finding.evidence >= self.fails_from || finding.kind == Kind::Deadlock
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Style {
    pub policy: Policy,
    pub colour: bool,
}

type PrintFinding = fn(&mut dyn Write, &Finding, Style) -> io::Result<()>;

pub struct Format {
    pub name: &'static str,
    /// Prints a finding as soon as it is found, if the format can.
    pub finding: Option<PrintFinding>,
    /// Prints the rest once everything is known.
    pub finish: fn(&mut dyn Write, &Outcome, Style) -> io::Result<()>,
}

pub const FORMATS: &[Format] = &[
    Format { name: "text", finding: Some(text::finding), finish: text::finish },
    Format { name: "json", finding: None, finish: json::finish },
    Format { name: "tsan", finding: Some(tsan::finding), finish: tsan::finish },
];
