//! `hb` and `lockset`, the tuned defaults.
//!
//! `hb` follows FastTrack (Flanagan and Freund, 2009): an access is an epoch, and a location holds several
//! only while they are concurrent. It departs from it by keeping concurrent writes too, so it warns at
//! exactly the accesses that have an earlier conflicting, unordered one. `lockset` follows O'Callahan and
//! Choi's hybrid (2003): it warns when two conflicting accesses share no lock and are not in hard order,
//! and so misses no race.
//!
//! Both drop an access only when a later one will race with everything that it would. What `lockset`
//! keeps includes what `hb` needs, so when both are chosen they share one shadow memory.

mod actor;
mod ahead;
mod arena;
mod blocks;
mod check;
mod crowd;
mod draft;
mod drafting;
mod entry;
mod form;
#[cfg(test)]
mod invariants;
mod judge;
mod lanes;
mod line;
mod linker;
mod list;
mod marks;
mod orders;
mod pieces;
mod place;
mod quick;
mod recent;
mod redraw;
mod repeat;
mod shadow;
mod sharing;
mod sheet;
mod shortcut;
mod tag;
mod tidy;
mod tracks;
mod turns;

use librace_os::{Avx2, Portable, Scanner};

use super::Detector;
use super::predict::{Goals, Native};
use crate::detectors::thresholds::thresholds;
use crate::model::Script;
use crate::warning::{Detectors, Evidence, Warning};
use check::{Checker, Current, State};
pub use drafting::Marking;
use judge::Labels;
use linker::Links;
use orders::Orders;
use pieces::Pieces;

/// A detector that was not chosen has no label. Prediction needs both of the others' work.
pub fn new(hb: Detectors, lockset: Detectors, predict: Goals, marking: Marking) -> Box<dyn Detector> {
    let labels = Labels { hb, lockset };
    Avx2::detect().filter(|_| thresholds().uses_avx2).map_or_else(
        || with_scanner(Portable, labels, predict, marking),
        |avx2| with_scanner(avx2, labels, predict, marking),
    )
}

fn with_scanner<S: Scanner>(
    scanner: S,
    labels: Labels,
    predict: Goals,
    marking: Marking,
) -> Box<dyn Detector> {
    let predictor = predict.is_any().then(|| (predict.races, Native::new(predict)));
    let (state, pieces) = (
        State {
            orders: Orders { links: predictor.as_ref().map(|_| Links::default()), ..Orders::default() },
            marking,
            ..State::default()
        },
        Pieces::default(),
    );
    match (labels.hb, labels.lockset, predict.is_any()) {
        (_, Detectors::NONE, false) => {
            Box::new(Adaptive::<S, true, false> { scanner, labels, state, pieces, predictor })
        }
        (Detectors::NONE, _, false) => {
            Box::new(Adaptive::<S, false, true> { scanner, labels, state, pieces, predictor })
        }
        _ => Box::new(Adaptive::<S, true, true> { scanner, labels, state, pieces, predictor }),
    }
}

struct Adaptive<S, const HB: bool, const LOCKSET: bool> {
    scanner: S,
    labels: Labels,
    state: State,
    pieces: Pieces,
    predictor: Option<(Detectors, Native)>,
}

impl<S, const HB: bool, const LOCKSET: bool> Adaptive<S, HB, LOCKSET> {
    fn predict(&mut self, script: Script, warnings: &mut Vec<Warning>) {
        let (Some((label, predictor)), Some(links)) = (&mut self.predictor, &mut self.state.orders.links)
        else {
            return;
        };
        predictor.analyze(script, &links.new, warnings);
        links.new.clear();
        if self.labels.hb == Detectors::NONE {
            // A race that was observed is its own witness.
            let observed = warnings.iter_mut().filter(|warning| warning.evidence == Evidence::Observed);
            observed.for_each(|warning| warning.detectors = warning.detectors.with(*label));
        }
        warnings.retain(|warning| warning.detectors != Detectors::NONE);
        predictor.find_deadlocks(script, warnings);
    }
}

impl<S: Scanner, const HB: bool, const LOCKSET: bool> Detector for Adaptive<S, HB, LOCKSET> {
    fn analyze(&mut self, script: Script, all: &mut Vec<Warning>) {
        // Other detectors' warnings are kept apart from these, some of which may yet be dropped.
        let warnings = &mut Vec::new();
        let Self { scanner, labels, ref mut state, ref mut pieces, .. } = *self;
        state.orders.links.iter_mut().for_each(|links| links.learn_stacks(script));
        Checker::<S, HB, LOCKSET> {
            scanner,
            labels,
            state,
            locksets: script.locksets,
            warnings,
            turn: Current::default(),
        }
        .play(script, pieces);
        self.predict(script, warnings);
        all.append(warnings);
    }

    fn finish(&mut self, script: Script, warnings: &mut Vec<Warning>) {
        self.predictor.iter_mut().for_each(|(_, predictor)| predictor.finish(script, warnings));
    }

    fn refusal(&self) -> Option<String> {
        let limit = "12 million remembered combinations of thread, stack and locks";
        self.state
            .shadow
            .actors
            .is_past_limit()
            .then(|| format!("checking stopped: a process passed the limit of {limit}"))
    }

    #[cfg(test)]
    fn check_invariants(&self, script: Script, reference: &super::reference::Reference) {
        invariants::check::<LOCKSET>(&self.state, script.locksets, reference);
    }

    fn note(&self) -> Option<String> {
        self.predictor.as_ref()?.1.note()
    }
}
