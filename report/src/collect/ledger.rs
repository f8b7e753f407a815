//! The findings of a whole run. Those that several processes make at the same code locations are one.

use std::collections::BTreeSet;
use std::sync::Arc;

use librace_analyzer::warning::Detectors;
use librace_trace::ProcessId;
use rustc_hash::FxHashMap;

use super::{Claim, Identity, Reason, Tally};
use crate::findings::{Finding, Kind, Outcome};
use crate::process_options::ProcessOptions;

/// A finding that one process has made for the first time, or with stronger evidence.
pub struct News {
    /// Its place among the outcome's findings, where other processes' may be merged with it.
    pub index: usize,
    /// As this process made it.
    pub finding: Finding,
    pub process: ProcessId,
    pub options: Arc<ProcessOptions>,
}

struct Entry {
    /// As the first process with the strongest evidence made it.
    finding: Finding,
    process: ProcessId,
    detectors: Detectors,
    /// The warnings of the processes that have ended.
    count: u64,
}

#[derive(Default)]
pub struct Ledger {
    detector_names: Vec<String>,
    entries: Vec<Entry>,
    indices: FxHashMap<Identity, usize>,
    hidden: FxHashMap<Identity, Reason>,
    omitted: u64,
    racy_places: BTreeSet<u64>,
}

impl Ledger {
    pub fn new(detector_names: Vec<String>) -> Self {
        Self { detector_names, ..Self::default() }
    }

    pub fn findings(&self) -> impl Iterator<Item = &Finding> {
        self.entries.iter().map(|entry| &entry.finding)
    }

    pub fn announce(&mut self, claim: Claim, process: ProcessId, options: Arc<ProcessOptions>) -> News {
        let finding = claim.finding.clone();
        let index = self.enter(claim, process);
        News { index, finding: self.credited(finding, self.entries[index].detectors), process, options }
    }

    pub fn settle(&mut self, tally: Tally, process: ProcessId) {
        for claim in tally.claims {
            let count = claim.finding.count;
            let index = self.enter(claim, process);
            self.entries[index].count += count;
        }
        self.hidden.extend(tally.hidden);
        self.omitted += tally.omitted;
        self.racy_places.extend(tally.racy_places);
    }

    fn enter(&mut self, Claim { identity, finding, detectors }: Claim, process: ProcessId) -> usize {
        let index = *self.indices.entry(identity).or_insert(self.entries.len());
        match self.entries.get_mut(index) {
            Some(entry) => {
                entry.detectors = entry.detectors.with(detectors);
                if entry.process == process || entry.finding.evidence < finding.evidence {
                    (entry.finding, entry.process) = (finding, process);
                }
            }
            None => self.entries.push(Entry { finding, process, detectors, count: 0 }),
        }
        index
    }

    fn credited(&self, finding: Finding, sources: Detectors) -> Finding {
        let names = self.detector_names.iter().enumerate().filter(|&(place, _)| sources.contains(place));
        let mut detectors: Vec<String> = names.map(|(_, name)| name.clone()).collect();
        let checker = match finding.kind {
            Kind::Race => "confirm",
            Kind::ThreadLeak => "threads",
            Kind::SignalUnsafeCall | Kind::SpoiledErrno => "signals",
            _ => "locks",
        };
        detectors.extend(detectors.is_empty().then(|| checker.to_owned()));
        Finding { detectors, ..finding }
    }

    /// `rest` has all that is not about findings.
    pub fn outcome(&self, rest: Outcome) -> Outcome {
        let hidden = |reason| self.hidden.values().filter(|&&known| known == reason).count() as u64;
        let findings = self.entries.iter().map(|Entry { finding, detectors, count, .. }| {
            self.credited(Finding { count: finding.count.max(*count), ..finding.clone() }, *detectors)
        });
        Outcome {
            findings: findings.collect(),
            detectors: self.detector_names.clone(),
            suppressed: hidden(Reason::Suppression),
            suppressed_built_in: hidden(Reason::BuiltIn),
            turned_off: hidden(Reason::TurnedOff),
            omitted: self.omitted,
            racy_places: self.racy_places.clone(),
            ..rest
        }
    }
}
