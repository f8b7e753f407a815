//! Sleeping and reading clocks, in virtual time.

use librace_events::turns::Reason;

use super::calls::{Outcome, failing, is_cancelled};
use super::clock::{self, SECOND};
use super::seat::{Seat, Until};
use super::{End, Step, point, wait};
use crate::interpose::shim::Call;
use crate::process;
use crate::record::local::local;

/// The time that is left, if a handler cut the sleep short. Fails if the thread is to be cancelled.
fn sleep_to(seat: &'static Seat, call: &Call, deadline: Option<u64>) -> Option<Option<u64>> {
    loop {
        (!is_cancelled()).then_some(())?;
        match wait(seat, Until::Never, (Reason::Sleep, 0), deadline, call.caller()) {
            End::Cancelled => {}
            End::Interrupted => {
                return Some(Some(deadline.map_or(SECOND, |end| end.saturating_sub(clock::now()))));
            }
            End::Happened | End::TimedOut => return Some(None),
        }
    }
}

pub fn write_time(address: u64, nanoseconds: u64, unit: u64) {
    if address != 0 {
        // SAFETY: where the function was to write a time.
        unsafe {
            (address as *mut [u64; 2]).write_unaligned([nanoseconds / SECOND, nanoseconds % SECOND / unit])
        };
    }
}

/// `sleep` and `usleep`.
pub fn sleep<const UNIT: u64>(seat: &'static Seat, call: &mut Call) -> Outcome {
    match sleep_to(seat, call, clock::after(u64::from(call.arguments[0] as u32) * UNIT))? {
        None => Some(0),
        Some(left) if UNIT == SECOND => Some(left / SECOND),
        Some(_) => failing(libc::EINTR),
    }
}

pub fn nanosleep(seat: &'static Seat, call: &mut Call) -> Outcome {
    let Some(left) = sleep_to(seat, call, clock::after(clock::duration_at(call.arguments[0], 1)?))? else {
        return Some(0);
    };
    write_time(call.arguments[1], left, 1);
    failing(libc::EINTR)
}

pub fn clock_nanosleep(seat: &'static Seat, call: &mut Call) -> Outcome {
    let [clock, flags, time, rest, ..] = call.arguments;
    let (now, time) = (clock::read(clock as i32)?, clock::duration_at(time, 1)?);
    let is_absolute = flags as i32 & libc::TIMER_ABSTIME != 0;
    let left = sleep_to(seat, call, clock::after(if is_absolute { time.saturating_sub(now) } else { time }))?;
    left.filter(|_| !is_absolute).inspect(|&left| write_time(rest, left, 1));
    Some(if left.is_some() { libc::EINTR as u64 } else { 0 })
}

/// A loop that only watches a clock is a sleep, so each look takes longer than the last until the thread does something else.
fn look_at_clock(seat: Option<&'static Seat>, clock: i32, call: &Call) -> Option<u64> {
    const PATIENT_LOOKS: u64 = 20;
    let table = process::turns();
    (table.used.get() != 0).then_some(())?;
    clock::read(clock)?;
    let looks = &local().hot.thread().progress.clock_looks;
    let (progress, count) = looks.get();
    let count = if progress == table.progress.get() { count + 1 } else { 0 };
    looks.set((table.progress.get(), count));
    if count > PATIENT_LOOKS && seat.is_some() {
        point(Step::Yield, 0, call.caller());
    }
    clock::advance(1000 * count.saturating_sub(PATIENT_LOOKS).clamp(1, 100));
    clock::read(clock)
}

pub fn clock_gettime(seat: Option<&'static Seat>, call: &mut Call) -> Outcome {
    write_time(call.arguments[1], look_at_clock(seat, call.arguments[0] as i32, call)?, 1);
    Some(0)
}

pub fn gettimeofday(seat: Option<&'static Seat>, call: &mut Call) -> Outcome {
    write_time(call.arguments[0], look_at_clock(seat, libc::CLOCK_REALTIME, call)?, 1000);
    Some(0)
}

pub fn timespec_get(seat: Option<&'static Seat>, call: &mut Call) -> Outcome {
    const TIME_UTC: u64 = 1;
    (call.arguments[1] as u32 == TIME_UTC as u32).then_some(())?;
    write_time(call.arguments[0], look_at_clock(seat, libc::CLOCK_REALTIME, call)?, 1);
    Some(TIME_UTC)
}

pub fn time(seat: Option<&'static Seat>, call: &mut Call) -> Outcome {
    let seconds = look_at_clock(seat, libc::CLOCK_REALTIME, call)? / SECOND;
    if call.arguments[0] != 0 {
        // SAFETY: where the function was to write it.
        unsafe { (call.arguments[0] as *mut u64).write_unaligned(seconds) };
    }
    Some(seconds)
}
