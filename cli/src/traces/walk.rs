//! Goes through a trace one event at a time, for the commands that print events.

use librace_analyzer::detectors::Names;
use librace_analyzer::model::{Interpreter, LockId, LocksetId, Position, Script};
use librace_report::findings::Describer;
use librace_report::symbols::{Symbols, is_library};
use librace_trace::{Access, Batch, Definition, Op, Process, ProcessId, Sink, StackId, Step, ThreadId};
use rustc_hash::FxHashMap;

use super::source::Source;

/// What is known of a process so far.
#[derive(Default)]
pub struct World {
    pub process: Process,
    pub interpreter: Interpreter,
    pub symbols: Symbols,
    pub is_instrumented: bool,
}

impl World {
    pub fn learn(&mut self, batch: &Batch) {
        for definition in &batch.definitions {
            match definition {
                Definition::Process(process) => {
                    (self.process, self.is_instrumented) = (process.clone(), process.text || process.watched)
                }
                Definition::Module(module) => self.is_instrumented |= module.is_instrumented(),
                _ => {}
            }
        }
        self.symbols.learn(batch, None);
        self.interpreter
            .inventory
            .records_every_read
            .extend(batch.stacks.iter().map(|&(_, code)| self.symbols.records_every_read(code)));
    }

    pub fn describer(&self) -> Describer<'_> {
        Describer { process: &self.process, inventory: &self.interpreter.inventory, symbols: &self.symbols }
    }

    /// `hits`, `table+16` or `0x5600`.
    pub fn variable(&self, address: u64) -> String {
        match (self.symbols.name(address), self.symbols.global_at(address)) {
            (Some(name), _) => name.to_owned(),
            (_, Some((global, start))) if start == address => global.name.clone(),
            (_, Some((global, start))) => format!("{}+{}", global.name, address - start),
            _ => format!("{address:#x}"),
        }
    }

    /// The user's own line, or a text trace's location.
    pub fn place(&self, stack: StackId) -> Option<String> {
        let frames = || self.symbols.frames(stack);
        let frame =
            frames().find(|frame| self.process.text || !is_library(frame)).or_else(|| frames().next())?;
        match (frame.file, frame.line) {
            (Some(file), Some(line)) if self.process.text => Some(format!("{file}:{line}")),
            (Some(file), Some(line)) => Some(format!("{}:{line}", file.rsplit('/').next().unwrap_or(&file))),
            (None, Some(line)) => Some(line.to_string()),
            _ => frame.function.or(frame.offset.map(|offset| format!("{offset:#x}"))),
        }
    }
}

impl Names for World {
    fn thread(&self, thread: ThreadId) -> String {
        self.describer().thread_name(thread)
    }

    fn lock(&self, lock: LockId) -> String {
        self.variable(self.interpreter.inventory.locks[lock.0 as usize].address)
    }

    fn lockset(&self, locks: LocksetId) -> String {
        let holds = self.interpreter.inventory.locksets.holds(locks);
        let mut names: Vec<_> =
            holds.map(|hold| self.lock(hold.lock) + if hold.shared { "(read)" } else { "" }).collect();
        names.sort();
        format!("{{{}}}", names.join(","))
    }
}

pub struct Event<'a> {
    pub process: ProcessId,
    /// It already reflects the event.
    pub world: &'a World,
    pub position: Position,
    /// Its op is [`Op::None`] for an access.
    pub step: &'a Step,
    pub access: Option<&'a Access>,
    pub script: Script<'a>,
}

pub trait Visitor {
    /// An error ends the visit.
    fn event(&mut self, event: &Event) -> anyhow::Result<()>;

    fn end(&mut self, _process: ProcessId, _world: &World) -> anyhow::Result<()> {
        Ok(())
    }
}

/// Visits the events of instrumented processes, and returns the trace's gaps.
pub fn walk(source: Source, visitor: &mut dyn Visitor) -> anyhow::Result<Vec<String>> {
    let (worlds, single, gaps) = Default::default();
    let mut walker = Walker { visitor, worlds, single, gaps, result: Ok(()), saw_instrumented: false };
    source.replay(&mut walker)?;
    if !walker.saw_instrumented && walker.gaps.is_empty() {
        walker.gaps.push(librace_report::formats::NOTHING_INSTRUMENTED.to_owned());
    }
    walker.result.map(|()| walker.gaps)
}

struct Walker<'a> {
    visitor: &'a mut dyn Visitor,
    worlds: FxHashMap<ProcessId, World>,
    single: Batch,
    gaps: Vec<String>,
    result: anyhow::Result<()>,
    saw_instrumented: bool,
}

impl Walker<'_> {
    fn visit(&mut self, process: ProcessId, batch: &Batch) -> anyhow::Result<()> {
        let world = self.worlds.entry(process).or_default();
        world.learn(batch);
        self.saw_instrumented |= world.is_instrumented;
        for (step, accesses) in batch.steps() {
            let carrier = |access: &Access| Step {
                accesses: 1,
                stack: access.stack,
                ..Step::new(step.thread, Op::None)
            };
            let op = (step.op != Op::None).then_some((Step { accesses: 0, ..*step }, None));
            for (step, access) in accesses.iter().map(|access| (carrier(access), Some(access))).chain(op) {
                self.single.clear();
                self.single.steps.push(step);
                self.single.accesses.extend(access);
                world.interpreter.lower(&self.single);
                if world.is_instrumented {
                    let (position, script) =
                        (world.interpreter.inventory.events, world.interpreter.script(&self.single));
                    self.visitor.event(&Event { process, world, position, step: &step, access, script })?;
                }
            }
        }
        world
            .interpreter
            .model
            .exceeded_limit()
            .map_or(Ok(()), |limit| anyhow::bail!("a process passes the limit of {limit}"))
    }
}

impl Sink for Walker<'_> {
    fn batch(&mut self, process: ProcessId, batch: &Batch) {
        if self.result.is_ok() {
            self.result = self.visit(process, batch);
        }
    }

    fn end(&mut self, process: ProcessId) {
        if let Some(world) = self.worlds.remove(&process).filter(|_| self.result.is_ok()) {
            self.result = self.visitor.end(process, &world);
        }
    }

    fn gap(&mut self, reason: &str) {
        self.gaps.push(reason.to_owned());
    }
}
