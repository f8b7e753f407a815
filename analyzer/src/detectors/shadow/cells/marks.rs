//! A *mark* is a short name for a [`Stamp`]. Twins share a mark, which has the position of the latest.

use bytemuck::{Zeroable, zeroed_box};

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
pub type Mark = u32;

const HINTS: usize = 1 << 14;

pub struct Marks {
    /// The default for each unused mark.
    stamps: Vec<Stamp>,
    /// The latest mark for each thread and site, by their hash.
    hints: Box<[Mark; HINTS]>,
    /// Highest first, so that marks stay narrow while they can.
    unused: Vec<Mark>,
    /// How many the last collection kept.
    survivors: usize,
}

impl Default for Marks {
    fn default() -> Self {
        Self { stamps: vec![Stamp::default()], hints: zeroed_box(), unused: Vec::new(), survivors: 0 }
    }
}

impl Marks {
    #[inline(always)]
    pub fn stamp(&self, mark: Mark) -> Stamp {
        self.stamps[mark as usize]
    }

    /// Whether enough have been added since the last collection to pay for a look at this many cells. A collection that
    /// may keep them narrow is worth more.
    pub fn may_have_garbage(&self, cells: usize) -> bool {
        let (narrow, added) =
            (thresholds().narrow_marks, self.stamps.len() - self.unused.len() - self.survivors);
        let wanted = match self.stamps.len() <= narrow {
            true => (cells / 32).min((narrow - self.survivors) * 3 / 4),
            false => self.survivors / 2,
        };
        added >= wanted.max(narrow / 8)
    }

    /// The mark for an access of the segment that started then.
    #[inline(always)]
    pub fn for_access(&mut self, stamp @ Stamp { epoch, site }: Stamp, segment: Position) -> Mark {
        // Code that runs together has consecutive stacks, which this keeps in one cache line.
        let others =
            (site.0 & !Site::STACK | epoch.0 & Epoch::OWNER).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 50;
        let place = (site.stack_field() as usize + others as usize) % HINTS;
        let twin = &mut self.stamps[self.hints[place] as usize];
        let is_twin = (twin.site == site)
            & (twin.epoch.0 > epoch.0 & Epoch::OWNER | segment)
            & (twin.epoch.0 <= epoch.0);
        if is_twin {
            twin.epoch = epoch;
        } else {
            self.hints[place] = self.add(stamp);
        }
        self.hints[place]
    }

    #[inline(always)]
    pub fn add(&mut self, stamp: Stamp) -> Mark {
        let Some(mark) = self.unused.pop() else {
            self.stamps.push(stamp);
            return (self.stamps.len() - 1) as Mark;
        };
        self.stamps[mark as usize] = stamp;
        mark
    }

    /// Frees every mark but these.
    pub fn collect(&mut self, needed: &[impl Copy + Into<Mark>]) {
        reach(Case::MarksCollected);
        let mut is_needed = vec![false; self.stamps.len()];
        needed.iter().for_each(|&mark| is_needed[mark.into() as usize] = true);
        let mut count = 0;
        self.unused.resize(self.stamps.len(), 0);
        // Which marks are needed is too random for a branch.
        for mark in (1..self.stamps.len()).rev() {
            self.unused[count] = mark as Mark;
            count += usize::from(!is_needed[mark]);
        }
        self.unused.truncate(count);
        self.unused.iter().for_each(|&mark| self.stamps[mark as usize] = Stamp::default());
        self.survivors = self.stamps.len() - count;
    }
}
