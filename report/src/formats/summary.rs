//! The lines that end a report.

use rustc_hash::FxHashSet;

use super::policy::Policy;
use super::words::counted;
use crate::findings::kinds::{KINDS, names};
use crate::findings::{Evidence, Finding, Kind, Outcome};

pub const NOTHING_INSTRUMENTED: &str = "no instrumented code was seen, so nothing was checked; rebuild the program with `race cc` or `race c++`, \
     or check it as it is with `--binary`";

/// Such as "2 observed races". Findings that were printed as one report count as one.
fn tally(findings: &[&Finding], policy: Policy) -> Option<String> {
    let &&Finding { kind, evidence, .. } = findings.first()?;
    let mut reports = FxHashSet::default();
    let count =
        findings.iter().filter(|finding| finding.report.is_none_or(|report| reports.insert(report))).count();
    let noun = names(kind).counted[usize::from(count != 1)];
    let is_plain = evidence == Evidence::Observed && !matches!(kind, Kind::Race | Kind::Deadlock);
    let mut text =
        if is_plain { format!("{count} {noun}") } else { format!("{count} {} {noun}", evidence.name()) };
    if count < findings.len() {
        text += &format!(" ({} pairs of lines)", findings.len());
    }
    if findings.iter().any(|finding| !policy.lists(finding)) {
        text += " (--possible lists them)";
    }
    Some(text)
}

/// The last is the verdict.
pub fn summary(outcome: &Outcome, policy: Policy) -> Vec<String> {
    let mut lines: Vec<String> = outcome.notes.iter().map(|note| format!("note: {note}")).collect();
    if outcome.had_nothing_to_check {
        lines.push(NOTHING_INSTRUMENTED.into());
        return lines;
    }
    let news = || outcome.findings.iter().filter(|finding| !finding.in_baseline);
    let count = |wanted: fn(&Finding) -> bool| news().filter(|finding| wanted(finding)).count() as u64;
    let labelled = |(count, label): (u64, &str)| (count != 0).then(|| format!("{count} {label}"));
    let tallies = |kind| {
        Evidence::ALL.into_iter().rev().filter_map(move |evidence| {
            let findings: Vec<_> =
                news().filter(|finding| (finding.kind, finding.evidence) == (kind, evidence)).collect();
            tally(&findings, policy)
        })
    };
    let known =
        outcome.findings.iter().filter(|finding| finding.in_baseline && policy.would_list(finding)).count();

    let mut parts = Vec::new();
    if !news().any(|finding| policy.lists(finding) && !finding.kind.is_advisory()) {
        let new = if known == 0 { "" } else { "new " };
        let part = if outcome.complete { "" } else { " in the part that was checked" };
        parts.push(format!("no {new}races observed{part}"));
    }
    parts.extend(tallies(Kind::Race));
    let doubts = [
        (count(|finding| finding.not_confirmed), "not confirmed"),
        (count(|finding| finding.not_tried), "not tried"),
    ];
    parts.extend(KINDS.iter().map(|names| names.kind).filter(|&kind| kind != Kind::Race).flat_map(tallies));
    parts.extend(doubts.into_iter().filter_map(labelled));
    let hidden = [
        (known as u64, "in the baseline"),
        (outcome.suppressed, "suppressed"),
        (outcome.suppressed_built_in, "inside the standard library (built-in suppressions)"),
        (outcome.turned_off, "turned off by options"),
    ];
    parts.extend(hidden.into_iter().filter_map(labelled));
    parts.extend(
        (outcome.omitted != 0)
            .then(|| format!("{} past --max-per-location", counted(outcome.omitted, "warning", "warnings"))),
    );
    parts.extend(outcome.exploration.iter().filter_map(|exploration| {
        let (runs, seed) = (counted(exploration.runs, "schedule", "schedules"), exploration.seed?);
        let result = if exploration.schedule.is_some() { "after" } else { "no failure in" };
        Some(format!("{result} {runs} (--seed {seed})"))
    }));
    let processes =
        if outcome.processes > 1 { format!(" of {} processes", outcome.processes) } else { String::new() };
    let incomplete = if outcome.complete { "" } else { "incomplete analysis: " };
    let (events, threads) =
        (counted(outcome.events, "event", "events"), counted(outcome.threads, "thread", "threads"));
    lines.push(format!("{incomplete}{}; {events} in {threads}{processes}", parts.join(", ")));
    lines
}
