//! An *actor* is a thread and a site. Many accesses share one, so a cell keeps only its number, in a [`Stamp`].

use bytemuck::{Zeroable, zeroed_box};
use librace_os::Table;

use super::super::entry::{Entry, Epoch, Site};
use crate::detectors::coverage::{Case, reach_if};
use crate::detectors::grown;
use crate::detectors::thresholds::thresholds;
use crate::model::{POSITION_BITS, Position};

const NUMBERS: usize = 1 << (u64::BITS - POSITION_BITS);
const RECENT: usize = 1 << 13;

/// An access in one word: an actor's number, and below it a position. Zero is no access.
#[derive(Clone, Copy, Default, PartialEq, Eq, Zeroable)]
pub struct Stamp(u64);

impl Stamp {
    #[inline(always)]
    pub fn actor(self) -> usize {
        (self.0 >> POSITION_BITS) as usize
    }

    #[inline(always)]
    pub fn position(self) -> Position {
        self.0 & !Epoch::OWNER
    }
}

#[derive(Clone, Copy, Default, PartialEq, Eq, Zeroable)]
struct Actor {
    site: Site,
    /// The thread as an epoch has it. In `Actors::recent` the actor's number takes the place of the position.
    owner: u64,
}

/// An actor that drops out of the recent ones gets a new number when it comes back. Numbers that no cell has are
/// collected, so that costs less than a table of them all would in cache misses.
pub struct Actors {
    by_number: Vec<Actor>,
    recent: Box<Table<Actor, RECENT>>,
    unused: Vec<u32>,
    /// How many numbers have been given out since the last collection.
    new: usize,
}

impl Default for Actors {
    fn default() -> Self {
        Self { by_number: vec![Actor::default()], recent: zeroed_box(), unused: Vec::new(), new: 0 }
    }
}

impl Actors {
    /// None if there are no more numbers.
    #[inline(always)]
    pub fn stamp(&mut self, Entry { epoch, site, .. }: Entry) -> Option<Stamp> {
        let actor = Actor { site, owner: epoch.0 & Epoch::OWNER };
        // Code that runs together has consecutive stacks, which this keeps in one cache line.
        let others = (site.0 & !Site::STACK | actor.owner).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 51;
        let place = (site.stack_field() as usize + others as usize) % RECENT;
        let mut number = self.recent[place].owner ^ actor.owner;
        if self.recent[place].site != site || number >= NUMBERS as u64 {
            number = self.add(actor, place)?;
        }
        Some(Stamp(number << POSITION_BITS | epoch.position()))
    }

    #[cold]
    #[inline(never)]
    fn add(&mut self, actor: Actor, place: usize) -> Option<u64> {
        let fresh = (self.by_number.len() < NUMBERS).then_some(self.by_number.len() as u32);
        let number = self.unused.pop().or(fresh)?;
        *grown(&mut self.by_number, number) = actor;
        self.recent[place] = Actor { owner: actor.owner | u64::from(number), ..actor };
        self.new += 1;
        Some(number.into())
    }

    #[inline(always)]
    pub fn entry(&self, stamp: Stamp, bytes: u64) -> Entry {
        let Actor { site, owner } = self.by_number[stamp.actor()];
        Entry { bytes, epoch: Epoch(owner | stamp.position()), site }
    }

    /// Whether enough numbers are new to pay for a look at this many stamps.
    pub fn is_worth_collecting(&self, stamps: usize) -> bool {
        self.new > thresholds().least_garbage * 16 + stamps / 8
    }

    /// Frees every number but these stamps' and the recent actors'.
    pub fn collect(&mut self, needed: impl Iterator<Item = Stamp>) {
        let mut is_needed = vec![false; self.by_number.len()];
        needed.for_each(|stamp| is_needed[stamp.actor()] = true);
        self.recent.iter().for_each(|actor| is_needed[actor.owner as usize % NUMBERS] = true);
        self.unused.clear();
        self.unused.extend((1..is_needed.len() as u32).rev().filter(|&number| !is_needed[number as usize]));
        reach_if(!self.unused.is_empty(), Case::ActorsCollected);
        self.new = 0;
    }
}
