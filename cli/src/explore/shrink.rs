//! Looks for the schedule with the fewest forced switches that fails in the same way.

use std::time::{Duration, Instant};

use fastrand::Rng;
use librace_events::turns::{Strategy, Switch};
use librace_tracer::{Ground, Schedule, Taken};
use rustc_hash::FxHashSet;

use super::anchors::{self, Step};
use super::draw::Drawn;
use super::places::{Focus, Places};
use super::preemptions::Preemptions;
use super::runner::{Failure, Run};
use super::search::{Search, is_interrupted};

const BUDGET: Duration = Duration::from_secs(15);
/// A schedule that nothing can be taken from may still not be the shortest. So this many others are tried, and the
/// shortest few that fail are shrunk too.
const SECOND_OPINIONS: (u64, usize) = (400, 6);
const BOUNDED_TRIES: u64 = 150;
const UNFORCED_TRIES: u64 = 60;
/// How many schedules must fail alike for the schedule not to be the cause.
const ALIKE: u64 = 20;

struct Shrinker<'a, 'b> {
    search: &'a mut Search<'b>,
    failure: Option<Failure>,
    ground: Ground,
    deadline: Instant,
    /// The cheapest failing run so far.
    best: Taken,
}

fn cost(switches: &[Switch]) -> (usize, usize) {
    (switches.iter().filter(|switch| switch.is_forced).count(), switches.len())
}

/// Also returns what the reader should know of the result.
pub fn shrink(search: &mut Search, found: Run) -> anyhow::Result<(Vec<Switch>, Option<String>)> {
    let (tried, seed, generation) = (search.runs, search.seed, search.generation.clone());
    let knowledge = generation.turn(tried - 1).0;
    let ground = Ground { expects_hang: found.failure == Some(Failure::Hang), ..knowledge.ground.clone() };
    let mut shrinker = Shrinker {
        search,
        failure: found.failure,
        ground,
        deadline: Instant::now() + BUDGET,
        best: found.taken,
    };
    shrinker.for_at_most(BUDGET / 4, Shrinker::preempt_less)?;
    shrinker.for_at_most(BUDGET / 2, |shrinker| {
        shrinker.reorder(&shrinker.best.clone())?;
        shrinker.drop_switches()
    })?;
    shrinker.preempt_less()?;
    let (mut opinions, before_opinions) = (Vec::<Taken>::new(), shrinker.forced());
    for number in tried..tried + SECOND_OPINIONS.0 {
        if shrinker.forced() > 1 {
            opinions.extend(shrinker.failing(Drawn::new(seed, number, &knowledge.places).schedule())?);
            opinions.sort_by_key(|opinion| cost(&opinion.switches));
            opinions.truncate(SECOND_OPINIONS.1);
        }
    }
    for opinion in &opinions {
        if shrinker.forced() > 1 {
            shrinker.reorder(opinion)?;
        }
    }
    if shrinker.forced() < before_opinions {
        shrinker.preempt_less()?;
    }
    for number in 0..UNFORCED_TRIES {
        if shrinker.forced() != 0 {
            let drawn = Drawn::by((Strategy::Unforced, Focus::Everywhere), seed, number, &knowledge.places);
            shrinker.failing(drawn.schedule())?;
        }
    }
    shrinker.drop_switches()?;
    let was_cut_short = shrinker.is_over() && shrinker.forced() != 0;
    // That a deadlock is predicted from every schedule says nothing of which ones have it.
    let may_always_fail = tried == 1 && !matches!(shrinker.failure, Some(Failure::Cycle(_)));
    // Counting varies other processes too, whose switches must not be saved as this one's.
    let switches = shrinker.best.switches.clone();
    let alike = if may_always_fail { shrinker.count_alike()? } else { None };
    let always = alike.map(|count| {
        format!("the program fails in this way under every one of the {count} schedules tried, so the schedule is not the cause")
    });
    let unfinished = was_cut_short.then(|| "shrinking was cut short, so fewer forced switches may do".into());
    Ok((switches, always.or(unfinished)))
}

/// Removes stretches of items, from all of them down to one, for as long as the rest will do.
fn pare<T: Clone>(
    mut items: Vec<T>,
    mut will_do: impl FnMut(&[T]) -> anyhow::Result<Option<bool>>,
) -> anyhow::Result<Vec<T>> {
    let mut length = items.len();
    while length != 0 {
        let (before, mut start) = (items.len(), 0);
        while start < items.len() {
            let rest = [&items[..start], items.get(start + length..).unwrap_or_default()].concat();
            match will_do(&rest)? {
                None => return Ok(items),
                Some(true) => items = rest,
                Some(false) => start += length,
            }
        }
        length =
            if length == 1 { usize::from(items.len() < before) } else { length.min(items.len()).div_ceil(2) };
    }
    Ok(items)
}

impl Shrinker<'_, '_> {
    fn is_over(&self) -> bool {
        is_interrupted() || Instant::now() >= self.deadline
    }

