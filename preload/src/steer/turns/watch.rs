//! What happens when no thread can run, or the one that has the turn is not heard from.

use core::sync::atomic::Ordering::{Acquire, Relaxed};

use librace_events::turns::{Hang, Reason, lapse};

use super::choice::Table;
use super::outside::{self, BlockingCall};
use super::seat::{Seat, State, Until};
use super::{End, clock, hang, shared, signals};
use crate::process;
use crate::sys;

/// In microseconds. A thread that sleeps in the kernel for two of these has blocked.
const LOOK: u64 = 10_000;
/// Once one has, it is likely to happen again.
const QUICK_LOOK: u64 = 1_000;
const LONGEST_SILENCE: u64 = 1_000_000;
/// What a handler, a thread on its way out or another process gets to end a wait, before that is a hang.
const GRACE: u64 = 2_000;
const GRACE_FOR_DESCRIPTORS: u64 = 300_000;

pub fn real_micros() -> u64 {
    sys::now_micros(libc::CLOCK_MONOTONIC)
}

/// The state of a process in which no thread can run.
struct Lull {
    /// The next time-out, and its thread unless it is a timer's.
    earliest: Option<(u64, Option<&'static Seat>)>,
    is_any_polling: bool,
    is_any_loose: bool,
    /// Something that runs in real time may end it.
    is_real: bool,
}

impl Lull {
    /// None if no thread is left.
    fn of(table: &'static Table) -> Option<Self> {
        let (earliest, loose, is_any_polling, seated) = table.locked(|| {
            table.occupied().next()?;
            let mut waiting = table.occupied().filter(|seat| seat.state() == State::Waiting);
            let polls = waiting.any(|seat| matches!(seat.until.get(), Until::Ready(_)));
            let sleepers = table.occupied().filter_map(|seat| Some((seat.wake_time()?, Some(seat))));
            let timers = [table.timers.next_expiry().filter(|_| polls), table.alarms.next_expiry()];
            let timers = timers.into_iter().flatten().map(|time| (time, None));
            let loose = table.those(|_, seat| seat.state() == State::Loose);
            Some((
                sleepers.chain(timers).min_by_key(|&(time, _)| time),
                loose,
                polls,
                table.occupied().count(),
            ))
        })?;
        let is_stuck =
            |seat: &Seat| BlockingCall::of(seat.tid.load(Relaxed)).is_some_and(|call| call.awaits_thread());
        let is_real = process::live_threads().load(Relaxed) as usize > seated
            || !loose.of(table).all(is_stuck)
            || table.alarms.is_ringing()
            || outside::may_act(is_any_polling);
        Some(Self { earliest, is_any_polling, is_any_loose: loose.of(table).next().is_some(), is_real })
    }

    /// How long it must have lasted before time jumps, or with no time-out before it is a hang.
    fn grace(&self) -> u64 {
        match self.earliest {
            _ if self.is_any_polling && outside::has_unsent_data() => GRACE_FOR_DESCRIPTORS,
            // One loose thread may have woken another between the looks at them.
            Some(_) if self.is_any_loose => GRACE,
            Some(_) => 0,
            None if (self.is_any_polling || self.is_any_loose) && !hang::is_expected() => {
                GRACE_FOR_DESCRIPTORS
            }
            None => GRACE,
        }
    }

    fn end(self) {
        match self.earliest {
            // The program did not ask for this wait, so its watchdogs must not count it.
            Some((_, Some(seat))) if seat.waits_for(Reason::Held) => seat.end_wait(End::TimedOut),
            Some((deadline, _)) => clock::advance(deadline.saturating_sub(clock::now())),
            None => hang::end(Hang::Blocked),
        }
    }
}

/// The thread to run next. None if none is left.
pub fn await_choice(table: &'static Table, own: &'static Seat, caller: u64) -> Option<&'static Seat> {
    let (mut waited, mut grace) = (0, 0);
    loop {
        table.alarms.expire();
        signals::await_handler(table);
        if let Some(next) = table.locked(|| table.choose(own)) {
            hang::check_for_endless_run(table, own, caller);
            return Some(next);
        }
        let lull = Lull::of(table)?;
        // What gave it grace, such as data that TCP held back, may still be on its way.
        grace = lull.grace().max(grace);
        if lull.is_real {
            super::lapse(lapse::REAL_TIME);
        } else if waited >= grace {
            // Or it may have come since the choice was tried.
            if !table.locked(|| table.occupied().any(Seat::can_run)) {
                lull.end();
            }
            grace = 0;
            continue;
        }
        let start = real_micros();
        sys::sleep_micros(200);
        let elapsed = real_micros() - start;
        waited = if lull.is_real { 0 } else { waited + elapsed };
        clock::advance(elapsed * 1000);
    }
}

/// Waits for the turn. True if the thread has taken it from one that went silent, and must now choose who gets it.
pub fn park(table: &'static Table, own: &'static Seat) -> bool {
    let (mut heard, mut silence, mut was_blocked) = (table.heartbeat.load(Relaxed), 0, false);
    while own.has_turn.load(Acquire) == 0 {
        let has_lapsed = shared().is_some_and(|turns| turns.lapses.load(Relaxed) & lapse::BLOCKED != 0);
        let look = if has_lapsed { QUICK_LOOK } else { LOOK };
        match -sys::wait_for(&own.has_turn, 0, look) as i32 {
            libc::EINTR => own.end_wait(End::Interrupted),
            libc::ETIMEDOUT => {
                // It may have lost its turn just as it came back.
                table.locked(|| (own.state() == State::Loose).then(|| own.set_state(State::Ready)));
                let (now, current) = (table.heartbeat.load(Relaxed), table.current.get());
                let is_silent =
                    core::mem::replace(&mut heard, now) == now && !sys::is_any_waiting_for_tracer();
                let call = current
                    .filter(|seat| is_silent && !outside::awaits_disk(seat.tid.load(Relaxed)))
                    .and_then(|seat| BlockingCall::of(seat.tid.load(Relaxed)))
                    .map(|call| call.number);
                silence = if is_silent { silence + look } else { 0 };
                let is_lost = core::mem::replace(&mut was_blocked, call.is_some()) && call.is_some()
                    || silence > LONGEST_SILENCE;
                if is_lost
                    && !hang::is_debugged() | call.is_some()
                    && table.locked(|| take_over(table, own, now, call))
                {
                    return true;
                }
            }
            _ => {}
        }
    }
    false
}

fn take_over(table: &Table, own: &'static Seat, heard: u64, call: Option<u32>) -> bool {
    let is_running = |seat: &&Seat| {
        seat.state() == State::Ready && seat.has_turn.load(Acquire) == 0 && !core::ptr::eq(*seat, own)
    };
    let silent = table.current.get().filter(is_running).filter(|_| table.heartbeat.load(Relaxed) == heard);
    let Some(silent) = silent else { return false };
    silent.set_state(State::Loose);
    table.current.set(Some(own));
    table.heartbeat.fetch_add(1, Relaxed);
    super::lapse(if call.is_some() { lapse::BLOCKED } else { lapse::RAN_ON });
    shared()
        .zip(call)
        .inspect(|(turns, call)| _ = turns.system_call.compare_exchange(u32::MAX, *call, Relaxed, Relaxed));
    true
}
