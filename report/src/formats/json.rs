//! The JSON report, which holds every finding whatever its evidence.

use std::io::{self, Write};

use serde::Serialize;

use super::style::Style;
use crate::baseline::fingerprint;
use crate::findings::{Finding, Outcome};
use crate::suppressions::rule_for;

#[derive(Serialize)]
struct Report<'a> {
    format: u32,
    complete: bool,
    findings: Vec<Entry<'a>>,
    /// The rest of the [`Outcome`].
    #[serde(flatten)]
    totals: serde_json::Map<String, serde_json::Value>,
}

#[derive(Serialize)]
struct Entry<'a> {
    #[serde(flatten)]
    finding: &'a Finding,
    fingerprint: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    suppression: Option<String>,
}

pub fn finish(out: &mut dyn Write, outcome: &Outcome, _: Style) -> io::Result<()> {
    let entry =
        |finding| Entry { finding, fingerprint: fingerprint(finding), suppression: rule_for(finding) };
    let findings = outcome.findings.iter().map(entry).collect();
    let mut totals: serde_json::Map<_, _> = serde_json::from_value(serde_json::to_value(outcome)?)?;
    totals.retain(|key, _| key != "complete" && key != "findings");
    serde_json::to_writer_pretty(
        &mut *out,
        &Report { format: 1, complete: outcome.complete, findings, totals },
    )?;
    writeln!(out)
}
