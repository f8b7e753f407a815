//! The waits of pthreads and C11, as the scheduler makes them.

use librace_events::turns::Reason;

use super::clock;
use super::locks::{is_shared, take};
use super::seat::{Seat, State, Until};
use super::{End, Step, point, tell, wait};
use crate::interpose::shim::Call;
use crate::record::local::local;
use crate::{process, real};

/// The call's result. None if the real function is to be called after all, which will not block.
pub type Outcome = Option<u64>;

pub fn failing(error: i32) -> Outcome {
    // SAFETY: this thread's `errno`.
    unsafe { *libc::__errno_location() = error };
    Some(u64::MAX)
}

pub fn word_at(address: u64) -> u32 {
    // SAFETY: part of an object that the function is about to read.
    unsafe { (address as *const u32).read_volatile() }
}

/// The deadline in the argument at index `TIME`, or none if that is zero. Fails if it is not valid.
pub fn deadline<const TIME: usize>(call: &Call) -> Option<Option<u64>> {
    if TIME == 0 || call.arguments[TIME] == 0 {
        Some(None)
    } else {
        clock::duration_at(call.arguments[TIME], 1).map(clock::deadline)
    }
}

/// POSIX's number, or C11's.
pub fn status<const C11: bool>(error: i32) -> Outcome {
    const C11_ERROR: u64 = 2;
    const C11_TIMED_OUT: u64 = 4;
    Some(match error {
        libc::ETIMEDOUT if C11 => C11_TIMED_OUT,
        1.. if C11 => C11_ERROR,
        _ => error as u64,
    })
}

/// At a cancellation point the real function acts on the request, unless the thread has turned that off.
pub fn is_cancelled() -> bool {
    let mut state = 0;
    // SAFETY: puts the state back as it was. The type is deferred, so that cancels nothing.
    local().cancelled.get() != 0
        && unsafe {
            real!(pthread_setcancelstate).call([1, &raw mut state as u64]);
            real!(pthread_setcancelstate).call([state as u64, 0]);
            state == 0i32
        }
}

pub fn await_condition<const TIME: usize, const C11: bool>(seat: &'static Seat, call: &mut Call) -> Outcome {
    let ([condition, mutex, ..], deadline) = (call.arguments, deadline::<TIME>(call)?);
    let is_between_processes = is_shared(mutex) && is_shared_condition(condition);
    (!is_cancelled() && !is_between_processes).then_some(())?;
    // SAFETY: the mutex that the wait is to release.
    let error = unsafe { real!(pthread_mutex_unlock).call([mutex]) } as i32;
    if error != 0 {
        return status::<C11>(error);
    }
    let mut end = End::Interrupted;
    while end == End::Interrupted || end == End::Cancelled && !is_cancelled() {
        end = wait(seat, Until::Woken(condition), (Reason::Condition, condition), deadline, call.caller());
    }
    let error = take(seat, real!(pthread_mutex_trylock), mutex, None, call.caller());
    (end != End::Cancelled).then_some(())?;
    status::<C11>(if error == 0 && end == End::TimedOut { libc::ETIMEDOUT } else { error })
}

/// Between processes. A robust mutex always looks shared, so it does not tell. The flag's place varies with glibc's version,
/// and is found by making such a variable.
fn is_shared_condition(condition: u64) -> bool {
    let (shared_attribute, mut sample) = (1u32, [0u64; 6]);
    // SAFETY: the two have the sizes of a variable and its attributes, whose lowest bit says that it is shared.
    unsafe { real!(pthread_cond_init).call([&raw mut sample as u64, &raw const shared_attribute as u64]) };
    // SAFETY: the variable that the program is about to wait on.
    let own = unsafe { (condition as *const [u64; 6]).read_volatile() };
    sample.iter().zip(own).all(|(&flag, word)| word & flag == flag)
}

