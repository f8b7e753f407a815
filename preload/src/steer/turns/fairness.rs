//! A strategy may keep a thread waiting, but not for as long as it likes: the others may be polling for what it will do.

use core::cell::Cell;

use librace_events::turns::Reason;

use super::choice::{Seats, Table};
use super::seat::Seat;
use super::{End, clock};

/// In effort. A thread may first be passed over for a whole run's worth and this much. After that the threads are known to
/// poll, and patience is short.
const FIRST_PATIENCE: u64 = 40_000;
const LATER_PATIENCE: u64 = 2_000;
/// One that wants a lock can run only now and then, while time goes by. This is how often, and for how many nanoseconds.
const PATIENCE_FOR_A_LOCK: (u64, u64) = (400, 50_000_000);

pub struct Fairness {
    has_intervened: Cell<bool>,
    /// The starved thread, for as long as its turn lasts.
    favourite: Cell<Option<&'static Seat>>,
    /// How many of `race confirm`'s holds the other threads have outlasted.
    outlasted_holds: Cell<u32>,
}

impl Fairness {
    /// The thread that must run next, if any. `going_on` is the running one, if it can.
    pub fn overrule(
        &self,
        table: &'static Table,
        able: Seats,
        going_on: Option<&'static Seat>,
    ) -> Option<&'static Seat> {
        let patience = if self.has_intervened.get() {
            LATER_PATIENCE
        } else {
            FIRST_PATIENCE.saturating_add(table.usual_effort())
        };
        let is_starved = |seat: &&Seat| {
            let has_waited =
                seat.waits_for(Reason::Lock) && clock::now() - seat.since.get().1 > PATIENCE_FOR_A_LOCK.1;
            seat.passed_over.get() > patience || has_waited && seat.passed_over.get() > PATIENCE_FOR_A_LOCK.0
        };
        let favourite =
            self.favourite.get().filter(|&seat| going_on.is_some_and(|own| core::ptr::eq(own, seat)));
        let next =
            favourite.or_else(|| able.of(table).filter(is_starved).max_by_key(|seat| seat.passed_over.get()));
        self.has_intervened.set(self.has_intervened.get() || next.is_some());
        self.favourite.set(next);
        next
    }

    /// A hold costs what the others do meanwhile, and they may be working until the held thread is done. So it is limited in
    /// points too, and each that reaches its limit halves those of the rest.
    pub fn end_long_holds(&self, table: &'static Table) {
        const BETWEEN_LOOKS: u64 = 256;
        const NANOSECONDS_TO_A_POINT: u64 = 4000;
        const MOST_HALVINGS: u32 = 8;
        if !table.points.get().is_multiple_of(BETWEEN_LOOKS) {
            return;
        }
        for seat in table.occupied().filter(|seat| seat.waits_for(Reason::Held) && !seat.can_run()) {
            let (first_point, start) = seat.since.get();
            let length = seat.deadline.get().map_or(0, |deadline| deadline - start);
            let limit = (length / NANOSECONDS_TO_A_POINT) >> self.outlasted_holds.get().min(MOST_HALVINGS);
            if table.points.get() - first_point > limit {
                self.outlasted_holds.set(self.outlasted_holds.get() + 1);
                seat.end_wait(End::TimedOut);
            }
        }
    }

    pub fn note_choice(table: &'static Table, able: Seats, chosen: &Seat, effort: u64) {
        able.of(table).for_each(|seat| seat.passed_over.set(seat.passed_over.get() + effort));
        chosen.passed_over.set(0);
    }
}
