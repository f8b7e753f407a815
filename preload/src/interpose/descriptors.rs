//! Descriptors: the buffers of reads and writes, and the order that data sent through the kernel gives.
//!
//! What a descriptor is gets asked at each call. A table would go stale whenever libc closed or opened
//! one behind the interposers' backs, and a missed edge is a false alarm.

use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::Relaxed;

use librace_events::{AccessKind, Object, Op};

use super::peek;
use super::shim::{Call, Then, after, before, interpose};
use crate::record::{Event, touch};
use crate::{process, sys};

/// Keys below this are signal numbers.
const FIRST_KEY: u64 = 128;
/// The two ends of a connection have nothing in common that `fstat` shows, unless made by `socketpair`.
const ANY_SOCKET: u64 = FIRST_KEY;
/// eventfds, epolls and their kin all share one inode.
const ANY_EVENT: u64 = FIRST_KEY + 1;
/// `epoll_wait` does not say which descriptor woke it.
const ANY_POLLED: u64 = FIRST_KEY + 2;

/// A socket's inode, and its pair's key. Never evicted: an edge needs both ends to see the same key.
static PAIRS: [(AtomicU64, AtomicU64); 4096] = [const { (AtomicU64::new(0), AtomicU64::new(0)) }; 4096];

interpose! {
    // The buffer comes before the release: the receiver may reuse it as soon as the data arrives.
    write pwrite pwrite64 send sendto => before(|call| {
        Transfer::out_of(call).buffer(call.arguments[1], call.arguments[2]);
        sending(call)
    });
    writev pwritev pwritev64 pwritev2 => before(|call| {
        Transfer::out_of(call).vector(call.arguments[1], call.arguments[2]);
        sending(call)
    });
    sendmsg => before(|call| {
        Transfer::out_of(call).message(call.arguments[1]);
        sending(call)
    });
    eventfd_write sendmmsg connect shutdown close => before(sending);
    read pread pread64 recv recvfrom __read_chk __pread_chk __pread64_chk __recv_chk __recvfrom_chk
        => after(|call| received(call).buffer(call.arguments[1], call.arguments[2]));
    readv preadv preadv64 preadv2 => after(|call| received(call).vector(call.arguments[1], call.arguments[2]));
    recvmsg => after(|call| received(call).message(call.arguments[1]));
    eventfd_read recvmmsg accept accept4 => after(|call| {
        if call.status() >= 0 {
            take_from(call.arguments[0], call);
        }
    });
    socketpair => after(paired);

    epoll_ctl => before(|call| {
        emit(Op::Release, ANY_POLLED, call);
        Then::Leave
    });
    epoll_wait epoll_pwait epoll_pwait2 => after(|call| {
        if call.status() > 0 {
            emit(Op::Acquire, ANY_POLLED, call);
        }
    });
    poll ppoll __poll_chk __ppoll_chk => after(|call| {
        let count = if call.status() > 0 { call.arguments[1] } else { 0 };
        let polled = (0..count).map(|index| peek::<libc::pollfd>(call.arguments[0] + index * 8));
        polled.filter(|entry| entry.revents & !libc::POLLOUT != 0).for_each(|entry| take_from(entry.fd as u64, call));
    });
    select pselect => after(|call| {
        let count = if call.status() > 0 && call.arguments[1] != 0 { call.arguments[0] as u32 } else { 0 };
        let readable = |&descriptor: &u64| peek::<u8>(call.arguments[1] + descriptor / 8) >> (descriptor % 8) & 1 != 0;
        (0..count.into()).filter(readable).for_each(|descriptor| take_from(descriptor, call));
    });
}

fn status_of(descriptor: u64) -> Option<libc::stat> {
    let mut status = core::mem::MaybeUninit::<libc::stat>::uninit();
    // SAFETY: the kernel fills the structure when the call succeeds.
    unsafe {
        (sys::syscall(libc::SYS_fstat, [descriptor as u32 as u64, status.as_mut_ptr() as u64]) == 0)
            .then(|| status.assume_init())
    }
}

