//! Waiting for descriptors. The scheduler asks the kernel whether they are ready, and only then is the call made.

use librace_events::turns::Reason;

use super::calls::{Outcome, deadline, failing, is_cancelled};
use super::clock::{self, SECOND};
use super::seat::{Seat, Until};
use super::{End, outside, wait};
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

/// Also ends if the thread is to be cancelled, which the real function will see to.
fn await_ready(
    seat: &'static Seat,
    call: &Call,
    polled: Polled,
    reason: (Reason, u64),
    deadline: Option<u64>,
) -> End {
    while !is_cancelled() {
        match wait(seat, Until::Ready(polled), reason, deadline, call.caller()) {
            End::Cancelled => {}
            end => return end,
        }
    }
    End::Cancelled
}

pub fn blocks(fd: i32, flags: u64) -> bool {
    let status = sys::call(libc::SYS_fcntl, [fd as u64, libc::F_GETFL as u64]) as i32;
    status & libc::O_NONBLOCK == 0 && flags as i32 & libc::MSG_DONTWAIT == 0
}

/// For as long as a socket's own time-out allows.
pub fn await_one(seat: &'static Seat, call: &Call, fd: i32, events: i16, flags: u64) -> End {
    await_until(seat, call, fd, events, flags, || {
        let option = if events == libc::POLLIN { libc::SO_RCVTIMEO } else { libc::SO_SNDTIMEO };
        let time_out = socket_option(fd, option)
            .map(|[seconds, micros]| seconds.saturating_mul(SECOND).saturating_add(micros * 1000));
        time_out.filter(|&time| time != 0).and_then(clock::after)
    })
}

fn await_until(
    seat: &'static Seat,
    call: &Call,
    fd: i32,
    events: i16,
    flags: u64,
    deadline: impl FnOnce() -> Option<u64>,
) -> End {
    let polled = Polled::One(fd, events);
    if polled.is_ready() || !blocks(fd, flags) {
        return End::Happened;
    }
    outside::note_wait(fd);
    let deadline = deadline();
    loop {
        match await_ready(seat, call, polled, (Reason::Descriptor, fd as u64), deadline) {
            End::Interrupted if seat.restarts() => {}
            end => return end,
        }
    }
}

fn transfer(seat: &'static Seat, call: &Call, fd: i32, events: i16, flags: u64) -> Outcome {
    outcome_of(await_one(seat, call, fd, events, flags))
}

/// Of a transfer that has moved nothing yet.
pub fn outcome_of(end: End) -> Outcome {
    match end {
        End::TimedOut => failing(libc::EAGAIN),
        End::Interrupted => failing(libc::EINTR),
        End::Happened | End::Cancelled => None,
    }
}

pub fn socket_option(fd: i32, option: i32) -> Option<[u64; 2]> {
    let (mut value, mut size) = ([0u64; 2], 16u32);
    let arguments =
        [fd as u64, libc::SOL_SOCKET as u64, option as u64, &raw mut value as u64, &raw mut size as u64];
    // SAFETY: the kernel writes at most `size` bytes.
    (unsafe { sys::syscall(libc::SYS_getsockopt, arguments) } == 0).then_some(value)
}

/// `index` is that of the argument that has `MSG_DONTWAIT`, or zero.
pub fn flags_of(call: &Call, index: usize) -> u64 {
    if index == 0 { 0 } else { call.arguments[index] }
}

pub fn read<const FLAGS: usize>(seat: &'static Seat, call: &mut Call) -> Outcome {
    transfer(seat, call, call.arguments[0] as i32, libc::POLLIN, flags_of(call, FLAGS))
}

pub fn accept(seat: &'static Seat, call: &mut Call) -> Outcome {
    let outcome = read::<0>(seat, call);
    if Polled::One(call.arguments[0] as i32, libc::POLLIN).is_ready() {
        outside::note_client();
    }
    outcome
}

pub fn write<const FLAGS: usize>(seat: &'static Seat, call: &mut Call) -> Outcome {
    outside::note_write(call.arguments[0] as i32);
    transfer(seat, call, call.arguments[0] as i32, libc::POLLOUT, flags_of(call, FLAGS))
}

pub fn read_stream(seat: &'static Seat, call: &mut Call) -> Outcome {
    transfer(seat, call, crate::interpose::number_of_stream(call.arguments[0]) as i32, libc::POLLIN, 0)
}

/// `duration` is None for ever. Afterwards the call itself must not wait.
fn poll_for(seat: &'static Seat, call: &Call, polled: Polled, duration: Option<u64>) -> Outcome {
    let waits = duration != Some(0) && !polled.is_ready();
    let end = waits
        .then(|| await_ready(seat, call, polled, (Reason::Descriptors, 0), duration.and_then(clock::after)));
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

pub fn epoll_pwait2(seat: &'static Seat, call: &mut Call) -> Outcome {
    in_structure(seat, call, Polled::One(call.arguments[0] as i32, libc::POLLIN), 3, 1)
}

/// `mq_send` and `mq_receive`, whose timed forms have a deadline in the argument at index `TIME`.
pub fn pass_message<const EVENTS: i16, const TIME: usize>(seat: &'static Seat, call: &mut Call) -> Outcome {
    let (fd, deadline) = (call.arguments[0] as i32, deadline::<TIME>(call)?);
    match await_until(seat, call, fd, EVENTS, 0, || deadline) {
        End::TimedOut => failing(libc::ETIMEDOUT),
        end => outcome_of(end),
    }
}

pub fn select<const UNIT: u64>(seat: &'static Seat, call: &mut Call) -> Outcome {
    let [limit, readable, writable, exceptional, ..] = call.arguments;
    in_structure(seat, call, Polled::Sets(limit, [readable, writable, exceptional]), 4, UNIT)
}
