//! Reading, writing and polling descriptors: the buffers, and the order that the data gives.

use librace_events::AccessKind;

use super::super::shim::{Call, Then, after, around, before, interpose_system_calls};
use super::super::{is_plausible, peek};
use super::{ANY_SENT, ANY_SOCKET, Descriptor, asynchronous, lifetimes};
use crate::record::touch;
use crate::{process, sys};

interpose_system_calls! {
    // The buffer comes before the release: the receiver may reuse it as soon as the data arrives.
    write __write pwrite pwrite64 __pwrite64 send __send sendto [SYS_write SYS_pwrite64 SYS_sendto] => around(|call| {
        Transfer::out_of(call).buffer(call.arguments[1], call.arguments[2]);
        sending_data(call)
    }, sent_data);
    writev pwritev pwritev64 pwritev2 pwritev64v2 [SYS_writev SYS_pwritev SYS_pwritev2] => around(|call| {
        Transfer::out_of(call).vector(call.arguments[1], call.arguments[2]);
        sending_data(call)
    }, sent_data);
    sendmsg [SYS_sendmsg] => around(|call| {
        Transfer::out_of(call).message(call.arguments[1]);
        sending_data(call)
    }, sent_data);
    eventfd_write sendmmsg shutdown listen timerfd_settime ftruncate ftruncate64
        [SYS_sendmmsg SYS_shutdown SYS_listen SYS_timerfd_settime SYS_ftruncate] => before(sending);
    // A message queue looks like a file, but can be polled.
    mq_send mq_timedsend [SYS_mq_timedsend] => before(|call| {
        Transfer::out_of(call).buffer(call.arguments[1], call.arguments[2]);
        sending(call);
        asynchronous::sent(call.caller());
        Then::Leave
    });
    connect [SYS_connect] => around(
        |call| {
            sending(call);
            Then::Wrap
        },
        |call| {
            if call.has_succeeded() {
                call.acquires(ANY_SOCKET);
            }
        },
    );

    read __read pread pread64 __pread64 recv recvfrom __read_chk __pread_chk __pread64_chk __recv_chk __recvfrom_chk
        mq_receive mq_timedreceive [SYS_read SYS_pread64 SYS_recvfrom SYS_mq_timedreceive]
        => around(receiving, |call| received(call).buffer(call.arguments[1], call.arguments[2]));
    readv preadv preadv64 preadv2 preadv64v2 [SYS_readv SYS_preadv SYS_preadv2]
        => around(receiving, |call| received(call).vector(call.arguments[1], call.arguments[2]));
    recvmsg [SYS_recvmsg] => around(receiving, |call| received(call).message(call.arguments[1]));
    eventfd_read recvmmsg [SYS_recvmmsg] => around(receiving, |call| _ = received(call));
    accept accept4 [SYS_accept SYS_accept4] => around(receiving, |call| {
        received(call);
        lifetimes::end(call.result);
    });

    // These tell how much has been written.
    fstat fstat64 [SYS_fstat] => around(receiving, |call| _ = received(call));
    ioctl [SYS_ioctl] => around(
        |call| if call.arguments[1] as u32 == libc::FIONREAD as u32 { receiving(call) } else { Then::Leave },
        |call| _ = received(call),
    );
    lseek lseek64 fsync fdatasync [SYS_lseek SYS_fsync SYS_fdatasync] => before(|call| {
        Descriptor::used_by(call, 0);
        Then::Leave
    });

    sendfile sendfile64 [SYS_sendfile] => around(|call| forwarding(call, 1, 0), |call| _ = received(call));
    tee [SYS_tee] => around(|call| forwarding(call, 0, 1), |call| _ = received(call));
    splice copy_file_range [SYS_splice SYS_copy_file_range] => around(|call| forwarding(call, 0, 2), |call| _ = received(call));
    // Which way it goes depends on the end of the pipe.
    vmsplice [SYS_vmsplice] => around(
        |call| {
            sending(call);
            receiving(call)
        },
        |call| _ = received(call),
    );

    epoll_ctl [SYS_epoll_ctl] => before(|call| {
        Descriptor::used_by(call, 0);
        Descriptor::used_by(call, 2);
        asynchronous::sent(call.caller());
        Then::Leave
    });
    epoll_wait epoll_pwait epoll_pwait2 [SYS_epoll_wait SYS_epoll_pwait SYS_epoll_pwait2] => around(receiving, |call| {
        if call.status() > 0 {
            call.acquires(ANY_SENT);
        }
    });
    poll __poll ppoll __poll_chk __ppoll_chk [SYS_poll SYS_ppoll] => after(|call| {
        let count = if call.status() > 0 { call.arguments[1] } else { 0 };
        let polled = (0..count).map(|index| peek::<libc::pollfd>(call.arguments[0] + index * 8));
        polled.filter(|entry| entry.revents & !libc::POLLOUT != 0).for_each(|entry| is_ready(entry.fd as u64, call));
    });
    select __select pselect [SYS_select SYS_pselect6] => after(selected);
}

