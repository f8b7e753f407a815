//! Gathers the findings that are one bug into one report. A live run cannot wait to see whether more will
//! come, so the first is printed in full at once, and each later one is a line that refers to it.

use std::io::{self, Write};

use librace_trace::Frame;
use rustc_hash::FxHashMap;

use super::{Format, Style, words};
use crate::findings::{Access, Evidence, Finding, Kind, Storage};

/// A write, and the variable or kind of block that it races on. Other evidence gets a report of its own,
/// since it fails a run differently.
#[derive(PartialEq, Eq, Hash)]
struct Bug {
    verdict: (Kind, Evidence, bool, bool),
    memory: (String, Option<String>, Option<u64>, Vec<Frame>),
    write: Frame,
}

impl Bug {
    fn of(finding: &Finding, write: &Access) -> Option<Self> {
        let (location, frame) = (&finding.location, write.own_frame()?);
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
            // A compiler may make several copies of one line.
            write: Frame {
                offset: frame.offset.filter(|_| frame.line.is_none()),
                inlined: false,
                ..frame.clone()
            },
        })
    }
}

/// A finding whose write has been printed in full with another.
pub struct Repeat<'a> {
    pub finding: &'a Finding,
    pub read: &'a Access,
    pub write: &'a Access,
    /// That report is just above, and names the same field or element.
    pub continues: bool,
}

/// What has been printed in one place.
#[derive(Default)]
pub struct Transcript {
    reports: FxHashMap<Bug, usize>,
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
        let (writes, reads): (Vec<_>, Vec<_>) = finding.accesses.iter().partition(|access| access.write);
        let memory = words::location(finding);
        if let (&[write], &[read]) = (&writes[..], &reads[..])
            && let Some(&report) = Bug::of(finding, write).and_then(|bug| self.reports.get(&bug))
        {
            let here = Some((report, memory));
            let continues = self.open == here;
            if self.open.as_ref().is_some_and(|(open, _)| *open != report) {
                self.close(out)?;
            }
            self.open = here;
            return print_repeat(out, &Repeat { finding, read, write, continues }, style)
                .map(|()| Some(report));
        }
        for bug in writes.into_iter().filter_map(|write| Bug::of(finding, write)) {
            self.reports.entry(bug).or_insert(index);
        }
        self.close(out)?;
        self.open = Some((index, memory));
        print(out, finding, style).map(|()| Some(index))
    }

    /// Ends the last report, before something else is printed.
    pub fn close(&mut self, out: &mut dyn Write) -> io::Result<()> {
        self.open.take().map_or(Ok(()), |_| writeln!(out))
    }
}
