//! The hooks before each load and store. Most calls find their bytes in the filter and return.

use librace_events::AccessKind::{Read, Write};
use librace_hooks::export_assembly;

use super::export_with_caller;
use crate::record::filter::WORD_SHIFT;
use crate::record::{local, missed, table, touch};

macro_rules! access_hook {
    ($name:expr, $size:literal, $writes:literal, $shift:expr) => {
        export_assembly!($name, [
            "mov rax, [rip + librace_local@GOTTPOFF]",
            "mov edx, edi",
            "shr edx, {shift} + 1",
            "and edx, fs:[rax + {table}]",
            "add rdx, fs:[rax + {table} + 8]",
            // In this order, a signal handler that replaces the line in between causes a miss.
            "mov rcx, fs:[rax + {tag}]",
            "mov rsi, [rdx + {missing}]",
            "xor rcx, rdi",
            "xor rcx, [rdx]",
            // What is left is the place in the line, if the access is aligned and the line is its own.
            ".if {shift}",
            "ror rcx, {shift}",
            ".endif",
            "cmp rcx, 64 - {grains}",
            "ja {missed}",
            "shr rsi, cl",
            "test esi, (1 << {grains}) - 1",
            "jnz {missed}",
            "ret",
        ],
            shift = const $shift, grains = const $size >> $shift, tag = const local::TAG,
            table = const if $shift == 0 { local::BYTES } else { local::WORDS },
            missing = const if $writes { table::UNWRITTEN } else { table::UNSEEN },
            missed = sym missed::<$size, $writes, { $shift }, false>
        );
    };
}

/// The table for an access that the compiler takes to be aligned.
const fn shift_for(size: u64) -> u32 {
    if size >> WORD_SHIFT == 0 { 0 } else { WORD_SHIFT }
}

macro_rules! access_hooks {
    ($($size:literal)*) => {$(
        access_hooks!($size, false, shift_for($size), "read": "__tsan_read" "__tsan_volatile_read");
        access_hooks!($size, false, 0, "unaligned_read": "__tsan_unaligned_read" "__tsan_unaligned_volatile_read"
            "__sanitizer_cov_load");
        access_hooks!($size, true, shift_for($size), "write": "__tsan_write" "__tsan_volatile_write" "__tsan_read_write");
        access_hooks!($size, true, 0, "unaligned_write": "__tsan_unaligned_write" "__tsan_unaligned_volatile_write"
            "__tsan_unaligned_read_write" "__sanitizer_cov_store");
        const _: () = {
            #[unsafe(export_name = concat!("__tsan_read", $size, "_pc"))]
            extern "C" fn read_at(address: u64, code: u64) {
                touch(Read, address, $size, code);
            }
            #[unsafe(export_name = concat!("__tsan_write", $size, "_pc"))]
            extern "C" fn write_at(address: u64, code: u64) {
                touch(Write, address, $size, code);
            }
        };
    )*};
    ($size:literal, $writes:literal, $shift:expr, $linked:literal: $($prefix:literal)*) => {
        $(access_hook!(concat!($prefix, $size), $size, $writes, $shift);)*
        export_assembly!(concat!("__librace_v2_missed_", $linked, $size),
            ["jmp {missed}"],
            missed = sym missed::<$size, $writes, { $shift }, false>);
    };
}

access_hooks!(1 2 4 8 16);
access_hook!("__tsan_vptr_read", 8, false, WORD_SHIFT);

// Programs have this layout linked into them, by `hooks/linked.s`. Changing it means new names.
export_assembly!("__librace_v2_filter_offset", ["mov rax, [rip + librace_local@GOTTPOFF]", "ret"]);
export_assembly!("__librace_v2_is_ready", [
    // Keeps the linker from dropping the relocation that sets the flag.
    ".reloc ., R_X86_64_NONE, librace_first_hot",
    "movzx eax, byte ptr [rip + {ready}]",
    "ret",
], ready = sym local::IS_RELOCATED);
const _: () = assert!(matches!(
    [local::TAG, local::BYTES, local::WORDS, table::UNSEEN, table::UNWRITTEN],
    [0, 8, 24, 8, 16]
));

// A destructor stores the table that the object already has, while other threads may still be making
// virtual calls. That changes nothing, so it is no race.
export_assembly!("__tsan_vptr_update", ["cmp [rdi], rsi", "jne __tsan_write8@PLT", "ret"]);

export_with_caller! {
    __tsan_read_range => |caller, address, size| touch(Read, address, size, caller);
    __tsan_write_range => |caller, address, size| touch(Write, address, size, caller);
    __tsan_read_range_pc => |_, address, size, code| touch(Read, address, size, code);
    __tsan_write_range_pc => |_, address, size, code| touch(Write, address, size, code);
    __tsan_external_read => |caller, object, code| touch(Read, object, 1, if code == 0 { caller } else { code });
    __tsan_external_write => |caller, object, code| touch(Write, object, 1, if code == 0 { caller } else { code });
}
