//! A run as the order of its steps. A switch means something only after the switches before it, but any of the steps can
//! be dropped from an order, and the rest still say the same. That makes an order far easier to shrink.

use std::collections::BTreeMap;

use librace_events::turns::{Anchor, Arrival, StepKind};
use rustc_hash::FxHashMap;

#[derive(Clone, Copy)]
pub struct Step {
    pub anchor: Anchor,
    pub address: u64,
}

/// The steps that were taken, and then those at which threads were left standing.
pub fn steps(arrivals: &[Arrival]) -> Vec<Step> {
    let mut visits: FxHashMap<(u32, u32), u32> = FxHashMap::default();
    let mut visit = |thread, place, address| {
        let count = visits.entry((thread, place)).or_default();
        *count += 1;
        Step { anchor: Anchor { thread, place, visit: *count, position: 0 }, address }
    };
    let (mut standing, mut taken) = (BTreeMap::new(), Vec::new());
    for arrival in arrivals {
        if arrival.kind != StepKind::Gone {
            let place = Anchor::place_of(arrival.place, arrival.kind);
            standing.insert(arrival.thread, visit(arrival.thread, place, arrival.address));
        }
        taken.push(standing.remove(&arrival.next).unwrap_or_else(|| visit(arrival.next, 0, 0)));
    }
    taken.into_iter().chain(standing.into_values()).collect()
}

/// Each order in which one stretch of a thread's steps has been moved to join that thread's next stretch, or the next to it.
pub fn joinings(steps: &[Step]) -> Vec<Vec<Step>> {
    let stretches: Vec<&[Step]> =
        steps.chunk_by(|one, next| one.anchor.thread == next.anchor.thread).collect();
    let mut orders = Vec::new();
    for (first, stretch) in stretches.iter().enumerate() {
        let is_own = |&later: &usize| stretches[later][0].anchor.thread == stretch[0].anchor.thread;
        let Some(second) = (first + 1..stretches.len()).find(is_own) else { continue };
        let (mut put_off, mut brought_forward) = (stretches.clone(), stretches.clone());
        put_off[first..second].rotate_left(1);
        brought_forward[first + 1..=second].rotate_right(1);
        orders.extend([put_off.concat(), brought_forward.concat()]);
    }
    orders
}
