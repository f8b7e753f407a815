//! Reports. Whatever comes from the user's program is printed as text, never as markup or control codes.

mod explain;
mod fold;
mod html;
mod json;
mod next;
mod sarif;
mod summary;
#[cfg(test)]
mod tests;
mod text;
mod transcript;
mod tsan;
mod words;

use std::io::{self, Write};
use std::path::{Component, Path, PathBuf};

use librace_trace::Frame;
pub use next::Invocation;
pub use summary::{NOTHING_INSTRUMENTED, summary};
pub use transcript::{Repeat, Transcript};

pub use crate::escape::printable;
use crate::findings::{Finding, Outcome};
use librace_analyzer::warning::{Evidence, Kind};

/// Which findings matter to this user.
#[derive(Clone, Copy, Debug)]
pub struct Policy {
    /// Weaker findings are only counted.
    pub listed_from: Evidence,
    pub fails_from: Evidence,
}

impl Policy {
    pub fn lists(&self, finding: &Finding) -> bool {
        !finding.in_baseline && self.would_list(finding)
    }

    pub fn fails(&self, finding: &Finding) -> bool {
        !finding.in_baseline && self.would_fail(finding)
    }

    /// Whether it would be listed if there were no baseline.
    fn would_list(&self, finding: &Finding) -> bool {
        finding.evidence >= self.listed_from || finding.not_confirmed || self.would_fail(finding)
    }

    fn would_fail(&self, finding: &Finding) -> bool {
        let is_proved_deadlock = finding.kind == Kind::Deadlock && finding.evidence >= Evidence::Predicted;
        !finding.kind.is_advisory() && (finding.evidence >= self.fails_from || is_proved_deadlock)
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Style<'a> {
    pub policy: Policy,
    pub colour: bool,
    /// Paths under this are shown relative to it.
    pub root: &'a Path,
    pub invocation: &'a Invocation,
    pub has_baseline: bool,
}

impl Style<'_> {
    /// The summary, with the next useful command at the end of its last line.
    pub fn closing_lines(&self, outcome: &Outcome) -> Vec<String> {
        let mut lines = summary(outcome, self.policy);
        if let (Some(last), Some(next)) = (lines.last_mut(), self.invocation.next(outcome, self.policy)) {
            *last += &format!("; next: {next}");
        }
        lines
    }

    fn relative(&self, path: &str) -> String {
        // A build outside the source tree names its files as `build/../src/a.c`.
        let mut direct = PathBuf::new();
        for part in Path::new(path).components() {
            if part != Component::ParentDir || direct.file_name().is_none() || !direct.pop() {
                direct.push(part);
            }
        }
        // The compiler may have reached the root through a symbolic link.
        let real = || Path::new(path).canonicalize().ok().filter(|_| direct.is_absolute());
        let under_root =
            |path: &Path| Some(path.strip_prefix(self.root).ok()?.to_string_lossy().into_owned());
        let relative = under_root(&direct).or_else(|| under_root(&real()?));
        relative.filter(|_| self.root.parent().is_some()).unwrap_or_else(|| path.to_owned())
    }

    fn place(&self, frame: &Frame) -> String {
        let relative = |path: &Option<String>| path.as_ref().map(|path| self.relative(path));
        words::place(&Frame { file: relative(&frame.file), module: relative(&frame.module), ..frame.clone() })
    }

    /// A place without its column.
    fn line_of(&self, frame: &Frame) -> String {
        let place = self.place(&Frame { column: None, ..frame.clone() });
        if place.is_empty() { frame.function.clone().unwrap_or_default() } else { place }
    }

    /// The function and its place.
    fn frame(&self, frame: &Frame) -> String {
        let function = frame.function.as_ref().map(|function| format!("{function} ")).unwrap_or_default();
        format!("{function}{}{}", self.place(frame), if frame.inlined { " (inlined)" } else { "" })
    }
}

/// A suppression file that matches each listed finding.
pub fn suppressions(out: &mut dyn Write, outcome: &Outcome, style: Style) -> io::Result<()> {
    for finding in outcome.findings.iter().filter(|finding| style.policy.lists(finding)) {
        let frames = finding.accesses.iter().filter_map(|access| access.own_frame());
        let places: String = frames.map(|frame| format!(", {}", style.line_of(frame))).collect();
        let rule = crate::suppressions::rule_for(finding);
        let rule = rule.as_deref().unwrap_or("# nothing in it has a name that a rule could match");
        writeln!(out, "# {}\n{rule}", printable(&(explain::headline(finding) + &places)))?;
    }
    Ok(())
}

type PrintFinding = fn(&mut dyn Write, &Finding, Style) -> io::Result<()>;
type PrintRepeat = fn(&mut dyn Write, &Repeat, Style) -> io::Result<()>;

pub struct Format {
    pub name: &'static str,
    /// Prints a finding as soon as it is found, if the format can.
    pub finding: Option<PrintFinding>,
    /// Prints a finding that is the same bug as an earlier one, if the format gathers them.
    repeat: Option<PrintRepeat>,
    /// Prints the rest once everything is known.
    pub finish: fn(&mut dyn Write, &Outcome, Style) -> io::Result<()>,
    /// Its findings need their timelines.
    pub draws: bool,
}

pub const FORMATS: &[Format] = &[
    Format {
        name: "text",
        finding: Some(text::finding),
        repeat: Some(text::repeat),
        finish: text::finish,
        draws: false,
    },
    Format { name: "json", finding: None, repeat: None, finish: json::finish, draws: false },
    Format { name: "sarif", finding: None, repeat: None, finish: sarif::finish, draws: false },
    Format { name: "html", finding: None, repeat: None, finish: html::finish, draws: true },
    Format { name: "tsan", finding: Some(tsan::finding), repeat: None, finish: tsan::finish, draws: false },
];
