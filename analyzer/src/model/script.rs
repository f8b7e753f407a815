//! The vocabulary that detectors see. Every kind of synchronisation but locks and threads is lowered to
//! a few operations on *relays*, so its rules are written once, in the model.

use librace_trace::{Access, AccessKind, CodeId, StackId, ThreadId};

use super::{Heap, Lock, LocksetId, Locksets};

/// Counts a process's events from 1. It is also the detectors' notion of time.
pub type Position = u64;

/// Counts locks from 0. A lock made where another was destroyed is a new one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct LockId(pub u32);

/// Carries order from the threads that publish to it to those that observe it. Numbers are reused
/// after a [`Action::Clear`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Relay(pub u32);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    None,
    /// A text trace's marks around what is meant to be atomic.
    Begin,
    End,
    Fork(ThreadId),
    Join(ThreadId),
    /// Only the outermost of a recursive lock's acquires and releases appear.
    Lock {
        lock: LockId,
        shared: bool,
        tried: bool,
        /// Accesses that repeat those before the thread's last unlock of it may have been left out.
        resumed: bool,
    },
    Unlock {
        lock: LockId,
        shared: bool,
    },
    /// The thread found the lock taken, and waits for it until its next turn.
    Blocked {
        lock: LockId,
        shared: bool,
    },
    /// Adds the thread's past to what the relay carries.
    Publish(Relay),
    /// Makes the relay carry the thread's past and nothing else.
    Replace(Relay),
    /// Adds what the relay carries to the thread's past.
    Observe(Relay),
    /// The same for happens-before and for prediction, but not for hard order: a library's load may have read another
    /// thread's store by chance, as a lock may pass between threads.
    ObserveSoftly(Relay),
    Merge {
        from: Relay,
        to: Relay,
    },
    Clear(Relay),
    /// A condition variable's signal and wake-up. They order nothing by themselves, since a wait may
    /// end for no reason, but a predicted schedule should not count on that.
    Signal(Relay),
    Wake(Relay),
    /// An access that is part of another event. An `Allocate` also ends the range's history.
    Touch {
        address: u64,
        size: u64,
        kind: AccessKind,
    },
    /// The range's history ends.
    Fresh {
        address: u64,
        size: u64,
    },
    /// The thread or lock will not appear again.
    Retire(ThreadId),
    Discard(LockId),
}

/// A thread makes the script's next `accesses` accesses and then acts, all while holding `locks`.
#[derive(Clone, Copy, Debug)]
pub struct Turn {
    pub thread: ThreadId,
    pub locks: LocksetId,
    pub accesses: u32,
    pub stack: StackId,
    /// The action's. The accesses have the positions just before it. One event can take several turns.
    pub position: Position,
    pub action: Action,
}

impl Turn {
    /// For an order that every reordering must keep.
    pub fn hardened(&self) -> Self {
        match self.action {
            Action::ObserveSoftly(relay) => Self { action: Action::Observe(relay), ..*self },
            _ => *self,
        }
    }

    #[inline]
    pub fn first_position(&self) -> Position {
        self.position - u64::from(self.accesses)
    }
}

#[derive(Clone, Copy)]
pub struct Script<'a> {
    pub turns: &'a [Turn],
    pub accesses: &'a [Access],
    pub locksets: &'a Locksets,
    pub locks: &'a [Lock],
    pub heap: &'a Heap,
    /// Whether the code of stack N, at index N-1, is known to call a hook for every read.
    pub records_every_read: &'a [bool],
    /// The innermost code of stack N, at index N-1.
    pub codes: &'a [CodeId],
    /// Stack N without that code, at index N-1.
    pub callers: &'a [StackId],
    /// The position of the last event.
    pub events: Position,
}

impl<'a> Script<'a> {
    /// A stack that has no known code is a location of its own.
    pub fn code_of(self, stack: StackId) -> CodeId {
        self.codes.get((stack.0 as usize).wrapping_sub(1)).copied().unwrap_or(CodeId(!stack.0))
    }

    /// Each turn with its accesses.
    pub fn turns(self) -> impl Iterator<Item = (&'a Turn, &'a [Access])> {
        self.turns
            .iter()
            .scan(self.accesses, |rest, turn| Some((turn, rest.split_off(..turn.accesses as usize)?)))
    }
}
