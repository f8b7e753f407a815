//! `race show`. A later event can mark an earlier row, so the chosen rows are kept until the end.

mod clocks;
pub mod words;

use std::io::{self, BufWriter, Write};
use std::ops::RangeInclusive;
use std::path::PathBuf;

use anyhow::{bail, ensure};
use clap::Args;
use librace_analyzer::detectors::{Choice, Detector, Names, family};
use librace_analyzer::model::{Action, Position, Script};
use librace_analyzer::warning::{Kind, Warning};
use librace_trace::{AccessKind, ProcessId, ThreadId};

use super::source::Source;
use super::table;
use super::walk::{Event, Visitor, World, walk};
use clocks::{Clock, Clocks};

const MOST_ROWS: usize = 200_000;
const MOST_COLUMNS: usize = 256;
const MOST_PARTNERS: usize = 8;

#[derive(Clone)]
enum Extra {
    Clocks,
    Locks,
    State(String),
}

#[derive(Args)]
pub struct Arguments {
    /// More columns: `clocks`, `locks`, or a detector, for its state after each access
    #[arg(long, value_name = "A,B", value_delimiter = ',', value_parser = parse_extra)]
    with: Vec<Extra>,
    /// Mark the warnings of these detectors [default: every pair that happens-before leaves unordered]
    #[arg(long, value_name = "A,B")]
    detector: Option<Choice>,
    /// Only events on these variables, locks or addresses
    #[arg(long, visible_alias = "var", value_name = "X,Y", value_delimiter = ',')]
    variable: Vec<String>,
    /// Only events of these threads
    #[arg(long, value_name = "T1,T2", value_delimiter = ',')]
    thread: Vec<String>,
    /// Only these positions: 10..20, 10.. or ..20, both ends included
    #[arg(long, value_name = "FROM..TO", value_parser = parse_range)]
    range: Option<RangeInclusive<Position>>,
    /// Which process of a recorded run, from 0 [default: the first instrumented one]
    #[arg(long, value_name = "N")]
    process: Option<u32>,
    /// A recorded or text trace; - for standard input
    file: PathBuf,
}

fn parse_extra(text: &str) -> Result<Extra, String> {
    match text.trim().to_lowercase().as_str() {
        "clocks" => Ok(Extra::Clocks),
        "locks" => Ok(Extra::Locks),
        name if family::build_for_state(name, &Default::default()).is_some() => {
            Ok(Extra::State(name.to_owned()))
        }
        name if name.parse::<Choice>().is_ok() => Err(format!("`{name}` has no state for each location")),
        _ => Err("expected `clocks`, `locks` or one of `race detectors`".into()),
    }
}

fn parse_range(text: &str) -> Result<RangeInclusive<Position>, &'static str> {
    let (from, to) =
        ["..", "-", ":"].into_iter().find_map(|mark| text.split_once(mark)).unwrap_or((text, text));
    let bound = |text: &str, default| if text.is_empty() { Ok(default) } else { text.trim().parse() };
    match (bound(from, 1), bound(to, Position::MAX)) {
        (Ok(from), Ok(to)) if from <= to => Ok(from..=to),
        _ => Err("expected FROM..TO, with FROM no later than TO"),
    }
}

struct Row {
    position: Position,
    thread: ThreadId,
    event: String,
    place: String,
    clocks: [Clock; 2],
    /// The cells of the columns other than clocks.
    extras: Vec<String>,
    is_warned_at: bool,
    partners: Vec<Position>,
}

struct Table<'a> {
    arguments: &'a Arguments,
    process: Option<ProcessId>,
    /// Empty until the first event.
    markers: Vec<Box<dyn Detector>>,
    observers: Vec<Box<dyn Detector>>,
    clocks: Option<Clocks>,
    rows: Vec<Row>,
    left_out: u64,
    threads: Vec<String>,
    notes: Vec<String>,
    gaps: Vec<String>,
}

pub fn run(arguments: &Arguments) -> anyhow::Result<u8> {
    let (markers, observers, rows, threads, notes, gaps) = Default::default();
    let clocks = arguments.with.iter().any(|extra| matches!(extra, Extra::Clocks)).then(Clocks::default);
    let process = arguments.process.map(ProcessId);
    let mut table =
        Table { arguments, process, markers, observers, clocks, rows, left_out: 0, threads, notes, gaps };
    let mut gaps = walk(Source::open(&arguments.file)?, &mut table)?;
    gaps.append(&mut table.gaps);
    if table.rows.is_empty() {
        ensure!(!gaps.is_empty(), "no event matches; check --variable, --thread, --range and --process");
        return Ok(super::conclude(&gaps));
    }
    if table.left_out != 0 {
        gaps.push(format!(
            "the table stops at {MOST_ROWS} rows, and {} more match; narrow it with --range, --variable or --thread",
            table.left_out
        ));
    }
    table.print()?;
    Ok(super::conclude(&gaps))
}

