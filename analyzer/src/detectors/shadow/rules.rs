//! What the shadow memory is asked to find, and the rule for when an access makes an earlier one redundant.
//! `Judge::retire` adds to that what a bounded run may drop.

use librace_trace::AccessKind;

use super::entry::{Entry, Site};
use super::visit::{Standing, Visit};
use crate::model::Position;
use crate::warning::Detectors;

#[derive(Clone, Copy, Debug)]
pub struct Rules {
    /// The label for observed races and uses after free. With none, those are not looked for.
    pub observer: Detectors,
    /// The label for suspects, which is none if only prediction wants them.
    pub lockset: Detectors,
    /// Whether to warn of suspects: pairs that share no lock and that hard order leaves unordered.
    pub suspects: bool,
    pub emits_links: bool,
    pub retention: Retention,
    /// When the run becomes *busy*, and starts to use cells, twins and spares. They can blur a warning, which is not worth
    /// it in a short run, or where a reader may follow the trace event by event.
    pub busy_from: Position,
}

/// Which accesses are remembered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Retention {
    /// Those that may yet be unordered with a later one.
    HappensBefore,
    /// As for `Lockset` until the run is busy. Then as for `HappensBefore`, with a cache of [spares](super::spares).
    Bounded,
    /// All that may yet be suspects.
    Lockset,
}

impl Rules {
    #[inline(always)]
    pub(super) fn observes(&self) -> bool {
        self.observer != Detectors::NONE
    }

    /// Whether an access covers an earlier one whatever locks that held.
    #[inline(always)]
    pub(super) fn ignores_locks_of(&self, new: Site) -> bool {
        self.retention == Retention::HappensBefore || new.locks().is_empty() && !new.is(AccessKind::Use)
    }

    /// Whether no later access needs to be checked against an entry, on the visit's bytes: the entry is ordered before
    /// the access, and the access *covers* it, so that whatever would race with the one will race with the other.
    #[inline(always)]
    pub(super) fn is_redundant(&self, visit: Visit, earlier: Entry, standing: Standing) -> bool {
        let (new, old) = (visit.site(), earlier.site);
        // The use of a synchronisation object is never a suspect, so locks do not matter to it.
        let is_covered_by_locks = || {
            self.ignores_locks_of(new)
                || old.is(AccessKind::Use)
                || !new.is(AccessKind::Use) && visit.batch.locksets.is_within(new.locks(), old.locks())
        };
        new.is_as_strong_as(old)
            && match standing {
                // A free stays until the memory is allocated again, to catch each use of it.
                Standing::Ordered => !earlier.epoch.is_freed() && is_covered_by_locks(),
                Standing::OrderedByLocks => old.is(AccessKind::Use),
                Standing::Unordered => false,
            }
    }

    /// The quick form of that, for the thread's own entries: `new` covers every site that differs from it in none of
    /// these bits.
    #[inline(always)]
    pub(super) fn must_match(&self, new: Site) -> u64 {
        let strength = Site::STRENGTH & !new.strength();
        match new.is(AccessKind::Use) {
            _ if self.ignores_locks_of(new) => strength,
            true => Site::KIND,
            false => strength | Site::LOCKS,
        }
    }
}
