//! What decides, without a look at any entry, whether an access to a line can race.

use librace_trace::AccessKind;

use super::entry::Stamp;
use super::list::List;
use crate::model::LocksetId;

/// The default is a line that has only its region's blanket.
#[derive(Clone, Copy, Default)]
#[repr(C, align(32))]
pub struct Line {
    /// A recent access, with its thread's number.
    pub last: Stamp,
    /// Bytes that are not freed and whose every entry is ordered before `last`. A thread that follows
    /// `last` cannot race on them.
    pub settled: u64,
    pub list: List,
    pub drafts: DraftPair,
}

/// Zero stands for none.
pub type DraftId = u32;
pub const DRAFT_BITS: u32 = 19;
const LOCKS_SHIFT: u32 = 2 * DRAFT_BITS;

const _: () = assert!(size_of::<Line>() == 32 && LocksetId::LIMIT as u64 <= 1 << (64 - LOCKS_SHIFT));

/// A line's drafts of reads and of writes, and above them the locks that those accesses held. A line
/// with neither keeps there how many accesses must pass before it gets one.
#[derive(Clone, Copy, Default)]
pub struct DraftPair(u64);

impl DraftPair {
    #[inline(always)]
    pub fn none(wait: u32) -> Self {
        Self(u64::from(wait) << LOCKS_SHIFT)
    }

    #[inline(always)]
    pub fn is_empty(self) -> bool {
        self.0 << (64 - LOCKS_SHIFT) == 0
    }

    /// The kind must be a plain read or write.
    #[inline(always)]
    pub fn of(self, kind: AccessKind) -> DraftId {
        (self.0 >> (kind as u32 * DRAFT_BITS % 64)) as u32 % (1 << DRAFT_BITS)
    }

    #[inline(always)]
    pub fn both(self) -> [DraftId; 2] {
        [self.of(AccessKind::Read), self.of(AccessKind::Write)]
    }

    #[inline(always)]
    pub fn with(self, kind: AccessKind, draft: DraftId, locks: LocksetId) -> Self {
        Self(
            self.0 % (1 << LOCKS_SHIFT)
                | u64::from(draft) << (kind as u32 * DRAFT_BITS)
                | Self::none(locks.0).0,
        )
    }

    #[inline(always)]
    pub fn locks(self) -> LocksetId {
        LocksetId(self.wait())
    }

    #[inline(always)]
    pub fn wait(self) -> u32 {
        (self.0 >> LOCKS_SHIFT) as u32
    }
}
