//! The *list* form of a history, which can hold any entries: those of concurrent threads, atomic ones, and several on
//! one byte. An access is judged against those on its bytes, takes its bytes from each that it makes redundant, and then
//! joins the list.

mod crowd;
mod fast_path;
mod forget;
mod group;
mod store;

use librace_os::{Portable, Simd};
use librace_trace::AccessKind;

use super::entry::{Entry, Site};
use super::judge::Judge;
use super::rules::Rules;
use super::visit::{Standing, Visit};
use crate::detectors::coverage::{Case, reach, reach_if};
use crate::detectors::thresholds::thresholds;
use crowd::Crowds;
use group::{SLOTS, ones};
pub use store::ListId;
use store::{List, Sharing, Store};

/// The lists of a shard's lines.
pub struct Lists<S> {
    simd: S,
    store: Store,
    crowds: Crowds,
}

impl<S: Simd> Lists<S> {
    pub fn new(simd: S) -> Self {
        Self { simd, store: Store::default(), crowds: Crowds::default() }
    }

    pub fn make(&mut self) -> ListId {
        self.store.make()
    }

    pub fn release(&mut self, id: ListId) {
        if self.store.head(id).sharing == Sharing::Crowded {
            self.crowds.dissolve(id, &mut self.store);
        }
        self.store.release(id);
    }

    /// The bytes of its line that are in the list form. It has entries on no others.
    #[inline(always)]
    pub fn bytes(&self, id: ListId) -> u64 {
        self.store.head(id).bytes
    }

    #[inline(always)]
    pub fn set_bytes(&mut self, id: ListId, bytes: u64) {
        self.store.head_mut(id).bytes = bytes;
    }

    /// Checks an access and adds it.
    #[inline(always)]
    fn visit(&mut self, id: ListId, visit: Visit, judge: &mut Judge) {
        self.check(id, visit, judge);
        let bucket = self.crowds.bucket_for(id, visit.entry());
        if let Some(bucket) = bucket {
            self.check(bucket, visit, judge);
        }
        self.make_room_and_insert(id, bucket.unwrap_or(id), visit, judge)
    }

    /// Whether a plain access may well leave its bytes with no need of a list. Now and then this also looks
    /// whether the list's threads have stopped being concurrent, and notes it.
    #[inline(always)]
    pub fn is_worth_leaving(&mut self, id: ListId, visit: Visit) -> bool {
        let head = self.store.head_mut(id);
        head.visits = head.visits.saturating_add(1);
        if head.visits >= thresholds().visits_between_looks && head.sharing == Sharing::Concurrent {
            head.visits = 0;
            let list = self.store.get(id);
            if list.entries().all(|entry| visit.standing(entry.epoch) != Standing::Unordered) {
                reach(Case::ConcurrencyEnded);
                *list.sharing = Sharing::InTurn;
            }
        }
        visit.site().writes() || self.store.head(id).sharing == Sharing::InTurn
    }

    /// Counts an access, and says whether there have been enough without conflict to pay for trying lanes.
    #[inline(always)]
    pub fn is_calm(&mut self, id: ListId, access: Site) -> bool {
        let (head, strength) = (self.store.head_mut(id), access.strength() as u8);
        let goes_on = u64::from(head.calm_strengths | strength) != Site::STRENGTH;
        head.calm = head.calm.saturating_add(1) * u16::from(goes_on);
        head.calm_strengths = strength | (head.calm_strengths * u8::from(goes_on));
        head.calm > thresholds().calm_before_lanes << head.relapses
    }

    /// Shows the entries on any of these bytes, except perhaps some that do not conflict with the access.
    #[inline(always)]
    pub fn for_each(&mut self, id: ListId, bytes: u64, access: Site, mut look: impl FnMut(Entry)) {
        if self.store.head(id).sharing == Sharing::Crowded {
            reach(Case::LaneOverCrowd);
            self.crowds.recall(id, bytes, access.strength(), &mut self.store);
        }
        let mut list = self.store.get(id);
        for index in 0..list.parts() {
            let (mut part, _) = list.part(index);
            ones(part.on(Portable, bytes)).for_each(|slot| look(part.get(slot)));
        }
    }

