//! Merges warnings into findings. A warning that repeats a known pair of stacks costs one look-up, so a
//! program with a million racy addresses is not slowed by its own reports.

mod guard;
#[cfg(test)]
mod tests;

use std::rc::Rc;

use librace_trace::{ProcessId, StackId};
use rustc_hash::{FxHashMap, FxHashSet};

use self::guard::guard;
use crate::findings::{Describer, Evidence, Finding, Guard, Kind, Window};
use crate::process_options::ProcessOptions;
use crate::suppressions::built_in;
use librace_analyzer::model::{Block, Heap};
use librace_analyzer::warning::{Detectors, Proof, Warning};

/// The kind and the code locations, in sorted order.
type Identity = (Kind, Vec<String>);

/// A process and an address in it, or a text trace's variable.
type Memory = (Option<u32>, Option<u64>, String);

fn memory(finding: &Finding) -> Memory {
    let pid = finding.process.as_ref().map(|process| process.pid);
    (pid, finding.location.address, finding.location.name.clone())
}

fn identity(warning: &Warning, describer: Describer) -> Identity {
    let mut places: Vec<String> = match warning.proof.as_deref() {
        Some(Proof::Cycle(waits)) => {
            waits.iter().map(|wait| describer.code_location(&wait.acquire)).collect()
        }
        _ => {
            let earlier = warning.earlier.map(|side| describer.code_location(&side)).unwrap_or_default();
            vec![earlier, describer.code_location(&warning.later)]
        }
    };
    places.sort();
    (warning.kind, places)
}

/// Tells apart the memory that suppressions can: by its variable, or by where its block was allocated.
fn origin(warning: &Warning, describer: Describer) -> u64 {
    let block = || describer.inventory.heap.find(warning.address, warning.later.position);
    match describer.symbols.global_at(warning.address) {
        Some((_, start)) => start,
        None if describer.symbols.name(warning.address).is_some() => warning.address,
        None => block().map_or(0, |(_, block)| block.stack.0.into()),
    }
}

/// A finding that one process has made for the first time, or with stronger evidence.
pub struct News {
    /// Its place among the outcome's findings, where other processes' may be merged with it.
    pub index: usize,
    /// As this process made it.
    pub finding: Finding,
    pub process: ProcessId,
    pub options: Rc<ProcessOptions>,
}

/// One process's options, and what became of its earlier warnings.
#[derive(Default)]
pub struct Memo {
    pub process: ProcessId,
    pub options: Rc<ProcessOptions>,
    /// The finding that each pair of stacks has been merged into.
    merged: FxHashMap<Stacks, usize>,
    /// The same stacks can be hidden on one variable and not on another, so these have their [`origin`].
    hidden: FxHashSet<(Stacks, u64)>,
    /// The strongest evidence that there has been news of, for each finding.
    told: FxHashMap<usize, Evidence>,
    /// Findings for each memory location. Weak evidence has its own share, so it cannot crowd out strong.
    shares: FxHashMap<(u64, Evidence), u32>,
    /// Present if findings are to have timelines.
    pub window: Option<Window>,
}

type Stacks = (Kind, Evidence, [StackId; 2]);

/// Why a finding is only counted.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reason {
    TurnedOff,
    BuiltIn,
    Suppression,
}

enum Fate {
    Finding(usize),
    Hidden,
    Omitted,
}

#[derive(Default)]
pub struct Collector {
    pub findings: Vec<Finding>,
    /// For each finding, the detectors that warned of it.
    pub sources: Vec<Detectors>,
    pub news: Vec<News>,
    pub omitted: u64,
    max_per_location: u32,
    indices: FxHashMap<Identity, usize>,
    hidden: FxHashMap<Identity, Reason>,
    by_memory: FxHashMap<Memory, Vec<usize>>,
}

impl Collector {
    pub fn new(max_per_location: u32) -> Self {
        Self { max_per_location, ..Self::default() }
    }

    /// The lock that a finding's memory seems to need, going by every finding on it so far.
    pub fn guard(&self, finding: &Finding) -> Option<Guard> {
        let memory = memory(finding);
        let neighbours = self.by_memory.get(&memory)?.iter().map(|&index| &self.findings[index]);
        // Stronger evidence may have moved a finding to other memory.
        guard(finding, neighbours.filter(|other| self::memory(other) == memory))
    }

    /// How many pairs of code locations were hidden for this reason.
    pub fn hidden(&self, reason: Reason) -> u64 {
        self.hidden.values().filter(|&&known| known == reason).count() as u64
    }

