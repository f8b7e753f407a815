//! A call that blocks until all its bytes have been moved would do so in the kernel, even on a descriptor that is ready.
//! So it is made in pieces that do not block, and waits in the scheduler between them.

use super::calls::{Outcome, failing, is_cancelled};
use super::descriptors::{self, await_one, blocks, flags_of, socket_option};
use super::seat::Seat;
use super::{End, outside};
use crate::interpose::shim::Call;
use crate::interpose::{is_plausible, peek};
use crate::sys;

/// What a pipe that is ready has room for.
const PIPE_BUF: u64 = 4096;

/// Each is an address and a size.
trait Buffers: Iterator<Item = [u64; 2]> + Clone {}
impl<T: Iterator<Item = [u64; 2]> + Clone> Buffers for T {}

fn one_buffer(call: &Call) -> impl Buffers + use<> {
    core::iter::once([call.arguments[1], call.arguments[2]])
}

/// Empty if the kernel would refuse it.
fn vector(address: u64, count: u64) -> impl Buffers {
    let count = if is_plausible(address) && count <= libc::UIO_MAXIOV as u64 { count } else { 0 };
    (0..count).map(move |index| peek(address + index * 16))
}

fn is_stream_socket(fd: i32) -> bool {
    socket_option(fd, libc::SO_TYPE) == Some([libc::SOCK_STREAM as u64, 0])
}

/// `piece` moves some of a buffer without blocking.
fn in_pieces(
    seat: &'static Seat,
    call: &Call,
    events: i16,
    buffers: impl Buffers,
    piece: impl Fn(u64, u64) -> i64,
) -> Outcome {
    let mut moved = 0;
    for [mut address, mut left] in buffers {
        while left > 0 {
            let result = match await_one(seat, call, call.arguments[0] as i32, events, 0) {
                End::Happened => piece(address, left),
                end if moved == 0 => return descriptors::outcome_of(end),
                _ => return Some(moved),
            };
            match result {
                1.. => {
                    (address, left, moved) =
                        (address + result as u64, left - result as u64, moved + result as u64)
                }
                _ if result == -i64::from(libc::EAGAIN) => {}
                ..=-1 if moved == 0 => return failing(-result as i32),
                _ => return Some(moved),
            }
        }
    }
    Some(moved)
}

/// `FLAGS` is the index of the argument that has them, or zero for a call that also takes a pipe.
fn write_all<const FLAGS: usize>(seat: &'static Seat, call: &mut Call, buffers: impl Buffers) -> Outcome {
    let (fd, flags) = (call.arguments[0], flags_of(call, FLAGS));
    let size = buffers.clone().try_fold(0i64, |total, [_, size]| total.checked_add(size.try_into().ok()?));
    let may_block_midway =
        size.is_some_and(|size| size as u64 > PIPE_BUF) && blocks(fd as i32, flags) && !is_cancelled();
    if may_block_midway && is_stream_socket(fd as i32) {
        outside::note_write(fd as i32);
        let flags = flags | libc::MSG_DONTWAIT as u64;
        // SAFETY: the kernel only reads the rest of the buffer.
        in_pieces(seat, call, libc::POLLOUT, buffers, |from, size| unsafe {
            sys::syscall(libc::SYS_sendto, [fd, from, size, flags, 0, 0])
        })
    } else if may_block_midway
        && FLAGS == 0
        && sys::call(libc::SYS_fcntl, [fd, libc::F_GETPIPE_SZ as u64]) > 0
    {
        // SAFETY: the kernel only reads the rest of the buffer.
        in_pieces(seat, call, libc::POLLOUT, buffers, |from, size| unsafe {
            sys::syscall(libc::SYS_write, [fd, from, size.min(PIPE_BUF)])
        })
    } else {
        descriptors::write::<FLAGS>(seat, call)
    }
}

/// `write` and `send`.
pub fn write<const FLAGS: usize>(seat: &'static Seat, call: &mut Call) -> Outcome {
    write_all::<FLAGS>(seat, call, one_buffer(call))
}

pub fn writev(seat: &'static Seat, call: &mut Call) -> Outcome {
    write_all::<0>(seat, call, vector(call.arguments[1], u64::from(call.arguments[2] as u32)))
}

/// The pieces would lose an address.
pub fn sendto(seat: &'static Seat, call: &mut Call) -> Outcome {
    if call.arguments[4] == 0 { write::<3>(seat, call) } else { descriptors::write::<3>(seat, call) }
}

/// The pieces would lose an address or control data.
pub fn sendmsg(seat: &'static Seat, call: &mut Call) -> Outcome {
    match is_plausible(call.arguments[1]).then(|| peek::<libc::msghdr>(call.arguments[1])) {
        Some(message) if message.msg_name.is_null() && message.msg_controllen == 0 => {
            write_all::<2>(seat, call, vector(message.msg_iov as u64, message.msg_iovlen as u64))
        }
        _ => descriptors::write::<2>(seat, call),
    }
}

pub fn recv(seat: &'static Seat, call: &mut Call) -> Outcome {
    let [fd, _, _, flags, ..] = call.arguments;
    if flags as i32 != libc::MSG_WAITALL
        || !blocks(fd as i32, flags)
        || !is_stream_socket(fd as i32)
        || is_cancelled()
    {
        return descriptors::read::<3>(seat, call);
    }
    // SAFETY: the rest of the buffer that the function was to fill.
    let piece = |to, size| unsafe {
        sys::syscall(libc::SYS_recvfrom, [fd, to, size, libc::MSG_DONTWAIT as u64, 0, 0])
    };
    in_pieces(seat, call, libc::POLLIN, one_buffer(call), piece)
}
