//! How much virtual time a step takes.
//!
//! A step takes about as long as it would. But threads that only poll would take too long to outlast a sleeper, so time is
//! *hastened* for them. A long loop that does work, and looks at a flag or counts as it goes, cannot be told from those. So
//! the haste halves with each second that it has gained, or it would run such a loop into its watchdog.

use core::cell::Cell;

use librace_events::turns::Reason;

use super::choice::{Seats, Table};
use super::clock::{self, SECOND};
use super::seat::Seat;

/// In nanoseconds.
const STEP: u64 = 100;
const LEAST_HASTY_STEP: u64 = 500;
const LEAST_HASTY_LOOK: u64 = 250;

pub struct Pace {
    /// Points since a thread last waited.
    unblocked_points: Cell<u64>,
    /// The nanoseconds that haste has gained.
    gained: Cell<u64>,
}

fn is_short_sleep(seat: &Seat) -> bool {
    let is_short = |deadline| deadline - seat.since.get().1 <= 2 * SECOND;
    seat.waits_for(Reason::Held) || seat.waits_for(Reason::Sleep) && seat.deadline.get().is_some_and(is_short)
}

impl Pace {
    pub fn note_wait(&self) {
        self.unblocked_points.set(0);
    }

    /// Moves the clock on by one point. Returns how many more looks of a spinning thread that time stands for.
    pub fn pass(&self, table: &'static Table, able: Seats, are_all_spinning: bool) -> u32 {
        self.unblocked_points.set(self.unblocked_points.get() + 1);
        let may_be_polling = self.unblocked_points.get() > if are_all_spinning { 100 } else { 10_000 };
        let has_short_sleeper = may_be_polling && table.occupied().any(is_short_sleep);
        let (time, looks) = if may_be_polling && are_all_spinning {
            let time = if has_short_sleeper { 200_000 } else { 5_000 };
            (self.gain(table, time), self.restraint(table).min(time / LEAST_HASTY_LOOK) - 1)
        } else if has_short_sleeper {
            (self.gain(table, (20_000 / self.restraint(table)).max(LEAST_HASTY_STEP)), 0)
        } else if !are_all_spinning
            && able.of(table).all(|seat| seat.only_pauses() || seat.is_spinning(table))
        {
            (clock::SHORTEST_WAIT, 0)
        } else {
            (STEP, 0)
        };
        clock::advance(time);
        looks as u32
    }

    /// The threads that `race confirm` holds are to be outlasted at once, however many there are.
    fn gain(&self, table: &'static Table, time: u64) -> u64 {
        let is_any_held = table.occupied().any(|seat| seat.waits_for(Reason::Held));
        self.gained.set(self.gained.get() + if is_any_held { 0 } else { time });
        time
    }

    /// What the haste is divided by. A run that is far longer than the earlier ones is polling for certain.
    fn restraint(&self, table: &Table) -> u64 {
        const TIMES_USUAL: u64 = 4;
        let is_overlong =
            table.usual_effort() != 0 && table.effort.get() / TIMES_USUAL > table.usual_effort();
        if is_overlong { 1 } else { 1 << (self.gained.get() / SECOND).min(16) }
    }
}
