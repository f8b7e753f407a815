//! Timers that send a signal, in virtual time.
//!
//! The kernel's timer stays armed, since a thread may be blocked where the scheduler does not see it. It is brought forward
//! if virtual time gets there first.

use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicBool, AtomicU64};

use super::calls::Outcome;
use super::clock::{self, SECOND};
use super::seat::Seat;
use super::watch::real_micros;
use super::{outside, signals};
use crate::interpose::real_action;
use crate::interpose::shim::Call;
use crate::{process, real, sys};

/// The one timer of `alarm` and `setitimer`. A POSIX timer is named by its `timer_t`, which is never this.
const ALARM: u64 = u64::MAX;

/// Some POSIX timer counts processor time. Which one is not known, so all stay real.
static HAS_OTHER_CLOCK: AtomicBool = AtomicBool::new(false);

struct Alarm {
    timer: AtomicU64,
    /// Zero if it is not armed.
    deadline: AtomicU64,
    interval: AtomicU64,
    /// When the kernel's timer first expires by itself, in microseconds of real time.
    real_deadline: AtomicU64,
}

/// A handler may arm one at any time, so these take no lock.
pub struct Alarms {
    all: [Alarm; 16],
    is_any_used: AtomicBool,
    /// One has expired, and no handler has returned since. Its signal may be on its way to a thread of libc's.
    is_ringing: AtomicBool,
}

/// The kernel's timer's interval, and the time that it has left.
fn real_setting(timer: u64) -> Option<[u64; 2]> {
    let mut setting = [0u64; 4];
    let address = setting.as_mut_ptr() as u64;
    // SAFETY: each writes one setting. A timer that is deleted has been forgotten.
    unsafe {
        match timer {
            ALARM => sys::syscall(libc::SYS_getitimer, [libc::ITIMER_REAL as u64, address]) as u64,
            _ => real!(timer_gettime).call([timer, address]),
        }
    };
    setting_at(address, timer)
}

fn unit_of(timer: u64) -> u64 {
    if timer == ALARM { 1000 } else { 1 }
}

/// The interval and the value of an `itimerval` or an `itimerspec`.
fn setting_at(address: u64, timer: u64) -> Option<[u64; 2]> {
    Some([clock::duration_at(address, unit_of(timer))?, clock::duration_at(address + 16, unit_of(timer))?])
}

/// `old` is where to write the earlier setting, or zero.
fn set_real(timer: u64, setting: [u64; 2], old: u64) -> u64 {
    let new = setting.map(|time| [time / SECOND, (time % SECOND).div_ceil(unit_of(timer))]);
    // SAFETY: each reads one setting, and writes another where the program asked for it.
    unsafe {
        match timer {
            ALARM => {
                sys::syscall(libc::SYS_setitimer, [libc::ITIMER_REAL as u64, new.as_ptr() as u64, old]) as u64
            }
            _ => real!(timer_settime).call([timer, 0, new.as_ptr() as u64, old]),
        }
    }
}

/// An alarm that nothing catches is a watchdog. It stays real, since a hang says more than its signal would.
fn is_watchdog(timer: u64) -> bool {
    let signal = libc::SIGALRM as u64;
    timer == ALARM
        && real_action(signal, None).is_some_and(|action| action.sa_sigaction <= libc::SIG_IGN)
        && sys::mask_signals(libc::SIG_BLOCK, 0) >> (signal - 1) & 1 == 0
}

/// One that is so near may be how the program means to end.
pub fn is_about_to_kill() -> bool {
    real_setting(ALARM).is_some_and(|[_, left]| (1..2 * SECOND).contains(&left)) && is_watchdog(ALARM)
}

impl Alarms {
    /// Takes on an alarm that was set before the process had a scheduler.
    pub fn start(&self) {
        real_setting(ALARM).inspect(|&setting| _ = self.set(ALARM, setting));
    }

    fn armed(&self) -> impl Iterator<Item = &Alarm> {
        let all = if self.is_any_used.load(Relaxed) { &self.all[..] } else { &[] };
        all.iter().filter(|alarm| alarm.deadline.load(Relaxed) != 0)
    }

    fn find(&self, timer: u64) -> Option<&Alarm> {
        self.armed().find(|alarm| alarm.timer.load(Relaxed) == timer)
    }

