//! What the log keeps of one event, and its form as four numbers.

use librace_trace::{StackId, ThreadId};

use crate::detectors::packed::{Packed, Row};
use crate::model::{Hold, LockId, Position};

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

pub type Steps = Packed<Step, 4>;

/// The time, a tag for the kind, and two operands. Each is likely to be close to that of neighbouring steps.
impl Row<4> for Step {
    #[inline(always)]
    fn fields(self) -> [u64; 4] {
        let section =
            |tag, hold: Hold, stack: StackId| (tag + u64::from(hold.shared), hold.lock.0, stack.0.into());
        // The sign goes in the lowest bit, so that a short distance either way is a small number.
        let distance = |other: Time| {
            let distance = self.time as i64 - other as i64;
            (distance << 1 ^ distance >> 63) as u64
        };
        let (tag, short, long): (u64, u32, u64) = match self.kind {
            Kind::Lock(hold, stack) => section(0, hold, stack),
            Kind::Unlock(hold, stack) => section(2, hold, stack),
            Kind::Publish => (4, 0, 0),
            Kind::Needs(Source::Thread(thread, time)) => (5, thread.0, distance(time)),
            Kind::Reads(thread, time) => (6, thread.0, distance(time)),
            Kind::Overwrites(time) => (7, 0, distance(time)),
            Kind::MayRead(thread, time) => (8, thread.0, distance(time)),
            Kind::Needs(Source::Both(number)) => (9, 0, number),
            Kind::Needs(Source::Nothing) => (10, 0, 0),
            Kind::Read(variable, writer) => (11, variable, writer),
            Kind::Write(variable) => (12, variable, 0),
            Kind::Other => (13, 0, 0),
        };
        [self.time, tag, short.into(), long]
    }

    #[inline(always)]
    fn from_fields([time, tag, short, long]: [u64; 4]) -> Self {
        let (hold, stack) = (Hold { lock: LockId(short as u32), shared: tag & 1 != 0 }, StackId(long as u32));
        let (thread, other) =
            (ThreadId(short as u32), time.wrapping_sub(long >> 1 ^ (long & 1).wrapping_neg()));
        let kind = match tag {
            0 | 1 => Kind::Lock(hold, stack),
            2 | 3 => Kind::Unlock(hold, stack),
            4 => Kind::Publish,
            5 => Kind::Needs(Source::Thread(thread, other)),
            6 => Kind::Reads(thread, other),
            7 => Kind::Overwrites(other),
            8 => Kind::MayRead(thread, other),
            9 => Kind::Needs(Source::Both(long)),
            10 => Kind::Needs(Source::Nothing),
            11 => Kind::Read(short as u32, long),
            12 => Kind::Write(short as u32),
            _ => Kind::Other,
        };
        Self { time, kind }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::POSITION_BITS;

    #[test]
    fn every_kind_keeps_its_largest_fields() {
        let (last, thread) = (end_of((1 << POSITION_BITS) - 1), ThreadId(ThreadId::LIMIT - 1));
        let (hold, stack) = (Hold { lock: LockId(u32::MAX), shared: true }, StackId(u32::MAX));
        for (time, other) in [(last, 0), (0, last), (last, last)] {
            let needs =
                [Source::Nothing, Source::Thread(thread, other), Source::Both(other)].map(Kind::Needs);
            let reads =
                [Kind::Reads(thread, other), Kind::MayRead(thread, other), Kind::Read(u32::MAX, other / 8)];
            let writes = [Kind::Overwrites(other), Kind::Write(u32::MAX), Kind::Publish];
            let others =
                [Kind::Lock(hold, stack), Kind::Unlock(Hold { shared: false, ..hold }, stack), Kind::Other];
            for kind in [needs, reads, writes, others].concat() {
                assert_eq!(Step::from_fields(Step { time, kind }.fields()), Step { time, kind });
            }
        }
    }
}
