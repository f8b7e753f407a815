//! A run as the order of its steps. A switch means something only after the switches before it, but any of the steps can
//! be dropped from an order, and the rest still say the same. That makes an order far easier to shrink.

use std::collections::{BTreeMap, VecDeque};

use fastrand::Rng;
use librace_events::turns::{Anchor, Arrival, StepKind};
use rustc_hash::FxHashMap;

#[derive(Clone, Copy)]
pub struct Step {
    pub anchor: Anchor,
    pub address: u64,
    kind: StepKind,
}

/// The steps that were taken, and then those at which threads were left standing.
pub fn steps(arrivals: &[Arrival]) -> Vec<Step> {
    let mut visits: FxHashMap<(u32, u32), u32> = FxHashMap::default();
    let mut visit = |thread, place, address, kind| {
        let place = Anchor::place_of(place, kind);
        let count = visits.entry((thread, place)).or_default();
        *count += 1;
        Step { anchor: Anchor { thread, place, visit: *count, position: 0 }, address, kind }
    };
    let (mut standing, mut taken) = (BTreeMap::new(), Vec::new());
    for arrival in arrivals {
        if arrival.kind != StepKind::Gone {
            standing
                .insert(arrival.thread, visit(arrival.thread, arrival.place, arrival.address, arrival.kind));
        }
        taken.push(
            standing.remove(&arrival.next).unwrap_or_else(|| visit(arrival.next, 0, 0, StepKind::Other)),
        );
    }
    taken.into_iter().chain(standing.into_values()).collect()
}

/// Each order in which one stretch of a thread's steps has been moved to join that thread's next stretch, or the next to it.
pub fn joinings(steps: &[Step]) -> Vec<Vec<Step>> {
    const MOST_STRETCHES: usize = 64;
    let stretches: Vec<&[Step]> =
        steps.chunk_by(|one, next| one.anchor.thread == next.anchor.thread).collect();
    let mut orders = Vec::new();
    for (first, stretch) in stretches.iter().enumerate().filter(|_| stretches.len() <= MOST_STRETCHES) {
        let is_own = |&later: &usize| stretches[later][0].anchor.thread == stretch[0].anchor.thread;
        let Some(second) = (first + 1..stretches.len()).find(is_own) else { continue };
        let (mut put_off, mut brought_forward) = (stretches.clone(), stretches.clone());
        put_off[first..second].rotate_left(1);
        brought_forward[first + 1..=second].rotate_right(1);
        orders.extend([put_off.concat(), brought_forward.concat()]);
    }
    orders
}

fn count_stretches(steps: &[Step]) -> usize {
    steps.chunk_by(|one, next| one.anchor.thread == next.anchor.thread).count()
}

/// Orders with fewer stretches, in which steps that conflict keep their order. The best come first.
pub fn equivalents(steps: &[Step]) -> Vec<Vec<Step>> {
    const TRIES: u64 = 8;
    let earlier = conflicts(steps);
    let mut orders: Vec<Vec<Step>> =
        (0..TRIES).map(|seed| regroup(steps, &earlier, &mut Rng::with_seed(seed))).collect();
    orders.retain(|order| count_stretches(order) < count_stretches(steps));
    orders.sort_by_key(|order| count_stretches(order));
    orders.dedup_by_key(|order| count_stretches(order));
    orders
}

/// For each step, the latest earlier ones on its object that it must follow.
fn conflicts(steps: &[Step]) -> Vec<Vec<usize>> {
    let mut objects: FxHashMap<u64, (Option<usize>, Vec<usize>)> = FxHashMap::default();
    let earlier = steps.iter().enumerate().map(|(index, step)| {
        let (change, loads) = objects.entry(step.address).or_default();
        match step.kind {
            _ if step.address == 0 => Vec::new(),
            StepKind::Load => {
                loads.push(index);
                change.iter().copied().collect()
            }
            _ => change.replace(index).into_iter().chain(loads.drain(..)).collect(),
        }
    });
    earlier.collect()
}

/// Runs a thread that can get to its end, if there is one, and otherwise any for as far as it can go.
fn regroup(steps: &[Step], earlier: &[Vec<usize>], random: &mut Rng) -> Vec<Step> {
    let mut threads: BTreeMap<u32, VecDeque<usize>> = BTreeMap::new();
    steps
        .iter()
        .enumerate()
        .for_each(|(index, step)| threads.entry(step.anchor.thread).or_default().push_back(index));
    let (mut is_done, mut order) = (vec![false; steps.len()], Vec::new());
    loop {
        let reach = |(&thread, left): (&u32, &VecDeque<usize>)| {
            let is_free = |index: &&usize| {
                earlier[**index].iter().all(|&other| is_done[other] || steps[other].anchor.thread == thread)
            };
            let count = left.iter().take_while(is_free).count();
            (count != 0).then(|| (count == left.len(), random.u32(..), thread, count))
        };
        let Some((.., thread, count)) = threads.iter().filter_map(reach).max() else { return order };
        for index in threads.entry(thread).or_default().drain(..count) {
            is_done[index] = true;
            order.push(steps[index]);
        }
    }
}
