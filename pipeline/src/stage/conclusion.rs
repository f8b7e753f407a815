//! The last stage: prediction, the detectors that do not use the shadow memory, and the naming of what they found.

use std::sync::Arc;

use librace_analyzer::detectors::{Conclusion, Detector};
use librace_analyzer::model::Inventory;
use librace_analyzer::warning::Warning;
use librace_report::collect::Collector;
use librace_report::findings::Describer;
use librace_report::symbols::{Binaries, Symbols};

use super::Stage;
use crate::parcel::{Buffers, Parcel, Setup};

pub struct Concluder {
    inventory: Inventory,
    symbols: Symbols,
    defaults: Conclusion,
    others: Vec<Box<dyn Detector>>,
    warnings: Vec<Warning>,
    collector: Collector,
}

impl Concluder {
    pub fn new(setup: &Setup) -> Self {
        Self {
            inventory: Inventory { locksets: Arc::clone(&setup.locksets), ..Inventory::default() },
            symbols: Symbols::default(),
            defaults: Conclusion::new(setup.plan),
            others: setup.detectors.others(&setup.process),
            warnings: Vec::new(),
            collector: Collector::new(setup.max_per_location, setup.timelines),
        }
    }

    fn learn(&mut self, parcel: &mut Parcel, binaries: &mut Binaries) {
        let Buffers { batch, lowered, .. } = &*parcel.buffers;
        binaries.opened = std::mem::take(&mut parcel.files);
        self.symbols.learn(batch, parcel.setup.live.then_some(binaries));
        let codes = batch.stacks.iter().map(|&(_, code)| code);
        self.inventory.callers.extend(batch.stacks.iter().map(|&(callers, _)| callers));
        self.inventory.codes.extend(codes.clone());
        self.inventory.records_every_read.extend(codes.map(|code| self.symbols.records_every_read(code)));
        self.inventory.learn(lowered);
        self.collector.options = Arc::clone(&parcel.options);
    }

    fn detect(&mut self, parcel: &mut Parcel) {
        let Buffers { batch, lowered, found, .. } = &mut *parcel.buffers;
        let warnings = &mut self.warnings;
        warnings.clear();
        warnings.append(&mut lowered.warnings);
        let script = self.inventory.script(batch, lowered);
        self.defaults.analyze(script, found, warnings);
        self.others.iter_mut().for_each(|detector| detector.analyze(script, warnings));
        if parcel.is_last {
            self.defaults.finish(script, warnings);
            self.others.iter_mut().for_each(|detector| detector.finish(script, warnings));
        }
        let refusals = self.others.extract_if(.., |detector| detector.refusal().is_some());
        parcel.results.gaps.extend(refusals.filter_map(|detector| detector.refusal()));
        warnings.retain(|warning| warning.evidence >= parcel.setup.weakest);
        // Each detector has run over the whole batch in turn; a reader expects the order of the trace.
        warnings.sort_by_key(|warning| warning.later.position);
    }

    fn end(&mut self, parcel: &mut Parcel) {
        let describer =
            Describer { process: &parcel.setup.process, inventory: &self.inventory, symbols: &self.symbols };
        parcel.results.tally = Some(std::mem::take(&mut self.collector).finish(describer));
        parcel.results.forgotten = self.defaults.forgotten();
        parcel.results.notes.extend(self.defaults.note());
        parcel.results.notes.extend(self.others.iter().filter_map(|detector| detector.note()));
    }
}

impl Stage for Concluder {
    fn run(&mut self, parcel: &mut Parcel, binaries: &mut Binaries) {
        self.learn(parcel, binaries);
        self.detect(parcel);
        if parcel.is_instrumented {
            let describer = Describer {
                process: &parcel.setup.process,
                inventory: &self.inventory,
                symbols: &self.symbols,
            };
            self.collector.collect(&self.warnings, &parcel.buffers.lowered.turns, describer);
            parcel.results.news = self.collector.take_news();
            parcel.results.size = Some((self.inventory.events, self.inventory.threads.len() as u64));
        }
        if parcel.is_last {
            self.end(parcel);
        }
    }

    fn abandon(&mut self, parcel: &mut Parcel) {
        self.end(parcel);
    }
}
