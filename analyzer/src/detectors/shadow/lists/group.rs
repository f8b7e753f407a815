//! Four entries, laid out so that one vector instruction looks at them all. A search returns a bit for each slot.

use bytemuck::{Pod, Zeroable};
use librace_os::Simd;

use super::super::entry::{Entry, Epoch, Site};

pub const SLOTS: usize = 4;

#[derive(Clone, Copy, Default, Pod, Zeroable)]
#[repr(C, align(32))]
pub struct Group {
    bytes: [u64; SLOTS],
    epochs: [u64; SLOTS],
    sites: [u64; SLOTS],
}

/// The numbers of the bits that are set.
#[inline(always)]
pub fn ones(mut bits: u64) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let lowest = (bits != 0).then(|| bits.trailing_zeros() as usize);
        bits &= bits.wrapping_sub(1);
        lowest
    })
}

impl Group {
    #[inline(always)]
    pub fn get(&self, slot: usize) -> Entry {
        Entry { bytes: self.bytes[slot], epoch: Epoch(self.epochs[slot]), site: Site(self.sites[slot]) }
    }

    #[inline(always)]
    pub fn set(&mut self, slot: usize, entry: Entry) {
        (self.bytes[slot], self.epochs[slot], self.sites[slot]) = (entry.bytes, entry.epoch.0, entry.site.0);
    }

    /// Says whether the slot is then vacant.
    #[inline(always)]
    pub fn take_bytes(&mut self, slot: usize, bytes: u64) -> bool {
        self.bytes[slot] &= !bytes;
        self.bytes[slot] == 0
    }

    /// Takes these bytes from every entry, and returns the slots that are then vacant.
    #[inline(always)]
    pub fn erase(&mut self, simd: impl Simd, bytes: u64) -> u64 {
        self.bytes = simd.store(simd.without(simd.load(self.bytes), simd.splat(bytes)));
        self.off(simd, !0)
    }

    /// The slots that have none of these bytes.
    #[inline(always)]
    pub fn off(&self, simd: impl Simd, bytes: u64) -> u64 {
        simd.bits(agrees(simd, self.bytes, 0, bytes))
    }

    /// Takes the access's bytes from its thread's entries whose sites differ from its own in no bit of `must_match`.
    /// Returns the slots that this vacates, and those of the other entries on its bytes that it has to meet: all of
    /// them, or only those that conflict with it.
    #[inline(always)]
    pub fn cover(
        &mut self,
        simd: impl Simd,
        access: Entry,
        must_match: u64,
        only_conflicts: bool,
    ) -> [u64; 2] {
        let is_off = agrees(simd, self.bytes, 0, access.bytes);
        let is_own = agrees(simd, self.epochs, access.epoch.0, Epoch::OWNER);
        let is_covered =
            simd.without(simd.and(is_own, agrees(simd, self.sites, access.site.0, must_match)), is_off);
        let left = simd.without(simd.load(self.bytes), simd.and(is_covered, simd.splat(access.bytes)));
        self.bytes = simd.store(left);
        let matters = if only_conflicts {
            agrees(simd, self.sites, !0, Site::STRENGTH & !access.site.0)
        } else {
            simd.splat(!0)
        };
        [
            simd.bits(simd.and(is_covered, simd.equal(left, simd.splat(0)))),
            simd.bits(simd.without(matters, simd.or(is_off, is_own))),
        ]
    }

    /// The slots that have an access's twins, or had them and are vacant. Its segment started at `segment`.
    #[inline(always)]
    pub fn twins(&self, simd: impl Simd, site: Site, segment: Epoch) -> u64 {
        let is_own = agrees(simd, self.epochs, segment.0, Epoch::OWNER);
        let is_recent = simd.and(is_own, simd.greater(simd.load(self.epochs), simd.splat(segment.0)));
        simd.bits(simd.and(is_recent, agrees(simd, self.sites, site.0, !Site::SIZE)))
    }
}

/// The lanes that are the same as `wanted` in these bits.
#[inline(always)]
fn agrees<S: Simd>(simd: S, words: [u64; SLOTS], wanted: u64, bits: u64) -> S::Vector {
    simd.equal(simd.and(simd.load(words), simd.splat(bits)), simd.splat(wanted & bits))
}

#[cfg(test)]
mod tests {
    use librace_os::{Avx2, Portable};
    use librace_trace::{AccessKind, StackId, ThreadId};

    use super::*;
    use crate::model::LocksetId;

    fn any_entry(random: &mut fastrand::Rng) -> Entry {
        use AccessKind::*;
        let kind = random.choice([Read, Write, AtomicRead, AtomicWrite, Use]).unwrap();
        Entry {
            bytes: random.u64(..4) << 62,
            epoch: Epoch::new(ThreadId(random.u32(..2) * (ThreadId::LIMIT - 1)), random.u64(1..5)),
            site: Site::new(StackId(random.u32(..2)), LocksetId(random.u32(..2)), kind, random.u64(1..3)),
        }
    }

    fn agrees_with_one_slot_at_a_time(simd: impl Simd) {
        let (random, mut twins) = (&mut fastrand::Rng::with_seed(1), 0);
        for _ in 0..20_000 {
            let (access, entries, mut group) =
                (any_entry(random), [(); SLOTS].map(|()| any_entry(random)), Group::default());
            entries.iter().enumerate().for_each(|(slot, &entry)| group.set(slot, entry));
            let slots_where = |test: &dyn Fn(Entry) -> bool| {
                entries.iter().rfold(0, |bits, &old| bits << 1 | u64::from(test(old)))
            };
            let is_off = |old: Entry| old.bytes & access.bytes == 0;
            let is_own = |old: Entry| old.epoch.thread() == access.epoch.thread();
            let is_harmless =
                |old: Entry| !is_own(old) && !old.site.kind().conflicts_with(access.site.kind());
            let is_twin = |old: Entry| {
                is_own(old)
                    && old.epoch.position() > access.epoch.position()
                    && (old.site.0 ^ access.site.0) & !Site::SIZE == 0
            };
            assert_eq!(group.off(simd, access.bytes), slots_where(&is_off));
            let (must_match, only_conflicts, mut copy) =
                (random.u64(..) & random.u64(..), random.bool(), group);
            let is_covered = |old: Entry| is_own(old) && (old.site.0 ^ access.site.0) & must_match == 0;
            let left = |old: Entry| if is_covered(old) { old.bytes & !access.bytes } else { old.bytes };
            let expected = [
                slots_where(&|old| old.bytes != 0 && left(old) == 0),
                slots_where(&|old| !(is_off(old) || is_own(old) || only_conflicts && is_harmless(old))),
            ];
            assert_eq!(copy.cover(simd, access, must_match, only_conflicts), expected);
            assert_eq!(copy.bytes, entries.map(left));
            assert_eq!(group.twins(simd, access.site, access.epoch), slots_where(&is_twin));
            assert_eq!(group.erase(simd, access.bytes), slots_where(&|old| old.bytes & !access.bytes == 0));
            twins += entries.into_iter().filter(|&old| is_twin(old)).count();
        }
        assert!(twins > 100);
    }

    #[test]
    fn each_search_agrees_with_one_slot_at_a_time() {
        agrees_with_one_slot_at_a_time(Portable);
        Avx2::detect().into_iter().for_each(agrees_with_one_slot_at_a_time);
    }
}
