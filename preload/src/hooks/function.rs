//! The hooks at the start and end of each function, which keep the call stack and its hash.

use librace_hooks::export_assembly;

use crate::process;
use crate::record::local::{self, local};
use crate::record::stack::{FOLDED, Frame, MULTIPLIER, ROTATION};

const _: () = assert!(size_of::<Frame>() == 24);

/// Takes the return address in `rsi`, and changes `rax`, `rcx`, `rdx`, `r8` and `r9`. It ends with `$done`, or runs on
/// if the frame is for [`unusual_entry`].
#[rustfmt::skip]
macro_rules! push_frame {
    ($stack_pointer:literal, $done:expr) => { concat!(
        "mov rax, [rip + librace_local@GOTTPOFF];",
        "mov rcx, fs:[rax + {depth}];",
        "cmp rcx, fs:[rax + {capacity}];",
        "jae 3f;",
        "lea rdx, [rcx + 1];",
        "lea r9, [rcx + rcx * 2];",
        "mov r8, fs:[rax + {frames}];",
        "mov rcx, fs:[rax + {context}];",
        // A signal handler that runs before the depth is stored writes the same context here.
        "mov [r8 + r9 * 8], rcx;",
        "mov fs:[rax + {depth}], rdx;",
        "mov [r8 + r9 * 8 + 8], rsi;",
        "mov [r8 + r9 * 8 + 16], ", $stack_pointer, ";",
        "lea r8, [rip + {folded}];",
        "movzx edx, sil;",
        "cmp [r8 + rdx * 8], rsi;",
        "je 2f;",
        "movabs rdx, {multiplier};",
        "rol rcx, {rotation};",
        "xor rcx, rsi;",
        "imul rcx, rdx;",
        "mov fs:[rax + {context}], rcx;",
        $done, ";",
        "2: or qword ptr fs:[rax + {context}], 1;",
        $done, ";",
        "3:",
    ) };
}
pub(super) use push_frame;

macro_rules! entry_hook {
    ($name:literal, $return_address_to_rsi:literal) => {
        export_assembly!($name, [
            $return_address_to_rsi,
            push_frame!("rsp", "ret"),
            "mov rdi, rsi",
            "mov rsi, rsp",
            "jmp {unusual}",
        ],
            depth = const local::DEPTH, capacity = const local::CAPACITY, frames = const local::FRAMES,
            context = const local::CONTEXT, multiplier = const MULTIPLIER, rotation = const ROTATION,
            folded = sym FOLDED, unusual = sym unusual_entry
        );
    };
}

macro_rules! exit_hook {
    ($name:literal) => {
        export_assembly!($name, [
            "mov rax, [rip + librace_local@GOTTPOFF]",
            "mov rcx, fs:[rax + {depth}]",
            "sub rcx, 1",
            "jb 3f",
            "cmp rcx, fs:[rax + {capacity}]",
            "ja 2f",
            "lea rdx, [rcx + rcx * 2]",
            "mov rsi, fs:[rax + {frames}]",
            "mov rdx, [rsi + rdx * 8]",
            "mov fs:[rax + {context}], rdx",
            "2: mov fs:[rax + {depth}], rcx",
            "3: ret",
        ],
            depth = const local::DEPTH, capacity = const local::CAPACITY, frames = const local::FRAMES,
            context = const local::CONTEXT
        );
    };
}

entry_hook!("__tsan_func_entry", "mov rsi, rdi");
entry_hook!("__cyg_profile_func_enter", "");
entry_hook!("__librace_v2_func_entry", "mov rsi, rdi");
exit_hook!("__librace_v2_func_exit");
exit_hook!("__tsan_func_exit");
exit_hook!("__cyg_profile_func_exit");

/// The thread has no stack of frames yet, or it is full.
pub(super) extern "C" fn unusual_entry(return_address: u64, stack_pointer: u64) {
    if local().hot.capacity.get() == 0 {
        process::adopt_if_instrumented();
    }
    local().hot.push_frame(return_address, stack_pointer);
}

/// Every instrumented file's constructor calls this, so it is how a `dlopen` is noticed.
#[unsafe(no_mangle)]
extern "C" fn __tsan_init() {
    crate::interpose::notice_loaded();
}

// A plugin opened with `RTLD_DEEPBIND` reaches the idle library's hooks first, and that passes this one on.
export_assembly!("__librace_attach", ["jmp {init}"], init = sym __tsan_init);

// Modules built with coverage hooks have no `__tsan_init`; `race cc` gives them this constructor instead.
export_assembly!("__sanitizer_cov_bool_flag_init", ["jmp {init}"], init = sym __tsan_init);
