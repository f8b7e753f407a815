//! Virtual time. It starts as the real time, and then moves only as the scheduler says.

use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::Relaxed;

use crate::{process, sys};

pub const SECOND: u64 = 1_000_000_000;
/// The kernel's usual timer slack.
pub const SHORTEST_WAIT: u64 = 50_000;

/// Nanoseconds since the start.
static NOW: AtomicU64 = AtomicU64::new(0);
/// What each of the kernel's clocks said then.
static STARTS: [AtomicU64; 12] = [const { AtomicU64::new(0) }; 12];
static CYCLES_AT_START: AtomicU64 = AtomicU64::new(0);

pub fn start() {
    NOW.store(0, Relaxed);
    // SAFETY: every x86-64 processor has the instruction.
    CYCLES_AT_START.store(unsafe { core::arch::x86_64::_rdtsc() }, Relaxed);
    (0..).zip(&STARTS).for_each(|(clock, start)| start.store(sys::now_micros(clock) * 1000, Relaxed));
}

pub fn now() -> u64 {
    NOW.load(Relaxed)
}

pub fn advance(nanoseconds: u64) {
    NOW.fetch_add(nanoseconds, Relaxed);
}

/// What the processor's cycle counter would say, if the process has a scheduler. Reading it takes time, or a loop that
/// watches it would never end.
pub fn cycles() -> Option<u64> {
    const GIGAHERTZ: u64 = 3;
    const NANOSECONDS_TO_READ: u64 = 50;
    (process::turns().used.get() != 0).then_some(())?;
    advance(NANOSECONDS_TO_READ);
    Some(CYCLES_AT_START.load(Relaxed).wrapping_add(now().wrapping_mul(GIGAHERTZ)))
}

/// None for a clock of processor time, which stays real.
pub fn read(clock: i32) -> Option<u64> {
    let is_of_processor = matches!(clock, libc::CLOCK_PROCESS_CPUTIME_ID | libc::CLOCK_THREAD_CPUTIME_ID);
    let start = STARTS.get(usize::try_from(clock).ok()?).filter(|_| !is_of_processor)?.load(Relaxed);
    (start != 0).then(|| start + now())
}

/// Nanoseconds, from the program's `timespec` or, with a `unit` of 1000, its `timeval`. None if it is not valid.
pub fn duration_at(address: u64, unit: u64) -> Option<u64> {
    // SAFETY: the function that it was passed to is about to read it.
    let [seconds, fraction] =
        (address != 0).then(|| unsafe { (address as *const [i64; 2]).read_unaligned() })?;
    let fraction = u64::try_from(fraction).ok()?.checked_mul(unit).filter(|&fraction| fraction < SECOND)?;
    Some((seconds.max(0) as u64).saturating_mul(SECOND).saturating_add(fraction))
}

/// None if it is so far off that it means never.
pub fn after(duration: u64) -> Option<u64> {
    const YEAR: u64 = 365 * 86_400 * SECOND;
    (duration < YEAR).then(|| now() + duration)
}

/// Of an absolute time. Not every function says which clock it means, but the calendar and the time since boot lie
/// decades apart.
pub fn deadline(time: u64) -> Option<u64> {
    let [calendar, since_boot] =
        [libc::CLOCK_REALTIME, libc::CLOCK_MONOTONIC].map(|clock| read(clock).unwrap_or(0));
    after(time.saturating_sub(if time > calendar / 2 { calendar } else { since_boot }))
}