pub fn signal<const COUNT: u32>(seat: Option<&'static Seat>, call: &mut Call) -> Outcome {
    wake(seat, |other| other.waits_on(call.arguments[0]), COUNT);
    None
}

/// A handler may have interrupted the holder of the table's lock, so it wakes all, which it can do without.
pub fn wake(seat: Option<&'static Seat>, is_waiter: impl Fn(&Seat) -> bool, count: u32) -> u32 {
    let table = process::turns();
    if local().handler.get() != 0 {
        return table
            .occupied()
            .filter(|seat| is_waiter(seat))
            .map(|seat| seat.end_wait(End::Happened))
            .count() as u32;
    }
    table.locked(|| table.wake(seat, is_waiter, count))
}

pub fn pass_barrier(seat: &'static Seat, call: &mut Call) -> Outcome {
    let (barrier, table) = (call.arguments[0], process::turns());
    let [count, is_shared] = [8, 12].map(|offset| word_at(barrier + offset));
    // Threads that have no seat can meet the others only in libc.
    let is_emulated = || is_shared == 0 && !table.locked(|| table.is_overfull.get());
    is_emulated().then_some(())?;
    if table.locked(|| table.occupied().filter(|other| other.waits_on(barrier)).count()) as u32 + 1 >= count {
        wake(None, |other| other.waits_on(barrier), u32::MAX);
        return Some(libc::PTHREAD_BARRIER_SERIAL_THREAD as u64);
    }
    while wait(seat, Until::Woken(barrier), (Reason::Barrier, barrier), None, call.caller()) != End::Happened
    {
        is_emulated().then_some(())?;
    }
    Some(0)
}

pub fn await_semaphore<const TIME: usize>(seat: &'static Seat, call: &mut Call) -> Outcome {
    let (semaphore, deadline) = (call.arguments[0], deadline::<TIME>(call)?);
    while word_at(semaphore) == 0 && !is_cancelled() {
        match wait(
            seat,
            Until::Changed(semaphore, 0),
            (Reason::Semaphore, semaphore),
            deadline,
            call.caller(),
        ) {
            End::TimedOut => return failing(libc::ETIMEDOUT),
            End::Interrupted if !seat.restarts() => return failing(libc::EINTR),
            _ => {}
        }
    }
    None
}

pub fn seat_of(handle: u64) -> Option<(&'static Seat, u32)> {
    let table = process::turns();
    table.locked(|| {
        table.occupied().find(|seat| seat.handle.get() == handle).map(|seat| (seat, seat.number.get()))
    })
}

pub fn join<const TIME: usize>(seat: &'static Seat, call: &mut Call) -> Outcome {
    let deadline = deadline::<TIME>(call)?;
    while let Some((other, number)) =
        seat_of(call.arguments[0]).filter(|&(other, _)| !core::ptr::eq(other, seat))
    {
        (!is_cancelled()).then_some(())?;
        if wait(seat, Until::Left(other, number), (Reason::Join, number.into()), deadline, call.caller())
            == End::TimedOut
        {
            return status::<false>(libc::ETIMEDOUT);
        }
    }
    // The thread is on its way out, and the deadline is in virtual time.
    if TIME != 0 {
        call.target = real!(pthread_join).address();
    }
    None
}

pub fn cancel(_: &'static Seat, call: &mut Call) -> Outcome {
    seat_of(call.arguments[0]).filter(|(seat, _)| seat.state() == State::Waiting)?.0.end_wait(End::Cancelled);
    None
}

/// Only one thread runs, so the kernel would have none to yield to.
pub fn give_way(seat: Option<&'static Seat>, call: &mut Call) -> Outcome {
    point(Step::Yield, 0, call.caller());
    seat.map(|_| 0)
}

pub fn end<const ABORTS: bool>(_: Option<&'static Seat>, call: &mut Call) -> Outcome {
    super::note_ending(if ABORTS { 128 + libc::SIGABRT as u8 } else { call.arguments[0] as u8 });
    tell(Reason::Ends, 0, call.caller());
    None
}
