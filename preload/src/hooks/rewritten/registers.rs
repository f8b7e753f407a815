//! Saving registers around a hook.

use core::arch::naked_asm;
use core::arch::x86_64::{__cpuid, __cpuid_count};
use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::Relaxed;

/// Saves `rax`, the flags, `rcx`, `rdx` and `rsi`. The return address is then at `rsp + 40`. `pushf` would take ten times
/// as long.
macro_rules! save_few {
    () => {
        "push rax; lahf; seto al; push rax; push rcx; push rdx; push rsi"
    };
}
pub(super) use save_few;

macro_rules! restore_few_and_return {
    () => {
        "pop rsi; pop rdx; pop rcx; pop rax; add al, 127; sahf; pop rax; ret"
    };
}
pub(super) use restore_few_and_return;

/// Saves the other general registers that a function may change. The return address is then at `rsp + 72`.
macro_rules! save_rest {
    () => {
        "push r8; push r9; push r10; push r11"
    };
}
pub(super) use save_rest;

macro_rules! restore_rest {
    () => {
        "pop r11; pop r10; pop r9; pop r8"
    };
}
pub(super) use restore_rest;

/// After [`save_few`], calls the operand `rust` with the address, the hook's return address and the program's `rcx`, and
/// returns from the hook. Needs the operand `keeping = sym call_keeping_vectors`.
macro_rules! finish_in_rust {
    () => {
        concat!(
            $crate::hooks::rewritten::registers::save_rest!(),
            "; mov rsi, [rsp + 72]; mov rdx, [rsp + 48]; lea r11, [rip + {rust}]; call {keeping};",
            $crate::hooks::rewritten::registers::restore_rest!(),
            ";",
            $crate::hooks::rewritten::registers::restore_few_and_return!(),
        )
    };
}
pub(super) use finish_in_rust;

/// The parts of the processor's state, as `xsave` numbers them, that may hold more of the program's than `xmm0` to `xmm15`.
static WIDE_PARTS: AtomicU32 = AtomicU32::new(0);
/// Not zero if the processor can say which parts are in use.
static CAN_ASK: AtomicU32 = AtomicU32::new(0);

/// Must come before an image's code runs.
pub fn keep_vectors(uses_avx512: bool) {
    const UPPER_HALVES: u32 = 0x44;
    /// libc leaves these in use at all times, though no caller can count on them.
    const MASKS_AND_HIGH_REGISTERS: u32 = 0xa0;
    const HAS_XSAVE_AND_AVX: u32 = 3 << 27;
    #[allow(unused_unsafe, reason = "newer compilers call it safe")]
    // SAFETY: every x86-64 processor has the instruction, and one with `xsave` has that leaf.
    let can_ask = unsafe {
        (WIDE_PARTS.load(Relaxed) == 0 && __cpuid(1).ecx & HAS_XSAVE_AND_AVX == HAS_XSAVE_AND_AVX)
            .then(|| __cpuid_count(13, 1).eax & 4)
    };
    if let Some(can_ask) = can_ask {
        CAN_ASK.store(can_ask, Relaxed);
        WIDE_PARTS.store(UPPER_HALVES, Relaxed);
    }
    if uses_avx512 && WIDE_PARTS.load(Relaxed) != 0 {
        WIDE_PARTS.fetch_or(MASKS_AND_HIGH_REGISTERS, Relaxed);
    }
}

/// Calls the function in `r11` with the arguments in `rdi`, `rsi` and `rdx`, on a stack of any alignment.
#[unsafe(naked)]
pub unsafe extern "C" fn call_keeping_vectors() {
    naked_asm!(
        "push rbp",
        "mov rbp, rsp",
        "mov r10, rdx",
        "mov eax, [rip + {parts}]",
        "test eax, eax",
        "jz 2f",
        "cmp dword ptr [rip + {can_ask}], 0",
        "je 3f",
        "mov ecx, 1",
        "xgetbv",
        "test eax, [rip + {parts}]",
        "jnz 3f",
        "2: sub rsp, 256",
        "and rsp, -16",
        ".irp n, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15; movaps [rsp + 16 * \\n], xmm\\n; .endr",
        "mov rdx, r10",
        "call r11",
        ".irp n, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15; movaps xmm\\n, [rsp + 16 * \\n]; .endr",
        "leave",
        "ret",
        "3: sub rsp, {area}",
        "and rsp, -64",
        "xor edx, edx",
        // `xsave` leaves most of the area's header alone, and `xrstor` wants it zero.
        ".irp n, 0, 1, 2, 3, 4, 5, 6, 7; mov [rsp + 512 + 8 * \\n], rdx; .endr",
        "mov eax, {all_vectors}",
        "xsave [rsp]",
        "mov rdx, r10",
        "call r11",
        "mov eax, {all_vectors}",
        "xor edx, edx",
        "xrstor [rsp]",
        "leave",
        "ret",
        parts = sym WIDE_PARTS, can_ask = sym CAN_ASK, all_vectors = const 0xe6, area = const 2688,
    )
}
