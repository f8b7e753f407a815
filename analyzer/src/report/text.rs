//! The report for a person at a terminal.

use std::io::{self, Write};

use librace_trace::Frame;

use super::Style;
use super::words::{self, printable};
use crate::findings::{Evidence, Finding, Outcome};
use crate::symbols::is_library;

struct Page<'a> {
    out: &'a mut dyn Write,
    colour: bool,
    /// Paths under this are shown relative to it.
    directory: String,
}

const BOLD: &str = "1";
const DIM: &str = "2";
const RED: &str = "1;31";
const YELLOW: &str = "1;33";

impl Page<'_> {
    fn line(&mut self, indent: usize, paint: &str, text: &str) -> io::Result<()> {
        let text = printable(text);
        if self.colour && !paint.is_empty() {
            writeln!(self.out, "{:indent$}\x1b[{paint}m{text}\x1b[0m", "")
        } else {
            writeln!(self.out, "{:indent$}{text}", "")
        }
    }

    /// Shows the source of the first frame that is the user's own.
    fn stack(&mut self, stack: &[Frame], with_source: bool) -> io::Result<()> {
        let own = stack.iter().position(|frame| !is_library(frame)).unwrap_or(0);
        for (index, frame) in stack.iter().enumerate() {
            let place = words::place(frame);
            let place = place.strip_prefix(&self.directory).unwrap_or(&place);
            let function = frame.function.as_ref().map(|function| format!("{function} ")).unwrap_or_default();
            let text = format!("#{index} {function}{place}{}", if frame.inlined { " (inlined)" } else { "" });
            self.line(4, if is_library(frame) { DIM } else { "" }, text.trim_end())?;
            if let Some((source, line)) =
                frame.source.as_ref().zip(frame.line).filter(|_| with_source && index == own)
            {
                self.line(7, BOLD, &format!("{line} | {}", source.trim().replace('\t', " ")))?;
            }
        }
        Ok(())
    }
}

pub fn finding(out: &mut dyn Write, finding: &Finding, style: Style) -> io::Result<()> {
    let directory =
        std::env::current_dir().map(|directory| format!("{}/", directory.display())).unwrap_or_default();
    let mut page = Page { out, colour: style.colour, directory };
    let paint = if finding.evidence >= Evidence::Observed { RED } else { YELLOW };
    page.line(0, paint, &format!("race: {} {}", finding.evidence.name(), words::title(finding)))?;
    for (index, access) in finding.accesses.iter().rev().enumerate() {
        let earlier = if index == 0 { "" } else { "earlier " };
        page.line(2, BOLD, &format!("{earlier}{}", words::access(access, &finding.location)))?;
        page.stack(&access.stack, true)?;
    }
    if let Some(thread) =
        finding.location.thread.as_ref().filter(|_| !finding.location.allocation_stack.is_empty())
    {
        page.line(2, "", &format!("the block was allocated by {thread}"))?;
        page.stack(&finding.location.allocation_stack, true)?;
    }
    for thread in &finding.threads {
        if let Some(creator) = &thread.created_by {
            let name = thread.name.as_ref().map(|name| format!(" `{name}`")).unwrap_or_default();
            page.line(2, "", &format!("{}{name} was created by {creator}", thread.thread))?;
            page.stack(&thread.stack, false)?;
        }
    }
    let process = finding.process.as_ref().map(|process| {
        format!(
            " in process {} ({})",
            process.pid,
            process.program.strip_prefix(&page.directory).unwrap_or(&process.program)
        )
    });
    page.line(2, DIM, &format!("found by {}{}", finding.detectors.join(", "), process.unwrap_or_default()))?;
    writeln!(page.out)
}

pub fn finish(out: &mut dyn Write, outcome: &Outcome, style: Style) -> io::Result<()> {
    words::summary(outcome, style.policy)
        .iter()
        .try_for_each(|line| writeln!(out, "race: {}", printable(line)))
}
