//! Runs a program through the default detectors and the reference, and panics where they disagree.

use std::collections::BTreeMap;

use librace_trace::{AccessKind, Batch, Process};

use crate::detectors::defaults::InLine;
use crate::detectors::reference::prediction::Prediction;
use crate::detectors::reference::races::{Races, Verdict};
use crate::detectors::reference::{Order, Reference};
use crate::detectors::shadow::{Remembered, Retention, Shard};
use crate::detectors::thresholds::{self, Thresholds};
use crate::detectors::{Choice, Conclusion, Detector};
use crate::model::{Interpreter, Script};
use crate::warning::{Evidence, Kind, Proof, Warning};

/// In place of a list of detectors: those that run when none is named.
pub const DEFAULT: &str = "";

pub struct Program {
    pub batches: Vec<Batch>,
    /// As in a script.
    pub records_every_read: Vec<bool>,
}

impl Program {
    /// Shows `analyze` each batch's script.
    fn play(&self, mut analyze: impl FnMut(Script)) -> Interpreter {
        let mut model = Interpreter::default();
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

/// What the detectors made of a program.
pub struct Run {
    pub reference: Reference,
    model: Interpreter,
    choice: Choice,
    thresholds: Thresholds,
    pub warnings: Vec<Warning>,
    /// The evidence for each cycle of locks.
    pub deadlocks: Vec<Evidence>,
    /// How many entries the shadow memory had at the end.
    pub entries: usize,
    has_merged: bool,
    is_cut_short: bool,
    is_bounded: bool,
}

impl Run {
    /// Checks the shadow memory after each batch.
    pub fn new(program: &Program, names: &str, thresholds: Thresholds) -> Self {
        thresholds::CURRENT.set(Thresholds { lists_whole_witness: true, ..thresholds });
        let choice: Choice = if names == DEFAULT { Choice::default() } else { names.parse().unwrap() };
        let plan = choice.plan(&Process::default());
        let mut detector = InLine::new(plan.rules.unwrap(), Conclusion::new(plan));
        let (mut reference, mut warnings) = (Reference::default(), Vec::new());
        // By default, data that is handed over through a lock is settled too.
        let order = if plan.rules.unwrap().retention == Retention::Lockset {
            Order::Hard
        } else {
            Order::HappensBefore
        };
        let model = program.play(|script| {
            reference.analyze(script);
            detector.analyze(script, &mut warnings);
            detector
                .shards
                .iter_mut()
                .flat_map(Shard::audit)
                .for_each(|entry| audit(&entry, order, &reference, script));
        });
        detector.finish(model.script(&Batch::default()), &mut warnings);
        thresholds::CURRENT.set(Thresholds::RELEASE);
        let deadlocks = warnings
            .extract_if(.., |warning| warning.kind == Kind::Deadlock)
            .map(|warning| warning.evidence)
            .collect();
        let has_merged = detector.conclusion.merged != 0;
        let (is_cut_short, is_bounded) = (
            detector.note().is_some(),
            names == DEFAULT && thresholds.busy_from < Thresholds::RELEASE.busy_from,
        );
        Self {
            reference,
            model,
            choice,
            thresholds,
            warnings,
            deadlocks,
            entries: detector.shards.iter_mut().flat_map(Shard::audit).count(),
            has_merged,
            is_cut_short: is_cut_short || has_merged,
            is_bounded,
        }
    }

    fn index_of(&self, name: &str) -> Option<usize> {
        self.choice.names().iter().position(|chosen| chosen == name)
    }

    fn races(&self) -> Races<'_> {
        Races {
            reference: &self.reference,
            locksets: &self.model.inventory.locksets,
            hb: self.index_of("hb").is_some(),
            lockset: self.index_of("lockset").is_some(),
            may_forget_locks: self.has_merged,
            is_bounded: self.is_bounded,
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
        for id in self.reference.accesses() {
            let later = self.reference.access(id).side;
            let warnings = by_access.remove(&later.position).unwrap_or_default();
            if let Some((byte, earlier)) = races.missed(id, &warnings, &self.warnings) {
                panic!("missed at {byte}: {earlier:?} and {later:?}, which has only {warnings:?}");
            }
        }
    }

    /// Each prediction has a valid witness, and none is missing unless a limit was hit or the run is bounded. `hb` and `lockset` must have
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
        if self.is_cut_short || self.is_bounded || has_slid {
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

/// An entry is the access at its position, and its bytes were touched by that or an earlier one like it. If it is
/// settled, it comes before its line's last access.
fn audit(entry: &Remembered, order: Order, reference: &Reference, script: Script) {
    let Remembered { line, bytes, side, settled_by } = *entry;
    let is_like = |id: &usize| {
        let real = reference.access(*id).side;
        (real.thread, real.stack, real.kind) == (side.thread, side.stack, side.kind)
            && script.locksets.is_within(side.locks, real.locks)
    };
    let id = reference.access_at(side.position).filter(is_like);
    let id = id.unwrap_or_else(|| panic!("{side:?} is not the access at its position"));
    if let Some(last) =
        settled_by.map(|position| reference.access_at(position).expect("a line's last is an access"))
    {
        let is_ordered = reference.events[last].thread == side.thread || reference.precedes(order, id, last);
        assert!(is_ordered && side.kind != AccessKind::Free, "{entry:?} should not be settled");
    }
    for byte in [bytes.trailing_zeros(), bytes.ilog2()].map(|offset| line + u64::from(offset)) {
        let mut history = reference.history(byte).iter().rev().copied().filter(|&other| other <= id);
        assert!(history.any(|other| is_like(&other)), "{side:?} is not in the history of {byte}");
    }
}