/// The first byte that an event reads or writes.
fn location(event: &Event) -> Option<u64> {
    event.access.map(|access| access.address).or_else(|| {
        event.script.turns.iter().find_map(|turn| match turn.action {
            Action::Touch { address, kind, .. } if kind != AccessKind::Use => Some(address),
            _ => None,
        })
    })
}

impl Arguments {
    fn selects(&self, event: &Event) -> bool {
        let Event { world, step, access, position, .. } = *event;
        let is_named = |wanted: &String| {
            let (start, size) =
                access.map_or((step.address, 1), |access| (access.address, access.size.into()));
            let address = wanted.strip_prefix("0x").and_then(|digits| u64::from_str_radix(digits, 16).ok());
            let covers = |start: u64| address.is_some_and(|address| (start..start + size).contains(&address));
            let is_global =
                |at| world.symbols.global_at(at).is_some_and(|(global, _)| global.name == *wanted);
            let matches = |at| covers(at) && !world.process.text || is_global(at);
            world.symbols.name(start) == Some(wanted)
                || access.map_or_else(|| matches(start), |access| access.addresses().any(matches))
        };
        self.range.as_ref().is_none_or(|range| range.contains(&position))
            && (self.thread.is_empty() || self.thread.contains(&world.thread(step.thread)))
            && (self.variable.is_empty() || self.variable.iter().any(is_named))
    }
}

impl Table<'_> {
    fn start(&mut self, world: &World) -> anyhow::Result<()> {
        // `hb-epochs` goes on marking each access's latest partners if the pairs grow too many.
        let choice = self.arguments.detector.clone().map_or_else(|| "hb-pairs,hb-epochs".parse(), Ok)?;
        self.markers = choice.build(&world.process);
        for extra in &self.arguments.with {
            if let Extra::State(name) = extra {
                self.observers.extend(family::build_for_state(name, &world.process));
            }
        }
        Ok(())
    }

    fn add_row(&mut self, event: &Event, clocks: [Clock; 2]) {
        let Event { world, step, position, .. } = *event;
        let mut observers = self.observers.iter();
        let extras = self.arguments.with.iter().filter_map(|extra| match extra {
            Extra::Clocks => None,
            Extra::Locks => Some(world.lockset(world.interpreter.model.locks_held_by(step.thread))),
            Extra::State(_) => {
                let observer = observers.next()?;
                Some(location(event).map(|address| observer.state(address, world)).unwrap_or_default())
            }
        });
        // A text trace's locations are often just its positions.
        let place =
            world.place(step.stack).filter(|place| *place != position.to_string()).unwrap_or_default();
        let (event, extras) = (words::describe(event), extras.collect());
        self.rows.push(Row {
            position,
            thread: step.thread,
            event,
            place,
            clocks,
            extras,
            is_warned_at: false,
            partners: Vec::new(),
        });
    }

    fn mark(&mut self, warnings: &[Warning]) {
        for warning in warnings.iter().filter(|warning| warning.kind != Kind::Deadlock) {
            let (later, earlier) = (warning.later.position, warning.earlier.map(|side| side.position));
            for (own, partner) in
                [(later, earlier)].into_iter().chain(earlier.map(|earlier| (earlier, Some(later))))
            {
                let Ok(index) = self.rows.binary_search_by_key(&own, |row| row.position) else { continue };
                let row = &mut self.rows[index];
                row.is_warned_at |= own == later;
                let is_new = |partner: &Position| {
                    row.partners.len() <= MOST_PARTNERS && !row.partners.contains(partner)
                };
                row.partners.extend(partner.filter(is_new));
            }
        }
    }

    fn print(&self) -> anyhow::Result<()> {
        let mut columns: Vec<ThreadId> = self.rows.iter().map(|row| row.thread).collect();
        columns.sort_unstable();
        columns.dedup();
        if columns.len() > MOST_COLUMNS {
            bail!(
                "{} threads do not fit in a table of {MOST_COLUMNS}; narrow it with --thread or --range",
                columns.len()
            );
        }
        let has_places = self.rows.iter().any(|row| !row.place.is_empty());
        let mut header = vec![String::new()];
        header.extend(columns.iter().map(|thread| self.threads[thread.index()].clone()));
        header.extend(self.arguments.with.iter().flat_map(|extra| match extra {
            Extra::Clocks => vec!["pre".to_owned(), "post".to_owned()],
            Extra::Locks => vec!["locks".to_owned()],
            Extra::State(name) => vec![name.clone()],
        }));
        header.extend(has_places.then(|| "where".to_owned()));
        let cells = |row: &Row| {
            let mut cells = vec![row.position.to_string()];
            cells.extend(
                columns
                    .iter()
                    .map(|&thread| if thread == row.thread { row.event.clone() } else { String::new() }),
            );
            let mut extras = row.extras.iter().cloned();
            for extra in &self.arguments.with {
                match extra {
                    Extra::Clocks => cells
                        .extend(row.clocks.iter().map(|clock| clocks::describe(clock, self.threads.len()))),
                    _ => cells.extend(extras.next()),
                }
            }
            cells.extend(has_places.then(|| row.place.clone()));
            cells.push(row.mark());
            cells
        };
        let mut out = BufWriter::new(io::stdout().lock());
        table::print(&mut out, [header].into_iter().chain(self.rows.iter().map(cells)), |column| {
            column == 0
        })?;
        if self.clocks.is_some() && columns.len() != self.threads.len() {
            writeln!(out, "Clocks are [{}].", librace_report::formats::printable(&self.threads.join(",")))?;
        }
        self.notes.iter().try_for_each(|note| writeln!(out, "Note: {note}."))?;
        Ok(out.flush()?)
    }
}

