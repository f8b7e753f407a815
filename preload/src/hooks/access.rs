//! The hooks before each load and store. Most calls find their bytes in the filter and return.

use librace_events::AccessKind::{Read, Write};
use librace_hooks::export_assembly;

use super::export_with_caller;
use crate::record::{filter, local, missed, touch};

macro_rules! access_hook {
    ($name:expr, $size:literal, $writes:literal) => {
        export_assembly!($name, [
            "mov rax, [rip + librace_local@GOTTPOFF]",
            "mov rdx, rdi",
            "mov rsi, rdi",
            "shr rdx, 1",
            "shr rsi, 6",
            "and rdx, fs:[rax + {line_mask}]",
            "or rsi, fs:[rax + {tag}]",
            "add rdx, fs:[rax + {lines}]",
            // The bytes are read before the key, so a signal handler that replaces the line in between
            // causes a miss. Bytes past the end of the line shift in as unseen.
            "mov ecx, edi",
            "mov rax, [rdx + {bytes}]",
            "shr rax, cl",
            "xor rsi, [rdx]",
            "not eax",
            "and eax, {wanted}",
            "or rax, rsi",
            "jnz 2f",
            "ret",
            "2: mov rsi, [rsp]",
            "jmp {missed}",
        ],
            line_mask = const local::LINE_MASK, tag = const local::TAG, lines = const local::LINES,
            bytes = const if $writes { filter::WRITTEN } else { filter::SEEN },
            wanted = const (1u32 << $size) - 1,
            missed = sym missed::<$size, $writes>
        );
    };
}

macro_rules! access_hooks {
    ($($size:literal)*) => {$(
        access_hooks!($size, false: "__tsan_read" "__tsan_unaligned_read" "__tsan_volatile_read"
            "__tsan_unaligned_volatile_read" "__sanitizer_cov_load");
        access_hooks!($size, true: "__tsan_write" "__tsan_unaligned_write" "__tsan_volatile_write"
            "__tsan_unaligned_volatile_write" "__tsan_read_write" "__tsan_unaligned_read_write" "__sanitizer_cov_store");
        export_assembly!(concat!("__librace_v1_missed_read", $size), ["mov rsi, [rsp]", "jmp {missed}"], missed = sym missed::<$size, false>);
        export_assembly!(concat!("__librace_v1_missed_write", $size), ["mov rsi, [rsp]", "jmp {missed}"], missed = sym missed::<$size, true>);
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
    ($size:literal, $writes:literal: $($prefix:literal)*) => { $(access_hook!(concat!($prefix, $size), $size, $writes);)* };
}

access_hooks!(1 2 4 8 16);
access_hook!("__tsan_vptr_read", 8, false);

// Programs have this layout linked into them, by `hooks/linked.s`. Changing it means answering zero here.
export_assembly!("__librace_v1_filter_offset", ["mov rax, [rip + librace_local@GOTTPOFF]", "ret"]);
const _: () = assert!(matches!(
    [local::TAG, local::LINE_MASK, local::LINES, filter::SEEN, filter::WRITTEN],
    [0, 8, 16, 8, 16]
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
