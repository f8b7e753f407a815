//! What shadow memory remembers of an access.

use bytemuck::Zeroable;
use librace_trace::ThreadId;

use super::actor::{Actor, Actors, NUMBER_BITS};
use super::tag;
use crate::model::Position;
use crate::warning::Side;

/// A position, and below it the number of an actor or a thread.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Zeroable)]
pub struct Stamp(pub u64);

impl Stamp {
    #[inline(always)]
    pub fn at(position: Position) -> Self {
        Self(position << NUMBER_BITS)
    }

    /// Later than every stamp with this position.
    #[inline(always)]
    pub fn end_of(position: Position) -> Self {
        Self::at(position).by((1 << NUMBER_BITS) - 1)
    }

    #[inline(always)]
    pub fn next(self) -> Self {
        Self(self.0 + (1 << NUMBER_BITS))
    }

    /// The stamp must have no number yet.
    #[inline(always)]
    pub fn by(self, number: u32) -> Self {
        Self(self.0 | u64::from(number))
    }

    #[inline(always)]
    pub fn position(self) -> Position {
        self.0 >> NUMBER_BITS
    }

    /// Without its number.
    #[inline(always)]
    pub fn time(self) -> Self {
        Self::at(self.position())
    }

    /// For a stamp whose number is a thread's.
    #[inline(always)]
    pub fn thread(self) -> ThreadId {
        ThreadId(self.number())
    }

    #[inline(always)]
    pub fn number(self) -> u32 {
        self.0 as u32 % (1 << NUMBER_BITS)
    }
}

/// Accesses that one thread made to one line, from one stack, in one segment.
#[derive(Clone, Copy, Debug)]
pub struct Entry {
    /// The bytes for which no later access has made this one redundant.
    pub bytes: u64,
    /// That of the latest of the accesses or, if they were drafted, of a later one in their segment.
    pub position: Position,
    pub actor: Actor,
}

impl Entry {
    #[inline(always)]
    pub fn thread(&self) -> ThreadId {
        self.actor.thread()
    }

    /// `overlap` is the bytes in question, whose number stands in for a size that is not known.
    pub fn side(&self, overlap: u64) -> Side {
        Side {
            thread: self.thread(),
            position: self.position,
            stack: self.actor.stack(),
            locks: self.actor.locks(),
            kind: self.actor.kind(),
            size: self.actor.size().unwrap_or(overlap.count_ones().into()),
        }
    }
}

/// An access to one line, ready to be put in its list.
#[derive(Clone, Copy)]
pub struct Visit {
    pub bytes: u64,
    pub time: Stamp,
    pub actor: Actor,
    pub number: u32,
    pub span: u16,
}

impl Visit {
    #[inline(always)]
    pub fn new(actors: &Actors, stamp: Stamp, bytes: u64) -> Self {
        let (number, actor) = (stamp.number(), actors.get(stamp.number()));
        Self { bytes, time: stamp.time(), actor, number, span: tag::span(tag::class(actor), bytes) }
    }

    #[inline(always)]
    pub fn owner(&self) -> u16 {
        tag::owner(self.actor)
    }

    #[inline(always)]
    pub fn entry(&self) -> Entry {
        Entry { bytes: self.bytes, position: self.time.position(), actor: self.actor }
    }
}
