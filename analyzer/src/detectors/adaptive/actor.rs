//! Who made an access, and how. Many accesses share an actor, so shadow memory keeps only its number.

use std::hash::BuildHasher;

use hashbrown::hash_table::{Entry, HashTable};
use librace_trace::{AccessKind, StackId, ThreadId};
use rustc_hash::FxBuildHasher;

use super::recent::{Holder, Recent, SIZE_LIMIT};
use crate::detectors::coverage::{Case, reach_if};
use crate::detectors::grown;
use crate::detectors::thresholds::thresholds;
use crate::model::{LocksetId, POSITION_BITS, Script, Turn};

/// A number shares a word with a position.
pub const NUMBER_BITS: u32 = u64::BITS - POSITION_BITS;
const LOCKS_SHIFT: u32 = 4;
const HIGH_SIZE_SHIFT: u32 = 32;
const THREAD_SHIFT: u32 = 40;
const HIGH_SIZE: u64 = (1 << THREAD_SHIFT) - (1 << HIGH_SIZE_SHIFT);
/// Leaves numbers for those that await collection, and for the largest batch.
const MOST: usize = 12_000_000;

const _: () = assert!(ThreadId::LIMIT <= 1 << NUMBER_BITS && LocksetId::LIMIT <= 1 << (32 - LOCKS_SHIFT));

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Actor {
    /// The stack, then the low half of the size. Size zero stands for several sizes.
    site: u64,
    /// The kind, the locks, the rest of the size, and the thread.
    holder: u64,
}

impl Actor {
    #[inline(always)]
    pub fn new(thread: ThreadId, locks: LocksetId, stack: StackId, kind: AccessKind, size: u64) -> Self {
        Self {
            site: u64::from(stack.0) | size << 32,
            holder: u64::from(thread.0) << THREAD_SHIFT
                | u64::from(locks.0) << LOCKS_SHIFT
                | size >> 32 << HIGH_SIZE_SHIFT
                | kind as u64,
        }
    }

    #[inline(always)]
    pub fn thread(self) -> ThreadId {
        ThreadId((self.holder >> THREAD_SHIFT) as u32)
    }

    #[inline(always)]
    pub fn locks(self) -> LocksetId {
        LocksetId(self.holder as u32 >> LOCKS_SHIFT)
    }

    #[inline(always)]
    pub fn stack(self) -> StackId {
        StackId(self.site as u32)
    }

    #[inline(always)]
    pub fn size(self) -> Option<u64> {
        Some(self.site >> 32 | self.holder & HIGH_SIZE).filter(|&size| size != 0)
    }

    #[inline(always)]
    pub fn kind_number(self) -> usize {
        self.holder as usize % 16
    }

    pub fn kind(self) -> AccessKind {
        AccessKind::from_number(self.kind_number() as u8).unwrap_or(AccessKind::Write)
    }

    #[inline(always)]
    pub fn is(self, kind: AccessKind) -> bool {
        self.kind_number() == kind as usize
    }

    #[inline(always)]
    pub fn writes(self) -> bool {
        self.holder & 1 != 0
    }

    #[inline(always)]
    pub fn is_atomic(self) -> bool {
        self.holder & 2 != 0
    }

    /// An allocation or a free.
    #[inline(always)]
    pub fn replaces_history(self) -> bool {
        self.holder & 8 != 0
    }

    /// Whether, even for `lockset`, it makes redundant any earlier access of its class that it follows.
    #[inline(always)]
    pub fn covers_its_class(self) -> bool {
        self.locks().is_empty() && !self.is(AccessKind::Use)
    }

    /// A quick test that may miss, for two of one class.
    #[inline(always)]
    pub fn is_covered_by(self, later: Self, by_locks: bool) -> bool {
        let has_its_locks = || self.locks() == later.locks() && !later.is(AccessKind::Use);
        self.thread() == later.thread()
            && !self.is(AccessKind::Free)
            && (!by_locks || later.covers_its_class() || has_its_locks())
    }

    pub fn with_locks(self, locks: LocksetId) -> Self {
        Self { holder: self.holder ^ u64::from(self.locks().0 ^ locks.0) << LOCKS_SHIFT, ..self }
    }

    #[inline(always)]
    fn of_any_size(self) -> Self {
        Self { site: self.stack().0.into(), holder: self.holder & !HIGH_SIZE }
    }
}

pub struct Actors {
    table: Vec<Actor>,
    numbers: HashTable<u32>,
    recent: Recent,
    unused: Vec<u32>,
    in_use_after_collection: usize,
    /// How many look-ups have not found an actor at home since the last batch began.
    strays: usize,
}

impl Default for Actors {
    fn default() -> Self {
        let (numbers, recent, unused) = Default::default();
        Self { table: vec![Actor::default()], numbers, recent, unused, in_use_after_collection: 0, strays: 0 }
    }
}