    /// Returns the time that the timer had left, if it was armed.
    fn set(&self, timer: u64, [interval, value]: [u64; 2]) -> Option<u64> {
        let left = self.find(timer).map(|alarm| alarm.deadline.swap(0, Relaxed).saturating_sub(clock::now()));
        let Some(deadline) = clock::after(value).filter(|_| value != 0) else { return left };
        let Some(free) = self.all.iter().find(|alarm| alarm.deadline.load(Relaxed) == 0) else {
            return outside::start_kernel_work().or(left);
        };
        free.timer.store(timer, Relaxed);
        free.interval.store(interval, Relaxed);
        free.real_deadline.store(real_micros() + value / 1000, Relaxed);
        free.deadline.store(deadline, Relaxed);
        self.is_any_used.store(true, Relaxed);
        left
    }

    pub fn next_expiry(&self) -> Option<u64> {
        let awaited = self.armed().filter(|alarm| !is_watchdog(alarm.timer.load(Relaxed)));
        awaited.map(|alarm| alarm.deadline.load(Relaxed)).min()
    }

    /// For the thread that has the turn, with the table unlocked.
    pub fn expire(&self) {
        let now = clock::now();
        for alarm in self.armed().filter(|alarm| alarm.deadline.load(Relaxed) <= now) {
            let (timer, interval) = (alarm.timer.load(Relaxed), alarm.interval.load(Relaxed));
            let late = now.saturating_sub(alarm.deadline.load(Relaxed));
            alarm.deadline.store(late.checked_rem(interval).map_or(0, |into| now + interval - into), Relaxed);
            if !is_watchdog(timer) && real_setting(timer) != Some([0, 0]) {
                self.is_ringing.store(true, Relaxed);
                signals::expect_handler();
                set_real(timer, [interval, 1], 0);
                // This ends after the timer has expired.
                sys::sleep_micros(2);
            }
        }
    }

    pub fn is_ringing(&self) -> bool {
        self.is_ringing.load(Relaxed)
    }

    pub fn stop_ringing(&self) {
        self.is_ringing.store(false, Relaxed);
    }

    /// If real time got to an alarm first, the clocks must not say that it came early.
    pub fn catch_up(&self) {
        let has_expired = |alarm: &&Alarm| {
            alarm.interval.load(Relaxed) == 0 && alarm.real_deadline.load(Relaxed) <= real_micros()
        };
        for alarm in self.armed().filter(has_expired) {
            clock::advance(alarm.deadline.swap(0, Relaxed).saturating_sub(clock::now()));
        }
    }
}

fn is_virtual(timer: u64) -> bool {
    process::turns().used.get() != 0 && (timer == ALARM || !HAS_OTHER_CLOCK.load(Relaxed))
}

fn set(timer: u64, setting: [u64; 2]) -> Option<u64> {
    match timer {
        _ if is_virtual(timer) => process::turns().alarms.set(timer, setting),
        ALARM => None,
        _ => outside::start_kernel_work(),
    }
}

pub fn alarm(_: Option<&'static Seat>, call: &mut Call) -> Outcome {
    let seconds = u64::from(call.arguments[0] as u32);
    let left = set(ALARM, [0, seconds * SECOND])?;
    let really_left = sys::call(libc::SYS_alarm, [seconds]) as u64;
    Some(really_left.min(((left + SECOND / 2) / SECOND).max(1)))
}

pub fn ualarm(_: Option<&'static Seat>, call: &mut Call) -> Outcome {
    set(ALARM, [1, 0].map(|index| u64::from(call.arguments[index] as u32) * 1000));
    None
}

pub fn setitimer(_: Option<&'static Seat>, call: &mut Call) -> Outcome {
    let [which, new, ..] = call.arguments;
    (which as i32 == libc::ITIMER_REAL).then_some(())?;
    set(ALARM, setting_at(new, ALARM)?);
    None
}

pub fn timer_create(_: Option<&'static Seat>, call: &mut Call) -> Outcome {
    HAS_OTHER_CLOCK.fetch_or(clock::read(call.arguments[0] as i32).is_none(), Relaxed);
    None
}

pub fn timer_settime(_: Option<&'static Seat>, call: &mut Call) -> Outcome {
    let [timer, flags, new, old, ..] = call.arguments;
    let [interval, mut value] = setting_at(new, timer)?;
    // The kernel's clock is not the one that the program has read.
    let is_absolute = flags as i32 & libc::TIMER_ABSTIME != 0 && value != 0 && is_virtual(timer);
    if is_absolute {
        value = clock::deadline(value)
            .map_or(u64::MAX / 2, |deadline| deadline.saturating_sub(clock::now()).max(1));
    }
    set(timer, [interval, value]);
    is_absolute.then(|| set_real(timer, [interval, value], old))
}

pub fn timer_delete(_: Option<&'static Seat>, call: &mut Call) -> Outcome {
    process::turns().alarms.set(call.arguments[0], [0, 0]);
    None
}
