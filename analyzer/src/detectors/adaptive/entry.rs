//! What shadow memory remembers of an access.

use librace_trace::{AccessKind, StackId, ThreadId};
use rustc_hash::FxHashMap;

use crate::detectors::Side;
use crate::model::{LocksetId, POSITION_BITS, Position};

const LOCKS_SHIFT: u32 = 28;
const KIND_SHIFT: u32 = 53;
const SIZE_SHIFT: u32 = 57;
pub const ALL_BUT_SIZE: u64 = (1 << SIZE_SHIFT) - 1;
/// The entry stands for accesses of several sizes.
const MIXED_SIZES: u64 = 126;
/// The stack field is an index in [`LargeSizes`].
const LARGE_SIZE: u64 = 127;

/// Accesses that one thread made to one line, from one stack, with no synchronisation between them.
#[derive(Clone, Copy, Debug, Default)]
pub struct Entry {
    /// The bytes for which no later access has made this one redundant.
    pub bytes: u64,
    /// The thread, then the position of the latest of the accesses.
    pub when: u64,
    /// From the top: size, kind, locks and stack.
    pub what: u64,
}

const _: () = assert!(size_of::<Entry>() == 24 && ThreadId::LIMIT as u64 == 1 << (64 - POSITION_BITS));
const _: () =
    assert!(LocksetId::LIMIT == 1 << (KIND_SHIFT - LOCKS_SHIFT) && StackId::LIMIT * 2 == 1 << LOCKS_SHIFT);

#[inline(always)]
pub fn when(thread: ThreadId, position: Position) -> u64 {
    u64::from(thread.0) << POSITION_BITS | position
}

#[inline(always)]
pub fn thread_and_position(when: u64) -> (ThreadId, Position) {
    (ThreadId((when >> POSITION_BITS) as u32), when & ((1 << POSITION_BITS) - 1))
}

/// For an access of at most a line.
#[inline(always)]
pub fn what(kind: AccessKind, size: u64, locks: LocksetId, stack: StackId) -> u64 {
    size << SIZE_SHIFT | (kind as u64) << KIND_SHIFT | u64::from(locks.0) << LOCKS_SHIFT | u64::from(stack.0)
}

impl Entry {
    #[inline(always)]
    pub fn thread(&self) -> ThreadId {
        thread_and_position(self.when).0
    }

    #[inline(always)]
    pub fn position(&self) -> Position {
        thread_and_position(self.when).1
    }

    #[inline(always)]
    pub fn writes(&self) -> bool {
        self.kind_number() & 1 != 0
    }

    #[inline(always)]
    pub fn is_atomic(&self) -> bool {
        self.kind_number() & 2 != 0
    }

    #[inline(always)]
    pub fn locks(&self) -> LocksetId {
        LocksetId((self.what >> LOCKS_SHIFT) as u32 % LocksetId::LIMIT)
    }

    /// The stack, or the index of a stack and a large size.
    #[inline(always)]
    pub fn stack_field(&self) -> u32 {
        self.what as u32 % (1 << LOCKS_SHIFT)
    }

    pub fn set_locks(&mut self, locks: LocksetId) {
        self.what ^= u64::from(self.locks().0 ^ locks.0) << LOCKS_SHIFT;
    }

    #[inline(always)]
    pub fn kind_number(&self) -> u8 {
        (self.what >> KIND_SHIFT) as u8 & 15
    }

    #[inline(always)]
    pub fn is(&self, kind: AccessKind) -> bool {
        self.kind_number() == kind as u8
    }

    pub fn kind(&self) -> AccessKind {
        AccessKind::from_number(self.kind_number()).unwrap_or(AccessKind::Write)
    }

    /// Whether an entry with this `what` is of the same kind and, with `LOCKS`, under the same locks.
    #[inline(always)]
    pub fn has_kind_of<const LOCKS: bool>(&self, what: u64) -> bool {
        (self.what ^ what) & ((1 << SIZE_SHIFT) - (1 << if LOCKS { LOCKS_SHIFT } else { KIND_SHIFT })) == 0
    }

    #[inline(always)]
    pub fn merged_with(&self, later: &Entry) -> Entry {
        let mixed = self.what & ALL_BUT_SIZE | MIXED_SIZES << SIZE_SHIFT;
        Entry {
            bytes: self.bytes | later.bytes,
            when: later.when,
            what: if self.what == later.what { self.what } else { mixed },
        }
    }
}

/// The stacks and sizes of accesses too large for an entry's own field.
#[derive(Default)]
pub struct LargeSizes {
    list: Vec<(StackId, u64)>,
    indices: FxHashMap<(StackId, u64), u32>,
}

impl LargeSizes {
    #[inline(always)]
    pub fn what(&mut self, kind: AccessKind, size: u64, locks: LocksetId, stack: StackId) -> u64 {
        let (size, stack) = if size < MIXED_SIZES { (size, stack.0) } else { self.intern(stack, size) };
        what(kind, size, locks, StackId(stack))
    }

    /// Indices count down from the top of the field, far from any native stack's number.
    fn intern(&mut self, stack: StackId, size: u64) -> (u64, u32) {
        const MOST: usize = 1 << 20;
        if self.list.len() == MOST && !self.indices.contains_key(&(stack, size)) {
            return (MIXED_SIZES, stack.0);
        }
        let index = *self.indices.entry((stack, size)).or_insert_with(|| {
            self.list.push((stack, size));
            self.list.len() as u32
        });
        (LARGE_SIZE, (1 << LOCKS_SHIFT) - index)
    }

    /// `overlap` is the bytes in question, whose number stands in for a size that is not known.
    pub fn side(&self, entry: &Entry, overlap: u64) -> Side {
        let stack = entry.stack_field();
        let (stack, size) = match entry.what >> SIZE_SHIFT {
            LARGE_SIZE => self.list[((1 << LOCKS_SHIFT) - stack) as usize - 1],
            MIXED_SIZES => (StackId(stack), overlap.count_ones().into()),
            size => (StackId(stack), size),
        };
        Side {
            thread: entry.thread(),
            position: entry.position(),
            stack,
            locks: entry.locks(),
            kind: entry.kind(),
            size,
        }
    }
}
