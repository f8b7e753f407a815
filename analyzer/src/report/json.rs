//! The JSON report, which holds every finding whatever its evidence.

use std::io::{self, Write};

use serde::Serialize;

use super::Style;
use crate::findings::Outcome;

#[derive(Serialize)]
struct Report<'a> {
    format: u32,
    #[serde(flatten)]
    outcome: &'a Outcome,
}

pub fn finish(out: &mut dyn Write, outcome: &Outcome, _: Style) -> io::Result<()> {
    serde_json::to_writer_pretty(&mut *out, &Report { format: 1, outcome })?;
    writeln!(out)
}
