//! The analysis of a whole run, one process at a time.

use librace_events::record::ModuleRole;
use librace_trace::{Batch, Definition, ProcessId, Sink};
use rustc_hash::{FxHashMap, FxHashSet};

use crate::detectors::{Choice, Detector, Evidence, Kind, Warning};
use crate::findings::{Collector, Describer, Finding, Memo, Outcome, Window};
use crate::model::Model;
use crate::report::NOTHING_INSTRUMENTED;
use crate::suppressions::Suppressions;
use crate::symbols::{Binaries, Symbols};
use crate::tsan_options::TsanOptions;

#[derive(Clone)]
pub struct Settings {
    pub detectors: Choice,
    pub suppressions: Suppressions,
    pub max_per_location: u32,
    /// From the environment. A program's compiled-in defaults fill in the rest.
    pub tsan: TsanOptions,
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
            tsan: TsanOptions::default(),
            live: false,
            timelines: false,
        }
    }
}

#[derive(Default)]
struct Process {
    description: librace_trace::Process,
    model: Model,
    symbols: Symbols,
    /// Empty once the process has passed a limit.
    detectors: Vec<Box<dyn Detector>>,
    memo: Memo,
    is_instrumented: bool,
}

pub struct Analysis {
    choice: Choice,
    tsan: TsanOptions,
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
            tsan: settings.tsan,
            timelines: settings.timelines,
            binaries: settings.live.then(Binaries::default),
            processes: FxHashMap::default(),
            collector: Collector::new(settings.suppressions, settings.max_per_location),
            warnings: Vec::new(),
        }
    }

    pub fn tsan_options(&self) -> &TsanOptions {
        &self.tsan
    }

    pub fn is_live(&self) -> bool {
        self.binaries.is_some()
    }

    /// Why parts of the run went unchecked.
    pub fn gaps(&self) -> &[String] {
        &self.totals.gaps
    }

    /// Findings that are new, or have gained stronger evidence, since the last call.
    pub fn take_news(&mut self) -> Vec<Finding> {
        // A finding can be made and strengthened in one batch.
        let (news, mut seen) = (std::mem::take(&mut self.collector.news), FxHashSet::default());
        news.into_iter().filter(|&index| seen.insert(index)).map(|index| self.finding(index)).collect()
    }

    pub fn has_observed_deadlock(&self) -> bool {
        self.collector
            .findings
            .iter()
            .any(|finding| finding.kind == Kind::Deadlock && finding.evidence == Evidence::Observed)
    }

    /// What is known so far.
    pub fn outcome(&self) -> Outcome {
        let mut outcome = Outcome {
            complete: self.totals.gaps.is_empty() && self.totals.instrumented,
            findings: (0..self.collector.findings.len()).map(|index| self.finding(index)).collect(),
            suppressed: self.collector.suppressed(),
            omitted: self.collector.omitted,
            ..self.totals.clone()
        };
        if !outcome.instrumented && outcome.gaps.is_empty() {
            outcome.gaps.push(NOTHING_INSTRUMENTED.to_owned());
        }
        self.processes.values().for_each(|process| process.add_to(&mut outcome));
        outcome
    }

    fn finding(&self, index: usize) -> Finding {
        let names = self
            .choice
            .names()
            .iter()
            .enumerate()
            .filter(|&(place, _)| self.collector.sources[index].contains(place));
        let mut detectors: Vec<String> = names.map(|(_, name)| name.clone()).collect();
        detectors.extend(detectors.is_empty().then(|| "locks".to_owned()));
        let finding = &self.collector.findings[index];
        Finding { detectors, guard: self.collector.guard(finding), ..finding.clone() }
    }

    fn note(&mut self, note: &str) {
        if !self.totals.notes.iter().any(|known| known == note) {
            self.totals.notes.push(note.to_owned());
        }
    }

    fn define(&mut self, id: ProcessId, definition: &Definition) -> Result<(), Box<dyn std::error::Error>> {
        let process = self.processes.entry(id).or_default();
        match definition {
            Definition::Process(description) => {
                (process.description, process.detectors) =
                    (description.clone(), self.choice.build(description));
                process.is_instrumented = description.text || description.watched;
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
            Definition::DefaultSuppressions(text) => self.collector.suppressions.add_text(text, "__tsan_default_suppressions")?,
            Definition::DefaultOptions(text) => {
                let defaults = TsanOptions::parse(text, "__tsan_default_options")?;
                let file = defaults.suppressions.clone().filter(|_| self.tsan.suppressions.is_none());
                self.tsan = std::mem::take(&mut self.tsan).or(defaults);
                file.map_or(Ok(()), |file| self.collector.suppressions.add_file(&file))?;
            }
            _ => {}
        }
        Ok(())
    }
}

impl Process {
    fn add_to(&self, outcome: &mut Outcome) {
        if self.is_instrumented {
            outcome.events += self.model.events();
            outcome.threads += self.model.threads.len() as u64;
            outcome.processes += 1;
        }
    }

    fn collect(&mut self, warnings: &mut Vec<Warning>, collector: &mut Collector, deadlocks: bool) {
        let describer = Describer { process: &self.description, model: &self.model, symbols: &self.symbols };
        // Each detector has run over the whole batch in turn; a reader expects the order of the trace.
        warnings.sort_by_key(|warning| warning.later.position);
        for warning in warnings
            .drain(..)
            .filter(|warning| self.is_instrumented && (deadlocks || warning.kind != Kind::Deadlock))
        {
            collector.add(&warning, &mut self.memo, describer);
        }
    }

    fn draw_timelines(&mut self, batch: &Batch, findings: &mut [Finding], has_ended: bool) {
        if let Some(window) = &mut self.memo.window {
            let describer =
                Describer { process: &self.description, model: &self.model, symbols: &self.symbols };
            window.remember(self.model.script(batch).turns);
            window.deliver(findings, describer, has_ended);
        }
    }
}

impl Sink for Analysis {
    fn batch(&mut self, id: ProcessId, batch: &Batch) {
        for definition in &batch.definitions {
            if let Err(error) = self.define(id, definition) {
                self.gap(&error.to_string());
            }
        }
        let Some(process) = self.processes.get_mut(&id).filter(|process| !process.detectors.is_empty())
        else {
            return;
        };
        process.symbols.learn(batch, self.binaries.as_mut());
        process.model.lower(batch);
        if let Some(limit) = process.model.exceeded_limit() {
            process.detectors.clear();
            return self.gap(&format!("checking stopped: a process passed the limit of {limit}"));
        }
        self.warnings.append(&mut process.model.misuses);
        for detector in &mut process.detectors {
            detector.analyze(process.model.script(batch), &mut self.warnings);
        }
        process.collect(&mut self.warnings, &mut self.collector, self.tsan.detect_deadlocks != Some(false));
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
        process.collect(&mut self.warnings, &mut self.collector, self.tsan.detect_deadlocks != Some(false));
        process.draw_timelines(&nothing, &mut self.collector.findings, true);
        process.detectors.iter().filter_map(|detector| detector.note()).for_each(|note| self.note(&note));
        process.add_to(&mut self.totals);
    }

    fn gap(&mut self, reason: &str) {
        self.totals.gaps.push(reason.to_owned());
    }
}
