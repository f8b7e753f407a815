//! The table of a process's threads, and who goes next.

use core::cell::Cell;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicBool, AtomicU64};

use librace_events::turns::{Arrival, MOST_THREADS, Reason, StepKind, Switch, Turns};

use super::alarms::Alarms;
use super::fairness::Fairness;
use super::pace::Pace;
use super::seat::{Seat, State};
use super::spins::Persistences;
use super::strategy::Chooser;
use super::timers::Timers;
use super::{End, shared};
use crate::sys;

/// After this many points in a row a thread gives way, since it may be polling under a lock.
const LONGEST_TURN: u32 = 500;
/// A change of thread takes about as long as this many points.
const EFFORT_OF_A_CHANGE: u64 = 20;

/// All zeros is a process that has no scheduler yet.
pub struct Table {
    lock: AtomicBool,
    pub(super) used: Cell<usize>,
    /// The seat that has the turn.
    pub(super) current: Cell<Option<&'static Seat>>,
    /// Changes whenever the scheduler is heard from.
    pub(super) heartbeat: AtomicU64,
    pub(super) points: Cell<u64>,
    pub(super) effort: Cell<u64>,
    /// Counts the steps that may have changed what a spinning thread waits for.
    pub(super) progress: Cell<u64>,
    pub(super) pace: Pace,
    /// Points in a row at which all that could run were spinning.
    pub(super) spinning_points: Cell<u64>,
    turn_length: Cell<u32>,
    /// Among the processes that have created a thread.
    pub(super) is_counted: Cell<bool>,
    /// This process is the one that follows the run's strategy.
    pub(super) is_steered: Cell<bool>,
    fairness: Fairness,
    pub(super) persistences: Persistences,
    /// Not every thread has had a seat.
    pub(super) is_overfull: Cell<bool>,
    pub(super) timers: Timers,
    pub(super) alarms: Alarms,
    pub(super) chooser: Chooser,
    pub(super) seats: [Seat; MOST_THREADS],
}

// SAFETY: every cell is used only under the lock, or by the one thread that has the turn.
unsafe impl Sync for Table {}

/// Some of the seats.
#[derive(Clone, Copy, Default)]
pub struct Seats([u64; MOST_THREADS / 64]);

impl Seats {
    fn has(&self, index: usize) -> bool {
        self.0[index / 64] >> (index % 64) & 1 != 0
    }

    pub fn of(self, table: &'static Table) -> impl Iterator<Item = &'static Seat> + Clone {
        table.seats[..table.used.get()]
            .iter()
            .enumerate()
            .filter(move |(index, _)| self.has(*index))
            .map(|(_, seat)| seat)
    }
}

/// What a strategy is to choose among.
#[derive(Clone, Copy)]
pub struct Choice {
    pub own: &'static Seat,
    pub candidates: Seats,
    /// The thread that has the turn would keep it, so any other choice is a forced switch.
    pub goes_on: bool,
    /// The choice is of a waiter to wake, not of a thread to run.
    pub is_wake: bool,
}

impl Table {
    pub const fn new() -> Self {
        // SAFETY: zeros are valid for every field.
        unsafe { core::mem::zeroed() }
    }

    pub(super) fn locked<T>(&self, work: impl FnOnce() -> T) -> T {
        sys::wait_until(|| !self.lock.swap(true, Acquire));
        let result = work();
        self.lock.store(false, Release);
        result
    }

    pub(super) fn occupied(&'static self) -> impl Iterator<Item = &'static Seat> + Clone {
        self.seats[..self.used.get()].iter().filter(|seat| seat.state() != State::Free)
    }

    pub(super) fn has_turn(&self, seat: &Seat) -> bool {
        self.heartbeat.fetch_add(1, Relaxed);
        self.current.get().is_some_and(|current| core::ptr::eq(current, seat))
    }

    pub(super) fn those(&self, mut is_wanted: impl FnMut(usize, &Seat) -> bool) -> Seats {
        let mut seats = Seats::default();
        for (index, seat) in self.seats[..self.used.get()].iter().enumerate() {
            seats.0[index / 64] |= u64::from(is_wanted(index, seat)) << (index % 64);
        }
        seats
    }

    /// Gives the turn to one of those that can run, if any can. `own` has it now.
    pub(super) fn choose(&'static self, own: &'static Seat) -> Option<&'static Seat> {
        self.heartbeat.fetch_add(1, Relaxed);
        self.timers.expire();
        self.fairness.end_long_holds(self);
        let able = self.those(|_, seat| seat.can_run());
        let eager = self.those(|index, seat| able.has(index) && !seat.is_spinning(self));
        let are_all_spinning = eager.of(self).next().is_none();
        let is_own = |seat: &Seat| core::ptr::eq(seat, own);
        let is_tired = self.is_tired(own);
        let goes_on = own.state() == State::Ready && !is_tired;
        let in_line = if are_all_spinning { able } else { eager };
        let usual =
            if goes_on { own } else { in_line.of(self).min_by_key(|seat| seat.distance_from(own))? };
        self.points.set(self.points.get() + 1);
        self.spinning_points.set(if are_all_spinning { self.spinning_points.get() + 1 } else { 0 });
        let looks = self.pace.pass(self, able, are_all_spinning);
        let persists = !are_all_spinning && self.lets_persist(own);
        self.chooser.note_point(own, is_tired && !persists);
        // Spinning threads take strict turns, or one could wait for ever on another. And whoever ran in place of a
        // thread that has locked a stream might block on that inside libc.
        let next = if are_all_spinning || goes_on && own.stream_locks.get() != 0 {
            self.lengthen_spin(usual, looks);
            self.skip_point(own, usual)
        } else if persists {
            self.skip_point(own, usual);
            self.persistences.add(&own.spin, own.place.get());
            if self.record(own, own, false) { own } else { usual }
        } else if let Some(starved) = self.fairness.overrule(self, eager, goes_on.then_some(own)) {
            self.skip_point(own, starved)
        } else {
            // A thread that exits the process usually lets the others go first, but need not.
            let candidates = self.those(|index, seat| eager.has(index) || seat.waits_for(Reason::Exits));
            self.decide(Choice { own, candidates, goes_on, is_wake: false }, usual)
        };
        self.chooser.note_choice(next, self.occupied());
        self.log(own, next);
        self.turn_length.set(if is_own(next) && !is_tired { self.turn_length.get() + 1 } else { 0 });
        let effort = if is_own(next) { 1 } else { EFFORT_OF_A_CHANGE };
        self.effort.set(self.effort.get() + effort);
        Fairness::note_choice(self, eager, next, effort);
        self.current.set(Some(next));
        Some(next)
    }

