//! Gathers the findings that are one bug into one report. A live run cannot wait to see whether more will
//! come, so the first is printed in full at once, and each later one is a line that refers to it.

use std::io::{self, Write};

use librace_trace::Frame;
use rustc_hash::{FxHashMap, FxHashSet};

use super::fold::readers_frame;
use super::format::{Format, Repeat};
use super::style::Style;
use super::words;
use crate::findings::{Access, Evidence, Finding, Kind, Storage};

/// A write, and the variable or kind of block that it races on. Other evidence gets a report of its own,
/// since it fails a run differently.
#[derive(PartialEq, Eq, Hash)]
struct Bug {
    verdict: (Kind, Evidence, bool, bool),
    memory: (String, Option<String>, Option<u64>, Vec<Frame>),
    write: Frame,
}

/// Where the reader's own code made an access. A compiler may make several copies of one line.
fn place(access: &Access) -> Option<Frame> {
    let frame = readers_frame(&access.stack)?;
    Some(Frame { offset: frame.offset.filter(|_| frame.line.is_none()), inlined: false, ..frame.clone() })
}

impl Bug {
    fn of(finding: &Finding, write: &Access) -> Option<Self> {
        let (location, frame) = (&finding.location, place(write)?);
        // Nothing names the variables of a stack.
        let extent = if location.kind == Storage::Stack { location.address } else { location.size };
        matches!(finding.kind, Kind::Race | Kind::UseAfterFree).then(|| Self {
            verdict: (finding.kind, finding.evidence, finding.not_confirmed, finding.not_tried),
            memory: (
                location.name.clone(),
                location.module.clone(),
                extent,
                location.allocation_stack.clone(),
            ),
            write: frame,
        })
    }
}

/// What has been printed in one place.
#[derive(Default)]
pub struct Transcript {
    reports: FxHashMap<Bug, usize>,
    /// The places whose stacks each report has shown.
    shown: FxHashSet<(usize, Frame)>,
    /// The last report, and how it named its memory, while lines may still be added to it.
    open: Option<(usize, String)>,
}

impl Transcript {
    /// Prints the finding that is at `index` in the outcome. If the format gathers findings, returns the
    /// index of the one that began its report.
    pub fn print(
        &mut self,
        out: &mut dyn Write,
        format: &Format,
        (index, finding): (usize, &Finding),
        style: Style,
    ) -> io::Result<Option<usize>> {
        let Some(print) = format.finding else { return Ok(None) };
        let Some(print_repeat) = format.repeat else { return print(out, finding, style).map(|()| None) };
        let memory = words::location(finding);
        if let Some((report, write, other)) = self.report_for(finding) {
            let here = Some((report, memory));
            let continues = self.open == here;
            if self.open.as_ref().is_some_and(|(open, _)| *open != report) {
                self.close(out)?;
            }
            self.open = here;
            return print_repeat(out, &Repeat { finding, write, other, continues }, style)
                .map(|()| Some(report));
        }
        self.shown.extend(finding.accesses.iter().filter_map(place).map(|place| (index, place)));
        for bug in
            finding.accesses.iter().filter(|access| access.write).filter_map(|write| Bug::of(finding, write))
        {
            self.reports.entry(bug).or_insert(index);
        }
        self.close(out)?;
        self.open = Some((index, memory));
        print(out, finding, style).map(|()| Some(index))
    }

    /// The report that has one of the finding's writes, that write, and the other access. Another writer is a
    /// bug of its own, unless the report has shown its place: one `push_back` both reads and writes.
    fn report_for<'a>(&self, finding: &'a Finding) -> Option<(usize, &'a Access, &'a Access)> {
        let [earlier, later] = &finding.accesses[..] else { return None };
        [(earlier, later), (later, earlier)].into_iter().filter(|(write, _)| write.write).find_map(
            |(write, other)| {
                let report = *self.reports.get(&Bug::of(finding, write)?)?;
                (!other.write || self.shown.contains(&(report, place(other)?)))
                    .then_some((report, write, other))
            },
        )
    }

    /// Ends the last report, before something else is printed.
    pub fn close(&mut self, out: &mut dyn Write) -> io::Result<()> {
        self.open.take().map_or(Ok(()), |_| writeln!(out))
    }
}