    /// Leaves time for the other ways of shrinking.
    fn for_at_most(
        &mut self,
        time: Duration,
        work: impl FnOnce(&mut Self) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        let deadline = self.deadline;
        self.deadline = deadline.min(Instant::now() + time);
        let result = work(self);
        self.deadline = deadline;
        result
    }

    fn forced(&self) -> usize {
        cost(&self.best.switches).0
    }

    /// What the scheduler did, if the run failed in the same way.
    fn failing(&mut self, schedule: Schedule) -> anyhow::Result<Option<Taken>> {
        if self.is_over() {
            return Ok(None);
        }
        let (deadline, runner) = (self.deadline, &mut self.search.runner);
        let run = runner.run(schedule, &self.ground, &|| is_interrupted() || Instant::now() >= deadline)?;
        let taken = run.filter(|run| run.failure == self.failure).map(|run| run.taken);
        if let Some(better) = taken.as_ref().filter(|taken| cost(&taken.switches) < cost(&self.best.switches))
        {
            self.best = better.clone();
        }
        Ok(taken)
    }

    /// None once there is no use in trying.
    fn fails_in_order<'s>(
        &mut self,
        steps: impl IntoIterator<Item = &'s Step>,
    ) -> anyhow::Result<Option<bool>> {
        let anchors: Vec<_> = steps.into_iter().map(|step| step.anchor).collect();
        let is_worth_it = self.forced() != 0 && !self.is_over();
        Ok(if is_worth_it { Some(self.failing(Schedule::Ordered(&anchors))?.is_some()) } else { None })
    }

    /// Finds the few steps whose order makes the run fail: first by object, then by thread, and then one by one.
    fn reorder(&mut self, run: &Taken) -> anyhow::Result<()> {
        let mut steps = anchors::steps(&run.arrivals);
        if self.fails_in_order(&steps)? != Some(true) {
            return Ok(());
        }
        while let Some(joined) = self.join_stretches(&steps, anchors::equivalents)? {
            steps = joined;
        }
        let groupings: [fn(&Step) -> u64; 2] = [|step| step.address, |step| step.anchor.thread.into()];
        for group_of in groupings {
            let mut seen = FxHashSet::default();
            let groups: Vec<u64> = steps.iter().map(group_of).filter(|&group| seen.insert(group)).collect();
            let within = |groups: &[u64]| {
                let groups: FxHashSet<u64> = groups.iter().copied().collect();
                steps.iter().copied().filter(|step| groups.contains(&group_of(step))).collect::<Vec<_>>()
            };
            steps = within(&pare(groups, |groups| self.fails_in_order(&within(groups)))?);
        }
        loop {
            steps = pare(steps, |steps| self.fails_in_order(steps))?;
            match self.join_stretches(&steps, |steps| {
                [anchors::equivalents(steps), anchors::joinings(steps)].concat()
            })? {
                Some(joined) => steps = joined,
                None => return Ok(()),
            }
        }
    }

    fn join_stretches(
        &mut self,
        steps: &[Step],
        orders: fn(&[Step]) -> Vec<Vec<Step>>,
    ) -> anyhow::Result<Option<Vec<Step>>> {
        for order in orders(steps) {
            if self.fails_in_order(&order)? == Some(true) {
                return Ok(Some(order));
            }
        }
        Ok(None)
    }

    /// In another schedule the same work may fall to other threads, which an order of their steps cannot say. So this
    /// keeps only the places of some of the forced switches.
    fn preempt_less(&mut self) -> anyhow::Result<()> {
        let (mut random, mut known, mut tries) =
            (Rng::with_seed(self.search.seed), Preemptions::of(&self.best), 0);
        while self.forced() > 1 && tries < BOUNDED_TRIES && !self.is_over() {
            let before = self.forced();
            let preemptions = known.draw(before - 1, &mut random);
            self.failing(Schedule::Bounded { seed: random.u64(..), preemptions: &preemptions })?;
            tries += 1;
            if self.forced() < before {
                (known, tries) = (Preemptions::of(&self.best), 0);
            }
        }
        Ok(())
    }

    /// This also works on a run too long for all of its steps to be logged.
    fn drop_switches(&mut self) -> anyhow::Result<()> {
        let fails = |shrinker: &mut Self, switches: &[Switch]| {
            let is_over = shrinker.is_over();
            Ok(Some(shrinker.failing(Schedule::Given(switches))?.is_some()).filter(|_| !is_over))
        };
        pare(self.best.switches.clone(), |switches| fails(self, switches)).map(drop)
    }

    /// None if any schedule does not fail in the same way.
    fn count_alike(&mut self) -> anyhow::Result<Option<u64>> {
        let mut alike = 1;
        while alike < ALIKE {
            let drawn = Drawn::new(self.search.seed, alike, &Places::default());
            self.ground.process = (alike % u64::from(self.search.processes.max(1))) as u32;
            match self.failing(drawn.schedule())? {
                Some(_) => alike += 1,
                None if self.is_over() => break,
                None => return Ok(None),
            }
        }
        Ok((alike > 1).then_some(alike))
    }
}
