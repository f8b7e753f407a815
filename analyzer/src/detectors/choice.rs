//! Choosing detectors by name.

use std::str::FromStr;

use librace_trace::Process;

use super::predict::Goals;
use super::{Detector, adaptive, family, predict};
use crate::warning::Detectors;

const MOST: usize = u64::BITS as usize;

#[derive(Clone, Copy)]
pub struct Listing {
    pub name: &'static str,
    pub guarantee: &'static str,
}

/// These share their work when they run together.
const DEFAULTS: &[Listing] = &[
    Listing { name: "hb", guarantee: "warns at exactly the accesses that happens-before leaves unordered" },
    Listing { name: "lockset", guarantee: "misses no race; may be false" },
    Listing {
        name: "predict",
        guarantee: "every warning has a checked witness; finds all that syncp does, within its window",
    },
    Listing {
        name: "deadlock",
        guarantee: "lock-order cycles; predicted if one has a checked witness, and otherwise possible",
    },
];

/// Every detector, the defaults first.
pub fn catalogue() -> impl Iterator<Item = Listing> {
    DEFAULTS.iter().copied().chain(family::listings())
}

#[derive(Debug, thiserror::Error)]
pub enum ChoiceError {
    #[error("there is no detector `{0}`; `race detectors` lists them")]
    Unknown(String),
    #[error("at most {MOST} detectors can run at once")]
    TooMany,
}

/// The detectors to run.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Choice {
    names: Vec<String>,
}

impl Default for Choice {
    fn default() -> Self {
        Self { names: DEFAULTS.iter().map(|listing| listing.name.to_owned()).collect() }
    }
}

fn is_default(name: &str) -> bool {
    DEFAULTS.iter().any(|listing| listing.name == name)
}

impl FromStr for Choice {
    type Err = ChoiceError;

    fn from_str(list: &str) -> Result<Self, ChoiceError> {
        let mut names = Vec::new();
        for name in list.split(',').map(|name| name.trim().to_lowercase()) {
            if !is_default(&name) && !family::has(&name) {
                return Err(ChoiceError::Unknown(name));
            }
            if !names.contains(&name) {
                names.push(name);
            }
        }
        if names.len() > MOST { Err(ChoiceError::TooMany) } else { Ok(Self { names }) }
    }
}

impl Choice {
    pub fn names(&self) -> &[String] {
        &self.names
    }

    /// Whether these can do without an access that repeats one from before a release that no one acquired.
    pub fn needs_only_observed_order(&self) -> bool {
        self.names.iter().all(|name| name == "hb" || name == "lockset")
    }

    /// Fresh detectors for one process.
    pub fn build(&self, process: &Process) -> Vec<Box<dyn Detector>> {
        let labelled =
            || self.names.iter().enumerate().map(|(index, name)| (name.as_str(), Detectors(1 << index)));
        let label =
            |wanted| labelled().find(|&(name, _)| name == wanted).map_or(Detectors::NONE, |(_, label)| label);
        let (hb, lockset) = (label("hb"), label("lockset"));
        // Watchpoints do not show the other variables, on which any reordering would depend.
        let predict = if process.watched { Detectors::NONE } else { label("predict") };
        let goals = Goals { races: predict, deadlocks: label("deadlock") };
        let tuned = |hb: Detectors, lockset, goals: Goals| {
            let marking = adaptive::Marking::new(process, goals.is_any());
            (hb.with(lockset) != Detectors::NONE || goals.is_any())
                .then(|| adaptive::new(hb, lockset, goals, marking))
        };
        let defaults = if process.text {
            let text = goals.is_any().then(|| Box::new(predict::Text::new(goals)) as Box<dyn Detector>);
            [tuned(hb, lockset, Goals::NONE), text]
        } else if predict == Detectors::NONE {
            // Sharing prediction's shadow memory would make `lockset` inexact.
            [tuned(hb, lockset, Goals::NONE), tuned(Detectors::NONE, Detectors::NONE, goals)]
        } else {
            [tuned(hb, lockset, goals), None]
        };
        let others = labelled()
            .filter(|(name, _)| !is_default(name))
            .filter_map(|(name, label)| family::build(name, label, process));
        defaults.into_iter().flatten().chain(others).collect()
    }
}
