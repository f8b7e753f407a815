//! What decides, without a look at any entry, whether an access to a line can race.

use super::entry::Stamp;
use super::form::DraftId;
use super::list::List;
use super::tag;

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
    /// Of reads, and of writes.
    pub drafts: [DraftId; 2],
}

const _: () = assert!(size_of::<Line>() == 32);

impl Line {
    #[inline(always)]
    pub fn is_touched(&self) -> bool {
        self.last.0 | self.settled != 0 || self.list.is_open()
    }

    /// The drafts that a search with these classes ignored must look at.
    #[inline(always)]
    pub fn drafts_but_for(&self, ignored: u16) -> [DraftId; 2] {
        [if ignored & tag::READS == 0 { self.drafts[0] } else { DraftId::NONE }, self.drafts[1]]
    }

    #[inline(always)]
    pub fn has_drafts(&self) -> bool {
        self.drafts != [DraftId::NONE; 2]
    }
}
