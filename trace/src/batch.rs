//! A stretch of one process's events.

use librace_events::record::{ADDRESS_MASK, MAX_ACCESS_SIZE};
use librace_events::{AccessKind, Flags, Object, Op};

use crate::Definition;

/// Counts the processes of a run from 0. An `exec` starts a new one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct ProcessId(pub u32);

/// Counts a process's threads from 0, in the order in which they first appear.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct ThreadId(pub u32);

/// Counts a process's [`Definition::Code`]s from 0.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct CodeId(pub u32);

/// Counts a process's stacks from 1; 0 is the empty stack.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct StackId(pub u32);

impl ThreadId {
    pub const LIMIT: u32 = 1 << 22;

    #[inline]
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

impl StackId {
    pub const EMPTY: Self = Self(0);
    pub const LIMIT: u32 = 1 << 27;

    /// A text trace's code location that is a plain number, which needs no table to remember it.
    pub fn numbered(number: u32) -> Option<Self> {
        (number < Self::LIMIT).then_some(Self(Self::LIMIT | number))
    }

    pub fn number(self) -> Option<u32> {
        self.0.checked_sub(Self::LIMIT)
    }
}

/// `count` accesses of `size` bytes, `stride` apart, from one stack. It is one event.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C)]
pub struct Access {
    pub address: u64,
    pub stack: StackId,
    pub size: u32,
    pub stride: i16,
    pub count: u16,
    pub kind: AccessKind,
}

const _: () = assert!(size_of::<Access>() == 24);

impl Access {
    pub const MAX_STRIDE: u16 = 256;
    pub const LONGEST_RUN: u64 = (Self::MAX_STRIDE as u64) << u16::BITS;
    /// Every access starts below this address.
    pub const END: u64 = 1 << 47;

    pub fn single(kind: AccessKind, address: u64, size: u32, stack: StackId) -> Self {
        Self { address, size, stack, stride: 0, count: 1, kind }
    }

    /// Whether a recorder could have written this. Anything else could take for ever to analyse.
    #[inline]
    pub fn is_possible(&self) -> bool {
        let last = || self.address.wrapping_add_signed(i64::from(self.stride) * (i64::from(self.count) - 1));
        ((Self::LONGEST_RUN..Self::END - Self::LONGEST_RUN).contains(&self.address)
            || self.address | last() < Self::END)
            && u64::from(self.size.wrapping_sub(1)) < MAX_ACCESS_SIZE
            && self.count != 0
            && (self.stride as u16).wrapping_add(Self::MAX_STRIDE) <= 2 * Self::MAX_STRIDE
            && self.kind <= AccessKind::AtomicRead
    }

    /// The address of each access, in the order in which they were made.
    pub fn addresses(&self) -> impl Iterator<Item = u64> + use<> {
        let (address, stride) = (self.address, i64::from(self.stride));
        (0..i64::from(self.count)).map(move |index| address.wrapping_add_signed(index * stride))
    }
}

/// A thread makes the batch's next `accesses` accesses, and then does `op`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Step {
    pub thread: ThreadId,
    pub accesses: u32,
    pub op: Op,
    pub object: Object,
    pub flags: Flags,
    pub stack: StackId,
    pub address: u64,
    pub value: u64,
}

impl Step {
    pub const LARGEST_ATOMIC: u64 = 16;

    pub fn new(thread: ThreadId, op: Op) -> Self {
        Self {
            thread,
            accesses: 0,
            op,
            object: Object::None,
            flags: Flags::NONE,
            stack: StackId::EMPTY,
            address: 0,
            value: 0,
        }
    }

    /// The other thread of a fork, join or detach.
    pub fn child(&self) -> Option<ThreadId> {
        matches!(self.op, Op::Fork | Op::Join | Op::Detach).then_some(ThreadId(self.value as u32))
    }

    /// Whether a recorder could have written this.
    #[inline]
    pub fn is_possible(&self) -> bool {
        let is_atomic = self.op.is_atomic();
        let most =
            if is_atomic { Self::LARGEST_ATOMIC } else { ADDRESS_MASK - self.address.min(ADDRESS_MASK) };
        self.address <= ADDRESS_MASK - Self::LARGEST_ATOMIC
            && self.value <= most
            && (self.value != 0 || !is_atomic)
    }
}

/// Definitions and stacks come first: the events may use them.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Batch {
    pub definitions: Vec<Definition>,
    /// New stacks: each is an earlier stack and the code that it called.
    pub stacks: Vec<(StackId, CodeId)>,
    pub accesses: Vec<Access>,
    pub steps: Vec<Step>,
}

impl Batch {
    /// Small enough that every stage finds a batch in the cache.
    pub const FULL: usize = 2048;

    #[inline]
    pub fn is_full(&self) -> bool {
        self.accesses.len() + self.steps.len() >= Self::FULL
    }

    pub fn is_empty(&self) -> bool {
        self.definitions.is_empty() && self.stacks.is_empty() && self.steps.is_empty()
    }

    pub fn clear(&mut self) {
        self.definitions.clear();
        self.stacks.clear();
        self.accesses.clear();
        self.steps.clear();
    }

    /// Each step with its accesses.
    pub fn steps(&self) -> impl Iterator<Item = (&Step, &[Access])> {
        self.steps
            .iter()
            .scan(&self.accesses[..], |rest, step| Some((step, rest.split_off(..step.accesses as usize)?)))
    }
}

/// Takes a run's events. A process's first batch starts with its [`Definition::Process`].
pub trait Sink {
    fn batch(&mut self, process: ProcessId, batch: &Batch);
    /// The process has no more events.
    fn end(&mut self, process: ProcessId);
    /// Part of the run is missing, for this reason.
    fn gap(&mut self, reason: &str);
}
