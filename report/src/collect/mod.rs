//! Merges one process's warnings into findings. A warning that repeats a known pair of stacks costs one look-up, so
//! a program with a million racy addresses is not slowed by its own reports.

mod guard;
mod ledger;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use librace_analyzer::model::{Block, Heap, Turn};
use librace_analyzer::warning::{Detectors, Proof, Side, Warning};
use librace_trace::{AccessKind, StackId};
use rustc_hash::{FxHashMap, FxHashSet};

use self::guard::guard;
use crate::findings::{Describer, Evidence, Finding, Kind, Window};
use crate::process_options::ProcessOptions;
use crate::suppressions::built_in;
pub use ledger::{Ledger, News};

/// The kind and the code locations, in sorted order.
type Identity = (Kind, Vec<String>);

/// An address, or a text trace's variable.
type Memory = (Option<u64>, String);

fn memory(finding: &Finding) -> Memory {
    (finding.location.address, finding.location.name.clone())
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

type Stacks = (Kind, Evidence, [StackId; 2]);

/// Why a finding is only counted.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Reason {
    TurnedOff,
    BuiltIn,
    Suppression,
}

enum Fate {
    Finding(usize),
    Hidden(Reason),
    Omitted,
}

/// A finding as one process has it, for the [`Ledger`].
pub struct Claim {
    identity: Identity,
    finding: Finding,
    detectors: Detectors,
}

/// All that a process has found, once it has ended.
#[derive(Default)]
pub struct Tally {
    claims: Vec<Claim>,
    hidden: FxHashMap<Identity, Reason>,
    omitted: u64,
    racy_places: FxHashSet<u64>,
}

#[derive(Default)]
pub struct Collector {
    pub options: Arc<ProcessOptions>,
    max_per_location: u32,
    /// Present if findings are to have timelines.
    window: Option<Window>,
    findings: Vec<Finding>,
    /// For each finding, its identity and the detectors that warned of it.
    sources: Vec<(Identity, Detectors)>,
    indices: FxHashMap<Identity, usize>,
    by_memory: FxHashMap<Memory, Vec<usize>>,
    /// The findings that are new, or have stronger evidence, since `take_news`.
    news: Vec<usize>,
    /// The finding that each pair of stacks has been merged into.
    merged: FxHashMap<Stacks, usize>,
    /// The same stacks can be hidden on one variable and not on another, so these have their [`origin`].
    hidden_stacks: FxHashSet<(Stacks, u64)>,
    hidden: FxHashMap<Identity, Reason>,
    /// Findings for each memory location. Weak evidence has its own share, so it cannot crowd out strong.
    shares: FxHashMap<(u64, Evidence), u32>,
    omitted: u64,
    racy_places: FxHashSet<u64>,
}

impl Collector {
    pub fn new(max_per_location: u32, draws_timelines: bool) -> Self {
        Self { max_per_location, window: draws_timelines.then(Window::default), ..Self::default() }
    }

    /// Takes a batch's warnings, in order, and the turns that they came from.
    pub fn collect(&mut self, warnings: &[Warning], turns: &[Turn], describer: Describer) {
        warnings.iter().for_each(|warning| self.add(warning, describer));
        if let Some(window) = &mut self.window {
            window.remember(turns);
            window.deliver(&mut self.findings, describer, false);
        }
    }

    /// The findings that are new, or have gained stronger evidence, since the last call.
    pub fn take_news(&mut self) -> Vec<Claim> {
        std::mem::take(&mut self.news).into_iter().map(|index| self.claim(index)).collect()
    }

    pub fn finish(mut self, describer: Describer) -> Tally {
        self.window.iter_mut().for_each(|window| window.deliver(&mut self.findings, describer, true));
        let claims = (0..self.findings.len()).map(|index| self.claim(index)).collect();
        Tally { claims, hidden: self.hidden, omitted: self.omitted, racy_places: self.racy_places }
    }

    /// Adds the lock that the finding's memory seems to need, going by every finding on it so far.
    fn claim(&self, index: usize) -> Claim {
        let (finding, (identity, detectors)) = (&self.findings[index], self.sources[index].clone());
        let memory = memory(finding);
        let neighbours = self.by_memory[&memory].iter().map(|&index| &self.findings[index]);
        // Stronger evidence may have moved a finding to other memory.
        let guard = guard(finding, neighbours.filter(|other| self::memory(other) == memory));
        Claim { identity, finding: Finding { guard, ..finding.clone() }, detectors }
    }

