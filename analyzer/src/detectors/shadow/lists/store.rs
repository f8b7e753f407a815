//! Where lists are kept. A list's first group has a fixed place, and the rest are one block of a pool.

use std::num::NonZeroU32;

use librace_os::{Simd, prefetch};

use super::super::entry::Entry;
use super::group::{Group, SLOTS};
use crate::detectors::coverage::{Case, reach};
use crate::detectors::thresholds::thresholds;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct ListId(NonZeroU32);

impl ListId {
    #[inline(always)]
    fn index(self) -> usize {
        self.0.get() as usize - 1
    }
}

/// A search returns a bit for each slot.
const GROUPS_IN_A_SEARCH: usize = u64::BITS as usize / SLOTS;

/// Two cache lines, which are all of a short list.
#[derive(Clone, Copy, Default)]
#[repr(C, align(128))]
pub struct Head {
    /// Its further groups are `pool[start..start + length]`. No two lists' overlap.
    start: u32,
    length: u32,
    pub bytes: u64,
    pub sharing: Sharing,
    /// The plain accesses since it was last asked whether its threads are still concurrent.
    pub visits: u8,
    /// How many of its latest accesses could not conflict with each other, and their strengths together.
    pub calm: u16,
    pub calm_strengths: u8,
    /// How often its line has had lanes and lost them.
    pub relapses: u8,
    /// It has had too many sets of locks to tell apart.
    pub has_merged: bool,
    first: Group,
}

const _: () = assert!(size_of::<Head>() == 128);

/// How threads have been seen to use a line.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Sharing {
    #[default]
    InTurn,
    /// It has had concurrent accesses that do not conflict, such as reads. Those stop looking at each other.
    Concurrent,
    /// And it has a crowd.
    Crowded,
}

#[derive(Default)]
pub struct Store {
    heads: Vec<Head>,
    pool: Vec<Group>,
    /// How many groups of the pool no list has.
    garbage: usize,
    /// They are empty.
    unused: Vec<ListId>,
}

pub struct List<'a> {
    first: &'a mut Group,
    rest: &'a mut [Group],
    pub sharing: &'a mut Sharing,
}

impl Store {
    pub fn make(&mut self) -> ListId {
        self.unused.pop().unwrap_or_else(|| {
            self.heads.push(Head::default());
            ListId(
                u32::try_from(self.heads.len())
                    .and_then(NonZeroU32::try_from)
                    .expect("a shard has too many lists"),
            )
        })
    }

    pub fn release(&mut self, id: ListId) {
        self.garbage += std::mem::take(&mut self.heads[id.index()]).length as usize;
        self.unused.push(id);
    }

    #[inline(always)]
    pub fn get(&mut self, id: ListId) -> List<'_> {
        let Head { start, length, ref mut sharing, ref mut first, .. } = self.heads[id.index()];
        List { first, rest: &mut self.pool[start as usize..start as usize + length as usize], sharing }
    }

    #[inline(always)]
    pub fn head(&self, id: ListId) -> &Head {
        &self.heads[id.index()]
    }

    #[inline(always)]
    pub fn head_mut(&mut self, id: ListId) -> &mut Head {
        &mut self.heads[id.index()]
    }

    /// Adds vacant slots at the end, and returns the first of them.
    pub fn grow(&mut self, id: ListId) -> usize {
        reach(Case::ListGrown);
        let length = self.heads[id.index()].length as usize;
        self.resize(id, length + 1 + length / 8);
        (1 + length) * SLOTS
    }

    /// Leaves the list with just these entries, and little room to spare.
    pub fn replace(&mut self, id: ListId, entries: &[Entry]) {
        self.resize(id, entries.len() / SLOTS);
        let mut list = self.get(id);
        for slot in 0..list.slots() {
            list.set(slot, entries.get(slot).copied().unwrap_or_default());
        }
    }

    /// Every access pays for the length of its list, so one that is three quarters vacant is packed.
    #[inline(always)]
    pub fn shrink_if_sparse(&mut self, simd: impl Simd, id: ListId) {
        let list = self.get(id);
        if list.slots() > thresholds().slots_to_shrink {
            let mut vacancies = list.first.off(simd, !0).count_ones();
            for group in &*list.rest {
                vacancies += group.off(simd, !0).count_ones();
            }
            if 4 * vacancies as usize > 3 * list.slots() {
                reach(Case::ListShrunk);
                let entries: Vec<_> = list.entries().collect();
                self.replace(id, &entries);
            }
        }
    }

    fn resize(&mut self, id: ListId, length: usize) {
        // The groups that have been given up pay for moving the others, and for finding them.
        if self.garbage > thresholds().least_garbage + self.pool.len() / 8 + self.heads.len() / 16 {
            self.compact();
        }
        let head = &mut self.heads[id.index()];
        let old = head.start as usize..(head.start + head.length) as usize;
        if length > old.len() {
            assert!(u32::try_from(self.pool.len() + length).is_ok(), "shadow memory is limited to 384 GiB");
            head.start = self.pool.len() as u32;
            self.pool.extend_from_within(old.clone());
            self.pool.resize(head.start as usize + length, Group::default());
        }
        self.garbage += old.len() - if length > old.len() { 0 } else { length };
        (head.start, head.length) = (if length == 0 { 0 } else { head.start }, length as u32);
    }

    /// Slides every block down over the garbage before it.
    #[cold]
    fn compact(&mut self) {
        reach(Case::PoolCompacted);
        let blocks = (0..).zip(&self.heads).filter(|(_, head)| head.length != 0);
        let mut blocks: Vec<(u32, u32)> = blocks.map(|(id, head)| (head.start, id)).collect();
        blocks.sort_unstable_by_key(|&(start, _)| start);
        let mut end = 0;
        for (start, id) in blocks {
            let head = &mut self.heads[id as usize];
            if start != end {
                self.pool.copy_within(start as usize..(start + head.length) as usize, end as usize);
            }
            (head.start, end) = (end, end + head.length);
        }
        self.pool.truncate(end as usize);
        self.garbage = 0;
    }

    #[inline(always)]
    pub fn prefetch_first(&self, id: ListId) {
        if let Some(head) = self.heads.get(id.index()) {
            prefetch(&self.heads, id.index());
            prefetch(bytemuck::bytes_of(&head.first), size_of::<Group>() - 1);
        }
    }

    /// For some time after `prefetch_first`.
    #[inline(always)]
    pub fn prefetch_rest(&self, id: ListId) {
        const MOST: u32 = 6;
        let head = self.head(id);
        prefetch_groups(&self.pool, head.start as usize, head.length.min(MOST) as usize);
    }

    #[cfg(test)]
    pub fn check_invariants(&self, mut in_use: Vec<ListId>) {
        in_use.extend(&self.unused);
        in_use.sort_unstable();
        assert!(in_use.iter().map(|id| id.index()).eq(0..self.heads.len()), "a list is shared, or was lost");
        let mut blocks: Vec<_> = self.heads.iter().map(|head| (head.start, head.length)).collect();
        blocks.sort_unstable();
        assert!(blocks.is_sorted_by(|one, next| one.0 + one.1 <= next.0), "two lists overlap");
        let used: u32 = blocks.iter().map(|(_, length)| length).sum();
        assert_eq!(used as usize + self.garbage, self.pool.len(), "garbage is miscounted");
    }
}

