//! A *mark* is a 16-bit name for a [`Stamp`]. Twins share a mark, which has the position of the latest.

use bytemuck::{Zeroable, zeroed_box};
use librace_os::Table;

use super::super::entry::{Epoch, Site};
use crate::detectors::coverage::{Case, reach};
use crate::detectors::thresholds::thresholds;
use crate::model::Position;

/// An entry without its bytes. The default is no access.
#[derive(Clone, Copy, Default, PartialEq, Eq, Zeroable)]
#[repr(align(16))]
pub struct Stamp {
    pub epoch: Epoch,
    pub site: Site,
}

/// Zero is no access.
pub type Mark = u16;

const MARKS: usize = 1 << Mark::BITS;
const HINTS: usize = 1 << 14;

pub struct Marks {
    /// The default for each unused mark.
    stamps: Box<Table<Stamp, MARKS>>,
    /// The latest mark for each thread and site, by their hash.
    hints: Box<[Mark; HINTS]>,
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

    pub fn left(&self) -> usize {
        self.unused.len() + thresholds().marks - self.fresh
    }

    /// The mark for an access of the segment that started then, unless there are no more.
    #[inline(always)]
    pub fn for_access(&mut self, stamp @ Stamp { epoch, site }: Stamp, segment: Position) -> Option<Mark> {
        // Code that runs together has consecutive stacks, which this keeps in one cache line.
        let others =
            (site.0 & !Site::STACK | epoch.0 & Epoch::OWNER).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 50;
        let place = (site.stack_field() as usize + others as usize) % HINTS;
        let twin = &mut self.stamps[usize::from(self.hints[place])];
        let is_twin = (twin.site == site)
            & (twin.epoch.0 > epoch.0 & Epoch::OWNER | segment)
            & (twin.epoch.0 <= epoch.0);
        if is_twin {
            twin.epoch = epoch;
        } else {
            self.hints[place] = self.add(stamp)?;
        }
        Some(self.hints[place])
    }

    /// A new mark, unless there are no more.
    #[inline(always)]
    pub fn add(&mut self, stamp: Stamp) -> Option<Mark> {
        let mark = self.unused.pop().or_else(|| {
            (self.fresh < thresholds().marks).then_some(())?;
            self.fresh += 1;
            Some((self.fresh - 1) as Mark)
        })?;
        self.stamps[usize::from(mark)] = stamp;
        Some(mark)
    }

    /// Frees every mark but these.
    pub fn collect(&mut self, needed: &[Mark]) {
        reach(Case::MarksCollected);
        let mut is_needed: Box<[bool; MARKS]> = zeroed_box();
        needed.iter().for_each(|&mark| is_needed[usize::from(mark)] = true);
        let mut count = 0;
        self.unused.resize(self.fresh, 0);
        // Which marks are needed is too random for a branch.
        for mark in (1..self.fresh).rev() {
            self.unused[count] = mark as Mark;
            count += usize::from(!is_needed[mark]);
        }
        self.unused.truncate(count);
        self.unused.iter().for_each(|&mark| self.stamps[usize::from(mark)] = Stamp::default());
    }
}
