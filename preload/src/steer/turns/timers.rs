//! Timer descriptors in virtual time. The kernel's timer stays disarmed, and is told how often it has expired.

use core::cell::Cell;

use super::calls::Outcome;
use super::descriptors::Polled;
use super::seat::Seat;
use super::sleeps::write_time;
use super::{clock, outside};
use crate::interpose::shim::Call;
use crate::{process, sys};

#[derive(Clone, Copy)]
struct Timer {
    fd: u64,
    deadline: u64,
    interval: u64,
}

/// The first `count` are armed. They are used only under the table's lock.
pub struct Timers {
    count: Cell<usize>,
    all: [Cell<Timer>; 32],
}

fn set_ticks(fd: u64, ticks: u64) -> i64 {
    const TFD_IOC_SET_TICKS: u64 = 0x4008_5400;
    // SAFETY: the kernel reads one word.
    unsafe { sys::syscall(libc::SYS_ioctl, [fd, TFD_IOC_SET_TICKS, &raw const ticks as u64]) }
}

/// Only a timer, in a kernel that can set its ticks, refuses none in this way.
fn can_set_ticks(fd: u64) -> bool {
    set_ticks(fd, 0) == -i64::from(libc::EINVAL)
}

fn has_ticks(fd: u64) -> bool {
    Polled::One(fd as i32, libc::POLLIN).is_ready()
}

impl Timers {
    fn armed(&self) -> impl Iterator<Item = Timer> {
        self.all[..self.count.get()].iter().map(Cell::get)
    }

    fn take(&self, is_wanted: impl Fn(Timer) -> bool) -> Option<Timer> {
        let index = self.armed().position(is_wanted)?;
        self.count.set(self.count.get() - 1);
        Some(self.all[index].replace(self.all[self.count.get()].get()))
    }

    fn arm(&self, timer: Timer) {
        self.all[self.count.replace(self.count.get() + 1)].set(timer);
    }

    /// When one next makes its descriptor ready.
    pub fn next_expiry(&self) -> Option<u64> {
        self.armed().filter(|timer| !has_ticks(timer.fd)).map(|timer| timer.deadline).min()
    }

    pub fn expire(&self) {
        let now = clock::now();
        while let Some(Timer { fd, deadline, interval }) = self.take(|timer| timer.deadline <= now) {
            if !can_set_ticks(fd) {
                continue;
            }
            let (mut unread, ticks) = (0u64, 1 + (now - deadline).checked_div(interval).unwrap_or(0));
            if has_ticks(fd) {
                // SAFETY: the kernel writes one word.
                unsafe { sys::syscall(libc::SYS_read, [fd, &raw mut unread as u64, 8]) };
            }
            set_ticks(fd, unread + ticks);
            if interval != 0 {
                self.arm(Timer { fd, deadline: deadline.saturating_add(ticks * interval), interval });
            }
        }
    }
}

/// Fills in an `itimerspec`, if the address is not null.
fn describe(timer: Timer, address: u64) {
    write_time(address, timer.interval, 1);
    write_time(
        if address == 0 { 0 } else { address + 16 },
        timer.deadline.saturating_sub(clock::now()).max(1),
        1,
    );
}

pub fn set(seat: Option<&'static Seat>, call: &mut Call) -> Outcome {
    let ([fd, flags, new, old, ..], table) = (call.arguments, process::turns());
    let (fd, timers) = (u64::from(fd as u32), &table.timers);
    let (interval, value) = (clock::duration_at(new, 1)?, clock::duration_at(new + 16, 1)?);
    let before = seat.and_then(|_| table.locked(|| timers.take(|timer| timer.fd == fd)));
    if seat.is_none() || timers.count.get() == timers.all.len() || !can_set_ticks(fd) {
        return outside::start_kernel_work();
    }
    let disarmed = [0u64; 4];
    // SAFETY: the kernel reads one `itimerspec`, and writes another where the program asked for it.
    (unsafe { sys::syscall(libc::SYS_timerfd_settime, [fd, 0, disarmed.as_ptr() as u64, old]) } == 0)
        .then_some(())?;
    before.inspect(|&timer| describe(timer, old));
    let is_absolute = flags as i32 & libc::TFD_TIMER_ABSTIME != 0;
    let deadline =
        if is_absolute { clock::deadline(value) } else { clock::after(value) }.filter(|_| value != 0);
    deadline.inspect(|&deadline| table.locked(|| timers.arm(Timer { fd, deadline, interval })));
    Some(0)
}

pub fn get(seat: Option<&'static Seat>, call: &mut Call) -> Outcome {
    let (fd, table) = (u64::from(call.arguments[0] as u32), seat.map(|_| process::turns())?);
    describe(table.locked(|| table.timers.armed().find(|timer| timer.fd == fd))?, call.arguments[1]);
    Some(0)
}

pub fn close(_: &'static Seat, call: &mut Call) -> Outcome {
    let table = process::turns();
    table.locked(|| table.timers.take(|timer| timer.fd == u64::from(call.arguments[0] as u32)));
    None
}
