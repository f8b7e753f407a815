//! The numbers of recent actors, packed so that those of one stretch of code share a cache line.

use bytemuck::zeroed_box;
use librace_os::prefetch;
use librace_trace::{Access, AccessKind, StackId, ThreadId};

use super::actor::{Actor, NUMBER_BITS};
use crate::detectors::coverage::{Case, reach};
use crate::detectors::thresholds::thresholds;
use crate::model::LocksetId;

const MOST_PLACES: usize = 1 << 18;
const FINDS_FOR_A_MOVE: u32 = 61;
const KIND_SHIFT: u32 = 28;
const HOLDER_SHIFT: u32 = 56;
/// An actor of a larger size is never kept.
pub const SIZE_LIMIT: u64 = 1 << (HOLDER_SHIFT - 32);

const _: () = assert!(
    2 * StackId::LIMIT <= 1 << KIND_SHIFT
        && ThreadId::LIMIT.ilog2() + LocksetId::LIMIT.ilog2() <= (64 - HOLDER_SHIFT) + (64 - NUMBER_BITS)
);

/// The first word has the stack, the kind, the size and the top of the holder. The second has the
/// number, and above it the rest of the holder.
type Key = [u64; 2];

/// A thread and its locks: the part of an actor that a whole turn shares.
#[derive(Clone, Copy)]
pub struct Holder {
    key: Key,
    hash: usize,
}

impl Holder {
    #[inline(always)]
    pub fn new(thread: ThreadId, locks: LocksetId) -> Self {
        let bits = u64::from(thread.0) * u64::from(LocksetId::LIMIT) + u64::from(locks.0);
        let hash = (bits.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - MOST_PLACES.ilog2())) as usize;
        Self { key: [bits >> (64 - NUMBER_BITS) << HOLDER_SHIFT, bits << NUMBER_BITS], hash }
    }

    #[inline(always)]
    fn key(self, stack: StackId, kind: AccessKind, size: u32) -> Key {
        [
            (u64::from(stack.0) | u64::from(size) << 32) + ((kind as u64) << KIND_SHIFT) + self.key[0],
            self.key[1],
        ]
    }
}

pub struct Recent {
    /// An empty place says that the actor of all zeros has number zero.
    places: Box<[Key; MOST_PLACES]>,
    mask: usize,
    found_away: u32,
}

impl Default for Recent {
    fn default() -> Self {
        Self { places: zeroed_box(), mask: thresholds().fewest_places - 1, found_away: 0 }
    }
}

impl Recent {
    /// Code that runs together has consecutive stacks, which this keeps together.
    #[inline(always)]
    fn home(&self, holder: Holder, stack: StackId) -> usize {
        (holder.hash + stack.0 as usize) & self.mask & (MOST_PLACES - 1)
    }

    /// For when home is taken, perhaps by the same stack with another size.
    #[inline(always)]
    fn second_home(&self, [site, holder]: Key) -> usize {
        let hash =
            (site ^ (holder >> NUMBER_BITS).wrapping_mul(0x4f1b_bcdd)).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        (hash >> (64 - MOST_PLACES.ilog2())) as usize & self.mask
    }

    #[inline(always)]
    fn number_at(&self, place: usize, key: Key) -> Option<u32> {
        let number = self.places[place][1] ^ key[1];
        (self.places[place][0] == key[0] && number < 1 << NUMBER_BITS).then_some(number as u32)
    }

    #[inline(always)]
    pub fn at_home(&self, holder: Holder, stack: StackId, kind: AccessKind, size: u32) -> Option<u32> {
        self.number_at(self.home(holder, stack), holder.key(stack, kind, size))
    }

    #[inline(always)]
    fn key_and_home(&self, actor: Actor, size: u32) -> (Key, usize) {
        let holder = Holder::new(actor.thread(), actor.locks());
        (holder.key(actor.stack(), actor.kind(), size), self.home(holder, actor.stack()))
    }

    /// Now and then it moves the actor home, so that homes end up with the busiest.
    #[inline(always)]
    pub fn away(&mut self, actor: Actor, size: u32) -> Option<u32> {
        let (key, home) = self.key_and_home(actor, size);
        let place = self.second_home(key);
        let number = self.number_at(place, key)?;
        self.found_away = self.found_away.wrapping_add(1);
        if self.found_away.is_multiple_of(FINDS_FOR_A_MOVE) {
            reach(Case::ActorMovedHome);
            let found = std::mem::take(&mut self.places[place]);
            self.put(home, found);
        }
        Some(number)
    }

    #[inline(always)]
    pub fn prefetch(&self, holder: Holder, access: &Access) {
        prefetch(&self.places[..], self.home(holder, access.stack));
        prefetch(&self.places[..], self.second_home(holder.key(access.stack, access.kind, access.size)));
    }

    fn put(&mut self, home: usize, new: Key) {
        let old = std::mem::replace(&mut self.places[home], new);
        if old != [0; 2] {
            self.places[self.second_home(old)] = old;
        }
    }

    /// `actors` is how many there are.
    pub fn add(&mut self, actor: Actor, size: u32, number: u32, actors: usize) {
        if actors * thresholds().places_for_an_actor > self.mask {
            self.mask = (2 * self.mask + 1) % MOST_PLACES;
        }
        let ([site, rest], home) = self.key_and_home(actor, size);
        self.put(home, [site, rest | u64::from(number)]);
    }

    pub fn numbers(&self) -> impl Iterator<Item = u32> {
        self.places[..=self.mask].iter().map(|key| key[1] as u32 % (1 << NUMBER_BITS))
    }
}

#[cfg(test)]
mod tests {
    use crate::detectors::adaptive::actor::Actors;

    use super::*;

    #[test]
    fn actors_that_differ_in_one_bit_get_their_own_numbers() {
        let bits = |limit: u64| (0..limit.ilog2()).map(|bit| 1 << bit).chain([0, limit - 1]);
        let mut all = Vec::new();
        for kind in [AccessKind::Read, AccessKind::Write, AccessKind::Allocate] {
            all.extend(bits(ThreadId::LIMIT.into()).map(|thread| (thread, 0, 0, kind, 0)));
            all.extend(bits(LocksetId::LIMIT.into()).map(|locks| (0, locks, 0, kind, 0)));
            all.extend(bits((2 * StackId::LIMIT).into()).map(|stack| (0, 0, stack, kind, 0)));
            all.extend(bits(1 << 37).map(|size| (0, 0, 0, kind, size)));
        }
        let mut actors = Actors::default();
        for &(thread, locks, stack, kind, size) in all.iter().chain(&all) {
            let (thread, locks, stack) =
                (ThreadId(thread as u32), LocksetId(locks as u32), StackId(stack as u32));
            let number = actors.number(thread, locks, stack, kind, size);
            assert_eq!(actors.get(number), Actor::new(thread, locks, stack, kind, size));
        }
    }
}
