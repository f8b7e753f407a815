//! Who made an access, and how. Many accesses share an actor, so shadow memory keeps only its number.

use std::ops::{Index, IndexMut};

use bytemuck::{Zeroable, zeroed_box};
use librace_os::prefetch;
use librace_trace::{Access, AccessKind, StackId, ThreadId};
use rustc_hash::FxHashMap;

use super::tag;
use crate::model::{LocksetId, POSITION_BITS, Turn};

/// A number shares a word with a position.
pub const NUMBER_BITS: u32 = u64::BITS - POSITION_BITS;
const LOCKS_SHIFT: u32 = 4;
const HIGH_SIZE_SHIFT: u32 = 32;
const THREAD_SHIFT: u32 = 40;
const HIGH_SIZE: u64 = (1 << THREAD_SHIFT) - (1 << HIGH_SIZE_SHIFT);
const RECENT: usize = 1 << 17;
/// Only this many of them are used at first, and then a few times as many as there are actors.
const FEW: usize = 1 << 13;
const PLACES_FOR_AN_ACTOR: usize = 4;
const FEWEST_TO_COLLECT: usize = 1 << 15;
const MOST_TO_COLLECT: usize = 1 << 19;
/// Leaves numbers for those that await collection, and for the largest batch.
const MOST: usize = 12_000_000;

const _: () = assert!(ThreadId::LIMIT <= 1 << NUMBER_BITS && LocksetId::LIMIT <= 1 << (32 - LOCKS_SHIFT));

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Zeroable)]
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

    /// For an actor whose size is known to be under 4 GiB.
    #[inline(always)]
    pub fn short_size(self) -> u64 {
        self.site >> 32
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
        self.thread() == later.thread() && (!by_locks || later.covers_its_class())
    }

    pub fn with_locks(self, locks: LocksetId) -> Self {
        Self { holder: self.holder ^ u64::from(self.locks().0 ^ locks.0) << LOCKS_SHIFT, ..self }
    }

    #[inline(always)]
    fn of_any_size(self) -> Self {
        Self { site: self.stack().0.into(), holder: self.holder & !HIGH_SIZE }
    }

    /// Code that runs together has consecutive stacks, which this keeps together.
    #[inline(always)]
    fn place(self, holder: Holder) -> usize {
        const SITE: u64 = 1 << 32 | 0x9d5;
        ((self.site.wrapping_mul(SITE) >> 32) as usize + self.kind_number() * 0x1357 + holder.hash)
            & holder.mask
            & (RECENT - 1)
    }
}

/// A thread and its locks: the part of an actor that a whole turn shares.
#[derive(Clone, Copy)]
pub struct Holder {
    bits: u64,
    hash: usize,
    mask: usize,
}

impl Holder {
    #[inline(always)]
    fn actor(self, access: &Access) -> Actor {
        Actor {
            site: u64::from(access.stack.0) | u64::from(access.size) << 32,
            holder: self.bits | access.kind as u64,
        }
    }
}

/// An actor with its number, and what follows from it for an access at the start of a line.
#[derive(Clone, Copy, Zeroable)]
#[repr(C, align(32))]
pub struct Known {
    pub actor: Actor,
    pub bytes: u64,
    pub number: u32,
    pub span: i16,
    /// Its latest mark, which may have been given to another since.
    pub mark: u16,
}

impl Known {
    #[inline(always)]
    pub fn is_within_line(&self, offset: u64) -> bool {
        offset as i8 <= (self.span >> 8) as i8
    }
}

pub struct Actors {
    table: Vec<Actor>,
    numbers: FxHashMap<Actor, u32>,
    recent: Box<[Known; RECENT]>,
    places: usize,
    unused: Vec<u32>,
    in_use_after_collection: usize,
}

/// Where an actor is among the recent ones, until another is interned.
#[derive(Clone, Copy)]
pub struct Place(usize);

impl Index<Place> for Actors {
    type Output = Known;

    #[inline(always)]
    fn index(&self, Place(place): Place) -> &Known {
        &self.recent[place % RECENT]
    }
}

impl IndexMut<Place> for Actors {
    #[inline(always)]
    fn index_mut(&mut self, Place(place): Place) -> &mut Known {
        &mut self.recent[place % RECENT]
    }
}

