//! The analysis of a whole run, one process at a time.

use std::rc::Rc;

use librace_events::record::ModuleRole;
use librace_trace::{Batch, Definition, Flags, Op, ProcessId, Sink};
use rustc_hash::{FxHashMap, FxHashSet};

use librace_analyzer::detectors::{Choice, Detector};
use librace_analyzer::model::Interpreter;
use librace_analyzer::warning::{Evidence, Kind, Warning};
use librace_report::collect::{Collector, Memo, News, Reason};
use librace_report::findings::{Describer, Finding, Outcome, Window};
use librace_report::formats::NOTHING_INSTRUMENTED;
use librace_report::process_options::{OwnOptions, Resolution, Resolver, Sources};
use librace_report::suppressions::Suppressions;
use librace_report::symbols::{Binaries, Symbols};

#[derive(Clone)]
pub struct Settings {
    pub detectors: Choice,
    /// For every process, besides its own.
    pub suppressions: Suppressions,
    pub max_per_location: u32,
    pub own_options: OwnOptions,
    /// The programs are running, so their files can be read for symbols.
    pub live: bool,
    /// Findings get a timeline, which costs a copy of every synchronisation event.
    pub timelines: bool,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            detectors: Choice::default(),
            suppressions: Suppressions::default(),
            max_per_location: 100,
            own_options: OwnOptions::default(),
            live: false,
            timelines: false,
        }
    }
}

#[derive(Default)]
struct Process {
    description: librace_trace::Process,
    model: Interpreter,
    symbols: Symbols,
    /// Empty once the process has passed a limit.
    detectors: Vec<Box<dyn Detector>>,
    memo: Memo,
    is_instrumented: bool,
    sources: Sources,
    /// It ran before recording did, as a forked child has.
    started_late: bool,
}

pub struct Analysis {
    choice: Choice,
    resolver: Resolver,
    /// The programs whose options have had each mistake.
    bad_options: FxHashSet<(String, String)>,
    may_halt: bool,
    timelines: bool,
    binaries: Option<Binaries>,
    processes: FxHashMap<ProcessId, Process>,
    collector: Collector,
    warnings: Vec<Warning>,
    /// Everything but the findings.
    totals: Outcome,
}

impl Analysis {
    pub fn new(settings: Settings) -> Self {
        Self {
            totals: Outcome { detectors: settings.detectors.names().to_vec(), ..Outcome::default() },
            choice: settings.detectors,
            may_halt: settings.own_options.tsan.halt_on_error,
            resolver: Resolver::new(settings.own_options, settings.suppressions, settings.live),
            bad_options: FxHashSet::default(),
            timelines: settings.timelines,
            binaries: settings.live.then(Binaries::default),
            processes: FxHashMap::default(),
            collector: Collector::new(settings.max_per_location),
            warnings: Vec::new(),
        }
    }

    /// Whether any process so far has `halt_on_error`.
    pub fn may_halt(&self) -> bool {
        self.may_halt
    }

    /// Why parts of the run went unchecked.
    pub fn gaps(&self) -> &[String] {
        &self.totals.gaps
    }

    /// Findings that are new to their process, or have gained stronger evidence there, since the last call.
    pub fn take_news(&mut self) -> Vec<News> {
        let mut all = std::mem::take(&mut self.collector.news);
        // A finding can be made and strengthened in one batch.
        let latest: FxHashMap<_, _> =
            all.iter().map(|news| ((news.process, news.index), news.finding.evidence)).collect();
        all.retain(|news| latest[&(news.process, news.index)] == news.finding.evidence);
        all.iter_mut().for_each(|news| news.finding = self.completed(news.index, &news.finding));
        all
    }

    pub fn has_observed_deadlock(&self) -> bool {
        self.collector.findings.iter().any(|finding| {
            matches!(finding.kind, Kind::Deadlock | Kind::DoubleLock)
                && finding.evidence == Evidence::Observed
        })
    }

    /// What is known so far.
    pub fn outcome(&self) -> Outcome {
        let findings = self.collector.findings.iter().enumerate();
        let mut outcome = Outcome {
            complete: self.totals.gaps.is_empty() && self.totals.instrumented,
            findings: findings.map(|(index, finding)| self.completed(index, finding)).collect(),
            suppressed: self.collector.hidden(Reason::Suppression),
            suppressed_built_in: self.collector.hidden(Reason::BuiltIn),
            turned_off: self.collector.hidden(Reason::TurnedOff),
            omitted: self.collector.omitted,
            ..self.totals.clone()
        };
        if !outcome.instrumented && outcome.gaps.is_empty() {
            outcome.had_nothing_to_check = true;
            outcome.gaps.push(NOTHING_INSTRUMENTED.to_owned());
        }
        self.processes.values().for_each(|process| process.add_to(&mut outcome));
        outcome
    }

    /// Adds what other warnings and findings have shown.
    fn completed(&self, index: usize, finding: &Finding) -> Finding {
        let names = self
            .choice
            .names()
            .iter()
            .enumerate()
            .filter(|&(place, _)| self.collector.sources[index].contains(place));
        let mut detectors: Vec<String> = names.map(|(_, name)| name.clone()).collect();
        let checker = match finding.kind {
            Kind::ThreadLeak => "threads",
            Kind::SignalUnsafeCall | Kind::SpoiledErrno => "signals",
            _ => "locks",
        };
        detectors.extend(detectors.is_empty().then(|| checker.to_owned()));
        Finding { detectors, guard: self.collector.guard(finding), ..finding.clone() }
    }

