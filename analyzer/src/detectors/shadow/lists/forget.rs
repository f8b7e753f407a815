//! Making room in a list. On the fast path an access does not look at the entries that it cannot race with, so those
//! that it makes redundant are dropped here, once the room is needed.

use librace_os::Simd;
use librace_trace::AccessKind;
use smallvec::SmallVec;

use super::super::entry::Entry;
use super::super::judge::Judge;
use super::super::visit::{Standing, Visit};
use super::Lists;
use super::group::ones;
use super::store::{ListId, Sharing};
use crate::detectors::coverage::{Case, reach};
use crate::detectors::thresholds::thresholds;

impl<S: Simd> Lists<S> {
    /// Returns a slot that it has vacated, if any.
    #[inline(always)]
    pub(super) fn forget(&mut self, id: ListId, visit: Visit, judge: &mut Judge) -> Option<usize> {
        let (mut list, mut vacated, mut is_concurrent) = (self.store.get(id), None, false);
        for index in 0..list.parts() {
            let (mut part, start) = list.part(index);
            for slot in ones(part.on(self.simd, visit.bytes)) {
                let entry = part.get(slot);
                let standing = visit.standing(entry.epoch);
                is_concurrent |= standing == Standing::Unordered;
                if judge.retire(visit, entry, (standing, false)) {
                    reach(Case::RedundantDropped);
                    vacated = vacated.or(part.take_bytes(slot, visit.bytes).then_some(start + slot));
                }
            }
        }
        // Each thread's first use of a mutex is concurrent with the others, and its later ones are not.
        if vacated.is_some()
            && !is_concurrent
            && *list.sharing == Sharing::Concurrent
            && visit.site().is(AccessKind::Use)
        {
            *list.sharing = Sharing::InTurn;
        }
        vacated
    }

    /// Data that is used under ever new locks would have an entry for each set. Of too many like accesses by the thread,
    /// the latest stays, with only the locks that they all held. That loses no suspect.
    #[inline(never)]
    pub(super) fn merge_locksets(&mut self, id: ListId, visit: Visit, judge: &mut Judge) {
        // Keeping many sets again would slow every access, and could not undo the first merge.
        let most = match self.store.head(id).has_merged {
            true => thresholds().locksets_after_merging,
            false => thresholds().most_locksets,
        };
        let mut list = self.store.get(id);
        let is_like = |(_, entry): &(usize, Entry)| {
            entry.epoch.thread() == visit.epoch().thread()
                && visit.bytes & !entry.bytes == 0
                && entry.site.kind() == visit.site().kind()
        };
        let like: SmallVec<[_; 8]> =
            (0..list.slots()).map(|slot| (slot, list.get(slot))).filter(is_like).collect();
        let latest = like.iter().map(|&(_, entry)| entry).max_by_key(|entry| entry.epoch.position());
        let Some(latest) = latest.filter(|_| like.len() >= most) else { return };
        reach(Case::LocksetsMerged);
        let mut locks = latest.site.locks();
        for &(slot, entry) in &like {
            locks = visit.batch.locksets.common(locks, entry.site.locks());
            list.take_bytes(slot, visit.bytes);
        }
        self.add(id, Entry { bytes: visit.bytes, site: latest.site.with_locks(locks), ..latest });
        self.store.head_mut(id).has_merged = true;
        judge.output.merged += like.len() as u64 - 1;
    }
}
