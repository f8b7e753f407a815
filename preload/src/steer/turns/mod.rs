//! Runs one thread at a time, for `race explore`, `race replay` and `race confirm`.
//!
//! A thread comes to a *point* before each synchronisation, and there the scheduler may give another the turn. No thread
//! blocks in libc: it says what it waits for, and is not chosen until that has happened. Time is virtual.

mod alarms;
mod calls;
mod choice;
mod clock;
mod descriptors;
mod fairness;
mod futexes;
mod hang;
mod locks;
mod long_transfers;
mod ordered;
mod outside;
mod pace;
mod seat;
pub mod signals;
mod sleeps;
mod spins;
mod strategy;
mod table;
mod threads;
mod timers;
mod watch;

use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use librace_events::shared::{Session, mode};
use librace_events::turns::{Reason, Turns};
use librace_events::{Object, Op};

pub use choice::Table;
pub use clock::cycles;
pub use hang::stop_in_debugger;
use seat::{Seat, State, Until};
pub use table::{RULES, control};
pub use threads::{begin, finish_creation, prepare_creation, start};

use crate::process;
use crate::record::local::local;
use crate::record::{Event, Gate, record};
use crate::sys;

#[inline(always)]
pub fn is_on() -> bool {
    process::has_mode(mode::TURNS)
}

fn shared() -> Option<&'static Turns> {
    let session = core::ptr::from_ref(process::session().filter(|_| is_on())?);
    // SAFETY: in this mode the segment has one there, and any bytes are valid for it.
    Some(unsafe { &*session.byte_add(Session::TURNS_OFFSET).cast() })
}

fn lapse(bit: u32) {
    shared().inspect(|turns| _ = turns.lapses.fetch_or(bit, Relaxed));
}

fn note_ending(status: u8) {
    let turns = shared().filter(|_| process::turns().is_steered.get());
    turns.inspect(|turns| turns.ending.store(u32::from(status) + 1, Relaxed));
}

/// None where the thread must not be held: it may have one of libc's own locks, or be in a signal handler.
fn own_seat() -> Option<&'static Seat> {
    let local = local();
    let is_free =
        local.in_allocator.get() | local.in_loader.get() | local.handler.get() | local.in_vfork_child.get()
            == 0;
    let number = local.hot.thread().progress.seat.get().checked_sub(1).filter(|_| is_free)?;
    process::turns().seats.get(number as usize).filter(|seat| seat.state() != State::Free)
}

/// What a thread is about to do.
#[derive(Clone, Copy)]
pub enum Step {
    /// Atomic or racy accesses, and the value that is there now.
    Load(u64),
    Store(u64),
    Unlock,
    Yield,
    Other,
}

/// Lets other threads go first, if the schedule says so.
pub fn point(step: Step, address: u64, caller: u64) {
    let Some(seat) = own_seat() else { return };
    let table = process::turns();
    if table.locked(|| seat.arrive(table, step, address, caller)) {
        take_turns(seat, None, caller);
        table.locked(|| seat.go_on(table, step));
    }
}

/// The point before an atomic or racy access, which is about to touch the same bytes.
pub fn access_point(address: u64, size: u64, writes: bool, caller: u64) {
    // SAFETY: see above.
    let byte = |index: u64| unsafe { ((address + index) as *const u8).read_volatile() };
    let value = (0..size).fold(0u64, |value, index| value.rotate_left(8) ^ u64::from(byte(index)));
    point(if writes { Step::Store(value) } else { Step::Load(value) }, address, caller);
}

/// How a wait ended.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum End {
    Happened,
    TimedOut,
    /// By a signal's handler.
    Interrupted,
    Cancelled,
}

/// `deadline` is in virtual time.
fn wait(seat: &'static Seat, until: Until, reason: (Reason, u64), deadline: Option<u64>, caller: u64) -> End {
    let table = process::turns();
    table.locked(|| seat.start_waiting(table, until, reason.0, deadline, caller));
    take_turns(seat, Some(reason), caller);
    table.locked(|| seat.stop_waiting(table))
}

/// Sleeps in virtual time until `is_over` says so, which the thread with the turn asks. False if there is no scheduler.
pub fn sleep_until(reason: Reason, micros: u64, caller: u64, is_over: &dyn Fn() -> bool) -> bool {
    let Some(seat) = own_seat().filter(|_| is_on()) else { return false };
    wait(seat, Until::said(is_over), (reason, 0), Some(clock::now() + micros * 1000), caller);
    true
}

fn tell(reason: Reason, address: u64, caller: u64) {
    let is_told = shared().is_some_and(|turns| turns.is_told.load(Relaxed) != 0);
    if is_told && local().hot.thread().gate.get() != Gate::Busy {
        record(|thread| {
            thread.sync(Event::new(Op::Turn, Object::None, address).value(reason as u64), caller)
        });
    }
}

/// Returns when the thread has the turn, or has given it up for good.
fn take_turns(seat: &'static Seat, waits: Option<(Reason, u64)>, caller: u64) {
    let table = process::turns();
    waits.inspect(|&(reason, address)| tell(reason, address, caller));
    let mut has_left = waits.is_some();
    let mut is_choosing = table.locked(|| table.has_turn(seat));
    loop {
        if is_choosing {
            let Some(next) = watch::await_choice(table, seat, caller) else { return };
            if core::ptr::eq(next, seat) {
                break;
            }
            if !core::mem::replace(&mut has_left, true) && seat.state() != State::Free {
                if seat.is_spinning(table) {
                    tell(Reason::Spins, seat.spins_on(), caller);
                } else {
                    tell(Reason::Preempted, seat.address.get(), caller);
                }
            }
            // Once the other runs, a free seat may be given away.
            let is_gone = seat.state() == State::Free;
            next.has_turn.store(1, Release);
            sys::wake(&next.has_turn);
            if is_gone {
                return;
            }
        }
        is_choosing = watch::park(table, seat);
        if !is_choosing {
            break;
        }
    }
    if seat.has_turn.swap(0, Acquire) != 0 || has_left {
        tell(Reason::Resumed, 0, caller);
    }
}
