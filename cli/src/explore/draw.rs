//! Which schedule a seed and a number stand for.

use fastrand::Rng;
use librace_events::turns::Strategy;
use librace_tracer::Schedule;

use super::places::{Focus, Places};

/// No one strategy finds every kind of bug, so they take turns.
const ROTA: &[(Strategy, Focus)] = &[
    (Strategy::SlowPlaces, Focus::Conflicts),
    (Strategy::RankedPlaces, Focus::Conflicts),
    (Strategy::Uniform, Focus::RarePlaces),
    (Strategy::PartialOrder, Focus::Conflicts),
    (Strategy::Unforced, Focus::SomeObjects),
    (Strategy::Uniform, Focus::Conflicts),
    (Strategy::RankedPlaces, Focus::Everywhere),
    (Strategy::PartialOrder, Focus::RarePlaces),
    (Strategy::Priorities, Focus::Conflicts),
    (Strategy::Uniform, Focus::RareObjects),
    (Strategy::SlowPlaces, Focus::Everywhere),
    (Strategy::RankedPlaces, Focus::SomeObjects),
    (Strategy::Uniform, Focus::RarePlaces),
    (Strategy::Walk, Focus::Conflicts),
    (Strategy::Uniform, Focus::SomeObjects),
    (Strategy::PartialOrder, Focus::Everywhere),
    (Strategy::Unforced, Focus::Everywhere),
];

pub struct Drawn {
    strategy: Strategy,
    seed: u64,
    quiet_places: Vec<u32>,
    expected_steps: Vec<u32>,
}

impl Drawn {
    pub fn new(seed: u64, number: u64, places: &Places) -> Self {
        let (round, turn) = (number / ROTA.len() as u64, number as usize % ROTA.len());
        // A strategy's turns share one series of seeds, so those that come to the same focus do not repeat each other.
        let turns_among =
            |turns: &[(Strategy, Focus)]| turns.iter().filter(|other| other.0 == ROTA[turn].0).count() as u64;
        let round = round * turns_among(ROTA) + turns_among(&ROTA[..turn]);
        Self::by(ROTA[turn], seed ^ (ROTA[turn].0 as u64) << 56, round, places)
    }

    /// Multiples of the golden ratio spread the rounds' seeds as evenly as can be.
    pub fn by((strategy, focus): (Strategy, Focus), seed: u64, round: u64, places: &Places) -> Self {
        let seed = Rng::with_seed(seed).u64(..).wrapping_add(round.wrapping_mul(0x9e37_79b9_7f4a_7c15));
        let (quiet_places, expected_steps) = places.quiet(focus, &mut Rng::with_seed(seed));
        Self { strategy, seed, quiet_places, expected_steps }
    }

    pub fn schedule(&self) -> Schedule<'_> {
        let &Self { strategy, seed, ref quiet_places, ref expected_steps } = self;
        Schedule::Drawn { strategy, seed, quiet_places, expected_steps }
    }
}
