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

impl Line {
    #[inline(always)]
    pub fn is_touched(&self) -> bool {
        self.last.0 | self.settled != 0 || self.list.is_open()
    }
}

const DRAFT_BITS: u32 = 23;
const LOCKS_SHIFT: u32 = 2 * DRAFT_BITS;

/// Filing costs as much as several accesses to a list. So a line waits for this many accesses that
/// cannot race when it has passed between threads that synchronise often, and longer when
/// it has had an access that no draft could take.
const WAIT_AFTER_HAND_OVER: u32 = 24;
const LONG_WAIT: u32 = 48;

const _: () = assert!(size_of::<Line>() == 32);

/// Where a draft's first sheet is, and a low bit that is set if it is fine.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct DraftId(u32);

impl DraftId {
    /// It is coarse, and has a sheet that stays blank.
    pub const NONE: Self = Self(0);
    pub const MOST_SHEETS: usize = 1 << (DRAFT_BITS - 1);

    #[inline(always)]
    pub fn new(sheet: u32, is_fine: bool) -> Self {
        Self(sheet << 1 | u32::from(is_fine))
    }

    #[inline(always)]
    pub fn sheet(self) -> u32 {
        self.0 >> 1
    }

    #[inline(always)]
    pub fn is_fine(self) -> bool {
        self.0 & 1 != 0
    }
}

/// A line's drafts of reads and of writes, and above them the locks that those accesses held. A line
/// with neither keeps there how many accesses must pass before it gets one.
#[derive(Clone, Copy, Default)]
pub struct DraftPair(u64);

impl DraftPair {
    pub const NOT_SOON: Self = Self::none(LONG_WAIT);

    #[inline(always)]
    const fn none(wait: u32) -> Self {
        Self((wait as u64) << LOCKS_SHIFT)
    }

    /// What the pair becomes if an access that cannot race is still to go to the list.
    #[inline(always)]
    pub fn after_waiting(self, is_handed_over: bool) -> Option<Self> {
        let wait = self.top().max(u32::from(is_handed_over) * WAIT_AFTER_HAND_OVER);
        (self.is_empty() && wait != 0).then(|| Self::none(wait - 1))
    }

    #[inline(always)]
    pub fn has_room_for(locks: LocksetId) -> bool {
        Self::none(locks.0).locks() == locks
    }

    #[inline(always)]
    pub fn is_empty(self) -> bool {
        self.0 << (64 - LOCKS_SHIFT) == 0
    }

    /// The kind must be a plain read or write.
    #[inline(always)]
    pub fn of(self, kind: AccessKind) -> DraftId {
        DraftId((self.0 >> (kind as u32 * DRAFT_BITS % 64)) as u32 % (1 << DRAFT_BITS))
    }

    #[inline(always)]
    pub fn both(self) -> [DraftId; 2] {
        [self.of(AccessKind::Read), self.of(AccessKind::Write)]
    }

    #[inline(always)]
    pub fn with(self, kind: AccessKind, draft: DraftId, locks: LocksetId) -> Self {
        let change = u64::from(self.of(kind).0 ^ draft.0) << (kind as u32 * DRAFT_BITS);
        Self(((self.0 ^ change) % (1 << LOCKS_SHIFT)) | Self::none(locks.0).0)
    }

    #[inline(always)]
    pub fn locks(self) -> LocksetId {
        LocksetId(self.top())
    }

    #[inline(always)]
    fn top(self) -> u32 {
        (self.0 >> LOCKS_SHIFT) as u32
    }
}
