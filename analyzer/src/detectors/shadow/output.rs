//! What the shards hand on.

use std::cmp::Reverse;

use super::links::Link;
use crate::detectors::lines::LINE;
use crate::model::Locksets;
use crate::warning::{Detectors, Evidence, Warning};

/// What shards have found in one batch.
#[derive(Default)]
pub struct Output {
    pub warnings: Vec<Warning>,
    pub links: Vec<Link>,
    /// How many spares there was no room for.
    pub forgotten: u64,
    /// How many accesses were merged with one under other locks.
    pub merged: u64,
}

impl Output {
    /// Puts what several shards have added in order of position.
    pub fn sort(&mut self) {
        // The warnings of one access to one line come from one shard, and a stable sort keeps the order of any ties.
        self.warnings.sort_by_key(|warning| {
            let partner = warning.earlier.map(|side| (side.thread, Reverse(side.position)));
            (warning.later.position, warning.address / LINE, partner)
        });
        self.links.sort_by_key(|link| (link.position, Reverse(link.earlier_position), link.kind));
    }
}

/// Of one visit's warnings, which start at `first`, none is kept whose partner a later one of the same thread covers.
/// Whether such an entry is still there is an accident of how much room its line has had.
#[inline(always)]
pub(super) fn add_warning(warnings: &mut Vec<Warning>, first: usize, new: Warning, locksets: &Locksets) {
    /// With more, the look at each would cost more than the repeats.
    const MOST_COMPARED: usize = 16;
    let hides = |one: &Warning, other: &Warning| {
        one.earlier.zip(other.earlier).is_some_and(|(later, earlier)| {
            later.thread == earlier.thread
                && later.position > earlier.position
                && (one.detectors == Detectors::NONE) == (other.detectors == Detectors::NONE)
                && one.address == other.address
                && one.evidence >= other.evidence
                && later.kind.covers(earlier.kind)
                && (other.evidence == Evidence::Observed || locksets.is_within(later.locks, earlier.locks))
        })
    };
    let start = first.max(warnings.len().saturating_sub(MOST_COMPARED));
    if start < warnings.len() {
        if warnings[start..].iter().any(|old| hides(old, &new)) {
            return;
        }
        warnings.extract_if(start.., |old| hides(&new, old)).for_each(drop);
    }
    warnings.push(new);
}
