//! What one access means for one earlier entry on the same bytes.

use std::cmp::Reverse;

use librace_trace::AccessKind;
use rustc_hash::FxHashMap;

use super::crowd::Crowd;
use super::entry::{Entry, LargeSizes};
use super::history::Rules;
use super::linker::Linker;
use super::shadow::{Line, LineId};
use crate::detectors::clock::Clock;
use crate::detectors::{Detectors, Evidence, Kind, Warning};
use crate::model::Locksets;

/// For each kind's number, a bit for each kind that stands in the relation to it.
const fn relation(conflicts: bool) -> [u16; 16] {
    let mut table = [0; 16];
    let mut pair = 0;
    while pair < 256 {
        if let (Some(one), Some(other)) =
            (AccessKind::from_number((pair / 16) as u8), AccessKind::from_number((pair % 16) as u8))
        {
            // A free stays until the memory is allocated again, to catch each use of it.
            let holds = if conflicts {
                one.conflicts_with(other)
            } else {
                one.covers(other) && other as u8 != AccessKind::Free as u8
            };
            table[pair / 16] |= (holds as u16) << (pair % 16);
        }
        pair += 1;
    }
    table
}

const CONFLICTS: [u16; 16] = relation(true);
const COVERS: [u16; 16] = relation(false);

#[inline(always)]
fn related(table: &[u16; 16], access: &Entry, earlier: &Entry) -> bool {
    table[usize::from(access.kind_number())] >> earlier.kind_number() & 1 != 0
}

#[inline(always)]
pub fn conflicts(access: &Entry, earlier: &Entry) -> bool {
    related(&CONFLICTS, access, earlier)
}

/// The names that warnings carry. A detector that was not chosen has none.
#[derive(Clone, Copy)]
pub struct Labels {
    pub hb: Detectors,
    pub lockset: Detectors,
}

/// Whether whatever races with `earlier`, which is ordered before `access`, also races with `access`.
#[inline(always)]
pub fn covers<const LOCKSET: bool>(access: &Entry, earlier: &Entry, locksets: &Locksets) -> bool {
    let by_locks = || !access.is(AccessKind::Use) && locksets.is_within(access.locks(), earlier.locks());
    related(&COVERS, access, earlier) && (!LOCKSET || earlier.is(AccessKind::Use) || by_locks())
}

/// The rules for bytes on which the access follows every entry.
pub struct Settled<'a, const LOCKSET: bool> {
    pub locksets: &'a Locksets,
    pub crowds: &'a mut FxHashMap<LineId, Crowd>,
    pub id: LineId,
    pub crowded: bool,
}

impl<const LOCKSET: bool> Rules for Settled<'_, LOCKSET> {
    #[inline(always)]
    fn supersedes(&mut self, access: &Entry, earlier: &Entry) -> bool {
        self.covers(access, earlier)
    }

    #[inline(always)]
    fn covers(&self, later: &Entry, earlier: &Entry) -> bool {
        covers::<LOCKSET>(later, earlier, self.locksets)
    }

    fn crowd_out(&mut self, entry: Entry) {
        self.crowded = true;
        self.crowds.entry(self.id).or_default().add(entry, self.locksets);
    }
}

impl<const LOCKSET: bool> Settled<'_, LOCKSET> {
    /// A crowd is looked at by every access to its line.
    #[inline(always)]
    pub fn mark(&self, line: &mut Line) {
        if self.crowded || line.crowded {
            (line.crowded, line.settled) = (true, 0);
        }
    }

    #[inline(always)]
    pub fn clear_crowd(&mut self, line: &mut Line, bytes: u64) {
        if line.crowded && self.crowds.get_mut(&self.id).is_none_or(|crowd| crowd.clear(bytes)) {
            line.crowded = false;
            self.crowds.remove(&self.id);
        }
    }
}

/// The accessing thread's view of one line.
pub struct Judge<'a, const HB: bool, const LOCKSET: bool> {
    pub labels: Labels,
    pub happens_before: &'a Clock,
    pub hard_order: &'a Clock,
    pub settled: Settled<'a, LOCKSET>,
    pub sizes: &'a LargeSizes,
    pub warnings: &'a mut Vec<Warning>,
    /// Where this access's warnings start.
    pub first_warning: usize,
    pub address: u64,
    /// The bytes of the entries judged so far that are freed, or that the thread does not follow.
    pub unsettled: u64,
    pub linker: Linker<'a>,
}

