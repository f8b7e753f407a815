//! Merges warnings into findings. A warning that repeats a known pair of stacks costs one look-up, so a
//! program with a million racy addresses is not slowed by its own reports.

use librace_trace::StackId;
use rustc_hash::{FxHashMap, FxHashSet};

use super::guard::guard;
use super::{Describer, Evidence, Finding, Guard, Kind, Window};
use crate::detectors::{Detectors, Proof, Warning};
use crate::suppressions::Suppressions;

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

/// What became of one process's earlier warnings.
#[derive(Default)]
pub struct Memo {
    /// The fate of each pair of stacks. Suppressions can name a
    /// variable, so with any of those the key has the variable's address too.
    fates: FxHashMap<(Kind, Evidence, [StackId; 2], u64), Fate>,
    /// Findings for each memory location. Weak evidence has its own share, so it cannot crowd out strong.
    shares: FxHashMap<(u64, Evidence), u32>,
    /// Present if findings are to have timelines.
    pub window: Option<Window>,
}

#[derive(Clone, Copy)]
enum Fate {
    Finding(usize),
    Suppressed,
}

pub struct Collector {
    pub findings: Vec<Finding>,
    /// For each finding, the detectors that warned of it.
    pub sources: Vec<Detectors>,
    /// Findings that are new, or have gained stronger evidence.
    pub news: Vec<usize>,
    pub suppressions: Suppressions,
    pub omitted: u64,
    max_per_location: u32,
    indices: FxHashMap<Identity, usize>,
    suppressed: FxHashSet<Identity>,
    by_memory: FxHashMap<Memory, Vec<usize>>,
}

impl Collector {
    pub fn new(suppressions: Suppressions, max_per_location: u32) -> Self {
        let (findings, sources, news, indices, suppressed, by_memory) = Default::default();
        Self {
            findings,
            sources,
            news,
            suppressions,
            omitted: 0,
            max_per_location,
            indices,
            suppressed,
            by_memory,
        }
    }

    /// The lock that a finding's memory seems to need, going by every finding on it so far.
    pub fn guard(&self, finding: &Finding) -> Option<Guard> {
        let memory = memory(finding);
        let neighbours = self.by_memory.get(&memory)?.iter().map(|&index| &self.findings[index]);
        // Stronger evidence may have moved a finding to other memory.
        guard(finding, neighbours.filter(|other| self::memory(other) == memory))
    }

    pub fn suppressed(&self) -> u64 {
        self.suppressed.len() as u64
    }

    #[inline]
    pub fn add(&mut self, warning: &Warning, memo: &mut Memo, describer: Describer) {
        if warning.kind == Kind::Race
            && describer.model.benign.iter().any(|range| range.contains(&warning.address))
        {
            return;
        }
        let stacks = [warning.earlier.map_or(StackId::EMPTY, |side| side.stack), warning.later.stack];
        let variable =
            if self.suppressions.is_empty() { None } else { describer.symbols.global_at(warning.address) };
        let key = (warning.kind, warning.evidence, stacks, variable.map_or(0, |(_, start)| start));
        let fate = memo.fates.get(&key).copied().or_else(|| {
            let fate = self.decide(warning, memo, describer)?;
            // An event of a text trace that has no location is a location of its own.
            let is_located = !describer.process.text
                || warning.earlier.iter().chain([&warning.later]).all(|side| side.stack != StackId::EMPTY);
            // Two stacks do not tell one cycle of locks from another.
            memo.fates.extend((is_located && warning.kind != Kind::Deadlock).then_some((key, fate)));
            Some(fate)
        });
        match fate {
            Some(Fate::Finding(index)) => {
                self.findings[index].count += 1;
                self.sources[index] = self.sources[index].with(warning.detectors);
            }
            Some(Fate::Suppressed) => {}
            None => self.omitted += 1,
        }
    }

    #[cold]
    fn decide(&mut self, warning: &Warning, memo: &mut Memo, describer: Describer) -> Option<Fate> {
        let is_full = |memo: &Memo, start| {
            memo.shares.get(&(start, warning.evidence)).is_some_and(|&share| share >= self.max_per_location)
        };
        if is_full(memo, warning.address) {
            return None;
        }
        let identity = identity(warning, describer);
        let known = self.indices.get(&identity).copied();
        let needs_no_change = known.filter(|&index| self.findings[index].evidence >= warning.evidence);
        if let Some(index) = needs_no_change.filter(|_| self.suppressions.is_empty()) {
            return Some(Fate::Finding(index));
        }
        let finding = describer.finding(warning);
        if self.suppressions.matches(&finding) {
            self.suppressed.insert(identity);
            return Some(Fate::Suppressed);
        }
        if let Some(index) = needs_no_change {
            return Some(Fate::Finding(index));
        }
        let start = warning.address - finding.location.offset.unwrap_or(0);
        if is_full(memo, start) {
            // The next warning at this address is turned away before any of the work above.
            memo.shares.insert((warning.address, warning.evidence), self.max_per_location);
            return None;
        }
        *memo.shares.entry((start, warning.evidence)).or_default() += 1;
        let index = known.unwrap_or(self.findings.len());
        self.by_memory.entry(memory(&finding)).or_default().push(index);
        if let Some(window) = &mut memo.window {
            window.request(index, warning);
        }
        match self.findings.get_mut(index) {
            Some(weaker) => *weaker = Finding { count: weaker.count, ..finding },
            None => {
                self.findings.push(finding);
                self.sources.push(Detectors::NONE);
                self.indices.insert(identity, index);
            }
        }
        self.news.push(index);
        Some(Fate::Finding(index))
    }
}
