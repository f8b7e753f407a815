//! The last stage of the default detectors, and all their stages in line as one [`Detector`].

use super::predict::Native;
use super::shadow::{Dispatcher, Output, Rules, SHARDS, Shards, Work};
use super::{Detector, Plan};
use crate::model::Script;
use crate::warning::{Detectors, Warning};

/// Takes what the shards have found, and adds what can be predicted from it.
pub struct Conclusion {
    predictor: Option<Native>,
    lists_suspects: bool,
    found: Output,
}

impl Conclusion {
    pub fn new(Plan { rules, goals }: Plan) -> Self {
        Self {
            predictor: goals.is_any().then(|| Native::new(goals)),
            lists_suspects: rules.is_some_and(|rules| rules.suspects),
            found: Output::default(),
        }
    }

    /// Empties the shards' outputs for the script.
    pub fn analyze<'a>(
        &mut self,
        script: Script,
        shards: impl IntoIterator<Item = &'a mut Output>,
        warnings: &mut Vec<Warning>,
    ) {
        let found = &mut self.found;
        found.gather(shards);
        if let Some(predictor) = &mut self.predictor {
            predictor.analyze(script, &found.links, &mut found.warnings);
        }
        found.links.clear();
        warnings.extend(found.warnings.drain(..).filter(|warning| warning.detectors != Detectors::NONE));
    }

    pub fn finish(&mut self, script: Script, warnings: &mut Vec<Warning>) {
        self.predictor.iter_mut().for_each(|predictor| predictor.finish(script, warnings));
    }

    pub fn notes(&self) -> impl Iterator<Item = String> {
        let forgotten = (self.lists_suspects && self.found.forgotten != 0).then(|| {
            format!(
                "some data was used under too many sets of locks to keep them all, so {} earlier accesses were checked \
                 only for observed races",
                self.found.forgotten
            )
        });
        forgotten.into_iter().chain(self.predictor.as_ref().and_then(Native::note))
    }
}

pub struct InLine {
    dispatcher: Dispatcher,
    work: Work,
    pub(super) shards: Shards,
    output: Output,
    conclusion: Conclusion,
}

impl InLine {
    pub fn new(rules: Rules, conclusion: Conclusion) -> Self {
        let (shards, (work, output)) = (Shards::new(rules, 0..SHARDS), Default::default());
        Self { dispatcher: Dispatcher::new(rules), work, shards, output, conclusion }
    }
}

impl Detector for InLine {
    fn analyze(&mut self, script: Script, warnings: &mut Vec<Warning>) {
        self.dispatcher.dispatch(script.turns, script.accesses, &mut self.work);
        self.shards.check(&self.work, script.locksets, &mut self.output);
        self.conclusion.analyze(script, [&mut self.output], warnings);
    }

    fn finish(&mut self, script: Script, warnings: &mut Vec<Warning>) {
        self.conclusion.finish(script, warnings);
    }

    fn note(&self) -> Option<String> {
        self.conclusion.notes().reduce(|notes, note| format!("{notes}; {note}"))
    }
}