impl<const HB: bool, const LOCKSET: bool> Rules for Judge<'_, HB, LOCKSET> {
    /// Also warns if the two race.
    #[inline(always)]
    fn supersedes(&mut self, access: &Entry, earlier: &Entry) -> bool {
        let strictest = if LOCKSET { self.hard_order } else { self.happens_before };
        let follows =
            earlier.thread() == access.thread() || earlier.position() <= strictest.get(earlier.thread());
        self.linker.see(access, earlier, follows);
        if follows && !earlier.is(AccessKind::Free) {
            return self.covers(access, earlier);
        }
        let unsettled_before = self.unsettled;
        self.unsettled |= earlier.bytes;
        let conflicts = !follows && conflicts(access, earlier);
        // A synchronisation object is used under any locks or none, so only real disorder counts for it.
        let is_use = access.is(AccessKind::Use) || earlier.is(AccessKind::Use);
        let in_order = || HB && LOCKSET && earlier.position() <= self.happens_before.get(earlier.thread());
        if HB && earlier.is(AccessKind::Free) {
            self.warn(Kind::UseAfterFree, Evidence::Observed, self.labels.hb, access, earlier);
        } else if !conflicts
            || LOCKSET && !is_use && self.settled.locksets.exclude(access.locks(), earlier.locks())
        {
            return earlier.is(AccessKind::Use) && related(&COVERS, access, earlier) && in_order();
        } else if HB && !in_order() {
            let labels = if is_use { self.labels.hb } else { self.labels.hb.with(self.labels.lockset) };
            self.warn(Kind::Race, Evidence::Observed, labels, access, earlier);
        } else if !is_use && self.linker.is_old_news(access, earlier) {
            self.unsettled = unsettled_before;
            return self.covers(access, earlier);
        } else if !is_use {
            self.warn(Kind::Race, Evidence::Possible, self.labels.lockset, access, earlier);
        }
        false
    }

    #[inline(always)]
    fn covers(&self, later: &Entry, earlier: &Entry) -> bool {
        self.settled.covers(later, earlier)
    }

    fn crowd_out(&mut self, entry: Entry) {
        self.settled.crowd_out(entry);
    }
}

impl<const HB: bool, const LOCKSET: bool> Judge<'_, HB, LOCKSET> {
    #[inline(always)]
    pub fn check_crowd(&mut self, line: &Line, access: &Entry) {
        let id = self.settled.id;
        if let Some(mut crowd) =
            line.crowded.then(|| self.settled.crowds.get_mut(&id).map(std::mem::take)).flatten()
        {
            crowd.check(access, self.settled.locksets, |earlier| self.supersedes(access, earlier));
            self.settled.crowds.insert(id, crowd);
        }
    }

    #[inline(always)]
    pub fn finish(&mut self, line: &mut Line, access: &Entry) {
        self.settled.mark(line);
        line.is_contended = self.unsettled != 0;
        self.linker.finish(access);
        if self.warnings.len() > self.first_warning + 1 {
            self.keep_latest_partners();
        }
    }

    /// Redundant entries linger or not as the quick paths have it. Reports must not depend on that.
    #[inline(never)]
    fn keep_latest_partners(&mut self) {
        let locksets = self.settled.locksets;
        let partner = |warning: &Warning| warning.earlier.unwrap_or(warning.later);
        self.warnings[self.first_warning..]
            .sort_unstable_by_key(|warning| (partner(warning).thread, Reverse(partner(warning).position)));
        let mut kept = self.first_warning;
        for index in self.first_warning..self.warnings.len() {
            let (warning, earlier) = (&self.warnings[index], partner(&self.warnings[index]));
            let mut same_thread = self.warnings[self.first_warning..kept]
                .iter()
                .rev()
                .take_while(|other| partner(other).thread == earlier.thread);
            let is_redundant = same_thread.any(|other| {
                let later = partner(other);
                let by_locks =
                    warning.evidence == Evidence::Observed || locksets.is_within(later.locks, earlier.locks);
                later.position == earlier.position
                    || other.address == warning.address
                        && other.evidence >= warning.evidence
                        && later.kind.covers(earlier.kind)
                        && by_locks
            });
            if !is_redundant {
                self.warnings.swap(kept, index);
                kept += 1;
            }
        }
        self.warnings.truncate(kept);
    }

    #[inline(never)]
    fn warn(
        &mut self,
        kind: Kind,
        evidence: Evidence,
        detectors: Detectors,
        access: &Entry,
        earlier: &Entry,
    ) {
        let overlap = access.bytes & earlier.bytes;
        let (earlier, later) = (self.sizes.side(earlier, overlap), self.sizes.side(access, overlap));
        let address = self.address + u64::from(overlap.trailing_zeros());
        self.warnings
            .push(Warning { kind, ..Warning::race(detectors, evidence, address, Some(earlier), later) });
    }
}
