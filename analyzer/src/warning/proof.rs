//! Why a warning that no one saw happen can be believed.

use std::ops::Deref;

use librace_trace::{StackId, ThreadId};

use super::Side;
use crate::model::{LockId, Position};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Proof {
    Reordering(Reordering),
    Cycle(Cycle),
}

/// A schedule that leaves a race's two accesses, or a deadlock's acquires, about to run.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Reordering {
    /// Events in their new order, ending with those: for a text trace the whole prefix, and otherwise
    /// the locks and unlocks among `moves`.
    pub positions: Vec<Position>,
    /// The few steps that differ from the observed run, in their new order.
    pub moves: Vec<Move>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Move {
    pub thread: ThreadId,
    pub position: Position,
    pub stack: StackId,
    pub kind: MoveKind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MoveKind {
    /// The thread is held back before it takes this lock.
    PauseBefore(LockId),
    Lock(LockId),
    Unlock(LockId),
    /// The thread arrives at its racing access, or at the lock that it will wait for.
    Arrive,
}

/// Threads that each wait for the next.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Cycle {
    pub waits: Vec<Wait>,
    /// Only a predicted deadlock has one.
    pub witness: Option<Reordering>,
}

impl<Waits: Into<Vec<Wait>>> From<Waits> for Cycle {
    fn from(waits: Waits) -> Self {
        Self { waits: waits.into(), witness: None }
    }
}

impl Deref for Cycle {
    type Target = [Wait];

    fn deref(&self) -> &[Wait] {
        &self.waits
    }
}

/// One thread's part in a deadlock: it holds one lock of the cycle and wants the next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Wait {
    pub acquire: Side,
    pub wants: LockId,
    pub holds: LockId,
    pub held_since: StackId,
}
