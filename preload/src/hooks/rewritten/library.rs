//! A library's loads and stores. The assembly does what `record/soft.rs` does, where that records nothing.

use core::arch::naked_asm;

use librace_events::shared::mode;

use super::registers::{call_keeping_vectors, finish_in_rust, restore_few_and_return, save_few};
use super::{find_line, if_stamp_is_new};
use crate::process;
use crate::record::local::{self, local};
use crate::record::{Gate, Thread, lines, record_sync, ring, soft};
use crate::steer::turns;

/// The recorder itself may call a library, to ask an allocator for a block's size.
fn unless_recording(work: impl FnOnce(&Thread)) {
    if local().hot.thread().gate.get() != Gate::Busy {
        record_sync(|thread| {
            thread.pay_acquires();
            work(thread)
        });
    }
}

#[unsafe(naked)]
pub unsafe extern "C" fn loaded() {
    extern "C" fn record_load(address: u64) {
        unless_recording(|thread| thread.loaded(address));
    }
    naked_asm!(
        ".p2align 6",
        save_few!(),
        find_line!("2f"),
        "mov rdx, [rcx + 8]",
        "bt rdx, rdi",
        "jc 3f",
        "mov rax, [rcx]",
        "test rax, rax",
        "jz 2f",
        "mov rsi, [rip + librace_local@GOTTPOFF]",
        "mov rsi, fs:[rsi + {thread}]",
        if_stamp_is_new!("3f"),
        "2:",
        restore_few_and_return!(),
        "3:",
        finish_in_rust!(),
        leaves = sym lines::LEAVES, thread = const local::THREAD, own = const soft::OWN, seen = const soft::SEEN,
        rust = sym record_load, keeping = sym call_keeping_vectors,
    )
}

#[unsafe(naked)]
unsafe extern "C" fn storing<const BINARY: bool>() {
    extern "C" fn record_store(address: u64) {
        unless_recording(|thread| thread.storing(address));
    }
    naked_asm!(
        ".p2align 6",
        save_few!(),
        "mov rsi, [rip + librace_local@GOTTPOFF]",
        "mov rsi, fs:[rsi + {thread}]",
        "mov rax, [rsi + {head}]",
        "cmp rax, [rsi + {head_at_stamp}]",
        "jne 5f",
        find_line!("5f"),
        ".if {binary}",
        "mov rax, [rcx + {stored}]",
        "bt rax, rdi",
        "jnc 5f",
        ".endif",
        "mov rax, [rcx]",
        "cmp rax, [rsi + {own}]",
        "jne 3f",
        "2:",
        restore_few_and_return!(),
        "3: test rax, rax",
        "jz 4f",
        if_stamp_is_new!("5f"),
        "4: mov rdx, [rsi + {own}]",
        "lock cmpxchg [rcx], rdx",
        "je 2b",
        "5:",
        finish_in_rust!(),
        leaves = sym lines::LEAVES, thread = const local::THREAD, head = const ring::HEAD,
        head_at_stamp = const soft::HEAD, own = const soft::OWN, seen = const soft::SEEN,
        binary = const BINARY as u8, stored = const lines::STORED_OFFSET,
        rust = sym record_store, keeping = sym call_keeping_vectors,
    )
}

#[unsafe(naked)]
unsafe extern "C" fn updating() {
    extern "C" fn record_update(address: u64, code: u64) {
        if turns::is_on() && local().hot.thread().gate.get() != Gate::Busy {
            turns::access_point(address, 1, true, code);
        }
        unless_recording(|thread| {
            thread.storing(address);
            if process::has_mode(mode::BINARY) {
                thread.reveal_atomic(address);
            }
        });
    }
    naked_asm!(save_few!(), finish_in_rust!(), rust = sym record_update, keeping = sym call_keeping_vectors)
}

/// A program that was not rebuilt may load the same location with a plain move, in a header's half of a lock. And the
/// scheduler may switch before a locked instruction.
pub fn store_hook(is_locked: bool) -> &'static [unsafe extern "C" fn()] {
    match (process::has_mode(mode::BINARY), is_locked) {
        (true, true) => &[updating],
        (false, true) if turns::is_on() => &[updating],
        (true, false) => &[storing::<true>],
        (false, _) => &[storing::<false>],
    }
}

#[unsafe(naked)]
pub unsafe extern "C" fn consume() {
    extern "C" fn record_barrier() {
        unless_recording(Thread::follow_every_library_store);
    }
    naked_asm!(save_few!(), finish_in_rust!(), rust = sym record_barrier, keeping = sym call_keeping_vectors)
}
