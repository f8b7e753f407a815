//! What a detector returns.

mod proof;

use librace_trace::{Access, AccessKind, StackId, ThreadId};
use serde::{Deserialize, Serialize};

pub use proof::{Cycle, Move, MoveKind, Proof, Reordering, Wait};

use crate::model::{LocksetId, Position, Turn};

/// How a finding is known, weakest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Evidence {
    Possible,
    Predicted,
    Observed,
    Confirmed,
}

impl Evidence {
    pub const ALL: [Self; 4] = [Self::Possible, Self::Predicted, Self::Observed, Self::Confirmed];

    pub fn name(self) -> &'static str {
        match self {
            Self::Possible => "possible",
            Self::Predicted => "predicted",
            Self::Observed => "observed",
            Self::Confirmed => "confirmed",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Kind {
    Race,
    UseAfterFree,
    BadUnlock,
    DestroyLocked,
    DoubleLock,
    DestroyedLock,
    WrongModeUnlock,
    Deadlock,
    ThreadLeak,
    SignalUnsafeCall,
    SpoiledErrno,
    /// What belongs in one critical section is in two.
    Atomicity,
    /// These two come from `race explore`, not from a detector.
    Failure,
    Hang,
}

impl Kind {
    pub fn is_lock_misuse(self) -> bool {
        matches!(
            self,
            Self::BadUnlock
                | Self::DestroyLocked
                | Self::DoubleLock
                | Self::DestroyedLock
                | Self::WrongModeUnlock
        )
    }

    /// Reported, but never a reason for status 66.
    pub fn is_advisory(self) -> bool {
        matches!(self, Self::ThreadLeak | Self::SignalUnsafeCall | Self::SpoiledErrno)
    }
}

/// A set of the chosen detectors, by their place in the choice.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Detectors(pub u64);

impl Detectors {
    pub const NONE: Self = Self(0);

    #[inline]
    pub fn with(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    pub fn contains(self, index: usize) -> bool {
        self.0 >> index & 1 != 0
    }
}

/// One of a warning's accesses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Side {
    pub thread: ThreadId,
    pub position: Position,
    pub stack: StackId,
    pub locks: LocksetId,
    pub kind: AccessKind,
    pub size: u64,
}

impl Side {
    /// Each access of a turn, with the side that it would be.
    pub fn of_each<'a>(turn: &Turn, accesses: &'a [Access]) -> impl Iterator<Item = (&'a Access, Self)> {
        let Turn { thread, locks, .. } = *turn;
        accesses.iter().zip(turn.first_position()..).map(move |(access, position)| {
            let (stack, kind, size) = (access.stack, access.kind, access.size.into());
            (access, Self { thread, position, stack, locks, kind, size })
        })
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Warning {
    pub kind: Kind,
    pub evidence: Evidence,
    pub detectors: Detectors,
    /// The first byte that both touch.
    pub address: u64,
    pub earlier: Option<Side>,
    /// The access at which the detector warned.
    pub later: Side,
    pub proof: Option<Box<Proof>>,
}

impl Warning {
    #[inline]
    pub fn race(
        detectors: Detectors,
        evidence: Evidence,
        address: u64,
        earlier: Option<Side>,
        later: Side,
    ) -> Self {
        Self { kind: Kind::Race, evidence, detectors, address, earlier, later, proof: None }
    }
}
