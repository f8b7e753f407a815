//! Marks: 16-bit names for stamps. All of an actor's accesses in one segment are ordered alike, so they
//! share a mark, which has the position of the latest.

use bytemuck::{Zeroable, zeroed_box};

use super::entry::Stamp;
use crate::detectors::thresholds::thresholds;

const MARKS: usize = 1 << u16::BITS;
/// Enough to turn a draft of stamps into one of marks, and to draw in it.
const RESERVE: usize = 32;

#[derive(Zeroable)]
pub struct Marks {
    /// Zero for mark zero, which stands for no access, and for each unused mark.
    stamps: [Stamp; MARKS],
    /// An actor's latest mark, by the low bits of its number.
    hints: [u16; MARKS],
    /// From `next` on, the unused marks, each as its difference from its index.
    unused: [u16; MARKS],
    next: usize,
}

impl Marks {
    pub fn new() -> Box<Self> {
        let mut marks: Box<Self> = zeroed_box();
        marks.next = 1;
        marks
    }

    #[inline(always)]
    pub fn is_exhausted(&self) -> bool {
        self.next >= thresholds().marks - RESERVE
    }

    #[inline(always)]
    pub fn stamp(&self, mark: u16) -> Stamp {
        self.stamps[usize::from(mark)]
    }

    pub fn stamps(&self) -> &[Stamp] {
        &self.stamps[..thresholds().marks]
    }

    /// The mark for an access of the segment that started then, unless there are no more.
    #[inline(always)]
    pub fn in_segment(&mut self, stamp: Stamp, segment: Stamp) -> Option<u16> {
        let mut mark = self.hints[stamp.number() as usize % MARKS];
        let old = self.stamp(mark);
        if old <= segment || old.number() != stamp.number() {
            if self.is_exhausted() {
                return None;
            }
            mark = self.take_unused(stamp);
        }
        self.stamps[usize::from(mark)] = stamp;
        Some(mark)
    }

    /// A mark for just this stamp. It may use the reserve.
    #[inline(always)]
    pub fn exactly(&mut self, stamp: Stamp) -> u16 {
        let hint = self.hints[stamp.number() as usize % MARKS];
        let mark = if self.stamp(hint) == stamp { hint } else { self.take_unused(stamp) };
        self.stamps[usize::from(mark)] = stamp;
        mark
    }

    #[inline(always)]
    fn take_unused(&mut self, stamp: Stamp) -> u16 {
        let mark = self.unused[self.next % MARKS] ^ self.next as u16;
        self.next += 1;
        self.hints[stamp.number() as usize % MARKS] = mark;
        mark
    }

    /// Frees every mark but these, and says whether that is at least half of them.
    pub fn collect(&mut self, needed: &[u16]) -> bool {
        let mut is_needed: Box<[bool; MARKS]> = zeroed_box();
        needed.iter().for_each(|&mark| is_needed[usize::from(mark)] = true);
        let mut next = thresholds().marks - 1;
        for mark in (1..thresholds().marks).rev() {
            self.stamps[mark].0 *= u64::from(is_needed[mark]);
            self.unused[next % MARKS] = (mark ^ next) as u16;
            next -= usize::from(!is_needed[mark]);
        }
        self.next = next + 1;
        self.next < thresholds().marks / 2
    }
}
