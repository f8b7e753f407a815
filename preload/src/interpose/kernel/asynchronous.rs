//! io_uring and asynchronous I/O, where the kernel reads and writes descriptors that no call names. Once a
//! process uses them, a submission counts as sent to everyone and a completion as received from everyone.
//!
//! A program may see a completion with no call at all, by an atomic load of its ring's tail. So each send is
//! also a release of every such tail.

use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use core::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, AtomicUsize};

use librace_events::Op;

use super::super::shim::{Call, Hooks, Then, after, around, before, interpose_system_calls};
use super::super::{peek, release};
use super::{ANY_SENT, emit};
use crate::loader::images;
use crate::process;
use crate::record::lines;

static IS_IN_USE: AtomicBool = AtomicBool::new(false);
/// The addresses of the completion queues' tails, and how many of these places have ever been used.
static TAILS: [AtomicU64; 256] = [const { AtomicU64::new(0) }; _];
static TAILS_USED: AtomicUsize = AtomicUsize::new(0);
/// Where the kernel puts the tail in a ring's mapping, which is the same for every ring.
static TAIL_OFFSET: AtomicU32 = AtomicU32::new(0);

const SUBMITS_AND_WAITS: Hooks = around(
    |call| {
        submitting(call);
        Then::Wrap
    },
    completed,
);

interpose_system_calls! {
    io_uring_queue_init io_uring_queue_init_params io_uring_queue_init_mem [] => after(|call| made_ring(call, 1));
    io_uring_queue_mmap [] => after(|call| made_ring(call, 2));
    io_uring_queue_exit [] => before(|call| {
        let tail = tail_of(call.arguments[0]);
        forget_rings_in(tail, 1);
        Then::Leave
    });
    io_uring_setup [SYS_io_uring_setup] => after(|call| {
        /// Of `cq_off.tail` in `struct io_uring_params`.
        const FIELD: u64 = 84;
        if call.has_succeeded() {
            TAIL_OFFSET.store(peek(call.arguments[1] + FIELD), Relaxed);
            start_using();
            completed(call);
        }
    });

    io_uring_submit io_submit aio_read aio_read64 aio_write aio_write64 aio_fsync aio_fsync64 [SYS_io_submit]
        => before(submitting);
    io_uring_submit_and_wait io_uring_submit_and_wait_timeout io_uring_submit_and_wait_min_timeout
        io_uring_submit_and_get_events io_uring_wait_cqes io_uring_wait_cqes_min_timeout io_uring_wait_cqe_timeout
        io_uring_enter io_uring_enter2 lio_listio lio_listio64 [SYS_io_uring_enter] => SUBMITS_AND_WAITS;
    __io_uring_get_cqe io_uring_peek_batch_cqe io_uring_get_events io_getevents io_pgetevents
        aio_error aio_error64 aio_suspend aio_suspend64 aio_return aio_return64 [SYS_io_getevents] => after(completed);
}

pub fn is_in_use() -> bool {
    IS_IN_USE.load(SeqCst)
}

pub fn start_using() {
    IS_IN_USE.store(true, SeqCst);
}

fn tails() -> impl Iterator<Item = &'static AtomicU64> {
    TAILS.iter().take(TAILS_USED.load(SeqCst))
}

/// For anything that can wake a poll or complete a request.
pub fn sent(caller: u64) {
    emit(Op::Release, ANY_SENT, caller);
    if process::is_recording() {
        tails()
            .map(|tail| tail.load(SeqCst))
            .filter(|&tail| tail != 0)
            .for_each(|tail| release(tail, caller));
    }
}

pub fn received(caller: u64) {
    if is_in_use() {
        emit(Op::Acquire, ANY_SENT, caller);
    }
}

fn submitting(call: &mut Call) -> Then {
    start_using();
    sent(call.caller());
    Then::Leave
}

fn completed(call: &mut Call) {
    call.acquires(ANY_SENT);
}

/// `cq.ktail` of liburing's `struct io_uring`, which its inline functions make part of its ABI.
fn tail_of(ring: u64) -> u64 {
    peek(ring + 112)
}

fn made_ring(call: &Call, argument: usize) {
    if call.has_succeeded() {
        add_tail(tail_of(call.arguments[argument]), call.caller());
    }
}

/// For a program that maps its rings itself.
pub fn mapped(call: &Call) {
    const SUBMISSION_RING: u64 = 0;
    const COMPLETION_RING: u64 = 0x800_0000;
    let ([_, _, _, flags, descriptor, offset], tail) = (call.arguments, TAIL_OFFSET.load(Relaxed));
    let is_ring = tail != 0
        && flags as i32 & libc::MAP_ANONYMOUS == 0
        && matches!(offset, SUBMISSION_RING | COMPLETION_RING)
        && is_ring_descriptor(descriptor);
    if is_ring {
        add_tail(call.result + u64::from(tail), call.caller());
    }
}

fn is_ring_descriptor(descriptor: u64) -> bool {
    let mut path = crate::sys::Text::<32>::new();
    path.push_descriptor_path(descriptor);
    path.bytes() == b"anon_inode:[io_uring]"
}

fn add_tail(tail: u64, caller: u64) {
    start_using();
    // Rewritten code loads it with a plain move.
    if images::any() {
        lines::mark_atomic(tail);
    }
    if !tails().any(|known| known.load(Relaxed) == tail) {
        match TAILS.iter().position(|place| place.compare_exchange(0, tail, SeqCst, Relaxed).is_ok()) {
            Some(index) => _ = TAILS_USED.fetch_max(index + 1, SeqCst),
            None => {
                process::caveat(b"past 256 io_urings, a completion that is only peeked at orders nothing")
            }
        }
    }
    // What was sent before the ring existed can complete a request too.
    emit(Op::Acquire, ANY_SENT, caller);
}

pub fn forget_rings_in(address: u64, size: u64) {
    tails()
        .filter(|tail| tail.load(Relaxed).wrapping_sub(address) < size)
        .for_each(|tail| tail.store(0, Relaxed));
}