    #[inline]
    pub fn add(&mut self, warning: &Warning, memo: &mut Memo, describer: Describer) {
        let is_benign = || describer.inventory.benign.iter().any(|range| range.contains(&warning.address));
        if warning.kind == Kind::Race && is_benign() || is_in_padding(warning, &describer.inventory.heap) {
            return;
        }
        let stacks = [warning.earlier.map_or(StackId::EMPTY, |side| side.stack), warning.later.stack];
        let key = (warning.kind, warning.evidence, stacks);
        let index = match memo.merged.get(&key) {
            Some(&index) => index,
            None if !memo.hidden.is_empty() && memo.hidden.contains(&(key, origin(warning, describer))) => {
                return;
            }
            None => {
                // An event of a text trace that has no location is a location of its own.
                let is_located = !describer.process.text
                    || warning
                        .earlier
                        .iter()
                        .chain([&warning.later])
                        .all(|side| side.stack != StackId::EMPTY);
                // Two stacks do not tell one cycle of locks from another.
                let key = (is_located && warning.kind != Kind::Deadlock).then_some(key);
                match self.decide(warning, memo, describer) {
                    Fate::Finding(index) => {
                        memo.merged.extend(key.map(|key| (key, index)));
                        index
                    }
                    Fate::Hidden => {
                        return memo.hidden.extend(key.map(|key| (key, origin(warning, describer))));
                    }
                    Fate::Omitted => return self.omitted += 1,
                }
            }
        };
        self.findings[index].count += 1;
        self.sources[index] = self.sources[index].with(warning.detectors);
    }

    #[cold]
    fn decide(&mut self, warning: &Warning, memo: &mut Memo, describer: Describer) -> Fate {
        let is_full = |memo: &Memo, start| {
            memo.shares.get(&(start, warning.evidence)).is_some_and(|&share| share >= self.max_per_location)
        };
        if is_full(memo, warning.address) {
            return Fate::Omitted;
        }
        let identity = identity(warning, describer);
        let known = self.indices.get(&identity).copied();
        let told = known.filter(|index| memo.told.get(index).is_some_and(|&told| told >= warning.evidence));
        if let Some(index) = told.filter(|_| memo.options.suppressions.is_empty()) {
            return Fate::Finding(index);
        }
        let finding = describer.finding(warning);
        if let Some(reason) = reason_to_hide(&finding, &memo.options) {
            self.hidden.insert(identity, reason);
            return Fate::Hidden;
        }
        if let Some(index) = told {
            return Fate::Finding(index);
        }
        let index = known.unwrap_or(self.findings.len());
        if self.findings.get(index).is_none_or(|merged| merged.evidence < warning.evidence) {
            let start = warning.address - finding.location.offset.unwrap_or(0);
            if is_full(memo, start) {
                // The next warning at this address is turned away before any of the work above.
                memo.shares.insert((warning.address, warning.evidence), self.max_per_location);
                return Fate::Omitted;
            }
            *memo.shares.entry((start, warning.evidence)).or_default() += 1;
            memo.window.iter_mut().for_each(|window| window.request(index, warning));
            self.keep(index, identity, finding.clone());
        }
        memo.told.insert(index, warning.evidence);
        self.news.push(News { index, finding, process: memo.process, options: Rc::clone(&memo.options) });
        Fate::Finding(index)
    }

    fn keep(&mut self, index: usize, identity: Identity, finding: Finding) {
        self.by_memory.entry(memory(&finding)).or_default().push(index);
        match self.findings.get_mut(index) {
            Some(weaker) => *weaker = Finding { count: weaker.count, ..finding },
            None => {
                self.findings.push(finding);
                self.sources.push(Detectors::NONE);
                self.indices.insert(identity, index);
            }
        }
    }
}

fn reason_to_hide(finding: &Finding, options: &ProcessOptions) -> Option<Reason> {
    if options.suppressions.matches(finding) {
        Some(Reason::Suppression)
    } else if built_in::matches(finding) {
        Some(Reason::BuiltIn)
    } else {
        (!options.tsan.reports(finding.kind)).then_some(Reason::TurnedOff)
    }
}

/// Vectorised code reads the whole aligned word that holds a block's last byte. The rest of that word may once
/// have been freed, but is the block's now.
#[inline]
fn is_in_padding(warning: &Warning, heap: &Heap) -> bool {
    const GRANULE: u64 = 16;
    let owner = || heap.find(warning.address / GRANULE * GRANULE, warning.later.position);
    let is_newer =
        |(_, block): (u64, Block)| warning.earlier.is_some_and(|free| free.position < block.position);
    warning.kind == Kind::UseAfterFree
        && !warning.address.is_multiple_of(GRANULE)
        && owner().is_some_and(is_newer)
}
