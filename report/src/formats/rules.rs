//! What `--gen-suppressions` writes.

use std::io::{self, Write};

use super::explain;
use super::style::Style;
use crate::escape::printable;
use crate::findings::Outcome;
use crate::suppressions::rule_for;

/// A suppression file that matches each listed finding.
pub fn suppressions(out: &mut dyn Write, outcome: &Outcome, style: Style) -> io::Result<()> {
    for finding in outcome.findings.iter().filter(|finding| style.policy.lists(finding)) {
        let frames = finding.accesses.iter().filter_map(|access| access.own_frame());
        let places: String = frames.map(|frame| format!(", {}", style.line_of(frame))).collect();
        let rule = rule_for(finding);
        let rule = rule.as_deref().unwrap_or("# nothing in it has a name that a rule could match");
        writeln!(out, "# {}\n{rule}", printable(&(explain::headline(finding) + &places)))?;
    }
    Ok(())
}
