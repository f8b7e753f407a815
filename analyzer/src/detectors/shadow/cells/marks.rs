//! A *mark* is a 16-bit name for a stamp. An actor's accesses in one segment are twins, so they share a mark, which has
//! the position of the latest.

use bytemuck::zeroed_box;
use librace_os::Table;

use super::actors::Stamp;
use crate::detectors::coverage::{Case, reach};
use crate::detectors::thresholds::thresholds;
use crate::model::Position;

/// Zero is no access.
pub type Mark = u16;

const MARKS: usize = 1 << Mark::BITS;

pub struct Marks {
    /// Zero for each unused mark.
    stamps: Box<Table<Stamp, MARKS>>,
    /// An actor's latest mark, by the low bits of its number.
    hints: Box<Table<Mark, MARKS>>,
    /// Those from this one on have never been used.
    fresh: usize,
    unused: Vec<Mark>,
}

impl Default for Marks {
    fn default() -> Self {
        Self { stamps: zeroed_box(), hints: zeroed_box(), fresh: 1, unused: Vec::new() }
    }
}

impl Marks {
    #[inline(always)]
    pub fn stamp(&self, mark: Mark) -> Stamp {
        self.stamps[usize::from(mark)]
    }

    pub fn stamps(&self) -> &[Stamp] {
        &self.stamps[..self.fresh]
    }

    pub fn left(&self) -> usize {
        self.unused.len() + thresholds().marks - self.fresh
    }

    /// The mark for an access of the segment that started then, unless there are no more.
    #[inline(always)]
    pub fn for_access(&mut self, stamp: Stamp, segment: Position) -> Option<Mark> {
        let hint = self.hints[stamp.actor() % MARKS];
        let twin = &mut self.stamps[usize::from(hint)];
        if twin.actor() != stamp.actor() || twin.position() <= segment {
            return self.add(stamp);
        }
        *twin = stamp;
        Some(hint)
    }

    /// A mark for just this stamp, unless there are no more.
    pub fn for_stamp(&mut self, stamp: Stamp) -> Option<Mark> {
        Some(self.hints[stamp.actor() % MARKS])
            .filter(|&hint| self.stamp(hint) == stamp)
            .or_else(|| self.add(stamp))
    }

    #[cold]
    #[inline(never)]
    fn add(&mut self, stamp: Stamp) -> Option<Mark> {
        let fresh = (self.fresh < thresholds().marks).then_some(self.fresh as Mark);
        let mark = self.unused.pop().or(fresh)?;
        self.fresh = self.fresh.max(usize::from(mark) + 1);
        (self.stamps[usize::from(mark)], self.hints[stamp.actor() % MARKS]) = (stamp, mark);
        Some(mark)
    }

    /// Frees every mark but these.
    pub fn collect(&mut self, needed: &[Mark]) {
        reach(Case::MarksCollected);
        let mut is_needed: Box<[bool; MARKS]> = zeroed_box();
        needed.iter().for_each(|&mark| is_needed[usize::from(mark)] = true);
        self.unused.clear();
        for mark in (1..self.fresh).rev().filter(|&mark| !is_needed[mark]) {
            self.stamps[mark] = Stamp::default();
            self.unused.push(mark as Mark);
        }
    }
}
