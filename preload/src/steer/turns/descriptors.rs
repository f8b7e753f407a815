//! Waiting for descriptors. The scheduler asks the kernel whether they are ready, and only then is the call made.

use librace_events::turns::Reason;

use super::calls::{Outcome, failing};
use super::seat::{Seat, Until};
use super::{End, clock, wait};
use crate::interpose::shim::Call;
use crate::sys;

#[derive(Clone, Copy)]
pub enum Polled {
    One(i32, i16),
    /// The arguments of `poll`, and of `select`.
    List(u64, u64),
    Sets(u64, [u64; 3]),
}

impl Polled {
    /// An error counts, for the call itself to report.
    pub fn is_ready(self) -> bool {
        // SAFETY: the kernel refuses a bad pointer, and writes only what the call that waits is about to write again.
        unsafe {
            match self {
                Self::One(fd, events) => {
                    let mut one = libc::pollfd { fd, events, revents: 0 };
                    sys::syscall(libc::SYS_poll, [&raw mut one as u64, 1, 0]) != 0 || fd < 0
                }
                Self::List(list, count) => sys::syscall(libc::SYS_poll, [list, count, 0]) != 0,
                Self::Sets(limit, sets) => {
                    let (mut copies, mut no_time) = ([[0u64; 16]; 3], [0u64; 2]);
                    let words = (limit as u32).div_ceil(64).min(16) as usize;
                    for (copy, set) in copies.iter_mut().zip(sets).filter(|&(_, set)| set != 0) {
                        (0..words)
                            .for_each(|word| copy[word] = (set as *const u64).add(word).read_volatile());
                    }
                    let [a, b, c] = copies.each_mut().map(|copy| copy.as_mut_ptr() as u64);
                    sys::syscall(
                        libc::SYS_select,
                        [u64::from(limit as u32).min(1024), a, b, c, &raw mut no_time as u64],
                    ) != 0
                }
            }
        }
    }
}

fn transfer(seat: &'static Seat, call: &Call, fd: i32, events: i16, flags: u64) -> Outcome {
    let polled = Polled::One(fd, events);
    let blocks = || {
        let status = sys::call(libc::SYS_fcntl, [fd as u64, libc::F_GETFL as u64]) as i32;
        status & libc::O_NONBLOCK == 0 && flags as i32 & libc::MSG_DONTWAIT == 0 && !has_time_out(fd, events)
    };
    if !polled.is_ready() && blocks() {
        // Only the kernel knows whether a handler restarts the call, so after one it is left to block there.
        wait(seat, Until::Ready(polled), (Reason::Descriptor, fd as u64), None, call.caller());
    }
    None
}

fn has_time_out(fd: i32, events: i16) -> bool {
    let (mut time, mut size) = ([0u64; 2], 16u32);
    let option = if events == libc::POLLIN { libc::SO_RCVTIMEO } else { libc::SO_SNDTIMEO };
    let arguments =
        [fd as u64, libc::SOL_SOCKET as u64, option as u64, &raw mut time as u64, &raw mut size as u64];
    // SAFETY: the kernel writes at most `size` bytes.
    unsafe { sys::syscall(libc::SYS_getsockopt, arguments) };
    time != [0; 2]
}

/// `index` is that of the argument that has `MSG_DONTWAIT`, or zero.
fn flags_of(call: &Call, index: usize) -> u64 {
    if index == 0 { 0 } else { call.arguments[index] }
}

pub fn read<const FLAGS: usize>(seat: &'static Seat, call: &mut Call) -> Outcome {
    transfer(seat, call, call.arguments[0] as i32, libc::POLLIN, flags_of(call, FLAGS))
}

pub fn write<const FLAGS: usize>(seat: &'static Seat, call: &mut Call) -> Outcome {
    transfer(seat, call, call.arguments[0] as i32, libc::POLLOUT, flags_of(call, FLAGS))
}

pub fn read_stream(seat: &'static Seat, call: &mut Call) -> Outcome {
    transfer(seat, call, crate::interpose::number_of_stream(call.arguments[0]) as i32, libc::POLLIN, 0)
}

/// `duration` is None for ever. Afterwards the call itself must not wait.
fn poll_for(seat: &'static Seat, call: &Call, polled: Polled, duration: Option<u64>) -> Outcome {
    let waits = duration != Some(0) && !polled.is_ready();
    let end = waits.then(|| {
        wait(
            seat,
            Until::Ready(polled),
            (Reason::Descriptors, 0),
            duration.and_then(clock::after),
            call.caller(),
        )
    });
    if end == Some(End::Interrupted) { failing(libc::EINTR) } else { None }
}

fn in_milliseconds(seat: &'static Seat, call: &mut Call, polled: Polled, index: usize) -> Outcome {
    let duration = u64::try_from(call.arguments[index] as i32).ok().map(|time| time * 1_000_000);
    call.arguments[index] = 0;
    poll_for(seat, call, polled, duration)
}

fn in_structure(seat: &'static Seat, call: &mut Call, polled: Polled, index: usize, unit: u64) -> Outcome {
    /// `select` writes the time that is left, which is zero again.
    static mut NO_TIME: [u64; 2] = [0; 2];
    let duration = if call.arguments[index] == 0 {
        None
    } else {
        Some(clock::duration_at(call.arguments[index], unit)?)
    };
    call.arguments[index] = &raw mut NO_TIME as u64;
    poll_for(seat, call, polled, duration)
}

pub fn poll(seat: &'static Seat, call: &mut Call) -> Outcome {
    in_milliseconds(seat, call, Polled::List(call.arguments[0], call.arguments[1]), 2)
}

pub fn ppoll(seat: &'static Seat, call: &mut Call) -> Outcome {
    in_structure(seat, call, Polled::List(call.arguments[0], call.arguments[1]), 2, 1)
}

pub fn epoll(seat: &'static Seat, call: &mut Call) -> Outcome {
    in_milliseconds(seat, call, Polled::One(call.arguments[0] as i32, libc::POLLIN), 3)
}

pub fn select<const UNIT: u64>(seat: &'static Seat, call: &mut Call) -> Outcome {
    let [limit, readable, writable, exceptional, ..] = call.arguments;
    in_structure(seat, call, Polled::Sets(limit, [readable, writable, exceptional]), 4, UNIT)
}
