//! What a format must provide.

use std::io::{self, Write};

use super::style::Style;
use crate::findings::{Access, Finding, Outcome};

type PrintFinding = fn(&mut dyn Write, &Finding, Style) -> io::Result<()>;
type PrintRepeat = fn(&mut dyn Write, &Repeat, Style) -> io::Result<()>;

pub struct Format {
    pub name: &'static str,
    /// Prints a finding as soon as it is found, if the format can.
    pub finding: Option<PrintFinding>,
    /// Prints a finding that is the same bug as an earlier one, if the format gathers them.
    pub(super) repeat: Option<PrintRepeat>,
    /// Prints the rest once everything is known.
    pub finish: fn(&mut dyn Write, &Outcome, Style) -> io::Result<()>,
    /// Its findings need their timelines.
    pub draws: bool,
}

/// A finding whose write has been printed in full with another.
pub struct Repeat<'a> {
    pub finding: &'a Finding,
    pub write: &'a Access,
    pub other: &'a Access,
    /// That report is just above, and names the same field or element.
    pub continues: bool,
}
