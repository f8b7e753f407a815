//! The last stage of the default detectors, and all their stages in line as one [`Detector`].

use super::predict::Native;
use super::shadow::{Dispatcher, Output, Retention, Rules, SHARDS, Shard, Work};
use super::{Detector, Plan};
use crate::model::Script;
use crate::warning::{Detectors, Warning};

/// Takes what the shards have found, and adds what can be predicted from it.
pub struct Conclusion {
    predictor: Option<Native>,
    /// How many spares there was no room for.
    forgotten: u64,
    /// How many were merged with one under other locks.
    pub(super) merged: u64,
    is_exact: bool,
}

impl Conclusion {
    pub fn new(Plan { rules, goals }: Plan) -> Self {
        Self {
            predictor: goals.is_any().then(|| Native::new(goals)),
            merged: 0,
            is_exact: rules.is_some_and(|rules| rules.retention == Retention::Lockset),
            forgotten: 0,
        }
    }

    /// Empties `found`, which all the shards have added to.
    pub fn analyze(&mut self, script: Script, found: &mut Output, warnings: &mut Vec<Warning>) {
        found.sort();
        self.forgotten += std::mem::take(&mut found.forgotten);
        self.merged += std::mem::take(&mut found.merged);
        if let Some(predictor) = &mut self.predictor {
            predictor.analyze(script, &found.links, &mut found.warnings);
        }
        found.links.clear();
        warnings.extend(found.warnings.drain(..).filter(|warning| warning.detectors != Detectors::NONE));
    }

    pub fn finish(&mut self, script: Script, warnings: &mut Vec<Warning>) {
        self.predictor.iter_mut().for_each(|predictor| predictor.finish(script, warnings));
    }

    /// How many accesses `lockset` has lost sight of.
    pub fn forgotten(&self) -> u64 {
        self.forgotten + self.merged
    }

    pub fn note(&self) -> Option<String> {
        let merged = (self.is_exact && self.merged != 0).then(|| {
            format!(
                "some data was used under too many sets of locks to tell apart, so {} accesses count as holding only the \
                 locks that they had in common",
                self.merged
            )
        });
        let notes = merged.into_iter().chain(self.predictor.as_ref().and_then(Native::note));
        notes.reduce(|notes, note| format!("{notes}; {note}"))
    }
}

pub struct InLine {
    dispatcher: Dispatcher,
    work: Work,
    pub(super) shards: [Shard; SHARDS],
    output: Output,
    pub(super) conclusion: Conclusion,
}

impl InLine {
    pub fn new(rules: Rules, conclusion: Conclusion) -> Self {
        let (shards, (work, output)) =
            (std::array::from_fn(|index| Shard::new(rules, index)), Default::default());
        Self { dispatcher: Dispatcher::new(rules), work, shards, output, conclusion }
    }
}

impl Detector for InLine {
    fn analyze(&mut self, script: Script, warnings: &mut Vec<Warning>) {
        self.dispatcher.dispatch(script.turns, script.accesses, &mut self.work);
        self.shards.iter_mut().for_each(|shard| shard.check(&self.work, script.locksets, &mut self.output));
        self.conclusion.analyze(script, &mut self.output, warnings);
    }

    fn finish(&mut self, script: Script, warnings: &mut Vec<Warning>) {
        self.conclusion.finish(script, warnings);
    }

    fn note(&self) -> Option<String> {
        self.conclusion.note()
    }
}
