//! What one access means for one earlier entry on the same bytes.

use librace_trace::AccessKind;

use super::entry::{Entry, LargeSizes};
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

/// The names that warnings carry. A detector that was not chosen has none.
#[derive(Clone, Copy)]
pub struct Labels {
    pub hb: Detectors,
    pub lockset: Detectors,
}

/// The accessing thread's view.
pub struct Judge<'a, const HB: bool, const LOCKSET: bool> {
    pub labels: Labels,
    pub happens_before: &'a Clock,
    pub hard_order: &'a Clock,
    pub locksets: &'a Locksets,
    pub sizes: &'a mut LargeSizes,
    pub warnings: &'a mut Vec<Warning>,
    /// The `when` of the thread's latest synchronisation. Its entries since then may merge.
    pub segment: u64,
}

impl<const HB: bool, const LOCKSET: bool> Judge<'_, HB, LOCKSET> {
    /// Warns if the two race, and says whether whatever races with `earlier` will now race with `access`.
    #[inline(always)]
    pub fn supersedes(&mut self, line: u64, access: &Entry, earlier: &Entry) -> bool {
        let own = earlier.thread() == access.thread();
        let in_hard_order = LOCKSET && (own || earlier.position() <= self.hard_order.get(earlier.thread()));
        let in_order =
            own || in_hard_order || HB && earlier.position() <= self.happens_before.get(earlier.thread());
        // A synchronisation object is used under any locks or none, so only real disorder counts for it.
        let by_lockset = LOCKSET && !access.is(AccessKind::Use) && !earlier.is(AccessKind::Use);
        if HB && earlier.is(AccessKind::Free) {
            self.warn(Kind::UseAfterFree, Evidence::Observed, self.labels.hb, line, access, earlier);
        } else if !(if by_lockset { in_hard_order } else { in_order }) && related(&CONFLICTS, access, earlier)
        {
            if HB && !in_order {
                let labels =
                    if by_lockset { self.labels.hb.with(self.labels.lockset) } else { self.labels.hb };
                self.warn(Kind::Race, Evidence::Observed, labels, line, access, earlier);
            } else if !self.locksets.exclude(access.locks(), earlier.locks()) {
                self.warn(Kind::Race, Evidence::Possible, self.labels.lockset, line, access, earlier);
            }
        }
        related(&COVERS, access, earlier)
            && if LOCKSET && !earlier.is(AccessKind::Use) {
                in_hard_order
                    && !access.is(AccessKind::Use)
                    && self.locksets.is_within(access.locks(), earlier.locks())
            } else {
                in_order
            }
    }

    #[cold]
    fn warn(
        &mut self,
        kind: Kind,
        evidence: Evidence,
        detectors: Detectors,
        line: u64,
        access: &Entry,
        earlier: &Entry,
    ) {
        let overlap = access.bytes & earlier.bytes;
        let (earlier, later) = (self.sizes.side(earlier, overlap), self.sizes.side(access, overlap));
        let address = line + u64::from(overlap.trailing_zeros());
        self.warnings
            .push(Warning { kind, ..Warning::race(detectors, evidence, address, Some(earlier), later) });
    }
}
