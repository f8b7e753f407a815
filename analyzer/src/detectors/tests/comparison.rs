//! Runs a program through the tuned detectors and the reference, and panics where they disagree.

use std::collections::BTreeMap;

use librace_trace::{Batch, Process};

use crate::detectors::Choice;
use crate::detectors::reference::Reference;
use crate::detectors::reference::prediction::Prediction;
use crate::detectors::reference::races::{Races, Verdict};
use crate::detectors::thresholds::{self, Thresholds};
use crate::model::{Model, Script};
use crate::warning::{Evidence, Kind, Proof, Warning};

pub struct Program {
    pub batches: Vec<Batch>,
    /// As in a script.
    pub records_every_read: Vec<bool>,
}

impl Program {
    /// Shows `analyze` each batch's script.
    fn play(&self, mut analyze: impl FnMut(Script)) -> Model {
        let mut model = Model::default();
        for batch in &self.batches {
            model.lower(batch);
            analyze(Script { records_every_read: &self.records_every_read, ..model.script(batch) });
        }
        model
    }

    pub fn reference(&self) -> Reference {
        let mut reference = Reference::default();
        self.play(|script| reference.analyze(script));
        reference
    }
}

/// What the tuned detectors made of a program.
pub struct Run {
    pub reference: Reference,
    model: Model,
    choice: Choice,
    thresholds: Thresholds,
    pub warnings: Vec<Warning>,
    is_cut_short: bool,
}

impl Run {
    /// Checks the detectors' invariants after each batch.
    pub fn new(program: &Program, names: &str, thresholds: Thresholds) -> Self {
        thresholds::CURRENT.set(Thresholds { lists_whole_witness: true, ..thresholds });
        let choice: Choice = names.parse().unwrap();
        let (mut detectors, mut warnings) = (choice.build(&Process::default()), Vec::new());
        let mut reference = Reference::default();
        let model = program.play(|script| {
            reference.analyze(script);
            for detector in &mut detectors {
                detector.analyze(script, &mut warnings);
                detector.check_invariants(script, &reference);
            }
        });
        thresholds::CURRENT.set(Thresholds::RELEASE);
        let is_cut_short = detectors.iter().any(|detector| detector.note().is_some());
        Self { reference, model, choice, thresholds, warnings, is_cut_short }
    }

    fn index_of(&self, name: &str) -> Option<usize> {
        self.choice.names().iter().position(|chosen| chosen == name)
    }

    fn races(&self) -> Races<'_> {
        Races {
            reference: &self.reference,
            locksets: &self.model.locksets,
            hb: self.index_of("hb").is_some(),
            lockset: self.index_of("lockset").is_some(),
            may_forget_locks: self.model.locksets.count() >= self.thresholds.locksets_in_a_crowd,
        }
    }

    /// Each warning of `hb` and `lockset` is true, and none is missing.
    pub fn check_races(&self) {
        let (races, mut by_access) = (self.races(), BTreeMap::<_, Vec<_>>::new());
        for warning in self.warnings.iter().filter(|warning| warning.evidence != Evidence::Predicted) {
            let is_by = |name| self.index_of(name).is_some_and(|index| warning.detectors.contains(index));
            let Warning { kind, evidence, .. } = *warning;
            let verdict = Verdict { kind, evidence, by_hb: is_by("hb"), by_lockset: is_by("lockset") };
            assert!(!races.partners(warning, verdict).is_empty(), "false: {warning:?}");
            by_access.entry(warning.later.position).or_default().push(warning);
        }
        // With `predict`, repeated hand-offs stop being suspects.
        let drops_suspects =
            self.index_of("predict").is_some() && self.thresholds.enough_warnings != u32::MAX;
        let least = if drops_suspects { Evidence::Observed } else { Evidence::Possible };
        for id in self.reference.accesses() {
            let later = self.reference.access(id).side;
            let warnings = by_access.remove(&later.position).unwrap_or_default();
            if let Some((byte, earlier)) = races.missed(id, &warnings, least) {
                panic!("missed at {byte}: {earlier:?} and {later:?}, which has only {warnings:?}");
            }
        }
    }

    /// Each prediction has a valid witness, and none is missing unless a limit was hit. `hb` and `lockset` must have
    /// been chosen too. Returns how many races had to be found.
    pub fn check_predictions(&self) -> usize {
        let (reference, races, prediction) =
            (&self.reference, self.races(), Prediction::new(&self.reference));
        let suspect =
            Verdict { kind: Kind::Race, evidence: Evidence::Possible, by_hb: false, by_lockset: true };
        let predicted = || self.warnings.iter().filter(|warning| warning.evidence == Evidence::Predicted);
        for warning in predicted() {
            let Some(Proof::Reordering(witness)) = warning.proof.as_deref() else {
                panic!("no witness: {warning:?}")
            };
            let (schedule, pair) =
                witness.positions.split_last_chunk().expect("a witness ends with its pair");
            assert_eq!(*pair, [warning.earlier.unwrap().position, warning.later.position]);
            assert!(!races.partners(warning, suspect).is_empty(), "false: {warning:?}");
            // If the earlier position is blurred, its thread stops at the twin, and the real access is still unordered.
            let pair = pair.map(|position| reference.access_at(position).unwrap());
            assert!(prediction.is_witness(schedule, pair), "invalid: {warning:?} in\n{reference}");
        }
        let has_slid = self.thresholds.window <= reference.events.len() as u64;
        if self.is_cut_short || has_slid || races.may_forget_locks {
            return 0;
        }
        let mut due = 0;
        for later in reference.accesses() {
            let access = reference.access(later);
            let mut partners: Vec<_> = access.conflicts.iter().map(|&(_, earlier)| earlier).collect();
            partners.sort_unstable();
            partners.dedup();
            partners.retain(|&earlier| races.is_suspect(earlier, later));
            if let Some(&earlier) = partners.iter().find(|&&earlier| prediction.must_find([earlier, later])) {
                // A pair of stacks gets only one witness.
                let is_found = predicted().any(|warning| {
                    warning.later.stack == access.side.stack && warning.later.position <= access.side.position
                });
                assert!(
                    is_found,
                    "not predicted: {:?} and {:?} in\n{reference}",
                    reference.access(earlier).side,
                    access.side
                );
                due += 1;
            }
        }
        due
    }
}
