//! What happens when no thread can run, or the one that has the turn is not heard from.

use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::{Acquire, Relaxed};

use librace_events::turns::{Hang, Reason, lapse};

use super::choice::Table;
use super::seat::{Seat, State, Until};
use super::{End, clock, hang, shared};
use crate::process;
use crate::sys::{self, File, Text};

/// In microseconds. A thread that sleeps in the kernel for two of these has blocked.
const LOOK: u64 = 10_000;
const LONGEST_SILENCE: u64 = 1_000_000;
/// What a handler, a thread on its way out or another process gets to end a wait, before that is a hang.
const GRACE: u64 = 2_000;
const GRACE_FOR_DESCRIPTORS: u64 = 300_000;

/// The program has armed a timer of the kernel's, which runs in real time.
pub static HAS_TIMER: AtomicBool = AtomicBool::new(false);

pub fn real_micros() -> u64 {
    sys::now_micros(libc::CLOCK_MONOTONIC)
}

pub fn has_children() -> bool {
    let mut info = [0u64; 16];
    let options = libc::WEXITED | libc::WNOHANG | libc::WNOWAIT;
    // SAFETY: the kernel writes one `siginfo_t`, whose third word starts with the child's number if it has ended.
    let result = unsafe {
        sys::syscall(libc::SYS_waitid, [libc::P_ALL.into(), 0, info.as_mut_ptr() as u64, options as u64])
    };
    result == 0 && info[2] as u32 == 0
}

/// An alarm that is further off is a watchdog.
fn has_near_alarm() -> bool {
    let mut timer = [0u64; 4];
    // SAFETY: the kernel writes one `itimerval`.
    unsafe { sys::syscall(libc::SYS_getitimer, [libc::ITIMER_REAL as u64, timer.as_mut_ptr() as u64]) };
    timer[2] < 2 && timer[2] | timer[3] != 0
}

/// The thread to run next. None if none is left.
pub fn await_choice(table: &'static Table, own: &'static Seat, caller: u64) -> Option<&'static Seat> {
    let mut waited = 0;
    loop {
        if let Some(next) = table.locked(|| table.choose(own)) {
            hang::check_for_endless_run(table, own, caller);
            return Some(next);
        }
        let (earliest, is_any_loose, polls) = table.locked(|| {
            table.occupied().next()?;
            let waiting = table.occupied().filter(|seat| seat.state() == State::Waiting);
            Some((
                table.occupied().filter_map(|seat| Some((seat.wake_time()?, seat))).min_by_key(|&(time, _)| time),
                table.occupied().any(|seat| seat.state() == State::Loose),
                { waiting }.any(|seat| matches!(seat.until.get(), Until::Ready(_))),
            ))
        })?;
        let is_alone = process::live_threads().load(Relaxed) as usize <= table.occupied().count();
        let is_real =
            is_any_loose || !is_alone || HAS_TIMER.load(Relaxed) || has_near_alarm() || has_children();
        match earliest {
            // The program did not ask for this wait, so its watchdogs must not count it.
            Some((_, seat)) if !is_real && seat.waits_for(Reason::Held) => {
                seat.end_wait(End::TimedOut);
                continue;
            }
            Some((deadline, _)) if !is_real => {
                clock::advance(deadline.saturating_sub(clock::now()));
                continue;
            }
            None if !is_real && waited >= if polls { GRACE_FOR_DESCRIPTORS } else { GRACE } => hang::end(Hang::Blocked),
            _ => {}
        }
        if is_real {
            super::lapse(lapse::REAL_TIME);
        }
        let start = real_micros();
        sys::sleep_micros(200);
        let elapsed = real_micros() - start;
        waited = if is_real { 0 } else { waited + elapsed };
        clock::advance(elapsed * 1000);
    }
}

/// The system call that the thread is blocked in, if any.
fn blocking_call(tid: u32) -> Option<u32> {
    let mut path = Text::<64>::of(&[b"/proc/self/task/"]);
    path.push_number(tid.into());
    path.push(b"/syscall");
    let mut buffer = [0; 16];
    let number = File::open(&path)?.read_at(0, &mut buffer).split(|&byte| byte == b' ').next()?;
    core::str::from_utf8(number).ok()?.parse().ok()
}

/// Waits for the turn. True if the thread has taken it from one that went silent, and must now choose who gets it.
pub fn park(table: &'static Table, own: &'static Seat) -> bool {
    let (mut heard, mut silence, mut was_blocked) = (table.heartbeat.load(Relaxed), 0, false);
    while own.has_turn.load(Acquire) == 0 {
        match -sys::wait_for(&own.has_turn, 0, LOOK) as i32 {
            libc::EINTR => own.end_wait(End::Interrupted),
            libc::ETIMEDOUT => {
                let (now, current) = (table.heartbeat.load(Relaxed), table.current.get());
                let is_silent =
                    core::mem::replace(&mut heard, now) == now && !sys::is_any_waiting_for_tracer();
                let call =
                    current.filter(|_| is_silent).and_then(|seat| blocking_call(seat.tid.load(Relaxed)));
                silence = if is_silent { silence + LOOK } else { 0 };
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
    let is_running = |seat: &&Seat| seat.state() == State::Ready && seat.has_turn.load(Acquire) == 0;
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