    /// Adds what the line had in lanes, which came after all that the list has.
    pub fn add_later(&mut self, id: ListId, entries: &[Entry], rules: &Rules) {
        const MOST_RELAPSES: u8 = 8;
        let head = self.store.head_mut(id);
        (head.calm, head.relapses) = (0, MOST_RELAPSES.min(head.relapses + 1));
        let (simd, mut list) = (self.simd, self.store.get(id));
        simd.run(
            #[inline(always)]
            || {
                for index in 0..list.parts() {
                    for &entry in entries {
                        list.part(index).0.search_for(
                            #[inline(always)]
                            |group| group.cover(simd, entry, rules.must_match(entry.site), false),
                        );
                    }
                }
            },
        );
        let all: Vec<_> = list.entries().chain(entries.iter().copied()).collect();
        self.store.replace(id, &all);
    }

    /// For an access that has been checked: the write that it reads, or a vacant entry, if that is all that is left on
    /// its bytes and cells could keep it.
    #[inline(always)]
    pub fn last_write(&mut self, id: ListId, visit: Visit, is_bounded: bool) -> Option<Entry> {
        if self.store.head(id).sharing == Sharing::Crowded && self.crowds.has(id, visit.bytes) {
            return None;
        }
        let mut list = Some(self.store.get(id)).filter(List::fits_one_search)?;
        let slots = list.on(self.simd, visit.bytes);
        let Some(entry) = ones(slots).next().map(|slot| list.get(slot)) else {
            return Some(Entry::default());
        };
        let standing = visit.standing(entry.epoch);
        let fits = slots.is_power_of_two()
            && entry.site.strength() == Site::STRENGTH
            && !visit.site().writes()
            && (standing == Standing::Ordered || standing == Standing::OrderedByLocks && is_bounded);
        fits.then_some(Entry { bytes: entry.bytes & visit.bytes, ..entry })
    }

    /// Adds an access that has been checked.
    #[inline(always)]
    pub fn insert(&mut self, id: ListId, visit: Visit, judge: &mut Judge) {
        self.simd.run(
            #[inline(always)]
            move || self.make_room_and_insert(id, id, visit, judge),
        );
    }

    /// Checks an access, and takes its bytes from the entries that it makes redundant.
    #[inline(always)]
    pub fn check(&mut self, id: ListId, visit: Visit, judge: &mut Judge) {
        if self.store.head(id).sharing == Sharing::Crowded {
            self.crowds.recall(id, visit.bytes, visit.site().strength(), &mut self.store);
        }
        let mut list = self.store.get(id);
        for index in 0..list.parts() {
            reach_if(index != 0, Case::LongList);
            let (mut part, _) = list.part(index);
            let slots = part.on(self.simd, visit.bytes);
            meet_each(&mut part, slots, visit, judge);
        }
    }

    /// `home` is the line's own list or one of its crowd's.
    #[inline(always)]
    fn make_room_and_insert(&mut self, line: ListId, home: ListId, visit: Visit, judge: &mut Judge) {
        if judge.keeps_each_lockset(visit)
            && (self.store.head(home).has_merged
                || self.store.get(home).slots() >= thresholds().most_locksets)
        {
            self.merge_locksets(home, visit, judge);
        }
        let (mut list, mut room) = (self.store.get(home), None);
        for index in 0..list.parts() {
            let (mut part, start) = list.part(index);
            let slot = twin_or_vacancy(self.simd, &mut part, visit);
            if room.is_none() || slot.is_some_and(|slot| part.get(slot).bytes != 0) {
                room = slot.map(|slot| start + slot);
            }
        }
        if room.is_none() {
            room = self.forget(home, visit, judge);
        }
        let Some(slot) = room else { return self.add_to_full(line, home, visit.entry()) };
        merge_into_slot(&mut self.store.get(home), slot, visit.entry());
        self.store.shrink_if_sparse(self.simd, home);
    }

    #[inline(never)]
    fn add_to_full(&mut self, line: ListId, home: ListId, entry: Entry) {
        let slot = self.store.grow(home);
        let mut list = self.store.get(home);
        list.set(slot, entry);
        if crowd::is_worth_splitting(&list) {
            self.crowds.split(line, home, &mut self.store);
        }
    }

    #[inline(always)]
    fn vacancy(&mut self, id: ListId) -> Option<usize> {
        let (simd, mut list) = (self.simd, self.store.get(id));
        (0..list.parts()).find_map(
            #[inline(always)]
            |index| {
                let (mut part, start) = list.part(index);
                ones(part.vacant(simd)).next().map(|slot| start + slot)
            },
        )
    }

