//! The detectors beyond the defaults.

use librace_trace::Process;

use super::{Detector, Detectors, Listing};

type Build = fn(Detectors) -> Box<dyn Detector>;

const MEMBERS: &[(Listing, Build)] = &[];

pub fn listings() -> impl Iterator<Item = Listing> {
    MEMBERS.iter().map(|(listing, _)| *listing)
}

pub fn has(name: &str) -> bool {
    listings().any(|listing| listing.name == name)
}

pub fn build(name: &str, label: Detectors, _process: &Process) -> Option<Box<dyn Detector>> {
    MEMBERS.iter().find(|(listing, _)| listing.name == name).map(|(_, build)| build(label))
}
