//! [`Strategy::Ordered`](librace_events::turns::Strategy::Ordered). A thread runs until it comes to an anchor that is not
//! yet due, and then the thread of the one that is due runs.

use core::cell::Cell;

use librace_events::turns::{Anchor, Turns};

use super::choice::{Choice, Table};
use super::seat::Seat;
use super::strategy::mix;

/// An anchor that has been due for this many points will never come.
const LONGEST_WAIT: u32 = 20_000;
const PROBES: usize = 32;

pub struct Order {
    /// The position of the first anchor that has not been passed.
    due: Cell<u32>,
    waited: Cell<u32>,
    /// The highest number that a thread has had.
    newest_thread: Cell<u32>,
    /// By a hash of thread and place: that hash, and the count.
    visits: [Cell<(u32, u32)>; 1 << 13],
}

impl Order {
    fn count_visit(&self, thread: u32, place: u32) -> Option<u32> {
        let hash = mix(thread.into(), place.into());
        let (key, slots) = ((hash >> 32) as u32 | 1, self.visits.len());
        let mut slots = (0..PROBES).map(|probe| &self.visits[(hash as usize).wrapping_add(probe) % slots]);
        let slot = slots.find(|slot| [0, key].contains(&slot.get().0))?;
        slot.set((key, slot.get().1 + 1));
        Some(slot.get().1)
    }

    /// The thread has come to a step, or has been created.
    pub fn note_step(&self, turns: &Turns, seat: &Seat) {
        let (thread, place) = (seat.number.get(), Anchor::place_of(seat.place.get(), seat.kind.get()));
        self.newest_thread.set(self.newest_thread.get().max(thread));
        let find =
            |visit| turns.anchors.find((thread, place, visit), |one| (one.thread, one.place, one.visit));
        let position = self.count_visit(thread, place).and_then(find).map(|anchor| anchor.position);
        // Any earlier anchor of its own that it has not come to lay on another path.
        let passed = seat.anchor.get().map_or(seat.anchors_passed.get(), |last| last + 1);
        let position = position.filter(|&position| position >= passed);
        seat.anchor.set(position);
        seat.anchors_passed.set(position.unwrap_or(passed));
    }

    fn is_held(&self, seat: &Seat) -> bool {
        seat.anchor.get().is_some_and(|position| position > self.due.get())
    }

    fn skip(&self) {
        self.due.set(self.due.get() + 1);
        self.waited.set(0);
    }

    /// None once there are no more anchors.
    fn due_thread(&self, turns: &Turns, table: &'static Table) -> Option<u32> {
        loop {
            let thread = turns.anchored_threads.get(self.due.get() as usize)?;
            let is_to_come = match table.occupied().find(|seat| seat.number.get() == thread) {
                Some(seat) => seat.anchors_passed.get() <= self.due.get(),
                None => thread > self.newest_thread.get(),
            };
            if is_to_come && self.waited.get() < LONGEST_WAIT {
                return Some(thread);
            }
            self.skip();
        }
    }

    /// Whether the anchor that is due is the thread's.
    pub fn is_next(&self, turns: &Turns, table: &'static Table, seat: &Seat) -> bool {
        self.due_thread(turns, table) == Some(seat.number.get())
    }

    /// None for the usual choice.
    pub fn pick(&self, turns: &Turns, table: &'static Table, choice: Choice) -> Option<&'static Seat> {
        let (own, candidates) = (choice.own, choice.candidates.of(table));
        if choice.is_wake {
            return candidates
                .filter(|seat| seat.anchor.get().is_some())
                .min_by_key(|seat| seat.anchor.get());
        }
        self.waited.set(self.waited.get() + 1);
        loop {
            let due = self.due_thread(turns, table)?;
            if choice.goes_on && !self.is_held(own) {
                return None;
            }
            let rank = |seat: &&Seat| {
                (seat.number.get() != due || core::ptr::eq(*seat, own), seat.distance_from(own))
            };
            match candidates.clone().filter(|seat| !self.is_held(seat)).min_by_key(rank) {
                None => self.skip(),
                next => return next,
            }
        }
    }
}