fn pair_slots(inode: u64) -> impl Iterator<Item = &'static (AtomicU64, AtomicU64)> {
    (0..8).map(move |probe| &PAIRS[(inode as usize).wrapping_add(probe) % PAIRS.len()])
}

fn inode_key(status: &libc::stat) -> u64 {
    (status.st_ino ^ status.st_dev.rotate_left(32)).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 18 | 1 << 46
}

/// What carries the descriptor's data, and whether it can wake a poll. Terminals and devices carry
/// nothing between threads.
fn carrier(descriptor: u64) -> Option<(u64, bool)> {
    let status = process::is_recording().then(|| status_of(descriptor))??;
    match status.st_mode & libc::S_IFMT {
        libc::S_IFREG => Some((inode_key(&status), false)),
        libc::S_IFIFO => Some((inode_key(&status), true)),
        libc::S_IFSOCK => {
            let pair = pair_slots(status.st_ino).find(|slot| slot.0.load(Relaxed) == status.st_ino);
            Some((pair.map_or(ANY_SOCKET, |slot| slot.1.load(Relaxed)), true))
        }
        0 => Some((ANY_EVENT, true)),
        _ => None,
    }
}

fn paired(call: &mut Call) {
    let ends =
        (call.status() == 0).then(|| peek::<[u32; 2]>(call.arguments[3]).map(|end| status_of(end.into())));
    let Some([Some(first), Some(second)]) = ends else { return };
    let claim = |inode| {
        pair_slots(inode)
            .find(|slot| slot.0.compare_exchange(0, inode, Relaxed, Relaxed).is_ok())
            .inspect(|slot| slot.1.store(ANY_SOCKET, Relaxed))
    };
    if let (Some(one), Some(other)) = (claim(first.st_ino), claim(second.st_ino)) {
        [one, other].iter().for_each(|slot| slot.1.store(inode_key(&first), Relaxed));
    }
}

fn emit(op: Op, key: u64, call: &Call) {
    if process::is_recording() {
        Event::new(op, Object::Kernel, key).emit(call.caller());
    }
}

fn sending(call: &mut Call) -> Then {
    if let Some((key, pollable)) = carrier(call.arguments[0]) {
        emit(Op::Release, key, call);
        // Logging to a pipe must not order a thread before every event loop.
        if pollable && !matches!(call.arguments[0] as i32, libc::STDOUT_FILENO | libc::STDERR_FILENO) {
            emit(Op::Release, ANY_POLLED, call);
        }
    }
    Then::Leave
}

fn take_from(descriptor: u64, call: &Call) {
    if let Some((key, _)) = carrier(descriptor) {
        emit(Op::Acquire, key, call);
    }
}

fn received(call: &Call) -> Transfer {
    if call.result as i64 >= 0 {
        take_from(call.arguments[0], call);
    }
    Transfer::new(call, AccessKind::Write, (call.result as i64).max(0) as u64)
}

/// The bytes that a call moves between the program's buffers and the kernel.
struct Transfer {
    kind: AccessKind,
    left: u64,
    caller: u64,
}

impl Transfer {
    fn new(call: &Call, kind: AccessKind, bytes: u64) -> Self {
        Self { kind, left: if call.is_checked() { bytes } else { 0 }, caller: call.caller() }
    }

    /// All that the program offers counts as read, since the kernel is free to take it all.
    fn out_of(call: &Call) -> Self {
        Self::new(call, AccessKind::Read, u64::MAX)
    }

    fn buffer(&mut self, address: u64, size: u64) {
        touch(self.kind, address, size.min(self.left), self.caller);
        self.left -= size.min(self.left);
    }

    fn vector(&mut self, vector: u64, count: u64) {
        let count = if self.left == 0 || vector == 0 || count as u32 > libc::UIO_MAXIOV as u32 {
            0
        } else {
            count as u32
        };
        for [address, size] in (0..count.into()).map(|index: u64| peek::<[u64; 2]>(vector + index * 16)) {
            self.buffer(address, size);
        }
    }

    fn message(&mut self, message: u64) {
        if self.left != 0 && message != 0 {
            let message = peek::<libc::msghdr>(message);
            self.vector(message.msg_iov as u64, message.msg_iovlen as u64);
        }
    }
}
