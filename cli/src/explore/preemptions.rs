//! The forced switches of a run by their places in the code alone, from which to draw a schedule that has fewer.

use std::collections::BTreeMap;

use fastrand::Rng;
use librace_events::turns::{MOST_PREEMPTIONS, Preemption, StepKind};
use librace_tracer::Taken;

#[derive(Default)]
struct Place {
    arrivals: u32,
    /// Those after which another thread ran.
    preempted: Vec<u32>,
}

pub struct Preemptions(Vec<(u32, Place)>);

impl Preemptions {
    pub fn of(run: &Taken) -> Self {
        let forced = run.switches.iter().filter(|switch| switch.is_forced);
        let mut places: BTreeMap<u32, Place> =
            forced.map(|switch| (switch.place, Place::default())).collect();
        for step in run.arrivals.iter().filter(|step| !matches!(step.kind, StepKind::Resume | StepKind::Gone))
        {
            let Some(place) = places.get_mut(&step.place) else { continue };
            place.arrivals += 1;
            place.preempted.extend((step.next != step.thread).then_some(place.arrivals));
        }
        Self(places.into_iter().collect())
    }

    /// With fewer switches a place is reached less often, so its first arrivals are as likely to matter as the run's own.
    pub fn draw(&self, most: usize, random: &mut Rng) -> Vec<Preemption> {
        let most = most.min(MOST_PREEMPTIONS);
        let count = random.usize(1..=most).max(random.usize(1..=most));
        let mut places: Vec<_> = self.0.iter().collect();
        random.shuffle(&mut places);
        let draw = |(hash, place): &(u32, Place)| {
            let arrival = match random.u8(..5) {
                0 | 1 => None,
                2 | 3 => random.choice(&place.preempted).copied(),
                _ => random.choice(1..place.arrivals + 1),
            };
            Preemption { place: *hash, arrival: arrival.unwrap_or(1) }
        };
        places.into_iter().cycle().take(count).map(draw).collect()
    }
}