impl Row {
    fn mark(&self) -> String {
        let mut partners = self.partners.clone();
        partners.sort_unstable();
        let shown: Vec<String> = partners.iter().take(MOST_PARTNERS).map(Position::to_string).collect();
        match partners.len() {
            0 if self.is_warned_at => "<- warning".to_owned(),
            0 => String::new(),
            count => format!(
                "<- races with {}{}",
                shown.join(", "),
                if count > MOST_PARTNERS { " and more" } else { "" }
            ),
        }
    }
}

impl Visitor for Table<'_> {
    fn event(&mut self, event: &Event) -> anyhow::Result<()> {
        if *self.process.get_or_insert(event.process) != event.process {
            return Ok(());
        }
        if self.threads.is_empty() {
            self.start(event.world)?;
        }
        let known = self.threads.len() as u32..event.world.interpreter.inventory.threads.len() as u32;
        self.threads.extend(known.map(|thread| event.world.thread(ThreadId(thread))));
        let may_add_rows = self.rows.len() < MOST_ROWS
            && self.arguments.range.as_ref().is_none_or(|range| event.position <= *range.end());
        let (mut warnings, mut clocks) = (Vec::new(), Default::default());
        if may_add_rows {
            ensure!(
                self.clocks.is_none() || self.threads.len() <= MOST_COLUMNS,
                "clocks are shown for at most {MOST_COLUMNS} threads"
            );
            clocks =
                self.clocks.as_mut().map_or(clocks, |all| all.event(event.step.thread, event.script.turns));
            self.observers.iter_mut().for_each(|observer| observer.analyze(event.script, &mut warnings));
            warnings.clear();
        }
        match self.arguments.selects(event) {
            true if may_add_rows => self.add_row(event, clocks),
            true => self.left_out += 1,
            false => {}
        }
        self.markers.iter_mut().for_each(|marker| marker.analyze(event.script, &mut warnings));
        self.mark(&warnings);
        Ok(())
    }

    fn end(&mut self, process: ProcessId, world: &World) -> anyhow::Result<()> {
        if self.process != Some(process) {
            self.notes.extend(
                world.is_instrumented.then(|| format!("`--process {}` shows another process", process.0)),
            );
            return Ok(());
        }
        let nothing = librace_trace::Batch::default();
        let (script, mut warnings) =
            (Script { turns: &[], ..world.interpreter.script(&nothing) }, Vec::new());
        self.markers.iter_mut().for_each(|marker| marker.finish(script, &mut warnings));
        self.mark(&warnings);
        let mut markers = self.markers.iter();
        if self.arguments.detector.is_none() && markers.next().and_then(|pairs| pairs.refusal()).is_some() {
            self.notes
                .push("there are too many pairs, so later accesses show only their latest partners".into());
        }
        self.gaps.extend(markers.chain(&self.observers).filter_map(|detector| detector.refusal()));
        Ok(())
    }
}
