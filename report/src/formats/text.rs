//! The report for a person at a terminal.

use std::io::{self, Write};

use librace_trace::Frame;

use super::explain;
use super::fold::{self, Row, is_foreign, readers_frame};
use super::format::Repeat;
use super::style::Style;
use super::words::{self, counted};
use crate::escape::printable;
use crate::findings::{Evidence, Finding, Kind, Outcome};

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
pub fn without_templates(name: String) -> String {
    // Rust puts a method's type in brackets: `<Vec<u64>>::push`.
    if let Some((type_, method)) = name.strip_prefix('<').and_then(|rest| rest.split_once(">::")) {
        return format!("<{}>::{}", without_templates(type_.into()), without_templates(method.into()));
    }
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

    /// `with_source` shows the text of the first frame that is the user's own.
    fn stack(&mut self, stack: &[Frame], with_source: bool) -> io::Result<()> {
        let own = readers_frame(stack).filter(|_| with_source);
        for row in fold::rows(stack) {
            let folded = match row {
                Row::Frame(index) => {
                    let frame = &stack[index];
                    self.frame(index, frame, own.is_some_and(|own| std::ptr::eq(own, frame)))?;
                    continue;
                }
                Row::Library(frames) => counted(frames as u64, "library frame", "library frames"),
                Row::Repeats { period: 1, times } => format!("that frame {times} more times"),
                Row::Repeats { period, times } => {
                    format!("those {period} frames {}", counted(times as u64, "more time", "more times"))
                }
                Row::Cut(frames) => format!("{frames} more frames, which --format json has"),
            };
            self.line(4, DIM, &format!("... {folded}"))?;
        }
        Ok(())
    }

    fn frame(&mut self, index: usize, frame: &Frame, with_source: bool) -> io::Result<()> {
        let mut brief = frame.clone();
        brief.function =
            brief.function.map(|name| if is_foreign(frame) { without_templates(name) } else { name });
        let text = format!("#{index} {}", self.style.frame(&brief));
        self.line(4, if is_foreign(frame) { DIM } else { "" }, text.trim_end())?;
        match (&frame.source, frame.line) {
            (Some(source), Some(line)) if with_source => {
                self.line(7, BOLD, &format!("{line} | {}", source.trim().replace('\t', " ")))
            }
            _ => Ok(()),
        }
    }
}

fn paint(finding: &Finding) -> &'static str {
    if finding.evidence >= Evidence::Observed && !finding.kind.is_advisory() { RED } else { YELLOW }
}

pub fn repeat(out: &mut dyn Write, repeat: &Repeat, style: Style) -> io::Result<()> {
    let Repeat { finding, write, other, continues } = *repeat;
    let reader = readers_frame(&other.stack);
    let function = reader.filter(|frame| frame.line.is_some()).and_then(|frame| frame.function.as_ref());
    let place = match explain::at(reader, style) {
        place if place.is_empty() => format!(" at event {}", other.position),
        place => function.map(|function| format!(" in {function}")).unwrap_or_default() + &place,
    };
    let (written, written_at) =
        (words::operation(write.operation), explain::at(readers_frame(&write.stack), style));
    let text = format!("{},{place}, against the {written}{written_at}", words::access(other, finding));
    let mut page = Page { out, style };
    if continues {
        return page.line(2, BOLD, &format!("also {text}"));
    }
    page.line(
        0,
        paint(finding),
        &format!("race: also {} on {}: {text}", finding.evidence.name(), words::location(finding)),
    )
}

pub fn finding(out: &mut dyn Write, finding: &Finding, style: Style) -> io::Result<()> {
    let mut page = Page { out, style };
    page.line(0, paint(finding), &format!("race: {}", explain::headline(finding)))?;
    let mut order: Vec<usize> = (0..finding.accesses.len()).collect();
    if finding.kind == Kind::Deadlock || finding.kind.is_advisory() || finding.evidence == Evidence::Confirmed
    {
        page.line(2, "", explain::evidence(finding))?;
    }
    if !matches!(finding.kind, Kind::Deadlock | Kind::Hang) {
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
    page.line(2, DIM, &format!("found by {}{}", finding.detectors.join(", "), process.unwrap_or_default()))
}

pub fn finish(out: &mut dyn Write, outcome: &Outcome, style: Style) -> io::Result<()> {
    let mut page = Page { out, style };
    for (heading, sentences) in
        outcome.exploration.iter().flat_map(|exploration| explain::story(exploration, style))
    {
        page.line(0, BOLD, &format!("race: {heading}"))?;
        (1..)
            .zip(sentences)
            .try_for_each(|(number, sentence)| page.line(2, "", &format!("{number}. {sentence}")))?;
    }
    style.closing_lines(outcome).iter().try_for_each(|line| writeln!(out, "race: {}", printable(line)))
}
