//! The hooks that images call. Unlike a compiler's, each must leave every register and flag as it was. So each saves the
//! little that its usual case needs, and the rest only on the way to Rust.

mod access;
mod cycles;
mod flow;
mod library;
mod registers;

use librace_events::Op::{AtomicLoad, AtomicStore, AtomicUpdate};
use librace_events::image::Hook;

pub use registers::{call_keeping_vectors, keep_vectors};

/// Zero if there is no such hook.
pub fn address(slot: usize) -> u64 {
    type Function = unsafe extern "C" fn();
    /// The forms of a hook for each size.
    macro_rules! sized {
        ($function:ident, $kind:expr, $($size:literal)*) => { &[$(access::$function::<$size, { $kind }>),*] };
    }
    let forms: &[Function] = match Hook::from_number((slot / 8) as u8) {
        Some(Hook::Read) => sized!(plain, false, 1 2 4 8 16 32),
        Some(Hook::Write) => sized!(plain, true, 1 2 4 8 16 32),
        Some(Hook::RepeatedRead) => sized!(repeated, false, 1 2 4 8),
        Some(Hook::RepeatedWrite) => sized!(repeated, true, 1 2 4 8),
        Some(Hook::AtomicLoad) => sized!(atomic, AtomicLoad as u8, 1 2 4 8),
        Some(Hook::AtomicStore) => sized!(atomic, AtomicStore as u8, 1 2 4 8),
        Some(Hook::AtomicUpdate) => sized!(atomic, AtomicUpdate as u8, 1 2 4 8 16),
        Some(Hook::Enter) => &[flow::enter],
        Some(Hook::Leave) => &[flow::leave],
        Some(Hook::Jump) => &[flow::jump::<false>],
        Some(Hook::JumpOrLeave) => &[flow::jump::<true>],
        Some(Hook::Loaded) => &[library::loaded],
        Some(Hook::Storing) => library::store_hook(false),
        Some(Hook::Updating) => library::store_hook(true),
        Some(Hook::Consume) => &[library::consume],
        Some(Hook::Cycles) => cycles::hook(),
        None => &[],
    };
    forms.get(slot % 8).map_or(0, |&function| function as usize as u64)
}

/// Puts the address's `Line` in `rcx` and changes `rdx`, or jumps to the label. Needs the operand `leaves`.
macro_rules! find_line {
    ($none:literal) => {
        concat!(
            "mov rcx, rdi; shr rcx, 28; and ecx, (1 << 19) - 1; lea rdx, [rip + {leaves}]; mov rcx, [rdx + rcx * 8];",
            "test rcx, rcx; jz ", $none, ";",
            "mov edx, edi; and edx, (1 << 28) - 64; shr edx, 2; add rcx, rdx",
        )
    };
}
use find_line;

/// Jumps to the label if the stamp in `rax`, which is not zero, is new to the thread in `rsi`. Changes `rdx`. It is
/// `Stamps::is_new`, and needs the operands `own` and `seen`.
macro_rules! if_stamp_is_new {
    ($new:literal) => {
        concat!(
            "mov edx, eax; xor edx, [rsi + {own}]; shl edx, 8; jz 29f;",
            "movzx edx, al; mov rdx, [rsi + rdx * 8 + {seen}]; sub rdx, rax; jb ",
            $new,
            ";",
            "shl edx, 8; jnz ",
            $new,
            "; 29:",
        )
    };
}
use if_stamp_is_new;

const _: () = assert!(crate::record::lines::LEAF_SHIFT == 28 && crate::record::soft::IDENTITY_BITS == 24);
