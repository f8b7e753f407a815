//! The strategies of `librace_events::turns::Strategy`. Most run the thread of the highest priority, and
//! differ in when that changes. Their choices depend only on the seed and on what the threads do.

use core::cell::Cell;
use core::sync::atomic::Ordering::Relaxed;

use librace_events::turns::{MOST_PREEMPTIONS, Reason, StepKind, Strategy, Turns};

use super::choice::{Choice, Table};
use super::ordered::Order;
use super::seat::{Seat, State};

/// A demoted thread's priority is below this, and any other above.
const DEMOTED: u64 = 1 << 32;
/// Threads that poll could be switched between for ever, which is slow and shows nothing new.
const MOST_DRAWN_SWITCHES: u32 = 2_000;

pub struct Chooser {
    strategy: Cell<u8>,
    seed: Cell<u64>,
    state: Cell<u64>,
    /// What [`Strategy::Uniform`] has left of the seed, as a fraction.
    digits: Cell<u64>,
    demotions: Cell<u64>,
    /// The points at which [`Strategy::Priorities`] demotes the running thread.
    changes: [Cell<u64>; 4],
    /// One in this many places is slow, or steps a switch.
    rarity: Cell<u64>,
    /// A slow place holds up one in this many arrivals.
    arrivals: Cell<u64>,
    /// How many steps were not at quiet places.
    points: Cell<u64>,
    switches: Cell<u32>,
    order: Order,
    /// For each of [`Strategy::Bounded`]'s preemptions, how often a thread has come to its place.
    preemptions: [Cell<u32>; MOST_PREEMPTIONS],
}

pub fn mix(one: u64, other: u64) -> u64 {
    let fold = |word: u64| {
        let product = u128::from(word) * 0x9e37_79b9_7f4a_7c15;
        (product >> 64) as u64 ^ product as u64
    };
    fold(fold(one ^ 0x243f_6a88_85a3_08d3) ^ other)
}

impl Chooser {
    pub fn start(&self, turns: &Turns) {
        self.strategy.set(turns.strategy.load(Relaxed) as u8);
        self.seed.set(turns.seed.load(Relaxed));
        self.digits.set(self.seed.get());
        let (count, points) =
            (self.random() % 5, turns.expected_steps.iter().map(u64::from).sum::<u64>().max(1));
        self.changes.iter().take(count as usize).for_each(|change| change.set(1 + self.random() % points));
        self.rarity.set([2, 3, 4, 8, 16][self.random() as usize % 5]);
        self.arrivals.set([1, 1, 2, 4][self.random() as usize % 4]);
    }

    fn strategy(&self) -> Strategy {
        Strategy::from_number(self.strategy.get()).unwrap_or(Strategy::Follow)
    }

    fn random(&self) -> u64 {
        self.state.set(self.state.get() + 1);
        mix(self.seed.get(), self.state.get())
    }

    fn draw(&self, seat: &Seat) {
        seat.priority.set(self.random() | DEMOTED);
    }

    /// Mostly below all others. Otherwise among those that were demoted before, since the order in which they come back
    /// can matter.
    fn demote(&self, seat: &Seat, is_last: bool) {
        self.demotions.set(self.demotions.get() + 1);
        let lowest = DEMOTED.saturating_sub(2 * self.demotions.get()).max(1);
        let is_last = is_last || self.seed.get().is_multiple_of(2);
        seat.priority.set(if is_last { lowest } else { lowest + self.random() % (DEMOTED - lowest) });
    }

    /// The thread has come to a step, or has been created.
    pub fn note_step(&self, turns: &Turns, seat: &Seat) {
        seat.is_quiet.set(turns.quiet_places.find(seat.place.get(), |place| place).is_some());
        let is_counted = !seat.is_quiet.get() && seat.kind.get() != StepKind::Resume;
        seat.counted_steps.set(seat.counted_steps.get() + u32::from(is_counted));
        if self.strategy() == Strategy::Ordered {
            self.order.note_step(turns, seat);
        }
    }

    /// The running thread has come to a point.
    pub fn note_point(&self, own: &Seat, is_tired: bool) {
        self.points.set(self.points.get() + u64::from(!own.is_quiet.get()));
        let point = self.points.get();
        let of_place = mix(!self.seed.get(), own.place.get().into());
        match self.strategy() {
            Strategy::Follow
            | Strategy::Walk
            | Strategy::Unforced
            | Strategy::Ordered
            | Strategy::Uniform => {}
            _ if is_tired => self.demote(own, true),
            _ if own.is_quiet.get() => {}
            Strategy::Priorities if self.changes.iter().any(|change| change.get() == point) => {
                self.demote(own, false)
            }
            Strategy::SlowPlaces
                if of_place.is_multiple_of(self.rarity.get())
                    && self.random().is_multiple_of(self.arrivals.get()) =>
            {
                self.demote(own, false)
            }
            Strategy::Priorities | Strategy::SlowPlaces | Strategy::Bounded => {}
            Strategy::PartialOrder => self.draw(own),
            Strategy::RankedPlaces => own.priority.set(of_place << 33 | DEMOTED | (self.random() % DEMOTED)),
        }
    }

    pub fn note_forced_switch(&self) {
        let is_drawn = !matches!(self.strategy(), Strategy::Follow | Strategy::Ordered);
        self.switches.set(self.switches.get() + u32::from(is_drawn));
    }

