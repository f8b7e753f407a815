//! Every detector by name.

use std::str::FromStr;

use super::{Detector, Detectors, adaptive};

pub struct Listing {
    pub name: &'static str,
    pub guarantee: &'static str,
}

pub const CATALOGUE: &[Listing] = &[
    Listing { name: "hb", guarantee: "warns at exactly the accesses that happens-before leaves unordered" },
    Listing { name: "lockset", guarantee: "misses no race; may be false" },
];

#[derive(Debug, thiserror::Error)]
#[error("there is no detector `{0}`")]
pub struct ChoiceError(String);

/// The detectors to run.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Choice {
    names: Vec<String>,
}

impl Default for Choice {
    fn default() -> Self {
        Self { names: vec!["hb".into(), "lockset".into()] }
    }
}

impl FromStr for Choice {
    type Err = ChoiceError;

    fn from_str(list: &str) -> Result<Self, ChoiceError> {
        let mut names = Vec::new();
        for name in list.split(',').map(str::trim) {
            let listing = CATALOGUE
                .iter()
                .find(|listing| listing.name == name)
                .ok_or_else(|| ChoiceError(name.into()))?;
            if !names.iter().any(|known| known == listing.name) {
                names.push(listing.name.to_owned());
            }
        }
        Ok(Self { names })
    }
}

impl Choice {
    pub fn names(&self) -> &[String] {
        &self.names
    }

    fn label(&self, name: &str) -> Detectors {
        self.names
            .iter()
            .position(|chosen| chosen == name)
            .map_or(Detectors::NONE, |index| Detectors(1 << index))
    }

    /// Fresh detectors for one process.
    pub fn build(&self) -> Vec<Box<dyn Detector>> {
        vec![adaptive::new(self.label("hb"), self.label("lockset"))]
    }
}
