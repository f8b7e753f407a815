//! Marks: 16-bit names for stamps. All of an actor's accesses in one segment are ordered alike, so they
//! share a mark, which has the position of the latest.

use bytemuck::zeroed_box;

use super::entry::Stamp;

const MARKS: usize = 1 << u16::BITS;
/// Enough to turn a draft of stamps into one of marks, and to draw in it.
const RESERVE: usize = 32;

pub struct Marks {
    /// Zero for mark zero, which stands for no access, and for each unused mark.
    stamps: Box<[Stamp; MARKS]>,
    /// Recent results of `exactly`, so that the lines of a block share one.
    converted: Box<[u16; 256]>,
    /// From `next` on, the unused marks, each as its difference from its index.
    unused: Box<[u16; MARKS]>,
    next: usize,
}

impl Default for Marks {
    fn default() -> Self {
        Self { stamps: zeroed_box(), converted: zeroed_box(), unused: zeroed_box(), next: 1 }
    }
}

impl Marks {
    #[inline(always)]
    pub fn is_exhausted(&self) -> bool {
        self.next >= MARKS - RESERVE
    }

    #[inline(always)]
    pub fn stamp(&self, mark: u16) -> Stamp {
        self.stamps[usize::from(mark)]
    }

    pub fn stamps(&self) -> &[Stamp] {
        &self.stamps[..]
    }

    /// Leaves in `hint` the mark for an access of the segment that started then, and says whether there was one to be had.
    #[inline(always)]
    pub fn update(&mut self, hint: &mut u16, stamp: Stamp, segment: Stamp) -> bool {
        let old = self.stamps[usize::from(*hint)];
        if old.number() != stamp.number() || old <= segment {
            if self.is_exhausted() {
                return false;
            }
            *hint = self.take_unused();
        }
        self.stamps[usize::from(*hint)] = stamp;
        true
    }

    /// A mark for just this stamp. It may use the reserve.
    #[inline(always)]
    pub fn exactly(&mut self, stamp: Stamp) -> u16 {
        let place = stamp.number() as usize % self.converted.len();
        if self.stamp(self.converted[place]) != stamp {
            self.converted[place] = self.take_unused();
            self.stamps[usize::from(self.converted[place])] = stamp;
        }
        self.converted[place]
    }

    #[inline(always)]
    fn take_unused(&mut self) -> u16 {
        self.next += 1;
        self.unused[(self.next - 1) % MARKS] ^ (self.next - 1) as u16
    }

    /// Frees every mark but these, and says whether that is at least half of them.
    pub fn collect(&mut self, needed: &[u16]) -> bool {
        let mut is_needed: Box<[bool; MARKS]> = zeroed_box();
        needed.iter().for_each(|&mark| is_needed[usize::from(mark)] = true);
        let mut next = MARKS - 1;
        for mark in (1..MARKS).rev() {
            self.stamps[mark].0 *= u64::from(is_needed[mark]);
            self.unused[next % MARKS] = (mark ^ next) as u16;
            next -= usize::from(!is_needed[mark]);
        }
        self.next = next + 1;
        self.next < MARKS / 2
    }
}