impl Actors {
    #[inline(always)]
    pub fn get(&self, number: u32) -> Actor {
        self.table[number as usize]
    }

    #[inline(always)]
    pub fn number(
        &mut self,
        thread: ThreadId,
        locks: LocksetId,
        stack: StackId,
        kind: AccessKind,
        size: u64,
    ) -> u32 {
        if size < SIZE_LIMIT
            && let Some(number) = self.recent.at_home(Holder::new(thread, locks), stack, kind, size as u32)
        {
            return number;
        }
        self.number_of(Actor::new(thread, locks, stack, kind, size))
    }

    /// The holder must be the turn's, and the size below `SIZE_LIMIT`.
    #[inline(always)]
    pub fn number_in_turn(
        &mut self,
        turn: &Turn,
        holder: Holder,
        stack: StackId,
        kind: AccessKind,
        size: u32,
    ) -> u32 {
        match self.recent.at_home(holder, stack, kind, size) {
            Some(number) => number,
            None => self.number_away_from_home(turn, stack, kind, size),
        }
    }

    #[cold]
    #[inline(never)]
    fn number_away_from_home(&mut self, turn: &Turn, stack: StackId, kind: AccessKind, size: u32) -> u32 {
        self.number_of(Actor::new(turn.thread, turn.locks, stack, kind, size.into()))
    }

    /// For one that is not at its home among the recent.
    #[cold]
    #[inline(never)]
    fn number_of(&mut self, actor: Actor) -> u32 {
        self.strays += 1;
        let size = u32::try_from(actor.size().unwrap_or(0)).ok().filter(|&size| u64::from(size) < SIZE_LIMIT);
        if let Some(number) = size.and_then(|size| self.recent.away(actor, size)) {
            return number;
        }
        let Self { table, numbers, unused, .. } = self;
        let hash = |actor: Actor| FxBuildHasher.hash_one(actor);
        let is_it = |&number: &u32| table[number as usize] == actor;
        let number = match numbers.entry(hash(actor), is_it, |&number| hash(table[number as usize])) {
            Entry::Occupied(known) => *known.get(),
            Entry::Vacant(new) => {
                let number = unused.pop().unwrap_or(table.len() as u32);
                *grown(table, number) = actor;
                *new.insert(number).get()
            }
        };
        if let Some(size) = size {
            self.recent.add(actor, size, number, self.numbers.len());
        }
        number
    }

    /// With so many actors that they crowd each other out, each look-up would wait for the cache in turn.
    #[inline(always)]
    pub fn start_batch(&mut self, script: Script) {
        if std::mem::take(&mut self.strays) > thresholds().many_misses {
            for (turn, accesses) in script.turns() {
                let holder = Holder::new(turn.thread, turn.locks);
                accesses.iter().for_each(|access| self.recent.prefetch(holder, access));
            }
        }
    }

    /// A number that can stand for two, if their actors differ at most in size.
    #[inline(never)]
    pub fn common(&mut self, one: u32, other: u32) -> Option<u32> {
        let (first, second) = (self.get(one), self.get(other));
        if first == second.of_any_size() {
            return Some(one);
        }
        (first.of_any_size() == second.of_any_size())
            .then(|| self.number(first.thread(), first.locks(), first.stack(), first.kind(), 0))
    }

    /// Whether the number has not been freed.
    #[cfg(test)]
    pub fn is_live(&self, number: u32) -> bool {
        let hash = FxBuildHasher.hash_one(self.get(number));
        number == 0 || self.numbers.find(hash, |&known| known == number).is_some()
    }

    fn in_use(&self) -> usize {
        self.table.len() - self.unused.len()
    }

    pub fn is_past_limit(&self) -> bool {
        self.in_use_after_collection > MOST
    }

    /// Whether enough actors are new to pay for a look at this many entries.
    pub fn should_collect(&self, entries: usize) -> bool {
        self.in_use() - self.in_use_after_collection
            > (entries / 8).clamp(thresholds().fewest_actors_to_collect, thresholds().most_actors_to_collect)
    }

    /// Frees every number but these for reuse.
    pub fn collect(&mut self, needed: impl Iterator<Item = u32>) {
        let mut is_needed = vec![false; self.table.len()];
        needed.chain(self.recent.numbers()).for_each(|number| is_needed[number as usize] = true);
        self.numbers.retain(|number| is_needed[*number as usize]);
        self.unused.clear();
        self.unused.extend((1..self.table.len() as u32).rev().filter(|&number| !is_needed[number as usize]));
        reach_if(!self.unused.is_empty(), Case::ActorsCollected);
        self.in_use_after_collection = self.in_use();
    }
}
