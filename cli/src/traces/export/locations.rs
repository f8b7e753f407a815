//! RAPID's locations are integers, and its format has no comments. So an export numbers its source lines,
//! and a file beside it says which is which.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::Context;
use librace_trace::{Batch, Code, CodeId, Definition, ProcessId, Sink, StackId};
use rustc_hash::FxHashMap;

use crate::output::say;

/// The first line, which the export's size follows. That tells the file from one that an earlier export left.
const HEADING: &str = "# The locations of an export of this many bytes: ";

pub fn path_beside(trace: &Path) -> PathBuf {
    let mut name = trace.as_os_str().to_owned();
    name.push(".locations");
    name.into()
}

pub struct Numbering {
    last: u32,
    numbers: FxHashMap<String, u32>,
}

impl Numbering {
    /// The numbers that a trace has of its own are kept, so new ones come after the highest.
    pub fn after(last: u32) -> Self {
        Self { last, numbers: FxHashMap::default() }
    }

    /// A location that no other event has.
    pub fn fresh(&mut self) -> anyhow::Result<u32> {
        self.last += 1;
        anyhow::ensure!(
            self.last <= i32::MAX as u32,
            "the trace passes RAPID's limit of {} locations",
            i32::MAX
        );
        Ok(self.last)
    }

    pub fn number(&mut self, place: String) -> anyhow::Result<u32> {
        if let Some(&known) = self.numbers.get(&place) {
            return Ok(known);
        }
        let number = self.fresh()?;
        self.numbers.insert(place, number);
        Ok(number)
    }

    pub fn has_names(&self) -> bool {
        !self.numbers.is_empty()
    }

    pub fn write(&self, out: &mut dyn Write, export_size: u64) -> io::Result<()> {
        let mut rows: Vec<_> = self.numbers.iter().map(|(place, number)| (number, place)).collect();
        rows.sort();
        writeln!(out, "{HEADING}{export_size}")?;
        rows.iter().try_for_each(|(number, place)| writeln!(out, "{number}\t{place}"))?;
        out.flush()
    }
}

/// The places that the file beside a text trace gives its numbers. Empty if it has no such file.
pub fn read_beside(trace: &Path, size: u64) -> anyhow::Result<Vec<(u32, String)>> {
    let path = path_beside(trace);
    if !path.is_file() {
        return Ok(Vec::new());
    }
    let context = || format!("cannot read {}", path.display());
    let text =
        io::read_to_string(librace_trace::text::decoded(std::fs::File::open(&path).with_context(context)?));
    let text = text.with_context(context)?;
    let mut lines = (1..).zip(text.lines()).filter(|(_, line)| !line.trim().is_empty());
    if lines.next().and_then(|(_, line)| line.strip_prefix(HEADING)?.trim().parse().ok()) != Some(size) {
        say(&format!(
            "{} was not written for this trace as it is now, so locations stay numbers",
            path.display()
        ));
        return Ok(Vec::new());
    }
    let row = |(number, line): (usize, &str)| {
        let row = line
            .split_once('\t')
            .and_then(|(location, place)| Some((location.parse().ok()?, place.to_owned())));
        row.with_context(|| format!("{}:{number}: expected a number, a tab and a place", path.display()))
    };
    lines.map(row).collect()
}

/// Gives an export's numbered locations their places back.
pub struct Renamer<'a> {
    sink: &'a mut dyn Sink,
    /// Those that have yet to be defined.
    places: Vec<String>,
    count: u32,
    stacks: FxHashMap<u32, StackId>,
    renamed: Batch,
}

impl<'a> Renamer<'a> {
    pub fn new(sink: &'a mut dyn Sink, places: Vec<(u32, String)>) -> Self {
        let stacks = places.iter().map(|(number, _)| *number).zip((1..).map(StackId)).collect();
        let places: Vec<String> = places.into_iter().map(|(_, place)| place).collect();
        Self { sink, count: places.len() as u32, places, stacks, renamed: Batch::default() }
    }
}

impl Sink for Renamer<'_> {
    fn batch(&mut self, process: ProcessId, batch: &Batch) {
        let renamed = &mut self.renamed;
        renamed.clone_from(batch);
        // Ours come first, so any locations that the trace names itself move up.
        let count = self.count;
        renamed.stacks.iter_mut().for_each(|(_, code)| code.0 += count);
        let places = std::mem::take(&mut self.places);
        renamed.stacks.splice(..0, (0..places.len() as u32).map(|code| (StackId::EMPTY, CodeId(code))));
        renamed.definitions.splice(..0, places.into_iter().map(|place| Definition::Code(Code::Label(place))));
        let of_steps = renamed.steps.iter_mut().map(|step| &mut step.stack);
        for stack in of_steps.chain(renamed.accesses.iter_mut().map(|access| &mut access.stack)) {
            *stack = match stack.number() {
                Some(number) => self.stacks.get(&number).copied().unwrap_or(*stack),
                None if *stack == StackId::EMPTY => StackId::EMPTY,
                None => StackId(stack.0 + count),
            };
        }
        self.sink.batch(process, renamed);
    }

    fn end(&mut self, process: ProcessId) {
        self.sink.end(process);
    }

    fn gap(&mut self, reason: &str) {
        self.sink.gap(reason);
    }
}
