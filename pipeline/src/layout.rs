//! Which thread runs which stages.

use std::num::NonZeroUsize;
use std::ops::Range;

use librace_trace::ProcessId;

use crate::stage::STAGES;

pub const MOST_JOBS: usize = 256;

/// One for each processor that this process may use.
pub fn default_jobs() -> NonZeroUsize {
    std::thread::available_parallelism().unwrap_or(NonZeroUsize::MIN)
}

/// By the number of threads, the first stage of each *leg* but the caller's. A leg is the stages that one thread runs
/// in a row. The stages are numbered as in `stage::start`, and are divided so that the legs cost about the same.
const LEGS: [&[usize]; 8] = [
    &[],
    &[3],
    &[2, 6],
    &[1, 3, 6],
    &[1, 2, 4, 6],
    &[0, 1, 2, 4, 6],
    &[1, 2, 3, 4, 5, 6],
    &[0, 1, 2, 3, 4, 5, 6],
];

#[derive(Clone, Copy)]
pub struct Layout {
    starts: &'static [usize],
    pub workers: usize,
}

impl Layout {
    pub fn new(workers: usize) -> Self {
        let starts = LEGS.into_iter().rfind(|starts| starts.len() <= workers).unwrap_or_default();
        Self { starts, workers }
    }

    /// Leg 0 is the caller's, and may have none.
    pub fn stages(self, leg: usize) -> Range<usize> {
        let start = leg.checked_sub(1).map_or(0, |index| self.starts[index]);
        start..self.starts.get(leg).copied().unwrap_or(STAGES)
    }

    /// The worker that runs the leg after this one, if there is one. Each process starts one worker further on, so
    /// that the costly stages of processes that run together are on different threads.
    pub fn next_worker(self, process: ProcessId, leg: usize) -> Option<usize> {
        (leg < self.starts.len()).then(|| (process.0 as usize + leg) % self.workers)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_stage_runs_once_and_no_worker_has_two_legs_of_a_process() {
        for layout in (0..MOST_JOBS).map(Layout::new) {
            let mut workers: Vec<_> = (0..).map_while(|leg| layout.next_worker(ProcessId(5), leg)).collect();
            assert!((0..=workers.len()).flat_map(|leg| layout.stages(leg)).eq(0..STAGES));
            workers.sort_unstable();
            assert!(
                workers.is_sorted_by(|one, next| one < next) && workers.iter().all(|&it| it < layout.workers)
            );
        }
    }
}
