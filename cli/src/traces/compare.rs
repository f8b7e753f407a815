//! `race compare`.

use std::io::{self, Write};
use std::path::PathBuf;
use std::time::{Duration, Instant};

use clap::{Args, ValueEnum};
use librace_analyzer::detectors::{Choice, Detector, catalogue};
use librace_analyzer::model::Position;
use librace_analyzer::warning::{Kind, Warning};
use librace_report::findings::Storage;
use librace_report::formats::{NOTHING_INSTRUMENTED, printable};
use librace_trace::{Batch, ProcessId, Sink, StackId};
use rustc_hash::{FxHashMap, FxHashSet};
use serde::Serialize;

use super::source::Source;
use super::table;
use super::walk::World;

const REFERENCE: &str = "hb";
const CHAINS: [&str; 4] = ["tl:ls", "tl:rs:ls", "tl:lh-ph", "tl:rs:lh-ph"];

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Format {
    Text,
    Json,
}

#[derive(Args)]
pub struct Arguments {
    /// Compare only these with hb [default: all, and four filter chains]
    #[arg(long, value_name = "A,B")]
    detector: Option<Choice>,
    /// The table's format
    #[arg(long, value_enum, default_value = "text")]
    format: Format,
    /// Analyse only about this many events of each process
    #[arg(long, value_name = "EVENTS", value_parser = clap::value_parser!(u64).range(1..))]
    first: Option<u64>,
    /// A recorded or text trace; - for standard input
    file: PathBuf,
}

/// What counts as one location. Blocks and stacks come and go, so they are grouped by their origin.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Place {
    Variable(u64),
    AllocatedAt(StackId),
    StackOf(u32),
    Page(u64),
}

#[derive(Default)]
struct Tally {
    warnings: u64,
    places: FxHashSet<(ProcessId, Place)>,
    time: Duration,
    refusal: Option<String>,
}

struct Running {
    world: World,
    /// For each tally; empty once it has refused.
    detectors: Vec<Vec<Box<dyn Detector>>>,
    /// The places of the pieces of heap and stack that this batch has warned of.
    recent: FxHashMap<u64, Place>,
}

#[derive(Default)]
struct Comparison {
    choices: Vec<Choice>,
    first: Option<u64>,
    tallies: Vec<Tally>,
    processes: FxHashMap<ProcessId, Running>,
    events: u64,
    is_instrumented: bool,
    is_cut: bool,
    gaps: Vec<String>,
    notes: Vec<String>,
}

fn place(world: &World, recent: &mut FxHashMap<u64, Place>, address: u64, position: Position) -> Place {
    /// No two heap blocks share an aligned piece of this size.
    const PIECE: u64 = 16;
    if world.process.text {
        return Place::Variable(address);
    }
    if let Some((_, start)) = world.symbols.global_at(address) {
        return Place::Variable(start);
    }
    *recent.entry(address / PIECE).or_insert_with(|| {
        let (location, owner) = world.describer().location(address, position);
        match (location.kind, owner) {
            (Storage::Heap, _) => Place::AllocatedAt(
                world
                    .interpreter
                    .inventory
                    .heap
                    .find(address, position)
                    .map_or(StackId::EMPTY, |(_, block)| block.stack),
            ),
            (_, Some(owner)) => Place::StackOf(owner.0),
            _ => Place::Page(address >> 12),
        }
    })
}

impl Comparison {
    fn analyze(&mut self, id: ProcessId, batch: &Batch, is_last: bool) {
        let Some(Running { world, detectors, recent }) = self.processes.get_mut(&id) else { return };
        world.interpreter.lower(batch);
        recent.clear();
        let mut warnings: Vec<Warning> = Vec::new();
        for (detectors, tally) in detectors.iter_mut().zip(&mut self.tallies) {
            let (start, script) = (Instant::now(), world.interpreter.script(batch));
            for detector in detectors.iter_mut() {
                if is_last {
                    detector.finish(script, &mut warnings)
                } else {
                    detector.analyze(script, &mut warnings)
                }
            }
            tally.time += start.elapsed();
            warnings.retain(|warning| warning.kind == Kind::Race && world.is_instrumented);
            warnings.sort_by_key(|warning| warning.later.position);
            tally.warnings +=
                warnings.chunk_by(|one, other| one.later.position == other.later.position).count() as u64;
            for warning in warnings.drain(..) {
                tally.places.insert((id, place(world, recent, warning.address, warning.later.position)));
            }
            if let Some(refusal) = detectors.iter().find_map(|detector| detector.refusal()) {
                tally.refusal = Some(refusal);
                detectors.clear();
            }
        }
    }
}