    #[inline]
    fn add(&mut self, warning: &Warning, describer: Describer) {
        let is_benign = || describer.inventory.benign.iter().any(|range| range.contains(&warning.address));
        if warning.kind == Kind::Race && is_benign() || is_in_padding(warning, &describer.inventory.heap) {
            return;
        }
        let stacks = [warning.earlier.map_or(StackId::EMPTY, |side| side.stack), warning.later.stack];
        let key = (warning.kind, warning.evidence, stacks);
        let known = self.merged.get(&key).copied();
        if let Some(index) = known.or_else(|| self.place(warning, key, describer)) {
            self.findings[index].count += 1;
            self.sources[index].1 = self.sources[index].1.with(warning.detectors);
        }
    }

    /// The finding for a warning whose stacks have none, unless it is hidden or omitted.
    #[cold]
    fn place(&mut self, warning: &Warning, key: Stacks, describer: Describer) -> Option<usize> {
        if is_on_atomic_found_late(warning, describer) {
            return None;
        }
        if !self.hidden_stacks.is_empty() && self.hidden_stacks.contains(&(key, origin(warning, describer))) {
            return None;
        }
        // An event of a text trace that has no location is a location of its own.
        let is_located = !describer.process.text
            || warning.earlier.iter().chain([&warning.later]).all(|side| side.stack != StackId::EMPTY);
        // Two stacks do not tell one cycle of locks from another.
        let key = (is_located && warning.kind != Kind::Deadlock).then_some(key);
        let fate = self.decide(warning, describer);
        let is_observed_race = (warning.kind, warning.evidence) == (Kind::Race, Evidence::Observed);
        if is_observed_race && !matches!(fate, Fate::Omitted | Fate::Hidden(Reason::BuiltIn)) {
            let place = |side: &Side| describer.symbols.frames(side.stack).next()?.offset;
            self.racy_places.extend(warning.earlier.iter().chain([&warning.later]).filter_map(place));
        }
        match fate {
            Fate::Finding(index) => {
                self.merged.extend(key.map(|key| (key, index)));
                return Some(index);
            }
            Fate::Hidden(_) => self.hidden_stacks.extend(key.map(|key| (key, origin(warning, describer)))),
            Fate::Omitted => self.omitted += 1,
        }
        None
    }

    fn is_full(&self, start: u64, evidence: Evidence) -> bool {
        self.shares.get(&(start, evidence)).is_some_and(|&share| share >= self.max_per_location)
    }

    fn decide(&mut self, warning: &Warning, describer: Describer) -> Fate {
        if self.is_full(warning.address, warning.evidence) {
            return Fate::Omitted;
        }
        let identity = identity(warning, describer);
        let known = self.indices.get(&identity).copied();
        let as_strong = known.filter(|&index| self.findings[index].evidence >= warning.evidence);
        if let Some(index) = as_strong.filter(|_| self.options.suppressions.is_empty()) {
            return Fate::Finding(index);
        }
        let finding = describer.finding(warning);
        if let Some(reason) = reason_to_hide(&finding, &self.options) {
            self.hidden.insert(identity, reason);
            return Fate::Hidden(reason);
        }
        if let Some(index) = as_strong {
            return Fate::Finding(index);
        }
        let start = warning.address - finding.location.offset.unwrap_or(0);
        if self.is_full(start, warning.evidence) {
            // The next warning at this address is turned away before any of the work above.
            self.shares.insert((warning.address, warning.evidence), self.max_per_location);
            return Fate::Omitted;
        }
        *self.shares.entry((start, warning.evidence)).or_default() += 1;
        let index = known.unwrap_or(self.findings.len());
        self.window.iter_mut().for_each(|window| window.request(index, warning));
        self.keep(index, identity, finding);
        Fate::Finding(index)
    }

    fn keep(&mut self, index: usize, identity: Identity, finding: Finding) {
        self.by_memory.entry(memory(&finding)).or_default().push(index);
        match self.findings.get_mut(index) {
            Some(weaker) => {
                *weaker = Finding { count: weaker.count, ..finding };
                self.news.retain(|&other| other != index);
            }
            None => {
                self.findings.push(finding);
                self.sources.push((identity.clone(), Detectors::NONE));
                self.indices.insert(identity, index);
            }
        }
        self.news.push(index);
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

/// In a program that was not rebuilt, a move counts as atomic only once something has shown that its location is.
fn is_on_atomic_found_late(warning: &Warning, describer: Describer) -> bool {
    let Some(earlier) = warning.earlier.filter(|_| warning.kind == Kind::Race) else { return false };
    [[earlier, warning.later], [warning.later, earlier]].iter().any(|[atomic, plain]| {
        matches!(atomic.kind, AccessKind::AtomicRead | AccessKind::AtomicWrite)
            && atomic.size == plain.size
            && describer.may_be_atomic(plain, warning.address)
    })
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