    /// A thread that polls under a lock must not always have that lock when it gives way.
    fn is_tired(&self, own: &Seat) -> bool {
        let longest = if own.kind.get() == StepKind::Unlock { 2 * LONGEST_TURN } else { LONGEST_TURN };
        self.turn_length.get() >= longest || own.is_spinning(self)
    }

    fn lets_persist(&'static self, own: &Seat) -> bool {
        let may = own.state() == State::Ready
            && own.is_spinning(self)
            && self.persistences.has_room_for(own.place.get());
        may && self.steering().is_some_and(|turns| self.chooser.persists(turns, self, own))
    }

    /// If all spin and none awaits a time, only a loop's own count can end it. Changing threads at each look would make
    /// that take long enough to pass for a hang.
    fn lengthen_spin(&'static self, next: &Seat, paced_looks: u32) {
        const LONG_SPIN: u64 = 1000;
        if self.spinning_points.get() > LONG_SPIN && !self.awaits_time() {
            next.spin.allow(LONGEST_TURN);
        } else if paced_looks != 0 {
            next.spin.allow(paced_looks);
        }
    }

    pub(super) fn awaits_time(&'static self) -> bool {
        self.occupied().any(|seat| seat.wake_time().is_some())
            || self.timers.next_expiry().or_else(|| self.alarms.next_expiry()).is_some()
    }

    /// The most that an earlier run took, or zero if that is not known.
    pub(super) fn usual_effort(&self) -> u64 {
        self.steering().map_or(0, |turns| turns.usual_effort.load(Relaxed))
    }

    fn steering(&self) -> Option<&'static Turns> {
        shared().filter(|_| self.is_steered.get())
    }

    /// The thread has come to a step, or has been created.
    pub(super) fn note_step(&self, seat: &Seat) {
        self.steering().inspect(|turns| self.chooser.note_step(turns, seat));
    }

    fn log(&self, own: &Seat, next: &Seat) {
        let Some(turns) = self.steering() else { return };
        let kind = if own.state() == State::Free { StepKind::Gone } else { own.kind.get() };
        let (thread, place, address) = (own.number.get(), own.place.get(), own.address.get());
        turns.arrivals.push(Arrival { thread, kind, place, address, next: next.number.get() });
        turns.effort.store(self.effort.get(), Relaxed);
    }

    fn skip_point(&self, own: &Seat, usual: &'static Seat) -> &'static Seat {
        own.points.set(own.points.get().wrapping_add(1));
        usual
    }

    /// Picks among the candidates, and logs the choice unless it is the usual one.
    fn decide(&'static self, choice: Choice, usual: &'static Seat) -> &'static Seat {
        let Choice { own, goes_on: is_forced, .. } = choice;
        self.skip_point(own, usual);
        let Some(turns) = self.steering() else { return usual };
        let next = self.chooser.pick(turns, self, choice).unwrap_or(usual);
        let is_made = !core::ptr::eq(next, usual) && self.record(own, next, is_forced);
        if is_made && is_forced {
            self.chooser.note_forced_switch();
        }
        if is_made { next } else { usual }
    }

    /// Adds a switch to the schedule, unless that is full.
    fn record(&self, own: &Seat, next: &Seat, is_forced: bool) -> bool {
        let (thread, point, to, place) =
            (own.number.get(), own.points.get(), next.number.get(), own.place.get());
        self.steering().is_some_and(|turns| turns.made.push(Switch { thread, point, to, place, is_forced }))
    }

    /// Wakes up to `count` of those that `is_waiter` accepts, and says how many that was. Which is a choice of the
    /// thread in `own`; the usual one has waited longest.
    pub(super) fn wake(
        &'static self,
        own: Option<&'static Seat>,
        is_waiter: impl Fn(&Seat) -> bool,
        count: u32,
    ) -> u32 {
        for woken in 0..count {
            let waiters = self.those(|_, seat| is_waiter(seat));
            let Some(oldest) = waiters.of(self).min_by_key(|seat| seat.since.get()) else { return woken };
            let is_choice = waiters.of(self).count() > (count - woken) as usize;
            own.filter(|_| is_choice)
                .map_or(oldest, |own| {
                    self.decide(Choice { own, candidates: waiters, goes_on: false, is_wake: true }, oldest)
                })
                .end_wait(End::Happened);
        }
        count
    }
}
