//! Takes switches out of a failing schedule for as long as it fails in the same way.

use std::time::{Duration, Instant};

use librace_events::turns::Switch;
use librace_tracer::{Ground, Schedule};

use super::runner::{Failure, Run};
use super::search::{Search, is_interrupted};

const BUDGET: Duration = Duration::from_secs(15);
/// A schedule that no switch can be taken from may still not be the shortest, so this many others are tried.
const SECOND_OPINIONS: u64 = 150;
/// How many schedules must fail alike for the schedule not to be the cause.
const ALIKE: u64 = 20;

struct Shrinker<'a, 'b> {
    search: &'a mut Search<'b>,
    failure: Option<Failure>,
    ground: Ground,
    deadline: Instant,
}

fn cost(switches: &[Switch]) -> (usize, usize) {
    (switches.iter().filter(|switch| switch.is_forced).count(), switches.len())
}

/// Also returns how many schedules were tried, if all of them failed in that way.
pub fn shrink(search: &mut Search, found: Run) -> anyhow::Result<(Vec<Switch>, Option<u64>)> {
    let tried = search.runs;
    let mut shrinker = Shrinker { search, failure: found.failure, ground: found.ground, deadline: Instant::now() + BUDGET };
    let mut best = shrinker.minimise(found.taken.switches)?;
    for number in tried..tried + SECOND_OPINIONS {
        if cost(&best).0 <= 1 || shrinker.is_over() {
            break;
        }
        if let Some(other) = shrinker.failing(shrinker.search.schedule(number))? {
            best = std::cmp::min_by_key(best, shrinker.remove(other)?, |switches| cost(switches));
        }
    }
    let best = shrinker.minimise(best)?;
    let mut alike = u64::from(tried == 1);
    while (1..ALIKE).contains(&alike) && !shrinker.is_over() {
        let fails = shrinker.failing(shrinker.search.schedule(alike))?.is_some();
        alike = if fails {
            alike + 1
        } else if shrinker.is_over() {
            alike
        } else {
            0
        };
    }
    Ok((best, Some(alike).filter(|&count| count > 1)))
}

impl Shrinker<'_, '_> {
    fn is_over(&self) -> bool {
        is_interrupted() || Instant::now() >= self.deadline
    }

    /// The switches that were made, if it failed in the same way.
    fn failing(&mut self, schedule: Schedule) -> anyhow::Result<Option<Vec<Switch>>> {
        let deadline = self.deadline;
        let run = self.search.runner.run(schedule, &self.ground, &|| is_interrupted() || Instant::now() >= deadline)?;
        Ok(run.filter(|run| run.failure == self.failure).map(|run| run.taken.switches))
    }

    fn minimise(&mut self, mut switches: Vec<Switch>) -> anyhow::Result<Vec<Switch>> {
        loop {
            switches = self.remove(switches)?;
            match self.rearrange(&switches)? {
                Some(better) => switches = better,
                None => return Ok(switches),
            }
        }
    }

    /// Tries to save a forced switch by going straight to a later one's thread, or by putting it off until its own thread
    /// stops anyway.
    fn rearrange(&mut self, switches: &[Switch]) -> anyhow::Result<Option<Vec<Switch>>> {
        const FARTHEST: u32 = 24;
        const MOST_FORCED: usize = 8;
        if !(2..=MOST_FORCED).contains(&cost(switches).0) {
            return Ok(None);
        }
        for (index, &switch) in switches.iter().enumerate() {
            let with =
                |changed: Switch, next: usize| [&switches[..index], &[changed], &switches[next..]].concat();
            let skipping = (index + 1..switches.len())
                .take(3)
                .map(|later| with(Switch { to: switches[later].to, ..switch }, later + 1));
            let put_off =
                (1..=FARTHEST).map(|steps| with(Switch { point: switch.point + steps, ..switch }, index + 1));
            for other in skipping.chain(put_off.filter(|_| switch.is_forced)) {
                let made = if self.is_over() { None } else { self.failing(Schedule::Given(&other))? };
                if made.as_ref().is_some_and(|made| cost(made) < cost(switches)) {
                    return Ok(made);
                }
            }
        }
        Ok(None)
    }

    /// Removes stretches of switches, from all of them down to one.
    fn remove(&mut self, mut switches: Vec<Switch>) -> anyhow::Result<Vec<Switch>> {
        let mut length = switches.len();
        while length != 0 && !self.is_over() {
            let (before, mut start) = (cost(&switches), 0);
            while start < switches.len() && !self.is_over() {
                let rest = [&switches[..start], switches.get(start + length..).unwrap_or_default()].concat();
                match self.failing(Schedule::Given(&rest))?.filter(|made| cost(made) < cost(&switches)) {
                    Some(made) => switches = made,
                    None => start += length,
                }
            }
            length = match length {
                1 => usize::from(cost(&switches) < before),
                2..=4 => length - 1,
                _ => length.div_ceil(2),
            };
        }
        Ok(switches)
    }
}
