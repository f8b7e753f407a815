//! What the log keeps of a thread: its steps, in sixteen bytes each.

use std::collections::VecDeque;
use std::ops::RangeBounds;

use librace_trace::{StackId, ThreadId};

use crate::model::{Hold, LockId, POSITION_BITS, Position};

/// A position, and below it the place of a turn among those of one event.
pub type Time = u64;

pub fn start_of(position: Position) -> Time {
    position * 8
}

pub fn end_of(position: Position) -> Time {
    position * 8 + 7
}

pub fn position_of(time: Time) -> Position {
    time / 8
}

/// What a relay carries.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Source {
    #[default]
    Nothing,
    Thread(ThreadId, Time),
    /// The number of a pair of sources, so that a barrier of N threads takes N steps and not N squared.
    Both(u64),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Lock(Hold, StackId),
    Unlock(Hold, StackId),
    /// Other synchronisation that others may come to depend on.
    Publish,
    /// The thread cannot go on until that has happened.
    Needs(Source),
    /// It reads a plain write. The filter hides later writes of the same bytes, so it needs the whole
    /// segment that the write is in.
    Reads(ThreadId, Time),
    /// Its read raced with that write, and may have seen it whatever order they were recorded in.
    MayRead(ThreadId, Time),
    /// It overwrites what was used then. That use may stand for earlier ones in any thread's critical
    /// sections, so it cannot move ahead of anything up to then.
    Overwrites(Time),
    /// Only text traces log every event. A read names the position of its last writer.
    Read(u32, Position),
    Write(u32),
    Other,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Step {
    pub time: Time,
    pub kind: Kind,
}

const TIME_BITS: u32 = POSITION_BITS + 3;
const TAG_BITS: u32 = 4;

/// From the lowest bit: the time, a tag for the kind, a 32-bit field and a longer one.
#[derive(Clone, Copy)]
struct Packed(u128);

impl Packed {
    #[inline(always)]
    fn new(Step { time, kind }: Step) -> Self {
        let section = |tag, hold: Hold, stack: StackId| {
            (tag, hold.lock.0, u64::from(stack.0) << 1 | u64::from(hold.shared))
        };
        let (tag, short, long): (u8, u32, u64) = match kind {
            Kind::Lock(hold, stack) => section(0, hold, stack),
            Kind::Unlock(hold, stack) => section(1, hold, stack),
            Kind::Publish => (2, 0, 0),
            Kind::Needs(Source::Nothing) => (3, 0, 0),
            Kind::Needs(Source::Thread(thread, time)) => (4, thread.0, time),
            Kind::Needs(Source::Both(number)) => (5, 0, number),
            Kind::Reads(thread, time) => (6, thread.0, time),
            Kind::MayRead(thread, time) => (7, thread.0, time),
            Kind::Overwrites(time) => (8, 0, time),
            Kind::Read(variable, writer) => (9, variable, writer),
            Kind::Write(variable) => (10, variable, 0),
            Kind::Other => (11, 0, 0),
        };
        Self(
            ((u128::from(long) << u32::BITS | u128::from(short)) << TAG_BITS | u128::from(tag)) << TIME_BITS
                | u128::from(time),
        )
    }

    #[inline(always)]
    fn time(self) -> Time {
        self.0 as u64 % (1 << TIME_BITS)
    }

    #[inline(always)]
    fn step(self) -> Step {
        let fields = self.0 >> (TIME_BITS + TAG_BITS);
        let (short, long) = (fields as u32, (fields >> u32::BITS) as u64);
        let (hold, stack) =
            (Hold { lock: LockId(short), shared: long & 1 != 0 }, StackId((long >> 1) as u32));
        let kind = match (self.0 as u64 >> TIME_BITS) % (1 << TAG_BITS) {
            0 => Kind::Lock(hold, stack),
            1 => Kind::Unlock(hold, stack),
            2 => Kind::Publish,
            3 => Kind::Needs(Source::Nothing),
            4 => Kind::Needs(Source::Thread(ThreadId(short), long)),
            5 => Kind::Needs(Source::Both(long)),
            6 => Kind::Reads(ThreadId(short), long),
            7 => Kind::MayRead(ThreadId(short), long),
            8 => Kind::Overwrites(long),
            9 => Kind::Read(short, long),
            10 => Kind::Write(short),
            _ => Kind::Other,
        };
        Step { time: self.time(), kind }
    }
}

/// In order of time.
#[derive(Default)]
pub struct Steps(VecDeque<Packed>);

impl Steps {
    pub const NONE: &Self = &Self(VecDeque::new());

    #[inline(always)]
    pub fn get(&self, index: usize) -> Option<Step> {
        self.0.get(index).map(|packed| packed.step())
    }

    pub fn range(&self, indices: impl RangeBounds<usize>) -> impl Iterator<Item = Step> {
        self.0.range(indices).map(|packed| packed.step())
    }

    /// How many are at or before this time.
    #[inline]
    pub fn count_until(&self, time: Time) -> usize {
        self.0.partition_point(|packed| packed.time() <= time)
    }

    #[inline(always)]
    pub fn push(&mut self, step: Step) {
        // A ring touches all of its room in turn, so doubling would waste much.
        if self.0.len() == self.0.capacity() {
            self.0.reserve_exact(4 + self.0.len() / 4);
        }
        self.0.push_back(Packed::new(step));
    }

    pub fn insert(&mut self, index: usize, step: Step) {
        self.0.insert(index, Packed::new(step));
    }

    /// Says whether there was one.
    #[inline]
    pub fn remove_last(&mut self, is_wanted: impl Fn(Step) -> bool) -> bool {
        self.0
            .iter()
            .rposition(|packed| is_wanted(packed.step()))
            .and_then(|index| self.0.remove(index))
            .is_some()
    }

    pub fn set(&mut self, index: usize, step: Step) {
        self.0[index] = Packed::new(step);
    }

    /// Drops those up to a time, and shows each to `last_look`.
    pub fn forget_until(&mut self, time: Time, mut last_look: impl FnMut(Step)) {
        self.0.drain(..self.count_until(time)).for_each(|packed| last_look(packed.step()));
        if self.0.len() <= self.0.capacity() / 4 {
            self.0.shrink_to_fit();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_kind_keeps_its_largest_fields() {
        let (time, thread) = (end_of((1 << POSITION_BITS) - 1), ThreadId(ThreadId::LIMIT - 1));
        let (hold, stack) = (Hold { lock: LockId(u32::MAX), shared: true }, StackId(u32::MAX));
        let needs = [Source::Nothing, Source::Thread(thread, time), Source::Both(time)].map(Kind::Needs);
        let reads = [Kind::Reads(thread, time), Kind::MayRead(thread, time), Kind::Read(u32::MAX, time / 8)];
        let writes = [Kind::Overwrites(time), Kind::Write(u32::MAX), Kind::Publish];
        let others =
            [Kind::Lock(hold, stack), Kind::Unlock(Hold { shared: false, ..hold }, stack), Kind::Other];
        for kind in [needs, reads, writes, others].concat() {
            assert_eq!(Packed::new(Step { time, kind }).step(), Step { time, kind });
        }
    }
}