    fn note(&mut self, note: &str) {
        if !self.totals.notes.iter().any(|known| known == note) {
            self.totals.notes.push(note.to_owned());
        }
    }

    fn define(&mut self, id: ProcessId, definition: &Definition) {
        let process = self.processes.entry(id).or_default();
        match definition {
            Definition::Process(description) => {
                (process.description, process.detectors) =
                    (description.clone(), self.choice.build(description));
                process.is_instrumented = description.text || description.watched;
                process.memo.process = id;
                process.memo.window = self.timelines.then(Window::default);
            }
            Definition::Module(module) => process.is_instrumented |= module.is_instrumented(),
            _ => {}
        }
        self.totals.instrumented |= process.is_instrumented;
        match definition {
            Definition::Module(module) if module.role() == ModuleRole::Coverage => self.note(
                "coverage hooks show atomic loads and stores as plain ones and omit read-modify-writes and fences, \
                 so code that synchronises with atomics can be reported falsely",
            ),
            Definition::Caveat(caveat) => self.note(caveat),
            _ => {}
        }
    }

    fn follow_options(&mut self, id: ProcessId, batch: &Batch) {
        let Some(process) = self.processes.get_mut(&id) else { return };
        if process.model.inventory.events == 0 {
            let begin = batch.steps.iter().find(|step| step.op == Op::Begin);
            process.started_late = begin.is_some_and(|step| step.flags.has(Flags::LATE));
        }
        if batch.definitions.iter().filter(|definition| process.sources.learn(definition)).count() == 0 {
            return;
        }
        let Resolution { options, problems, unread } =
            self.resolver.resolve(&process.sources, process.started_late);
        self.may_halt |= options.tsan.halt_on_error;
        process.memo.options = Rc::new(options);
        let (pid, program) = (process.description.pid, process.sources.program().to_owned());
        for problem in problems {
            if self.bad_options.insert((program.clone(), problem.clone())) {
                self.gap(&format!("process {pid} ({program}): {problem}"));
            }
        }
        for option in unread {
            self.note(&format!(
                "the run had `{option}`, but a file that a trace or another user's process names is never opened; to \
                 use it, name it in the TSAN_OPTIONS of `race`"
            ));
        }
    }
}

impl Process {
    fn add_to(&self, outcome: &mut Outcome) {
        if self.is_instrumented {
            outcome.events += self.model.inventory.events;
            outcome.threads += self.model.inventory.threads.len() as u64;
            outcome.processes += 1;
        }
    }

    fn collect(&mut self, warnings: &mut Vec<Warning>, collector: &mut Collector) {
        let describer =
            Describer { process: &self.description, model: &self.model.inventory, symbols: &self.symbols };
        // Each detector has run over the whole batch in turn; a reader expects the order of the trace.
        warnings.sort_by_key(|warning| warning.later.position);
        for warning in warnings.drain(..).filter(|_| self.is_instrumented) {
            collector.add(&warning, &mut self.memo, describer);
        }
    }

    fn draw_timelines(&mut self, batch: &Batch, findings: &mut [Finding], has_ended: bool) {
        if let Some(window) = &mut self.memo.window {
            let describer = Describer {
                process: &self.description,
                model: &self.model.inventory,
                symbols: &self.symbols,
            };
            window.remember(self.model.script(batch).turns);
            window.deliver(findings, describer, has_ended);
        }
    }
}

impl Sink for Analysis {
    fn batch(&mut self, id: ProcessId, batch: &Batch) {
        batch.definitions.iter().for_each(|definition| self.define(id, definition));
        self.follow_options(id, batch);
        let Some(process) = self.processes.get_mut(&id).filter(|process| !process.detectors.is_empty())
        else {
            return;
        };
        process.symbols.learn(batch, self.binaries.as_mut());
        process
            .model
            .inventory
            .records_every_read
            .extend(batch.stacks.iter().map(|&(_, code)| process.symbols.records_every_read(code)));
        process.model.lower(batch);
        if let Some(limit) = process.model.model.exceeded_limit() {
            process.detectors.clear();
            return self.gap(&format!("checking stopped: a process passed the limit of {limit}"));
        }

        for detector in &mut process.detectors {
            detector.analyze(process.model.script(batch), &mut self.warnings);
        }
        process.collect(&mut self.warnings, &mut self.collector);
        process.draw_timelines(batch, &mut self.collector.findings, false);
        let refusals = process.detectors.extract_if(.., |detector| detector.refusal().is_some());
        self.totals.gaps.extend(refusals.filter_map(|detector| detector.refusal()));
    }

    fn end(&mut self, id: ProcessId) {
        let Some(mut process) = self.processes.remove(&id) else { return };
        let nothing = Batch::default();
        process.model.lower(&nothing);
        for detector in &mut process.detectors {
            detector.finish(process.model.script(&nothing), &mut self.warnings);
            self.totals.gaps.extend(detector.refusal());
        }
        process.collect(&mut self.warnings, &mut self.collector);
        process.draw_timelines(&nothing, &mut self.collector.findings, true);
        process.detectors.iter().filter_map(|detector| detector.note()).for_each(|note| self.note(&note));
        process.add_to(&mut self.totals);
    }

    fn gap(&mut self, reason: &str) {
        self.totals.gaps.push(reason.to_owned());
    }
}
