//! Folding suspects together. A loop over a buffer that was handed over through a lock would make one for each element.
//!
//! Of a batch's suspects between two threads in one segment, only the one with the latest earlier access is kept: if the
//! later thread depends on that access, it depends on them all. A pair of stacks that is still new is folded only with
//! itself, so that every pair is reported and has its chance of a prediction.

use bytemuck::{Zeroable, zeroed_box};
use librace_os::Table;

use super::entry::Entry;
use super::visit::Visit;
use crate::detectors::coverage::{Case, reach};
use crate::detectors::thresholds::thresholds;
use crate::warning::{Evidence, Warning};

const PAIRS: usize = 1 << 12;
const THREADS: usize = 64;

#[derive(Clone, Copy, Zeroable)]
struct Pair {
    stacks: u64,
    /// Where its latest suspect may be among the warnings.
    latest: u32,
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
    /// The places in the last batch's warnings mean nothing in the next. A pair's own is checked when it is used.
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
        let stacks = u64::from(earlier.site.stack_field()) << 32 | u64::from(visit.site().stack_field());
        let pair = &mut self.pairs[(stacks.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 52) as usize % PAIRS];
        if pair.stacks != stacks {
            *pair = Pair { stacks, latest: u32::MAX, count: 0 };
        }
        let is_old = pair.count >= thresholds().own_suspects;
        let index = if is_old {
            &mut self.shared[earlier.epoch.thread().index() % THREADS]
        } else {
            &mut pair.latest
        };
        let segment = visit.context().segment.position() + 1..=visit.epoch().position();
        let is_alike = |old: &&mut Warning| {
            old.evidence == Evidence::Possible
                && old.later.thread == visit.epoch().thread()
                && segment.contains(&old.later.position)
                && old.earlier.is_some_and(|side| {
                    let has_the_stacks =
                        u64::from(side.stack.0) << 32 | u64::from(old.later.stack.0) == stacks;
                    side.thread == earlier.epoch.thread() && (is_old || has_the_stacks)
                })
        };
        match warnings.get_mut(*index as usize).filter(is_alike) {
            Some(old) => {
                reach(Case::SuspectsFolded);
                if old.earlier.is_some_and(|side| side.position < earlier.epoch.position()) {
                    *old = warning();
                }
            }
            None => {
                *index = warnings.len() as u32;
                pair.count += u8::from(!is_old);
                warnings.push(warning());
            }
        }
    }
}
