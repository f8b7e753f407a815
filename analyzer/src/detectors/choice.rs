//! Choosing detectors by name.

use std::str::FromStr;

use librace_trace::Process;

use super::defaults::{Conclusion, InLine};
use super::predict::Goals;
use super::shadow::{Retention, Rules};
use super::thresholds::thresholds;
use super::{Detector, family, predict, sections};
use crate::model::Position;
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
    DEFAULTS.iter().copied().chain(family::listings()).chain(sections::listings())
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
    /// The defaults make do with bounded memory for suspects. Named detectors keep their whole guarantee.
    is_named: bool,
    /// For testing, on short programs, what only a long run would do.
    pub is_busy_from_start: bool,
}

/// How the chosen detectors are to check one process.
#[derive(Clone, Copy)]
pub struct Plan {
    /// None if the shadow memory is not needed.
    pub rules: Option<Rules>,
    /// What to predict from the shadow memory's links.
    pub(super) goals: Goals,
}

impl Default for Choice {
    fn default() -> Self {
        Self {
            names: DEFAULTS.iter().map(|listing| listing.name.to_owned()).collect(),
            is_named: false,
            is_busy_from_start: false,
        }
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
            if !catalogue().any(|listing| listing.name == name) && !family::has(&name) {
                return Err(ChoiceError::Unknown(name));
            }
            if !names.contains(&name) {
                names.push(name);
            }
        }
        if names.len() > MOST {
            Err(ChoiceError::TooMany)
        } else {
            Ok(Self { names, is_named: true, is_busy_from_start: false })
        }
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

    fn labelled(&self) -> impl Iterator<Item = (&str, Detectors)> {
        self.names.iter().enumerate().map(|(index, name)| (name.as_str(), Detectors(1 << index)))
    }

    fn label(&self, wanted: &str) -> Detectors {
        self.labelled().find(|&(name, _)| name == wanted).map_or(Detectors::NONE, |(_, label)| label)
    }

    fn goals(&self, process: &Process) -> Goals {
        // Watchpoints do not show the other variables, on which any reordering would depend.
        let races = if process.watched { Detectors::NONE } else { self.label("predict") };
        Goals { races, deadlocks: self.label("deadlock") }
    }

    pub fn plan(&self, process: &Process) -> Plan {
        let goals = if process.text { Goals::NONE } else { self.goals(process) };
        let (hb, lockset) = (self.label("hb"), self.label("lockset"));
        let suspects = lockset.with(goals.races) != Detectors::NONE;
        let retention = match suspects {
            true if self.is_named || process.text => Retention::Lockset,
            false if !goals.is_any() => Retention::HappensBefore,
            _ => Retention::Bounded,
        };
        // Without `hb`, a race that was observed is `predict`'s, as its own witness.
        let observer = if hb == Detectors::NONE { goals.races } else { hb };
        let rules = Rules {
            observer,
            lockset,
            suspects,
            emits_links: goals.is_any(),
            retention,
            busy_from: match process.text || process.exact {
                true => Position::MAX,
                false if self.is_busy_from_start => 0,
                false => thresholds().busy_from,
            },
        };
        Plan { rules: (hb != Detectors::NONE || suspects || goals.is_any()).then_some(rules), goals }
    }

    /// The chosen detectors that do not use the shadow memory.
    pub fn others(&self, process: &Process) -> Vec<Box<dyn Detector>> {
        let goals = self.goals(process);
        let text = (process.text && goals.is_any()).then(|| Box::new(predict::Text::new(goals)) as _);
        let family = self.labelled().filter(|(name, _)| !is_default(name));
        text.into_iter()
            .chain(family.filter_map(|(name, label)| {
                family::build(name, label, process).or_else(|| sections::build(name, label))
            }))
            .collect()
    }

    /// Fresh detectors for one process, that do all their work on the caller's thread.
    pub fn build(&self, process: &Process) -> Vec<Box<dyn Detector>> {
        let plan = self.plan(process);
        let defaults = plan.rules.map(|rules| Box::new(InLine::new(rules, Conclusion::new(plan))) as _);
        defaults.into_iter().chain(self.others(process)).collect()
    }
}
