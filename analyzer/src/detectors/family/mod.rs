//! The detectors beyond the defaults. Each is a [`rule::Rule`]: what it keeps for one location and what
//! an access does to that. Byte ranges, runs and the end of a location's history are handled once.

mod djit;
mod edges;
mod eraser;
mod fasttrack;
mod filter;
mod goldilocks;
mod guard;
mod memory;
mod pairwise;
mod pwr;
mod rule;
mod sections;
mod shb;
mod snapshots;
mod syncp;
mod wcp;

use librace_trace::Process;

use super::{Choice, Detector, Listing, catalogue};
use crate::warning::Detectors;
use crate::warning::Evidence::{Observed, Possible, Predicted};
pub use edges::{Edge, Node, edges};
use eraser::{Eraser, MultiRace};
pub use filter::FILTERS;
use filter::Filter;
use guard::Guarded;
use pairwise::Pairwise;
use rule::{Setup, run};
use snapshots::Snapshots;

type Build = fn(Setup) -> Box<dyn Detector>;

const fn member(name: &'static str, guarantee: &'static str, build: Build) -> (Listing, Build) {
    (Listing { name, guarantee }, build)
}

const EXACT: &str = "warns at the same accesses as hb";
const COVERS_HB: &str = "misses no location that hb flags; may be false";
const NEITHER: &str = "may miss races and may be false";

#[rustfmt::skip]
const MEMBERS: &[(Listing, Build)] = &[
    member("hb-pairs", "as hb, and reports every pair; short traces only", |s| run(s, Observed, Snapshots::<true>::default())),
    member("hb-sets", EXACT, |s| run(s, Observed, Snapshots::<false>::default())),
    member("hb-epochs", EXACT, |s| run(s, Observed, Pairwise::<true, _>::new(pairwise::Epochs))),
    member("djit", EXACT, |s| run(s, Observed, djit::Djit::default())),
    member("goldilocks", EXACT, |s| run(s, Observed, goldilocks::Goldilocks::default())),
    member("fasttrack", "never beyond hb; finds each location's first race", |s| run(s, Observed, fasttrack::FastTrack::default())),
    member("lockset-pairs", "misses no race; false wherever only fork, join or a signal orders", |s| run(s, Possible, Pairwise::<false, _>::new(pairwise::Unordered))),
    member("lockset-recent", COVERS_HB, |s| run(s, Possible, Pairwise::<false, _>::new(pairwise::Recent))),
    member("acculock", "never beyond lockset; may miss races and may be false", |s| run(s, Possible, Pairwise::<false, _>::new(pairwise::AccuLock))),
    member("ls", COVERS_HB, |s| run(s, Possible, Guarded(guard::LS))),
    member("lh", COVERS_HB, |s| run(s, Possible, Guarded(guard::LH))),
    member("li-ps", COVERS_HB, |s| run(s, Possible, Guarded(guard::LI_PS))),
    member("lh-ps", COVERS_HB, |s| run(s, Possible, Guarded(guard::LH_PS))),
    member("li-pr", COVERS_HB, |s| run(s, Possible, Guarded(guard::LI_PR))),
    member("li-ph", COVERS_HB, |s| run(s, Possible, Guarded(guard::LI_PH))),
    member("lh-ph", COVERS_HB, |s| run(s, Possible, Guarded(guard::LH_PH))),
    member("eraser", NEITHER, |s| run(s, Possible, Eraser::<false>::default())),
    member("eraser-join", NEITHER, |s| run(s, Possible, Eraser::<true>::default())),
    member("multirace", "the djit warnings that also break the locking discipline", |s| run(s, Observed, MultiRace::default())),
    member("shb", "no false warnings; never beyond hb", |s| run(s, Predicted, shb::Shb::default())),
    member("syncp", "no false warnings; all of shb and races that lock order hid", |s| run(s, Predicted, syncp::SyncP::default())),
    member("wcp", "all of hb; only the first warning is sure to be a race or a deadlock", |s| run(s, Possible, wcp::Wcp::default())),
    member("pwr", "misses no predictable race; never beyond lockset; may be false", |s| run(s, Possible, pwr::Pwr::default())),
];

pub fn listings() -> impl Iterator<Item = Listing> {
    MEMBERS.iter().map(|(listing, _)| *listing)
}

/// Whether this is a member, or filters in front of any detector.
pub fn has(name: &str) -> bool {
    const MOST_FILTERS: usize = 8;
    match name.rsplit_once(':') {
        None => listings().any(|listing| listing.name == name),
        Some((filters, last)) => {
            filters.split(':').count() <= MOST_FILTERS
                && filters.split(':').all(|filter| filter::Kind::named(filter).is_some())
                && catalogue().any(|listing| listing.name == last)
        }
    }
}

pub fn build(name: &str, label: Detectors, process: &Process) -> Option<Box<dyn Detector>> {
    if let Some((filter, rest)) = name.split_once(':') {
        let next = rest.parse::<Choice>().ok()?.build(process);
        return Some(Box::new(Filter::new(filter::Kind::named(filter)?, label, next)));
    }
    let (listing, build) = MEMBERS.iter().find(|(listing, _)| listing.name == name)?;
    Some(build(Setup { name: listing.name, label, exact: process.exact || process.text }))
}

/// Like [`build`], for [`Detector::state`]. The tuned detectors' shadow memory keeps redundant entries
/// for speed, so plain detectors that warn at the same accesses stand in for them.
pub fn build_for_state(name: &str, process: &Process) -> Option<Box<dyn Detector>> {
    let label = Detectors(1);
    if let Some((filter, rest)) = name.split_once(':') {
        let next = vec![build_for_state(rest, process)?];
        return Some(Box::new(Filter::new(filter::Kind::named(filter)?, label, next)));
    }
    match name {
        "hb" => build("hb-epochs", label, process),
        "lockset" => {
            let setup = Setup { name: "lockset", label, exact: true };
            Some(run(setup, Possible, Pairwise::<false, _>::new(pairwise::Complete)))
        }
        _ => build(name, label, process),
    }
}
