//! Where an access hook goes when the filter does not have its bytes. It does for the usual cases what
//! `table` and `run` do, in two thirds of the instructions that the compiler needs.

use core::arch::naked_asm;
use core::mem::offset_of;

use librace_events::record::Record;
use librace_events::shared::RingHeader;

use super::access::{at_new_site, awkward, in_next_window, kind_of, unusual};
use super::stack::{CODE_SHIFT, Site};
use super::thread::deliver_deferred_signals;
use super::{Gate, Thread, local, ring, run, stack, table};
use crate::hooks::rewritten::call_keeping_vectors;

const _: () = assert!(offset_of!(RingHeader, writer.0.head) == 0 && size_of::<Site>() == 32);

#[rustfmt::skip]
macro_rules! go_to {
    ($rust:literal) => {
        concat!(".if {rewritten}; lea r11, [rip + {", $rust, "}]; jmp {keeping}; .else; jmp {", $rust, "}; .endif")
    };
}

/// Takes the address in `rdi`, the line that the hook looked at in `rdx`, and the offset of the thread's
/// storage in `rax`. The line is of the table with this `SHIFT`. A hook for `REWRITTEN` code calls this with
/// ten words saved, and needs its vector registers kept.
#[unsafe(naked)]
pub unsafe extern "C" fn missed<
    const SIZE: u64,
    const WRITES: bool,
    const SHIFT: u32,
    const REWRITTEN: bool,
>() {
    naked_asm!(
        ".p2align 6",
        ".cfi_startproc",
        "mov r8, fs:[rax + {thread}]",
        "cmp byte ptr [r8 + {gate}], {open}",
        "jne 9f",
        "mov byte ptr [r8 + {gate}], {busy}",
        // A signal handler may have changed the line since the hook looked.
        "mov r9, fs:[rax + {tag}]",
        "xor r9, rdi",
        "mov rcx, [rdx]",
        "xor rcx, r9",
        "mov rsi, -(1 << {grains})",
        ".if {shift}",
        "ror rcx, {shift}",
        ".endif",
        "cmp rcx, 64 - {grains}",
        "ja 5f",
        "rol rsi, cl",
        "and [rdx + {unseen}], rsi",
        ".if {writes}",
        "and [rdx + {unwritten}], rsi",
        ".endif",

        // Finds the site: its address goes in `rdx`, and its offset in `rcx`.
        "2: mov rsi, [rsp + {code}]",
        "xor rsi, fs:[rax + {context}]",
        "lea ecx, [rsi * {site_scale}]",
        "and ecx, [r8 + {site_mask}]",
        "mov rdx, [r8 + {sites}]",
        "add rdx, rcx",
        "cmp rsi, [rdx]",
        "jne 6f",

        // Lengthens its run.
        "3: movsx r9, word ptr [rdx + {stride}]",
        "mov rsi, rdi",
        "sub rsi, [rdx + {next}]",
        "jnz 4f",
        "mov r10, [rdx + {position}]",
        "cmp r10, [r8 + {sealed}]",
        "jb 4f",
        "movzx r11d, word ptr [rdx + {count}]",
        "add r11w, 1",
        "jc 4f",
        "add rdi, r9",
        "mov [rdx + {next}], rdi",
        "mov [rdx + {count}], r11w",
        "shl r10, 4",
        "add r10, [r8 + {origin}]",
        "mov [r10 + 14], r11w",
        "mov byte ptr [r8 + {gate}], {open}",
        "cmp qword ptr fs:[rax + {deferred}], 0",
        "jne 12f",
        "ret",

        // Starts a run.
        "4: mov r10, [r8 + {head}]",
        "cmp r10, [r8 + {limit}]",
        "jae 7f",
        "add rsi, r9",
        "lea r11, [rsi + {widest}]",
        "cmp r11, 2 * {widest}",
        "cmova rsi, r9",
        "cmp word ptr [rdx + {count}], 1",
        "cmovne rsi, r9",
        "lea r11, [rdi + rsi]",
        "mov [rdx + {next}], r11",
        "mov [rdx + {position}], r10",
        "movzx esi, si",
        "or esi, 1 << 16",
        "mov [rdx + {stride}], esi",
        "shl rsi, 32",
        "or rsi, {shape}",
        "shl rdi, 16",
        "shr ecx, 5",
        "or rdi, rcx",
        "ror rdi, 16",
        "lea r11, [r10 + 1]",
        "shl r10, 4",
        "add r10, [r8 + {origin}]",
        "prefetchw [r10 + 16 * {ahead}]",
        "mov [r10], rdi",
        "mov [r10 + 8], rsi",
        "mov [r8 + {head}], r11",
        "mov r10, [r8 + {header}]",
        "mov [r10], r11",
        "mov byte ptr [r8 + {gate}], {open}",
        "cmp qword ptr fs:[rax + {deferred}], 0",
        "jne 12f",
        "ret",

        // Takes the line over.
        "5: mov ecx, edi",
        "and ecx, (64 << {shift}) - 1",
        "xor r9, rcx",
        ".if {shift}",
        "ror ecx, {shift}",
        ".endif",
        "cmp ecx, 64 - {grains}",
        "ja 8f",
        "rol rsi, cl",
        "mov [rdx], r9",
        "mov [rdx + {unseen}], rsi",
        ".if {writes}",
        "mov [rdx + {unwritten}], rsi",
        ".else",
        "mov qword ptr [rdx + {unwritten}], -1",
        ".endif",
        "jmp 2b",

        "6: xor ecx, 32",
        "xor rdx, 32",
        "cmp rsi, [rdx]",
        "je 3b",
        "mov rsi, [rsp + {code}]",
        go_to!("at_new_site"),
        "7: mov rsi, rdx",
        go_to!("in_next_window"),
        "8: mov rsi, [rsp + {code}]",
        go_to!("awkward"),
        "9: mov rsi, [rsp + {code}]",
        go_to!("unusual"),
        "12:",
        go_to!("deliver"),
        ".cfi_endproc",
        rewritten = const REWRITTEN as u8, code = const if REWRITTEN { 88 } else { 0 }, keeping = sym call_keeping_vectors,
        shift = const SHIFT, grains = const SIZE >> SHIFT, writes = const WRITES as u8,
        shape = const Record::access(kind_of(WRITES), 0, SIZE, 0).high as u32,
        thread = const local::THREAD, tag = const local::TAG, context = const local::CONTEXT,
        deferred = const local::DEFERRED_SIGNALS,
        gate = const offset_of!(Thread, gate), open = const Gate::Open as u8, busy = const Gate::Busy as u8,
        unseen = const table::UNSEEN, unwritten = const table::UNWRITTEN,
        sites = const offset_of!(Thread, sites) + stack::TABLE, site_scale = const size_of::<Site>() >> CODE_SHIFT,
        site_mask = const offset_of!(Thread, sites) + stack::MASK,
        next = const run::NEXT, position = const run::POSITION, stride = const run::STRIDE,
        count = const run::COUNT, widest = const run::WIDEST_STRIDE,
        head = const ring::HEAD, sealed = const ring::SEALED, limit = const ring::LIMIT,
        origin = const ring::ORIGIN, header = const ring::HEADER, ahead = const ring::AHEAD,
        deliver = sym deliver_deferred_signals, unusual = sym unusual::<SIZE, WRITES>,
        awkward = sym awkward::<SIZE, WRITES, SHIFT>, at_new_site = sym at_new_site::<SIZE, WRITES>,
        in_next_window = sym in_next_window::<SIZE, WRITES>,
    )
}