    /// Adds an entry with no check.
    #[inline(always)]
    pub fn add(&mut self, id: ListId, entry: Entry) {
        if entry.bytes != 0 {
            let slot = self.vacancy(id).unwrap_or_else(|| self.store.grow(id));
            self.store.get(id).set(slot, entry);
        }
    }

    /// The same for many, of which those of one access become one entry.
    #[inline(never)]
    pub fn extend(&mut self, id: ListId, new: impl Iterator<Item = Entry>) {
        let mut entries: smallvec::SmallVec<[Entry; 32]> = self.store.get(id).entries().collect();
        let first_new = entries.len();
        for entry in new {
            if let Some(entry) = entry.join_into(&mut entries[first_new..]) {
                entries.push(entry);
            }
        }
        self.store.replace(id, &entries);
    }

    /// Takes these bytes from every entry, and says whether none is left.
    #[inline(always)]
    pub fn erase(&mut self, id: ListId, bytes: u64) -> bool {
        if self.store.head(id).sharing == Sharing::Crowded {
            self.crowds.recall(id, bytes, Site::STRENGTH, &mut self.store);
        }
        let (simd, mut list, mut vacancies) = (self.simd, self.store.get(id), 0);
        for index in 0..list.parts() {
            vacancies += list
                .part(index)
                .0
                .search(
                    #[inline(always)]
                    |group| group.erase(simd, bytes),
                )
                .count_ones();
        }
        vacancies as usize == list.slots() && *list.sharing != Sharing::Crowded
    }

    #[inline(always)]
    pub fn prefetch_first(&self, id: ListId) {
        self.store.prefetch_first(id);
    }

    /// For some time after `prefetch_first`.
    #[inline(always)]
    pub fn prefetch_rest(&self, id: ListId) {
        self.store.prefetch_rest(id);
    }

    /// Those of the list and its crowd.
    #[cfg(test)]
    pub fn all_entries(&mut self, id: ListId) -> Vec<Entry> {
        let ids = [id].into_iter().chain(self.crowds.buckets(id).iter().copied());
        ids.flat_map(|id| self.store.get(id).entries().collect::<Vec<_>>()).collect()
    }

    /// `lists` are those of all lines.
    #[cfg(test)]
    pub fn check_invariants(&mut self, lists: impl Iterator<Item = ListId>) {
        let mut in_use = Vec::new();
        for id in lists {
            let is_crowded = *self.store.get(id).sharing == Sharing::Crowded;
            assert_eq!(is_crowded, !self.crowds.buckets(id).is_empty(), "a list is wrong about its crowd");
            in_use.extend([id].iter().chain(self.crowds.buckets(id)));
        }
        self.crowds.check_invariants(&mut self.store);
        self.store.check_invariants(in_use);
    }
}

/// Judges the access against the entries in these slots, and takes its bytes from each that it makes redundant.
/// Returns the slots that this vacates.
#[inline(always)]
fn meet_each(list: &mut List, slots: u64, visit: Visit, judge: &mut Judge) -> u64 {
    let mut vacated = 0;
    for slot in ones(slots) {
        let old = list.get(slot);
        let verdict @ (standing, _) = judge.meet(visit, old);
        if judge.retire(visit, old, verdict) {
            vacated |= u64::from(list.take_bytes(slot, visit.bytes)) << slot;
        } else if standing == Standing::Unordered
            && !visit.site().conflicts_with(old.site)
            && (list.slots() > SLOTS || !old.site.is(AccessKind::Use))
        {
            *list.sharing = Sharing::Concurrent.max(*list.sharing);
        }
    }
    vacated
}

#[inline(always)]
fn twin_or_vacancy(simd: impl Simd, list: &mut List, visit: Visit) -> Option<usize> {
    let segment = visit.context().segment;
    let twins = list.search(
        #[inline(always)]
        |group| group.twins(simd, visit.site(), segment),
    );
    ones(if twins != 0 { twins } else { list.vacant(simd) }).next()
}

/// The slot is vacant, or has a twin of the access.
#[inline(always)]
fn merge_into_slot(list: &mut List, slot: usize, access: Entry) {
    let twin = list.get(slot);
    let has_other_size = twin.bytes != 0 && twin.site != access.site;
    reach_if(twin.bytes != 0, Case::TwinJoined);
    reach_if(has_other_size, Case::SizesJoined);
    let site = Site(access.site.0 & !(u64::from(has_other_size) * Site::SIZE));
    list.set(slot, Entry { bytes: twin.bytes | access.bytes, epoch: access.epoch, site });
}