fn sending(call: &mut Call) -> Then {
    Descriptor::used_by(call, 0).send(call.caller());
    Then::Leave
}

fn sending_data(call: &mut Call) -> Then {
    let descriptor = Descriptor::used_by(call, 0);
    descriptor.send(call.caller());
    call.scratch[0] = descriptor.source();
    Then::Wrap
}

/// A failure may be how the thread learns that the other end has been closed.
fn sent_data(call: &mut Call) {
    if !call.has_succeeded() && matches!(sys::errno(), libc::EPIPE | libc::ECONNRESET) {
        Descriptor::received(call.scratch[0], call.caller());
    }
}

fn receiving(call: &mut Call) -> Then {
    call.scratch[0] = Descriptor::used_by(call, 0).source();
    Then::Wrap
}

fn received(call: &Call) -> Transfer {
    if call.has_succeeded() {
        Descriptor::received(call.scratch[0], call.caller());
    }
    Transfer::new(call, AccessKind::Write, call.status().max(0) as u64)
}

/// A program may give a limit far past its sets, so they are read only until the result's count has been found.
fn selected(call: &mut Call) {
    let ([limit, readable, writable, exceptional, ..], mut left) = (call.arguments, call.status());
    for number in (0..u64::from(limit as u32)).take_while(|_| process::is_recording()) {
        if left <= 0 {
            return;
        }
        let is_in = |set: u64| set != 0 && peek::<u8>(set + number / 8) >> (number % 8) & 1 != 0;
        if is_in(readable) || is_in(exceptional) {
            is_ready(number, call);
        }
        left -= [readable, writable, exceptional].into_iter().filter(|&set| is_in(set)).count() as i32;
    }
}

/// The descriptor may be an epoll's, which is ready when any of its own is.
fn is_ready(number: u64, call: &Call) {
    let source = Descriptor::new(number).source();
    Descriptor::received(if source == super::ANY_EVENT { ANY_SENT } else { source }, call.caller());
}

/// The kernel moves data between the descriptors at these two indices.
fn forwarding(call: &mut Call, from: usize, to: usize) -> Then {
    let source = Descriptor::used_by(call, from);
    // What is sent to a pipe while the call waits passes through with no thread to acquire it.
    if !source.is_file() {
        asynchronous::start_using();
    }
    source.receive(call.caller());
    Descriptor::used_by(call, to).send(call.caller());
    call.scratch[0] = source.source();
    Then::Wrap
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
        let count = if self.left == 0 || !is_plausible(vector) || count as u32 > libc::UIO_MAXIOV as u32 {
            0
        } else {
            count as u32
        };
        for [address, size] in (0..count.into()).map(|index: u64| peek::<[u64; 2]>(vector + index * 16)) {
            self.buffer(address, size);
        }
    }

    fn message(&mut self, message: u64) {
        if self.left != 0 && is_plausible(message) {
            let message = peek::<libc::msghdr>(message);
            self.vector(message.msg_iov as u64, message.msg_iovlen as u64);
        }
    }
}