impl Sink for Comparison {
    fn batch(&mut self, id: ProcessId, batch: &Batch) {
        let running = self.processes.entry(id).or_insert_with(|| Running {
            world: World::default(),
            detectors: Vec::new(),
            recent: FxHashMap::default(),
        });
        if let Some(limit) = running.world.interpreter.model.exceeded_limit() {
            let gap = format!("checking stopped: a process passed the limit of {limit}");
            return self.gaps.extend((!self.gaps.contains(&gap)).then_some(gap));
        }
        if self.first.is_some_and(|first| running.world.interpreter.inventory.events >= first) {
            return self.is_cut |= !batch.steps.is_empty();
        }
        running.world.learn(batch);
        if running.detectors.is_empty() {
            running.detectors =
                self.choices.iter().map(|choice| choice.build(&running.world.process)).collect();
        }
        self.analyze(id, batch, false);
    }

    fn end(&mut self, id: ProcessId) {
        self.analyze(id, &Batch::default(), true);
        let Some(running) = self.processes.remove(&id).filter(|running| running.world.is_instrumented) else {
            return;
        };
        self.is_instrumented = true;
        self.events += running.world.interpreter.inventory.events;
        for note in running.detectors.iter().flatten().filter_map(|detector| detector.note()) {
            self.notes.extend((!self.notes.contains(&note)).then_some(note));
        }
    }

    fn gap(&mut self, reason: &str) {
        self.gaps.push(reason.to_owned());
    }
}

#[derive(Serialize)]
struct Row<'a> {
    name: &'a str,
    /// The accesses that it warned at.
    warnings: u64,
    /// Locations that it and `hb` flag, that only it flags, and that only `hb` flags.
    #[serde(rename = "true")]
    shared: usize,
    #[serde(rename = "false")]
    extra: usize,
    missed: usize,
    seconds: f64,
    /// If it passed a limit, the counts are of what came before.
    #[serde(skip_serializing_if = "Option::is_none")]
    refused: Option<&'a str>,
}

#[derive(Serialize)]
struct Report<'a> {
    format: u32,
    complete: bool,
    events: u64,
    reference: &'static str,
    detectors: Vec<Row<'a>>,
    gaps: &'a [String],
    notes: &'a [String],
}

pub fn run(arguments: &Arguments) -> anyhow::Result<u8> {
    let names: Vec<&str> = match &arguments.detector {
        Some(choice) => choice.names().iter().map(String::as_str).collect(),
        None => catalogue().map(|listing| listing.name).chain(CHAINS).collect(),
    };
    let names: Vec<&str> =
        [REFERENCE].into_iter().chain(names.into_iter().filter(|&name| name != REFERENCE)).collect();
    let mut comparison = Comparison {
        choices: names.iter().map(|name| name.parse()).collect::<Result<_, _>>()?,
        tallies: names.iter().map(|_| Tally::default()).collect(),
        first: arguments.first,
        ..Comparison::default()
    };
    Source::open(&arguments.file)?.replay(&mut comparison)?;
    let Comparison { tallies, events, is_instrumented, is_cut, mut gaps, mut notes, .. } = comparison;
    gaps.extend((!is_instrumented && gaps.is_empty()).then(|| NOTHING_INSTRUMENTED.to_owned()));
    notes.extend(is_cut.then(|| "`--first` left out the rest of the trace".to_owned()));
    let rows = names.iter().zip(&tallies).map(|(name, tally)| {
        let shared = tally.places.intersection(&tallies[0].places).count();
        let (extra, missed) = (tally.places.len() - shared, tallies[0].places.len() - shared);
        let (seconds, refused) = (tally.time.as_secs_f64(), tally.refusal.as_deref());
        Row { name, warnings: tally.warnings, shared, extra, missed, seconds, refused }
    });
    let complete = gaps.is_empty() && !is_cut && tallies.iter().all(|tally| tally.refusal.is_none());
    let report = Report {
        format: 1,
        complete,
        events,
        reference: REFERENCE,
        detectors: rows.collect(),
        gaps: &gaps,
        notes: &notes,
    };
    let mut out = io::stdout().lock();
    match arguments.format {
        Format::Text => print(&mut out, &report)?,
        Format::Json => writeln!(out, "{}", serde_json::to_string_pretty(&report)?)?,
    }
    Ok(super::conclude(&gaps))
}

fn print(out: &mut dyn Write, report: &Report) -> io::Result<()> {
    let header = ["detector", "warnings", "true", "false", "missed", "time"].map(str::to_owned).to_vec();
    let cells = |row: &Row| {
        let counts = [row.warnings as usize, row.shared, row.extra, row.missed];
        let counts =
            counts.map(|count| if row.refused.is_some() { "-".to_owned() } else { count.to_string() });
        [row.name.to_owned()]
            .into_iter()
            .chain(counts)
            .chain([format!("{:.1} ms", row.seconds * 1e3)])
            .collect()
    };
    table::print(out, [header].into_iter().chain(report.detectors.iter().map(cells)), |column| column != 0)?;
    writeln!(
        out,
        "\n{} events. Warnings count accesses; true, false and missed count locations against {REFERENCE},",
        report.events
    )?;
    writeln!(out, "so a real race that this run's schedule hid from {REFERENCE} is under false.")?;
    let refusals = report.detectors.iter().filter_map(|row| row.refused);
    refusals
        .chain(report.notes.iter().map(String::as_str))
        .try_for_each(|note| writeln!(out, "Note: {}.", printable(note)))
}
