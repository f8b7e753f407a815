//! Errors in race-free programs: what belongs in one critical section was put in two. Each detector logs the whole run,
//! and judges it at the end. A location is the address at which an access starts.

mod atomicity;
mod log;
mod stale;
mod views;

use self::log::{Entry, Log, MOST_ACCESSES};
use super::{Detector, Listing};
use crate::model::Script;
use crate::warning::{Detectors, Evidence, Kind, Warning};

/// Gives pairs of entries: the earlier, and the one to warn at.
type Rule = fn(&Log) -> Vec<[&Entry; 2]>;

const fn member(name: &'static str, guarantee: &'static str, rule: Rule) -> (Listing, Rule) {
    (Listing { name, guarantee }, rule)
}

#[rustfmt::skip]
const MEMBERS: [(Listing, Rule); 3] = [
    member("atomicity", "another thread's access could split one call's two; no race, and may be false", atomicity::find),
    member("views", "what one thread uses together, another uses apart; no race, and may be false", views::find),
    member("stale", "a write may rest on an earlier section's read; no race, and may be false", stale::find),
];

pub fn listings() -> impl Iterator<Item = Listing> {
    MEMBERS.into_iter().map(|(listing, _)| listing)
}

pub fn build(name: &str, label: Detectors) -> Option<Box<dyn Detector>> {
    let (listing, rule) = MEMBERS.into_iter().find(|(listing, _)| listing.name == name)?;
    Some(Box::new(Judge { name: listing.name, label, rule, log: Log::default() }))
}

struct Judge {
    name: &'static str,
    label: Detectors,
    rule: Rule,
    log: Log,
}

impl Detector for Judge {
    fn analyze(&mut self, script: Script, _: &mut Vec<Warning>) {
        self.log.add(script);
    }

    fn finish(&mut self, _: Script, warnings: &mut Vec<Warning>) {
        let mut pairs = if self.log.is_full() { Vec::new() } else { (self.rule)(&self.log) };
        pairs.sort_by_key(|pair| pair.map(|entry| entry.side.position).into_iter().rev().collect::<Vec<_>>());
        warnings.extend(pairs.into_iter().map(|[earlier, later]| Warning {
            kind: Kind::Atomicity,
            ..Warning::race(self.label, Evidence::Possible, later.location.0, Some(earlier.side), later.side)
        }));
    }

    fn refusal(&self) -> Option<String> {
        let name = self.name;
        self.log
            .is_full()
            .then(|| format!("`{name}` stopped: the trace passes its limit of {MOST_ACCESSES} accesses"))
    }
}
