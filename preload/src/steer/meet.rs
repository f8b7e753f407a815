//! Two threads that stand at conflicting accesses at the same moment are proof of a race.

use core::cell::Cell;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicBool, AtomicU32};

use librace_events::plan::{Plan, attention};
use librace_events::{Flags, Object, Op};

use super::hold::{self, hold};
use super::learn::Slot;
use crate::record::schedule::Pending;
use crate::record::{Event, Thread};
use crate::{process, sys};

const SEATS: usize = 48;

/// All zeros is `Free`, since a fork wipes the room.
#[derive(Clone, Copy)]
#[repr(u8)]
enum Seat {
    Free,
    Waiting { suspect: usize, thread: u64, access: Pending },
    Met { meeting: u64 },
}

pub struct Room {
    lock: AtomicBool,
    seats: [Cell<Seat>; SEATS],
    used: Cell<usize>,
    meetings: Cell<u64>,
    pub(super) holds: AtomicU32,
    pub(super) visits: Cell<*const Slot>,
}

// SAFETY: every cell is used only under the lock.
unsafe impl Sync for Room {}

impl Room {
    pub const fn new() -> Self {
        Self {
            lock: AtomicBool::new(false),
            seats: [const { Cell::new(Seat::Free) }; SEATS],
            used: Cell::new(0),
            meetings: Cell::new(0),
            holds: AtomicU32::new(0),
            visits: Cell::new(core::ptr::null()),
        }
    }

    pub(super) fn locked<T>(&self, work: impl FnOnce(&Self) -> T) -> T {
        sys::wait_until(|| !self.lock.swap(true, Acquire));
        let result = work(self);
        self.lock.store(false, Release);
        result
    }

    fn seats(&self) -> impl Iterator<Item = (usize, Seat)> {
        self.seats[..self.used.get()].iter().map(Cell::get).enumerate()
    }

    fn set(&self, index: usize, seat: Seat) {
        self.seats[index].set(seat);
    }

    fn has_waiter(&self, wanted: impl Fn(usize) -> bool) -> bool {
        self.seats().any(|(_, seat)| matches!(seat, Seat::Waiting { suspect, .. } if wanted(suspect)))
    }
}

#[derive(Clone, Copy)]
enum Arrival {
    Met(u64),
    Seated { seat: usize, micros: u64 },
    Passes,
}

/// Meets a thread that is waiting on the same bytes, or else, if it `holds`, waits for one.
pub fn arrive(thread: &Thread, plan: &Plan, suspect: usize, access: Pending, holds: bool) {
    let (room, own) = (process::steering_room(), thread.number.get());
    let arrival = room.locked(|room| {
        let conflicts = |other: Pending| {
            access.kind.conflicts_with(other.kind)
                && access.address < other.address + other.size
                && other.address < access.address + access.size
        };
        let partner = room.seats().find_map(|(index, seat)| match seat {
            // A signal handler may run on a thread that is held.
            Seat::Waiting { suspect, thread, access } if thread != own && conflicts(access) => {
                Some((index, suspect))
            }
            _ => None,
        });
        if let Some((index, theirs)) = partner {
            let meeting = room.meetings.replace(room.meetings.get() + 1);
            room.set(index, Seat::Met { meeting });
            plan.suspects[suspect].confirmed.fetch_or(u32::from(theirs == suspect), Relaxed);
            return Arrival::Met(meeting);
        }
        if !holds {
            return Arrival::Passes;
        }
        let seat = room.seats.iter().position(|seat| matches!(seat.get(), Seat::Free));
        let seat = seat.filter(|_| hold::is_allowed(&room.holds));
        let given = if seat.is_some() { attention::HELD } else { attention::PASSED_OVER };
        plan.suspects[suspect].attention.fetch_or(given, Relaxed);
        let (Some(seat), patience) = (seat, u64::from(plan.hold_micros.load(Relaxed))) else {
            return Arrival::Passes;
        };
        // This may be the very thread that an earlier waiter is waiting for, so it must give up first.
        let micros = if room.has_waiter(|_| true) { patience / 8 } else { patience };
        room.used.set(room.used.get().max(seat + 1));
        room.set(seat, Seat::Waiting { suspect, thread: own, access });
        Arrival::Seated { seat, micros }
    });
    let meeting = match arrival {
        Arrival::Passes => None,
        Arrival::Met(meeting) => Some(meeting),
        Arrival::Seated { seat, micros } => {
            let outcome = |room: &Room| {
                room.seats()
                    .nth(seat)
                    .and_then(|(_, seat)| if let Seat::Met { meeting } = seat { Some(meeting) } else { None })
            };
            hold(thread, micros, access.code, || room.locked(outcome).is_some());
            room.locked(|room| {
                let meeting = outcome(room);
                if meeting.is_none() {
                    room.set(seat, Seat::Free);
                }
                meeting
            })
        }
    };
    if let Some(meeting) = meeting {
        let event = Event::new(Op::Meet, Object::None, access.address).flags(Flags(access.kind as u8));
        thread.sync(event.value(meeting << 32 | access.size.min(u32::MAX.into())), access.code);
    }
    if let (Arrival::Seated { seat, .. }, Some(_)) = (arrival, meeting) {
        super::turns::stop_in_debugger();
        room.locked(|room| room.set(seat, Seat::Free));
    } else if meeting.is_some() {
        // The process may be about to exit, and the partner has yet to give its half of the proof.
        hold(thread, plan.hold_micros.load(Relaxed).into(), access.code, || {
            room.locked(|room| room.seats().all(|(_, seat)| !matches!(seat, Seat::Met { .. })))
        });
    }
}

/// Waits until a thread stands at one of the suspect's accesses.
pub fn await_partner(thread: &Thread, plan: &Plan, suspect: usize, caller: u64) {
    let room = process::steering_room();
    hold(thread, plan.hold_micros.load(Relaxed).into(), caller, || {
        room.locked(|room| room.has_waiter(|waiting| waiting == suspect))
    });
}
