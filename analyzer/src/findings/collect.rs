//! Merges warnings into findings. A warning that repeats a known pair of stacks costs one look-up, so a
//! program with a million racy addresses is not slowed by its own reports.

use librace_trace::StackId;
use rustc_hash::{FxHashMap, FxHashSet};

use super::{Describer, Evidence, Finding, Kind};
use crate::detectors::{Detectors, Warning};
use crate::suppressions::Suppressions;

/// The kind and the code locations, in sorted order.
type Identity = (Kind, [String; 2]);

/// What became of one process's earlier warnings.
#[derive(Default)]
pub struct Memo {
    /// The fate of each pair of stacks. Suppressions can name a
    /// variable, so with any of those the key has the variable's address too.
    fates: FxHashMap<(Kind, Evidence, [StackId; 2], u64), Fate>,
    /// Findings for each memory location. Weak evidence has its own share, so it cannot crowd out strong.
    shares: FxHashMap<(u64, Evidence), u32>,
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
}

impl Collector {
    pub fn new(suppressions: Suppressions, max_per_location: u32) -> Self {
        let (findings, sources, news, indices, suppressed) = Default::default();
        Self { findings, sources, news, suppressions, omitted: 0, max_per_location, indices, suppressed }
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
            memo.fates.extend(is_located.then_some((key, fate)));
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
        let earlier = warning.earlier.map(|side| describer.code_location(&side)).unwrap_or_default();
        let mut places = [earlier, describer.code_location(&warning.later)];
        places.sort();
        let identity = (warning.kind, places);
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
