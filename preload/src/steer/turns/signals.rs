//! A signal's handler runs out of turn, and interrupts its thread's wait.

use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use librace_events::turns::lapse;

use super::calls::{Outcome, seat_of};
use super::choice::Table;
use super::outside::file_of_thread;
use super::seat::{Seat, State};
use super::watch::real_micros;
use super::{End, is_on};
use crate::interpose::real_action;
use crate::interpose::shim::Call;
use crate::record::local::local;
use crate::{process, sys};

/// A futex. From when a thread sends a signal until some handler has returned, the microseconds to wait for that.
static PATIENCE: AtomicU32 = AtomicU32::new(0);
/// For a signal that may be blocked or go to another process. Each that does not arrive halves it.
static DOUBTFUL_PATIENCE: AtomicU32 = AtomicU32::new(16_000);
const SURE_PATIENCE: u32 = 2_000_000;
const LOOK: u32 = 200;

pub fn send<const SIGNAL: usize>(_: &'static Seat, call: &mut Call) -> Outcome {
    let signal = call.arguments[SIGNAL] as u32;
    real_action(signal.into(), None).filter(|action| action.sa_sigaction > libc::SIG_IGN)?;
    super::lapse(lapse::SIGNALS);
    let patience = match seat_of(call.arguments[0]) {
        // A new thread has its signals blocked until its first turn.
        Some((seat, _)) if seat.points.get() == 0 => 0,
        Some((seat, _)) if is_blocked(seat, signal) == Some(false) => SURE_PATIENCE,
        _ => DOUBTFUL_PATIENCE.load(Relaxed),
    };
    PATIENCE.store(patience, Relaxed);
    None
}

/// A timer is about to send a signal.
pub fn expect_handler() {
    super::lapse(lapse::SIGNALS);
    PATIENCE.store(DOUBTFUL_PATIENCE.load(Relaxed), Relaxed);
}

fn is_blocked(seat: &Seat, signal: u32) -> Option<bool> {
    const FIELD: &[u8] = b"SigBlk:\t";
    let mut buffer = [0; 2048];
    let status = file_of_thread(seat.tid.load(Relaxed), b"status")?.read_at(0, &mut buffer);
    let mask = status.split(|&byte| byte == b'\n').find_map(|line| line.strip_prefix(FIELD))?;
    Some(u64::from_str_radix(core::str::from_utf8(mask).ok()?, 16).ok()? >> (signal - 1) & 1 != 0)
}

/// What the handler does must count in the next choice, or time could jump past it.
pub fn await_handler(table: &Table) {
    let patience = PATIENCE.load(Acquire);
    if patience == 0 {
        return;
    }
    let deadline = real_micros() + u64::from(patience);
    while PATIENCE.load(Acquire) != 0 && real_micros() < deadline {
        // Or the others would take this thread to have blocked.
        table.heartbeat.fetch_add(1, Relaxed);
        sys::wait_for(&PATIENCE, patience, LOOK.into());
    }
    if PATIENCE.swap(0, Acquire) != 0 {
        DOUBTFUL_PATIENCE.store((DOUBTFUL_PATIENCE.load(Relaxed) / 2).max(LOOK), Relaxed);
    }
}

pub fn start_handler(signal: u64) {
    if !is_on() {
        return;
    }
    process::turns().alarms.catch_up();
    let number = local().hot.thread().progress.seat.get().checked_sub(1);
    let seat = number.and_then(|number| process::turns().seats.get(number as usize));
    if let Some(seat) = seat.filter(|seat| seat.state() == State::Waiting) {
        let restarts = real_action(signal, None).is_none_or(|action| action.sa_flags & libc::SA_RESTART != 0);
        seat.is_broken_off.fetch_or(!restarts, Relaxed);
        seat.end_wait(End::Interrupted);
    }
}

pub fn end_handler() {
    if is_on() {
        process::turns().alarms.stop_ringing();
        if PATIENCE.swap(0, Release) != 0 {
            sys::wake(&PATIENCE);
        }
    }
}
