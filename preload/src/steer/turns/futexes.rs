//! Futex calls. Threads with seats wait in the scheduler, and the kernel is asked for any others.

use librace_events::turns::Reason;

use super::calls::{Outcome, failing, wake, word_at};
use super::seat::{Seat, Until};
use super::{End, Step, clock, point, wait};
use crate::interpose::shim::Call;
use crate::record::local::local;
use crate::{process, sys};

const ALL_BITS: u32 = u32::MAX;

pub fn call(seat: Option<&'static Seat>, call: &Call) -> Outcome {
    let [_, address, operation, value, time, second] = call.arguments;
    // SAFETY: `syscall` itself reads that word, whatever the call.
    let last = unsafe { call.argument(6) } as u32;
    point(Step::Other, address, call.caller());
    let (command, value) = (operation as i32 & libc::FUTEX_CMD_MASK, value as u32);
    let bits =
        if matches!(command, libc::FUTEX_WAIT_BITSET | libc::FUTEX_WAKE_BITSET) { last } else { ALL_BITS };
    (bits != 0).then_some(())?;
    let wake = |address, count| {
        wake(seat, |other| other.waits_on(address) && other.futex_bits.get() & bits != 0, count)
    };
    // `own` is how many the scheduler has dealt with.
    let in_kernel = |own: u32, to_wake: u32, to_move: u32| {
        // SAFETY: the program's own call, for fewer threads.
        let result = unsafe {
            sys::syscall(
                libc::SYS_futex,
                [address, operation, to_wake.into(), to_move.into(), second, last.into()],
            )
        };
        if result < 0 && own == 0 {
            failing(-result as i32)
        } else {
            Some(u64::from(own) + result.max(0) as u64)
        }
    };
    match command {
        libc::FUTEX_WAIT | libc::FUTEX_WAIT_BITSET => {
            let time = if time == 0 { None } else { Some(clock::duration_at(time, 1)?) };
            let deadline =
                time.and_then(if command == libc::FUTEX_WAIT { clock::after } else { clock::deadline });
            let seat = seat.filter(|_| word_at(address) == value)?;
            process::turns().locked(|| seat.futex_bits.set(bits));
            match wait(seat, Until::Woken(address), (Reason::Futex, address), deadline, call.caller()) {
                End::TimedOut => failing(libc::ETIMEDOUT),
                End::Interrupted => failing(libc::EINTR),
                End::Happened | End::Cancelled => Some(0),
            }
        }
        libc::FUTEX_WAKE | libc::FUTEX_WAKE_BITSET => {
            // The kernel wakes one for a count of zero or less.
            let count = (value as i32).max(1) as u32;
            let woken = wake(address, count);
            if woken >= count { Some(count.into()) } else { in_kernel(woken, count - woken, 0) }
        }
        libc::FUTEX_CMP_REQUEUE if word_at(address) != last => None,
        libc::FUTEX_REQUEUE | libc::FUTEX_CMP_REQUEUE => {
            let woken = wake(address, value);
            // A handler cannot take the table's lock, and has woken them all.
            let moved = if local().handler.get() == 0 { requeue(address, second, time as u32) } else { 0 };
            in_kernel(woken + moved, value.saturating_sub(woken), time as u32 - moved)
        }
        // This wakes more than it needs to, which every user of a futex allows for.
        libc::FUTEX_WAKE_OP => {
            [address, second].into_iter().for_each(|address| _ = wake(address, u32::MAX));
            None
        }
        _ => None,
    }
}

/// Says how many were moved.
fn requeue(from: u64, to: u64, most: u32) -> u32 {
    let table = process::turns();
    let oldest = || table.occupied().filter(|seat| seat.waits_on(from)).min_by_key(|seat| seat.since.get());
    let moves = (0..most)
        .take_while(|_| from != to)
        .map_while(|_| oldest().map(|seat| seat.until.set(Until::Woken(to))));
    table.locked(|| moves.count() as u32)
}