    pub fn note_choice<'a>(&self, chosen: &Seat, all: impl Iterator<Item = &'a Seat>) {
        if self.strategy() == Strategy::PartialOrder && chosen.address.get() != 0 && !chosen.is_quiet.get() {
            all.filter(|seat| seat.address.get() == chosen.address.get()).for_each(|seat| self.draw(seat));
        }
    }

    /// Every thread goes on until it stands at a step that matters, so that the strategy has them all to choose from.
    fn next_quiet(&self, table: &'static Table, choice: Choice) -> Option<&'static Seat> {
        let is_due = |seat: &&Seat| seat.is_quiet.get() && !seat.waits_for(Reason::Exits);
        let quiet = choice.candidates.of(table).filter(is_due);
        // One that has had a long turn may be polling.
        let others = quiet.filter(|seat| {
            choice.goes_on || !core::ptr::eq(*seat, choice.own) || seat.state() == State::Waiting
        });
        others.min_by_key(|seat| (!core::ptr::eq(*seat, choice.own), seat.distance_from(choice.own)))
    }

    fn weigh(
        &self,
        turns: &Turns,
        candidates: impl Iterator<Item = &'static Seat> + Clone,
    ) -> Option<&'static Seat> {
        let weight = |seat: &Seat| {
            let expected = turns.expected_steps.get(seat.number.get() as usize).unwrap_or(0);
            u128::from(expected.saturating_sub(seat.counted_steps.get())) + 1
        };
        let mut rest = u128::from(self.digits.get()) * candidates.clone().map(weight).sum::<u128>();
        let chosen = { candidates }
            .find(|seat| rest.checked_sub(weight(seat) << 64).map(|less| rest = less).is_none())?;
        // Each choice uses up a few bits.
        self.digits.set((rest / weight(chosen)) as u64 ^ self.random() >> 48);
        Some(chosen)
    }

    /// Counts the running thread's arrival, and demotes it if it is to be stopped.
    fn preempts(&self, turns: &Turns, own: &Seat) -> bool {
        let here = turns
            .preemptions
            .iter()
            .zip(&self.preemptions)
            .filter(|(planned, _)| planned.place == own.place.get());
        let due =
            here.filter(|(planned, count)| count.replace(count.get() + 1) + 1 == planned.arrival).count();
        if due != 0 {
            self.demote(own, false);
        }
        due != 0
    }

    /// Whether the running thread, which spins, is to go on with that.
    pub fn persists(&self, turns: &Turns, table: &'static Table, own: &Seat) -> bool {
        let thread = own.number.get();
        match self.strategy() {
            Strategy::Follow => {
                let point = own.points.get().wrapping_add(1);
                turns
                    .planned
                    .find((thread, point), |one| (one.thread, one.point))
                    .is_some_and(|one| one.to == thread)
            }
            Strategy::Ordered => self.order.is_next(turns, table, own),
            _ => match mix(self.seed.get(), 2) % 6 {
                0 => true,
                1 => self.random() & 1 == 0,
                _ => false,
            },
        }
    }

    /// None for the usual choice.
    pub fn pick(&self, turns: &Turns, table: &'static Table, choice: Choice) -> Option<&'static Seat> {
        let (own, mut candidates) = (choice.own, choice.candidates.of(table));
        if self.switches.get() > MOST_DRAWN_SWITCHES {
            return None;
        }
        if let quiet @ Some(_) = (!choice.is_wake).then(|| self.next_quiet(table, choice)).flatten() {
            return quiet;
        }
        match self.strategy() {
            Strategy::Follow => {
                let switch = turns
                    .planned
                    .find((own.number.get(), own.points.get()), |one| (one.thread, one.point))?;
                candidates.find(|seat| seat.number.get() == switch.to)
            }
            Strategy::Ordered => self.order.pick(turns, table, choice),
            // Waking in order of arrival makes long patterns, which random choices would break.
            _ if choice.is_wake && mix(self.seed.get(), 0) & 1 == 0 => None,
            Strategy::Uniform => self.weigh(turns, candidates),
            Strategy::Unforced if choice.goes_on => None,
            Strategy::Bounded if choice.goes_on && !self.preempts(turns, own) => None,
            Strategy::Bounded => {
                self.highest(candidates.filter(|seat| !choice.goes_on || !core::ptr::eq(*seat, own)))
            }
            Strategy::Walk if choice.goes_on && !self.random().is_multiple_of(self.rarity.get()) => None,
            // So does taking turns in a fixed order.
            Strategy::Unforced if mix(self.seed.get(), 1) & 1 == 0 => {
                let rank = |seat: &Seat| mix(self.seed.get(), seat.number.get().into());
                candidates.min_by_key(|seat| rank(seat).wrapping_sub(rank(own)).wrapping_sub(1))
            }
            Strategy::Walk | Strategy::Unforced => {
                let index = self.random() as usize % candidates.clone().count().max(1);
                candidates.nth(index)
            }
            _ => self.highest(candidates),
        }
    }

    fn highest(&self, candidates: impl Iterator<Item = &'static Seat> + Clone) -> Option<&'static Seat> {
        candidates.clone().filter(|seat| seat.priority.get() == 0).for_each(|seat| self.draw(seat));
        candidates.max_by_key(|seat| seat.priority.get())
    }
}
