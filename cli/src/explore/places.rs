//! What earlier schedules have shown of each place in the code, and so which places a schedule need make no choice at.
//!
//! Most of a program's synchronisation has nothing to do with any one bug. A schedule that spends its choices on a few
//! objects is far likelier to put those in a rare order.

use std::collections::BTreeMap;

use fastrand::Rng;
use librace_events::turns::{Arrival, MOST_WEIGHED_THREADS, StepKind};
use rustc_hash::FxHashMap;

/// A smaller "address" is a descriptor, a duration or the like. What that conflicts with is not known.
const LOWEST_ADDRESS: u64 = 1 << 20;

#[derive(Clone, Copy, Default)]
struct Place {
    /// The most steps that one run took there.
    steps: u64,
    /// A step there has conflicted with another thread's.
    conflicts: bool,
    /// Places that use one object have one leader, found by following these.
    leader: u32,
}

#[derive(Clone, Default)]
pub struct Places {
    places: BTreeMap<u32, Place>,
    /// By place and thread, the most steps in one run.
    steps: FxHashMap<(u32, u32), u32>,
}

/// The places at which a schedule makes its choices.
#[derive(Clone, Copy, Debug)]
pub enum Focus {
    Everywhere,
    /// Where a step conflicts with another thread's. The rest take only some of those.
    Conflicts,
    RarePlaces,
    RareObjects,
    SomeObjects,
}

/// What one run did to one address.
struct Uses {
    first_place: u32,
    first_thread: u32,
    is_shared: bool,
    is_changed: bool,
    /// Only then does it matter exactly when a lock is released.
    is_tried: bool,
}

impl Places {
    /// The result does not depend on the order of the runs.
    pub fn add(&mut self, arrivals: &[Arrival]) {
        let steps = || arrivals.iter().filter(|step| !matches!(step.kind, StepKind::Resume | StepKind::Gone));
        let object = |step: &Arrival| step.address.max(LOWEST_ADDRESS);
        let mut objects: FxHashMap<u64, Uses> = FxHashMap::default();
        let mut counts: FxHashMap<(u32, u64), (StepKind, u64)> = FxHashMap::default();
        let mut visits: FxHashMap<(u32, u32), u32> = FxHashMap::default();
        for step in steps() {
            *visits.entry((step.place, step.thread)).or_default() += 1;
            let (first_place, first_thread) = (step.place, step.thread);
            let first =
                Uses { first_place, first_thread, is_shared: false, is_changed: false, is_tried: false };
            let uses = objects.entry(object(step)).or_insert(first);
            uses.is_shared |= uses.first_thread != step.thread;
            uses.is_changed |= step.kind != StepKind::Load;
            uses.is_tried |= step.kind == StepKind::Store;
            counts.entry((step.place, object(step))).or_insert((step.kind, 0)).1 += 1;
        }
        for (key, count) in
            visits.into_iter().filter(|&((_, thread), _)| (thread as usize) < MOST_WEIGHED_THREADS)
        {
            self.steps.entry(key).and_modify(|most| *most = count.max(*most)).or_insert(count);
        }
        let mut totals: FxHashMap<u32, u64> = FxHashMap::default();
        for (&(hash, object), &(kind, count)) in &counts {
            let (uses, total) = (&objects[&object], totals.entry(hash).or_default());
            *total += count;
            let place = self.entry(hash);
            place.steps = place.steps.max(*total);
            place.conflicts |= object == LOWEST_ADDRESS
                || uses.is_shared && uses.is_changed && (kind != StepKind::Unlock || uses.is_tried);
            self.join(hash, uses.first_place);
        }
    }

    fn entry(&mut self, hash: u32) -> &mut Place {
        self.places.entry(hash).or_insert(Place { leader: hash, ..Place::default() })
    }

    fn leader(&self, mut hash: u32) -> u32 {
        while let Some(leader) =
            self.places.get(&hash).map(|place| place.leader).filter(|&leader| leader != hash)
        {
            hash = leader;
        }
        hash
    }

    fn join(&mut self, one: u32, other: u32) {
        let leaders = [self.leader(one), self.leader(other)];
        for hash in [one, other, leaders[0], leaders[1]] {
            self.entry(hash).leader = leaders[0].min(leaders[1]);
        }
    }

    /// The quiet places, and about how many steps each thread takes at the others. A place that no run has reached is never quiet.
    pub fn quiet(&self, focus: Focus, random: &mut Rng) -> (Vec<u32>, Vec<u32>) {
        let conflicting = || self.places.iter().filter(|(_, place)| place.conflicts);
        let mut objects: BTreeMap<u32, u64> = BTreeMap::new();
        conflicting()
            .for_each(|(&hash, place)| *objects.entry(self.leader(hash)).or_default() += place.steps);
        let mut most_steps = u64::MAX;
        match focus {
            Focus::Everywhere | Focus::Conflicts => {}
            Focus::RarePlaces => most_steps = draw_limit(conflicting().map(|(_, place)| place.steps), random),
            Focus::RareObjects => {
                let limit = draw_limit(objects.values().copied(), random);
                objects.retain(|_, steps| *steps <= limit);
            }
            Focus::SomeObjects => {
                let count = random.usize(1..=3);
                objects = random.choose_multiple(objects, count).into_iter().collect();
            }
        }
        let is_everywhere = matches!(focus, Focus::Everywhere);
        let is_quiet = |hash: &u32| {
            let place = self.places[hash];
            let matters =
                place.conflicts && place.steps <= most_steps && objects.contains_key(&self.leader(*hash));
            !is_everywhere && !matters
        };
        let mut expected_steps = Vec::new();
        for (&(_, thread), count) in self.steps.iter().filter(|((hash, _), _)| !is_quiet(hash)) {
            expected_steps.resize(expected_steps.len().max(thread as usize + 1), 0);
            expected_steps[thread as usize] += count;
        }
        // One thread's steps have only one order.
        let is_narrow = !matches!(focus, Focus::Everywhere | Focus::Conflicts);
        if is_narrow && expected_steps.iter().filter(|&&steps| steps != 0).count() < 2 {
            return self.quiet(Focus::Conflicts, random);
        }
        let thread_start = (!is_everywhere).then_some(0);
        (self.places.keys().copied().filter(is_quiet).chain(thread_start).collect(), expected_steps)
    }
}

/// One of the counts' powers of two. Where there is a choice it is not the highest, which would leave nothing out.
fn draw_limit(counts: impl Iterator<Item = u64>, random: &mut Rng) -> u64 {
    let mut limits: Vec<u64> = counts.map(u64::next_power_of_two).collect();
    limits.sort_unstable();
    limits.dedup();
    limits.pop();
    random.choice(limits).unwrap_or(u64::MAX)
}