/// A group is three halves of a cache line.
#[inline(always)]
fn prefetch_groups(groups: &[Group], start: usize, count: usize) {
    let (halves, mut half): (&[[u64; SLOTS]], _) = (bytemuck::cast_slice(groups), (3 * start) & !1);
    while half < 3 * (start + count) {
        prefetch(halves, half);
        half += 2;
    }
}

impl List<'_> {
    #[inline(always)]
    pub fn slots(&self) -> usize {
        (1 + self.rest.len()) * SLOTS
    }

    #[inline(always)]
    pub fn fits_one_search(&self) -> bool {
        self.rest.len() < GROUPS_IN_A_SEARCH
    }

    /// How many searches it takes.
    pub fn parts(&self) -> usize {
        (1 + self.rest.len()).div_ceil(GROUPS_IN_A_SEARCH)
    }

    /// The groups for one of those searches, as a list of their own, and the slot at which they start.
    #[inline(always)]
    pub fn part(&mut self, index: usize) -> (List<'_>, usize) {
        let (before, rest) = self.rest.split_at_mut(index * GROUPS_IN_A_SEARCH);
        let (first, length) =
            (before.last_mut().unwrap_or(self.first), rest.len().min(GROUPS_IN_A_SEARCH - 1));
        (List { first, rest: &mut rest[..length], sharing: self.sharing }, index * GROUPS_IN_A_SEARCH * SLOTS)
    }

    /// Joins the slots that `look` finds in each group, for several questions at once. The list must fit one search.
    #[inline(always)]
    pub fn search_for<const N: usize>(&mut self, mut look: impl FnMut(&mut Group) -> [u64; N]) -> [u64; N] {
        let (mut slots, mut start) = (look(self.first), 0);
        for group in &mut *self.rest {
            start += SLOTS;
            slots.iter_mut().zip(look(group)).for_each(|(slots, found)| *slots |= found << (start % 64));
            librace_os::keep_rolled();
        }
        slots
    }

    #[inline(always)]
    pub fn search(&mut self, mut look: impl FnMut(&mut Group) -> u64) -> u64 {
        self.search_for(
            #[inline(always)]
            |group| [look(group)],
        )[0]
    }

    #[inline(always)]
    pub fn vacant(&mut self, simd: impl Simd) -> u64 {
        self.search(
            #[inline(always)]
            |group| group.off(simd, !0),
        )
    }

    /// The slots that have any of these bytes.
    #[inline(always)]
    pub fn on(&mut self, simd: impl Simd, bytes: u64) -> u64 {
        self.search(
            #[inline(always)]
            |group| group.off(simd, bytes),
        ) ^ u64::MAX >> (u64::BITS as usize - self.slots())
    }

    #[inline(always)]
    fn group_of(&mut self, slot: usize) -> &mut Group {
        self.rest.get_mut((slot / SLOTS).wrapping_sub(1)).unwrap_or(self.first)
    }

    #[inline(always)]
    pub fn get(&mut self, slot: usize) -> Entry {
        self.group_of(slot).get(slot % SLOTS)
    }

    #[inline(always)]
    pub fn set(&mut self, slot: usize, entry: Entry) {
        self.group_of(slot).set(slot % SLOTS, entry);
    }

    /// Takes bytes from an entry, and says whether its slot is then vacant.
    #[inline(always)]
    pub fn take_bytes(&mut self, slot: usize, bytes: u64) -> bool {
        self.group_of(slot).take_bytes(slot % SLOTS, bytes)
    }

    pub fn entries(&self) -> impl Iterator<Item = Entry> {
        let groups = std::iter::once(&*self.first).chain(&*self.rest);
        groups.flat_map(|group| (0..SLOTS).map(|slot| group.get(slot))).filter(|entry| entry.bytes != 0)
    }
}
