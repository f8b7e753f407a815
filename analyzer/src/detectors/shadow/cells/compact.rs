//! The cells of compact planes. They have two bytes each until a shard needs more marks than that can name, and then four.

use super::marks::Mark;
use super::planes::{Plane, Pool};
use crate::detectors::coverage::{Case, reach};
use crate::detectors::thresholds::thresholds;

pub enum Compact {
    Narrow(Pool<u16>),
    Wide(Pool<Mark>),
}

/// Does the same with either pool.
macro_rules! with_pool {
    ($compact:expr, $pool:ident => $body:expr) => {
        match $compact {
            Compact::Narrow($pool) => $body,
            Compact::Wide($pool) => $body,
        }
    };
}
pub(super) use with_pool;

impl Default for Compact {
    fn default() -> Self {
        Self::Narrow(Pool::default())
    }
}

impl Compact {
    #[inline(always)]
    pub fn fill(&mut self, plane: Plane, bytes: u64, mark: Mark) {
        match self {
            Self::Narrow(pool) if (mark as usize) < thresholds().narrow_marks => {
                pool.fill(plane, bytes, mark as u16)
            }
            Self::Narrow(_) => self.widen_and_fill(plane, bytes, mark),
            Self::Wide(pool) => pool.fill(plane, bytes, mark),
        }
    }

    #[cold]
    fn widen_and_fill(&mut self, plane: Plane, bytes: u64, mark: Mark) {
        reach(Case::MarksWidened);
        let mut pool = with_pool!(std::mem::take(self), pool => pool.widened());
        pool.fill(plane, bytes, mark);
        *self = Self::Wide(pool);
    }

    #[inline(always)]
    pub fn only_cell(&self, plane: Plane, bytes: u64) -> Option<Mark> {
        match self {
            Self::Narrow(pool) => pool.only_cell(plane, bytes).map(Mark::from),
            Self::Wide(pool) => pool.only_cell(plane, bytes),
        }
    }

    #[inline(always)]
    pub fn first_stretch(&self, plane: Plane, bytes: u64) -> (Mark, u64) {
        match self {
            Self::Narrow(pool) => {
                let (mark, bytes) = pool.first_stretch(plane, bytes);
                (mark.into(), bytes)
            }
            Self::Wide(pool) => pool.first_stretch(plane, bytes),
        }
    }
}
