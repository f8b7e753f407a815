//! Calls, returns and indirect jumps in rewritten code. Frames end by their stack pointers, so one whose end is never
//! seen goes with the next that is.

use core::arch::naked_asm;
use core::mem::offset_of;

use librace_events::image::{BLOCK, Header};

use super::super::function::{push_frame, unusual_entry};
use super::registers::{call_keeping_vectors, restore_few_and_return, restore_rest, save_few, save_rest};
use crate::loader::images::BIAS_OFFSET;
use crate::record::local;
use crate::record::stack::{FOLDED, MULTIPLIER, ROTATION};

#[unsafe(naked)]
pub unsafe extern "C" fn enter() {
    naked_asm!(
        ".p2align 4",
        save_few!(),
        "push r8; push r9",
        "mov rsi, [rsp + 72]",
        push_frame!("rdi", concat!("pop r9; pop r8;", restore_few_and_return!())),
        "pop r9; pop r8",
        save_rest!(),
        "xchg rdi, rsi",
        "lea r11, [rip + {unusual}]",
        "call {keeping}",
        restore_rest!(),
        restore_few_and_return!(),
        depth = const local::DEPTH, capacity = const local::CAPACITY, frames = const local::FRAMES,
        context = const local::CONTEXT, multiplier = const MULTIPLIER, rotation = const ROTATION,
        folded = sym FOLDED, unusual = sym unusual_entry, keeping = sym call_keeping_vectors,
    )
}

#[unsafe(naked)]
pub unsafe extern "C" fn leave() {
    naked_asm!(".p2align 4", save_few!(), "jmp {rest}", rest = sym leave_with_few_saved)
}

#[unsafe(naked)]
unsafe extern "C" fn leave_with_few_saved() {
    naked_asm!(
        "mov rax, [rip + librace_local@GOTTPOFF]",
        "mov rcx, fs:[rax + {depth}]",
        "2: sub rcx, 1",
        "jb 4f",
        "cmp rcx, fs:[rax + {capacity}]",
        "ja 3f",
        "lea rdx, [rcx + rcx * 2]",
        "mov rsi, fs:[rax + {frames}]",
        "cmp [rsi + rdx * 8 + 16], rdi",
        "jae 4f",
        "mov rdx, [rsi + rdx * 8]",
        "mov fs:[rax + {context}], rdx",
        "mov fs:[rax + {depth}], rcx",
        "jmp 2b",
        // Frames past the capacity are only counted.
        "3: mov fs:[rax + {depth}], rcx",
        "4:",
        restore_few_and_return!(),
        depth = const local::DEPTH, capacity = const local::CAPACITY, frames = const local::FRAMES,
        context = const local::CONTEXT,
    )
}

const _: () = assert!(BLOCK == 32);

/// `Index::copy_of`.
#[unsafe(naked)]
pub unsafe extern "C" fn jump<const LEAVES: bool>() {
    naked_asm!(
        ".p2align 4",
        save_few!(),
        "mov rax, [rsp + 56]",
        "sub rax, [rdi + {bias}]",
        "cmp rax, [rdi + {text} + 8]",
        "jae 2f",
        "sub rax, [rdi + {text}]",
        "jb 2f",
        "mov ecx, eax",
        "shr eax, 5",
        "mov rsi, [rdi + {blocks}]",
        "add rsi, rdi",
        "mov edx, [rsi + rax * 8]",
        "mov eax, [rsi + rax * 8 + 4]",
        // Leaves this instruction's bit at the top, and those before it below.
        "not ecx",
        "shl edx, cl",
        "test edx, edx",
        "jns 2f",
        "popcnt edx, edx",
        "add eax, edx",
        "mov rsi, [rdi + {copies}]",
        "add rsi, rdi",
        "mov eax, [rsi + rax * 4 - 4]",
        "add rax, rdi",
        "mov [rsp + 56], rax",
        restore_few_and_return!(),
        "2:",
        ".if {leaves}",
        "lea rdi, [rsp + 64]",
        "jmp {leave}",
        ".else",
        restore_few_and_return!(),
        ".endif",
        bias = const BIAS_OFFSET, text = const offset_of!(Header, text), blocks = const offset_of!(Header, blocks),
        copies = const offset_of!(Header, copies), leaves = const LEAVES as u8, leave = sym leave_with_few_saved,
    )
}
