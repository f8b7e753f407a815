//! Order that passes through the kernel. A *key* is a number that stands for whatever carries it: a pipe,
//! a queue, a file's name. Where the true carrier cannot be told, one key stands for all that it could be,
//! which may hide a race and never invents one.

mod asynchronous;
mod descriptor;
mod ipc;
mod lifetimes;
mod names;
mod raw;
mod streams;
mod transfers;

use librace_events::{Object, Op};

pub use asynchronous::{forget_rings_in, mapped as note_if_ring};
pub use descriptor::Descriptor;
pub use ipc::locks_files;
pub use lifetimes::Lifetimes;
pub use raw::without_number;
pub use streams::{hook_stdio, number_of_stream};

use super::shim::{Call, Then};
use crate::process;
use crate::record::Event;

/// Keys below this are signal numbers.
const FIRST_KEY: u64 = 128;
/// The two ends of a connection have nothing in common that `fstat` shows, unless made by `socketpair`.
const ANY_SOCKET: u64 = FIRST_KEY;
/// eventfds, signalfds, timerfds and their kin all share one inode.
const ANY_EVENT: u64 = FIRST_KEY + 1;
/// Everything sent. `epoll_wait` does not say which descriptor woke it, nor io_uring which it read.
const ANY_SENT: u64 = FIRST_KEY + 2;
/// The two directions of every pseudo-terminal.
const TERMINAL_INPUT: u64 = FIRST_KEY + 3;
const TERMINAL_OUTPUT: u64 = FIRST_KEY + 4;
/// A timer's signal does not say who armed it.
pub const ANY_TIMER: u64 = FIRST_KEY + 5;

/// What a key is made from, so that an inode and a queue with the same number get different ones.
#[derive(Clone, Copy)]
enum Space {
    Inode,
    FileLock,
    Name,
    Semaphores,
    Messages,
}

fn key(space: Space, number: u64) -> u64 {
    const HASHED: u64 = 1 << 46;
    (number ^ (space as u64) << 56).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 18 | HASHED
}

pub fn emit(op: Op, key: u64, caller: u64) {
    if process::is_recording() {
        Event::new(op, Object::Kernel, key).emit(caller);
    }
}

/// For something that a signalfd, a timerfd or an inotify descriptor may report.
pub fn raise_event(caller: u64) {
    emit(Op::Release, ANY_EVENT, caller);
    asynchronous::sent(caller);
}

/// For a thread that has learnt of such a thing in another way.
pub fn follow_events(caller: u64) {
    emit(Op::Acquire, ANY_EVENT, caller);
}

impl Call {
    fn releases(&self, key: u64) -> Then {
        emit(Op::Release, key, self.caller());
        Then::Leave
    }

    fn acquires(&self, key: u64) {
        emit(Op::Acquire, key, self.caller());
    }

    /// For a function that returns a negative number on failure, be it an `int` or a `long`.
    fn has_succeeded(&self) -> bool {
        self.status() >= 0
    }
}
