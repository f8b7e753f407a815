//! Why a warning that no one saw happen can be believed.

use librace_trace::{StackId, ThreadId};

use super::Side;
use crate::model::{LockId, Position};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Proof {
    Reordering(Reordering),
    Cycle(Vec<Wait>),
}

/// A schedule that leaves a warning's two accesses about to run.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Reordering {
    /// Events in their new order, ending with the pair: for a text trace the whole prefix, and otherwise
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
    /// The thread arrives at its racing access.
    Arrive,
}

/// One thread's part in a deadlock: it holds one lock of the cycle and wants the next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Wait {
    pub acquire: Side,
    pub wants: LockId,
    pub holds: LockId,
    pub held_since: StackId,
}
