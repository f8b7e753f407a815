//! Accesses by rewritten code.

use core::arch::naked_asm;

use librace_events::shared::mode;
use librace_events::{AccessKind, Op};
use librace_hooks::atomic::Target;

use super::registers::{
    call_keeping_vectors, finish_in_rust, restore_few_and_return, restore_rest, save_few, save_rest,
};
use super::{find_line, if_stamp_is_new};
use crate::process;
use crate::record::filter::WORD_SHIFT;
use crate::record::schedule::Pending;
use crate::record::{kind_of, lines, local, missed, record, record_sync, soft, table, touch};
use crate::steer;

/// The look-up of `hooks/access.rs`. A miss asks first whether the location is atomic, or was written by a library.
#[unsafe(naked)]
pub unsafe extern "C" fn plain<const SIZE: u64, const WRITES: bool>() {
    naked_asm!(
        ".p2align 6",
        save_few!(),
        "mov rax, [rip + librace_local@GOTTPOFF]",
        // The table of words comes first, and leaves a misaligned access to that of bytes.
        ".irp shift, {word_shift}, 0",
        ".if {size} >> \\shift",
        ".if \\shift",
        "test dil, 3",
        "jnz 9f",
        ".endif",
        "mov edx, edi",
        "shr edx, \\shift + 1",
        "and edx, fs:[rax + {bytes} + 8 * \\shift]",
        "add rdx, fs:[rax + {bytes} + 8 * \\shift + 8]",
        "mov rcx, fs:[rax + {tag}]",
        "mov rsi, [rdx + {missing}]",
        "xor rcx, rdi",
        "xor rcx, [rdx]",
        ".if \\shift",
        "ror rcx, \\shift",
        ".endif",
        "cmp rcx, 64 - ({size} >> \\shift)",
        "ja 2f",
        "shr rsi, cl",
        "test esi, (1 << ({size} >> \\shift)) - 1",
        "jnz 2f",
        restore_few_and_return!(),

        "2:",
        ".if {size} <= 8",
        "push rdx",
        find_line!("4f"),
        "mov rdx, [rcx + 8]",
        "bt rdx, rdi",
        "jc 7f",
        ".if {writes} == 0",
        // Data often shares a line with its lock, so only the very location counts.
        "cmp qword ptr [rcx], 0",
        "je 4f",
        "mov rdx, [rcx + {stored}]",
        "bt rdx, rdi",
        "jnc 4f",
        "mov rsi, fs:[rax + {thread}]",
        "mov rax, [rcx]",
        if_stamp_is_new!("7f"),
        "mov rax, [rip + librace_local@GOTTPOFF]",
        ".endif",
        "4: pop rdx",
        ".endif",
        save_rest!(),
        "push rdi",
        ".if \\shift",
        "call {missed_words}",
        ".else",
        "call {missed_bytes}",
        ".endif",
        "pop rdi",
        restore_rest!(),
        // Whoever has marked it meanwhile may have looked in this thread's filter too early.
        ".if {size} <= 8",
        find_line!("5f"),
        "mov rdx, [rcx + 8]",
        "bt rdx, rdi",
        "jc 8f",
        ".endif",
        "5:",
        restore_few_and_return!(),
        "9:",
        ".endif",
        ".endr",
        "7: pop rdx",
        "8:",
        finish_in_rust!(),
        size = const SIZE, writes = const WRITES as u8, word_shift = const WORD_SHIFT,
        tag = const local::TAG, bytes = const local::BYTES, thread = const local::THREAD,
        missing = const if WRITES { table::UNWRITTEN } else { table::UNSEEN },
        leaves = sym lines::LEAVES, stored = const lines::STORED_OFFSET, own = const soft::OWN, seen = const soft::SEEN,
        missed_words = sym missed::<SIZE, WRITES, WORD_SHIFT, true>, missed_bytes = sym missed::<SIZE, WRITES, 0, true>,
        rust = sym noted::<SIZE, WRITES>, keeping = sym call_keeping_vectors,
    )
}

/// An access to a line that the table of lines knows something of.
extern "C" fn noted<const SIZE: u64, const WRITES: bool>(address: u64, code: u64) {
    if lines::find(address).is_some_and(|line| line.is_atomic(address)) {
        return record_atomic(if WRITES { Op::AtomicStore } else { Op::AtomicLoad }, address, SIZE, code);
    }
    record_sync(|thread| thread.follow_library(address));
    touch(kind_of(WRITES), address, SIZE, code);
}

#[unsafe(naked)]
pub unsafe extern "C" fn repeated<const SIZE: u64, const WRITES: bool>() {
    extern "C" fn record_range<const SIZE: u64, const WRITES: bool>(address: u64, code: u64, count: u64) {
        touch(kind_of(WRITES), address, count.saturating_mul(SIZE), code);
    }
    naked_asm!(save_few!(), finish_in_rust!(), rust = sym record_range::<SIZE, WRITES>, keeping = sym call_keeping_vectors)
}

#[unsafe(naked)]
pub unsafe extern "C" fn atomic<const SIZE: u64, const OP: u8>() {
    extern "C" fn record_op<const SIZE: u64, const OP: u8>(address: u64, code: u64) {
        record_atomic(Op::from_number(OP).unwrap_or(Op::AtomicUpdate), address, SIZE, code);
    }
    naked_asm!(save_few!(), finish_in_rust!(), rust = sym record_op::<SIZE, OP>, keeping = sym call_keeping_vectors)
}

#[inline(never)]
fn record_atomic(op: Op, address: u64, size: u64, code: u64) {
    if steer::turns::is_on() {
        steer::turns::access_point(address, size, op != Op::AtomicLoad, code);
    }
    if process::has_mode(mode::STEER | mode::NOISE) {
        steer::perturb();
        // A compare-and-exchange may turn out only to read.
        let kind = if op == Op::AtomicStore { AccessKind::AtomicWrite } else { AccessKind::AtomicRead };
        record(|thread| steer::at_access(thread, Pending { kind, address, size, code }));
    }
    record_sync(|thread| thread.atomic_move(Target { address, size, caller: code }, op));
}