impl Default for Actors {
    fn default() -> Self {
        // An empty place says that the actor of all zeros has number zero.
        Self {
            table: vec![Actor::default()],
            recent: zeroed_box(),
            numbers: FxHashMap::default(),
            places: FEW,
            unused: Vec::new(),
            in_use_after_collection: 0,
        }
    }
}

impl Actors {
    #[inline(always)]
    pub fn get(&self, number: u32) -> Actor {
        self.table[number as usize]
    }

    #[inline(always)]
    pub fn holder(&self, thread: ThreadId, locks: LocksetId) -> Holder {
        let bits = Actor::new(thread, locks, StackId::EMPTY, AccessKind::Read, 0).holder;
        let hash = bits.wrapping_mul(0x9e37_79b9_7f4a_7c15);
        Holder { bits, hash: (hash >> 32) as u32 as usize >> (32 - RECENT.ilog2()), mask: self.places - 1 }
    }

    /// Whether looking one up is likely to miss the cache.
    #[inline(always)]
    pub fn are_many(&self) -> bool {
        self.places > FEW
    }

    #[inline(always)]
    pub fn known(&self, number: u32) -> Known {
        let actor = self.get(number);
        let (bytes, span) = tag::at_start_of_line(actor);
        Known { actor, bytes, number, span, mark: 0 }
    }

    #[inline(always)]
    pub fn intern(&mut self, actor: Actor) -> Place {
        self.intern_for(self.holder(actor.thread(), actor.locks()), actor)
    }

    #[inline(always)]
    pub fn intern_access(&mut self, holder: Holder, access: &Access) -> Place {
        self.intern_for(holder, holder.actor(access))
    }

    #[inline(always)]
    fn intern_for(&mut self, holder: Holder, actor: Actor) -> Place {
        let mut place = actor.place(holder);
        if self.recent[place].actor != actor {
            librace_os::unlikely();
            place ^= FEW / 2;
            if self.recent[place].actor != actor {
                place = self.add_to_recent(place ^ (FEW / 2), actor);
            }
        }
        Place(place % RECENT)
    }

    #[inline(always)]
    pub fn prefetch(&self, turn: &Turn, accesses: &[Access]) {
        let holder = self.holder(turn.thread, turn.locks);
        accesses.iter().for_each(|access| prefetch(&self.recent[..], holder.actor(access).place(holder)));
    }

    #[cold]
    #[inline(never)]
    fn add_to_recent(&mut self, home: usize, actor: Actor) -> usize {
        // The one that was at home gets a second chance.
        self.recent[home ^ (FEW / 2)] = self.recent[home];
        let number = *self.numbers.entry(actor).or_insert_with(|| {
            self.unused.pop().unwrap_or_else(|| {
                self.table.push(actor);
                self.table.len() as u32 - 1
            })
        });
        self.table[number as usize] = actor;
        self.recent[home] = self.known(number);
        if self.numbers.len() * PLACES_FOR_AN_ACTOR > self.places {
            self.places = RECENT.min(2 * self.places);
        }
        home
    }

    /// A number that can stand for two, if their actors differ at most in size.
    #[inline(never)]
    pub fn common(&mut self, one: u32, other: u32) -> Option<u32> {
        let (first, second) = (self.get(one), self.get(other));
        if first == second.of_any_size() {
            return Some(one);
        }
        (first.of_any_size() == second.of_any_size()).then(|| {
            let place = self.intern(first.of_any_size());
            self[place].number
        })
    }

    fn in_use(&self) -> usize {
        self.table.len() - self.unused.len()
    }

    pub fn is_past_limit(&self) -> bool {
        self.in_use_after_collection > MOST
    }

    /// Whether enough actors are new to pay for a look at this many entries.
    pub fn should_collect(&self, entries: usize) -> bool {
        self.in_use() - self.in_use_after_collection > (entries / 8).clamp(FEWEST_TO_COLLECT, MOST_TO_COLLECT)
    }

    /// Frees every number but these for reuse.
    pub fn collect(&mut self, needed: impl Iterator<Item = u32>) {
        let mut is_needed = vec![false; self.table.len()];
        let recent = self.recent[..self.places].iter().map(|known| known.number);
        needed.chain(recent).for_each(|number| is_needed[number as usize] = true);
        self.numbers.retain(|_, number| is_needed[*number as usize]);
        self.unused.clear();
        self.unused.extend((1..self.table.len() as u32).rev().filter(|&number| !is_needed[number as usize]));
        self.in_use_after_collection = self.in_use();
    }
}
