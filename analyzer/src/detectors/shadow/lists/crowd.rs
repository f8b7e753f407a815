//! Where many threads read a line, or update it atomically, each has entries that the others need not look at.
//! A *crowd* keeps those out of the line's list, in buckets by thread, so that an access costs the same however
//! many threads there are.
//!
//! An entry never stays in a crowd while an access that conflicts with it is checked: it is recalled first.

use rustc_hash::FxHashMap;

use super::super::entry::{Entry, Site};
use super::store::{List, ListId, Sharing, Store};
use crate::detectors::coverage::{Case, reach};
use crate::detectors::thresholds::thresholds;

#[derive(Default)]
struct Crowd {
    /// A power of two of them. A thread's is chosen by the low bits of its number.
    buckets: Vec<ListId>,
    /// By strength, at least the bytes of the entries in the buckets. Plain writes are never there.
    bytes: [u64; 4],
}

#[derive(Default)]
pub struct Crowds {
    by_line: FxHashMap<ListId, Crowd>,
}

fn may_join(entry: &Entry) -> bool {
    entry.site.strength() != Site::STRENGTH
}

/// Whether a list is long because of the number of threads that use it.
pub fn is_worth_splitting(list: &List) -> bool {
    list.slots() > thresholds().slots_for_a_crowd && {
        let mut threads: Vec<_> = list.entries().filter(may_join).map(|entry| entry.epoch.thread()).collect();
        threads.sort_unstable();
        threads.dedup();
        threads.len() >= thresholds().threads_for_a_crowd
    }
}

impl Crowd {
    #[inline(always)]
    fn bucket_index(&self, entry: &Entry) -> usize {
        entry.epoch.thread().index() & (self.buckets.len() - 1)
    }
}

impl Crowds {
    /// The bucket for an access, if the crowd has others like it on all of its bytes.
    #[inline(always)]
    pub fn bucket_for(&self, line: ListId, access: Entry) -> Option<ListId> {
        let crowd = self.by_line.get(&line)?;
        let is_like = access.bytes & !crowd.bytes[access.site.strength() as usize] == 0;
        is_like.then(|| crowd.buckets[crowd.bucket_index(&access)])
    }

    /// Whether the line's crowd may have entries on any of these bytes.
    pub fn has(&self, line: ListId, bytes: u64) -> bool {
        self.by_line.get(&line).is_some_and(|crowd| crowd.bytes.iter().any(|theirs| theirs & bytes != 0))
    }

    /// Moves the entries that conflict with an access of this strength back to the line's list.
    #[inline(always)]
    pub fn recall(&mut self, line: ListId, bytes: u64, strength: u64, store: &mut Store) {
        let conflicts =
            move |other: u64, theirs: u64| strength | other == Site::STRENGTH && theirs & bytes != 0;
        if self
            .by_line
            .get(&line)
            .is_some_and(|crowd| (0..).zip(crowd.bytes).any(|(other, bytes)| conflicts(other, bytes)))
        {
            self.recall_where(line, store, |entry| conflicts(entry.site.strength(), entry.bytes));
        }
    }

    #[cold]
    fn recall_where(&mut self, line: ListId, store: &mut Store, is_wanted: impl Fn(&Entry) -> bool) {
        reach(Case::CrowdRecalled);
        let (buckets, entries) = self.dissolve(line, store);
        let (mut recalled, others): (Vec<_>, Vec<_>) = entries.into_iter().partition(is_wanted);
        recalled.extend(store.get(line).entries());
        store.replace(line, &recalled);
        self.form(line, buckets, &others, store);
    }

    /// Shortens a list that has grown long: the line's own, or one of its buckets.
    #[cold]
    pub fn split(&mut self, line: ListId, long: ListId, store: &mut Store) {
        let (joining, staying): (Vec<_>, Vec<_>) = store.get(line).entries().partition(may_join);
        if long == line {
            reach(Case::CrowdJoined);
            store.replace(line, &staying);
        }
        let (buckets, mut entries) = self.dissolve(line, store);
        let buckets = if long == line {
            entries.extend(joining);
            buckets.max(thresholds().threads_for_a_crowd.next_power_of_two())
        } else {
            reach(Case::CrowdWidened);
            // Threads whose numbers agree in many low bits would otherwise double it for nothing.
            buckets * if buckets < entries.len() { 2 } else { 1 }
        };
        self.form(line, buckets, &entries, store);
    }

    /// Ends the line's crowd if it has one. Returns how many buckets it had, and their entries.
    pub fn dissolve(&mut self, line: ListId, store: &mut Store) -> (usize, Vec<Entry>) {
        let (buckets, mut entries) = (self.by_line.remove(&line).unwrap_or_default().buckets, Vec::new());
        for &bucket in &buckets {
            entries.extend(store.get(bucket).entries());
            store.release(bucket);
        }
        *store.get(line).sharing = Sharing::Concurrent;
        (buckets.len(), entries)
    }

    fn form(&mut self, line: ListId, buckets: usize, entries: &[Entry], store: &mut Store) {
        if entries.is_empty() {
            return;
        }
        let mut crowd = Crowd { buckets: (0..buckets).map(|_| store.make()).collect(), bytes: [0; 4] };
        let mut filled = vec![0; buckets];
        for entry in entries {
            let index = crowd.bucket_index(entry);
            let (bucket, slot) = (crowd.buckets[index], filled[index]);
            if slot == store.get(bucket).slots() {
                store.grow(bucket);
            }
            store.get(bucket).set(slot, *entry);
            filled[index] += 1;
            crowd.bytes[entry.site.strength() as usize] |= entry.bytes;
        }
        for &bucket in &crowd.buckets {
            *store.get(bucket).sharing = Sharing::Concurrent;
        }
        *store.get(line).sharing = Sharing::Crowded;
        self.by_line.insert(line, crowd);
    }

    #[cfg(test)]
    pub fn check_invariants(&self, store: &mut Store) {
        for crowd in self.by_line.values() {
            for (index, &bucket) in crowd.buckets.iter().enumerate() {
                for entry in store.get(bucket).entries() {
                    assert!(
                        may_join(&entry) && crowd.bucket_index(&entry) == index,
                        "{entry:?} is misplaced"
                    );
                    let unknown = entry.bytes & !crowd.bytes[entry.site.strength() as usize];
                    assert_eq!(unknown, 0, "{entry:?} would not be recalled");
                }
            }
        }
    }

    #[cfg(test)]
    pub fn buckets(&self, line: ListId) -> &[ListId] {
        self.by_line.get(&line).map_or(&[], |crowd| &crowd.buckets)
    }
}
