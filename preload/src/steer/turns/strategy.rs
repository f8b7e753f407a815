//! The strategies of `librace_events::turns::Strategy`. All but the walk run the thread of the highest priority, and
//! differ in when that changes. Their choices depend only on the seed and on what the threads do.

use core::cell::Cell;
use core::sync::atomic::Ordering::Relaxed;

use librace_events::turns::{Strategy, Turns};

use super::seat::Seat;

/// A demoted thread's priority is below this, and any other above.
const DEMOTED: u64 = 1 << 32;

pub struct Chooser {
    strategy: Cell<u8>,
    seed: Cell<u64>,
    state: Cell<u64>,
    demotions: Cell<u64>,
    /// The points at which [`Strategy::Priorities`] demotes the running thread.
    changes: [Cell<u64>; 4],
    /// One in this many places is slow, or steps a switch.
    rarity: Cell<u64>,
    /// A slow place holds up one in this many arrivals.
    arrivals: Cell<u64>,
}

fn mix(one: u64, other: u64) -> u64 {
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
        let (count, points) = (self.random() % 5, turns.expected_points.load(Relaxed).max(1));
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

    /// The running thread has come to a point.
    pub fn note_point(&self, own: &Seat, is_tired: bool, point: u64) {
        let of_place = mix(!self.seed.get(), own.place.get().into());
        match self.strategy() {
            Strategy::Follow | Strategy::Walk => {}
            _ if is_tired => self.demote(own, true),
            Strategy::Priorities if self.changes.iter().any(|change| change.get() == point) => {
                self.demote(own, false)
            }
            Strategy::SlowPlaces
                if of_place.is_multiple_of(self.rarity.get())
                    && self.random().is_multiple_of(self.arrivals.get()) =>
            {
                self.demote(own, false)
            }
            Strategy::Priorities | Strategy::SlowPlaces => {}
            Strategy::PartialOrder => self.draw(own),
            Strategy::RankedPlaces => own.priority.set(of_place << 33 | DEMOTED | (self.random() % DEMOTED)),
        }
    }

    pub fn note_choice<'a>(&self, chosen: &Seat, all: impl Iterator<Item = &'a Seat>) {
        if self.strategy() == Strategy::PartialOrder && chosen.address.get() != 0 {
            all.filter(|seat| seat.address.get() == chosen.address.get()).for_each(|seat| self.draw(seat));
        }
    }

    /// None for the usual choice.
    pub fn pick<'a>(
        &self,
        turns: &Turns,
        own: &Seat,
        mut candidates: impl Iterator<Item = &'a Seat> + Clone,
    ) -> Option<&'a Seat> {
        match self.strategy() {
            Strategy::Follow => {
                let switch = turns.planned.find(own.number.get(), own.points.get())?;
                candidates.find(|seat| seat.number.get() == switch.to)
            }
            Strategy::Walk => {
                let stays = candidates.clone().any(|seat| core::ptr::eq(seat, own))
                    && !self.random().is_multiple_of(self.rarity.get());
                let index = self.random() as usize % candidates.clone().count().max(1);
                candidates.nth(index).filter(|_| !stays)
            }
            _ => {
                candidates.clone().filter(|seat| seat.priority.get() == 0).for_each(|seat| self.draw(seat));
                candidates.max_by_key(|seat| seat.priority.get())
            }
        }
    }
}
