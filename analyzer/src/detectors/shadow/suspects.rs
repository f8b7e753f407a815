//! Folding suspects together. A loop over a buffer that was handed over through a lock would make one for each element.
//!
//! A pair of stacks has its first suspects reported. Its later ones are only for prediction, which needs just one of a
//! batch's between two threads in one segment: that with the latest earlier access. If the later thread depends on that
//! access, it depends on them all. So what is reported does not depend on where batches end.

use bytemuck::{Zeroable, zeroed_box};
use librace_os::Table;

use super::entry::Entry;
use super::visit::Visit;
use crate::detectors::coverage::{Case, reach};
use crate::detectors::thresholds::thresholds;
use crate::warning::{Detectors, Evidence, Warning};

const PAIRS: usize = 1 << 12;
const THREADS: usize = 64;

#[derive(Clone, Copy, Zeroable)]
struct Pair {
    stacks: u64,
    count: u8,
}

pub struct Suspects {
    pairs: Box<Table<Pair, PAIRS>>,
    /// By the earlier thread, where the latest suspect of an old pair may be.
    shared: [u32; THREADS],
}

impl Default for Suspects {
    fn default() -> Self {
        Self { pairs: zeroed_box(), shared: [u32::MAX; THREADS] }
    }
}

impl Suspects {
    /// The places in the last batch's warnings mean nothing in the next.
    pub fn start_batch(&mut self) {
        self.shared.fill(u32::MAX);
    }

    #[inline(always)]
    pub fn add(
        &mut self,
        warnings: &mut Vec<Warning>,
        visit: Visit,
        earlier: Entry,
        warning: impl FnOnce() -> Warning,
    ) {
        let stacks = earlier.site.stack_key() << 32 | visit.site().stack_key();
        let pair = &mut self.pairs[(stacks.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 52) as usize % PAIRS];
        if pair.stacks != stacks {
            *pair = Pair { stacks, count: 0 };
        }
        if pair.count < thresholds().own_suspects {
            pair.count += 1;
            return warnings.push(warning());
        }
        let unreported = || Warning { detectors: Detectors::NONE, ..warning() };
        let index = &mut self.shared[earlier.epoch.thread().index() % THREADS];
        let segment = visit.context().segment.position() + 1..=visit.epoch().position();
        let is_alike = |old: &&mut Warning| {
            (old.evidence, old.detectors, old.later.thread)
                == (Evidence::Possible, Detectors::NONE, visit.epoch().thread())
                && segment.contains(&old.later.position)
                && old.earlier.is_some_and(|side| side.thread == earlier.epoch.thread())
        };
        match warnings.get_mut(*index as usize).filter(is_alike) {
            Some(old) => {
                reach(Case::SuspectsFolded);
                if old.earlier.is_some_and(|side| side.position < earlier.epoch.position()) {
                    *old = unreported();
                }
            }
            None => {
                *index = warnings.len() as u32;
                warnings.push(unreported());
            }
        }
    }
}
