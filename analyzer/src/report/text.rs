//! The report for a person at a terminal.

use std::io::{self, Write};

use librace_trace::Frame;

use super::words::{self, printable};
use super::{Style, explain};
use crate::findings::{Evidence, Finding, Kind, Outcome};
use crate::symbols::{is_library, own_frame};

struct Page<'a> {
    out: &'a mut dyn Write,
    style: Style<'a>,
}

const BOLD: &str = "1";
const DIM: &str = "2";
const RED: &str = "1;31";
const YELLOW: &str = "1;33";
const CYAN: &str = "36";

/// A standard container's template arguments can fill a screen.
fn without_templates(name: String) -> String {
    let (mut brief, mut depth) = (String::new(), 0_u32);
    for letter in name.chars() {
        match (letter, depth) {
            ('<', 0) => brief += "<...>",
            (_, 0) => brief.push(letter),
            _ => {}
        }
        depth = (depth + u32::from(letter == '<')).saturating_sub(u32::from(letter == '>'));
    }
    // Brackets that do not pair belong to an operator.
    if depth == 0 { brief } else { name }
}

impl Page<'_> {
    fn line(&mut self, indent: usize, paint: &str, text: &str) -> io::Result<()> {
        let text = printable(text);
        if self.style.colour && !paint.is_empty() {
            writeln!(self.out, "{:indent$}\x1b[{paint}m{text}\x1b[0m", "")
        } else {
            writeln!(self.out, "{:indent$}{text}", "")
        }
    }

    /// Shows the source of the first frame that is the user's own, and folds runs of library frames.
    fn stack(&mut self, stack: &[Frame], with_source: bool) -> io::Result<()> {
        let is_foreign = |frame: &Frame| is_library(frame) || frame.function.as_deref() == Some("_start");
        // Whatever lies below the user's outermost frame only started the program or the thread.
        let outermost = stack.iter().rposition(|frame| !is_foreign(frame));
        let shown = &stack[..outermost.map_or(stack.len(), |index| index + 1)];
        let own = own_frame(stack).filter(|_| with_source);
        let mut index = 0;
        for run in
            shown.chunk_by(|inner, outer| outermost.is_some() && is_library(inner) && is_library(outer))
        {
            // The outermost of a run is the function that the user called.
            let Some((frame, folded)) = run.split_last() else { continue };
            if !folded.is_empty() {
                let frames = words::counted(folded.len() as u64, "library frame", "library frames");
                self.line(4, DIM, &format!("... {frames}"))?;
            }
            index += run.len();
            let mut brief = frame.clone();
            brief.function =
                brief.function.map(|name| if is_library(frame) { without_templates(name) } else { name });
            let text = format!("#{} {}", index - 1, self.style.frame(&brief));
            self.line(4, if is_library(frame) { DIM } else { "" }, text.trim_end())?;
            if let (Some(source), Some(line)) = (&frame.source, frame.line)
                && own.is_some_and(|own| std::ptr::eq(own, frame))
            {
                self.line(7, BOLD, &format!("{line} | {}", source.trim().replace('\t', " ")))?;
            }
        }
        Ok(())
    }
}

pub fn finding(out: &mut dyn Write, finding: &Finding, style: Style) -> io::Result<()> {
    let mut page = Page { out, style };
    let paint = if finding.evidence >= Evidence::Observed { RED } else { YELLOW };
    page.line(0, paint, &format!("race: {}", explain::headline(finding)))?;
    let mut order: Vec<usize> = (0..finding.accesses.len()).collect();
    if finding.kind == Kind::Deadlock || finding.evidence == Evidence::Confirmed {
        page.line(2, "", explain::evidence(finding))?;
    }
    if finding.kind != Kind::Deadlock {
        order.reverse();
    }
    for passage in order.into_iter().flat_map(|index| explain::access(finding, index)) {
        page.line(2, BOLD, &passage.heading)?;
        page.stack(passage.stack, true)?;
    }
    if !finding.schedule.is_empty() {
        page.line(2, BOLD, "this schedule brings them together")?;
        for (number, step) in (1..).zip(explain::steps(finding, style)) {
            page.line(4, "", &format!("{number}. {step}"))?;
        }
    }
    explain::witness(finding).map_or(Ok(()), |witness| page.line(2, "", &witness))?;
    for passage in explain::origins(finding) {
        page.line(2, "", &passage.heading)?;
        page.stack(passage.stack, std::ptr::eq(passage.stack, &finding.location.allocation_stack[..]))?;
    }
    for hint in explain::hints(finding, style) {
        page.line(2, CYAN, &format!("hint: {hint}"))?;
    }
    let process = finding
        .process
        .as_ref()
        .map(|process| format!(" in process {} ({})", process.pid, style.relative(&process.program)));
    page.line(2, DIM, &format!("found by {}{}", finding.detectors.join(", "), process.unwrap_or_default()))?;
    writeln!(page.out)
}

pub fn finish(out: &mut dyn Write, outcome: &Outcome, style: Style) -> io::Result<()> {
    style.closing_lines(outcome).iter().try_for_each(|line| writeln!(out, "race: {}", printable(line)))
}
