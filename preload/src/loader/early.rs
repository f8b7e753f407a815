//! Calls that come before the loader has relocated this library, from the IFUNC resolver of one that it relocated
//! first. Nothing can be recorded yet, so each goes straight to the function that it would have reached without us.
//!
//! This code may use no thread-local, no pointer in static data and no function of libc.

use core::arch::naked_asm;

use super::link_map::{Debug, LinkMap};
use crate::sys;

/// The instructions that an exported function starts with, to be safe to call that early. They need the operands
/// `ready = sym IS_RELOCATED` and `early = sym pass_on`.
#[macro_export]
macro_rules! unless_relocated {
    () => {
        "7: cmp byte ptr [rip + {ready}], 0; jne 8f; lea r11, [rip + 7b]; jmp {early}; 8:"
    };
}

/// Takes the address of one of our exported functions in `r11`, and its arguments as they came.
#[unsafe(naked)]
pub unsafe extern "C" fn pass_on() {
    naked_asm!(
        "push rdi", "push rsi", "push rdx", "push rcx", "push r8", "push r9",
        "movq rax, xmm0",
        "push rax",
        "mov rdi, r11",
        "call {find}",
        "mov r11, rax",
        "pop rax",
        "movq xmm0, rax",
        "pop r9", "pop r8", "pop rcx", "pop rdx", "pop rsi", "pop rdi",
        "jmp r11",
        find = sym find,
    )
}

extern "C" fn find(own: u64) -> u64 {
    next_definition(own).unwrap_or_else(|| sys::exit(127))
}

fn next_definition(own: u64) -> Option<u64> {
    let mut modules = first_module()?.and_later().skip_while(|module| !module.is_runtime());
    let runtime = modules.next()?;
    let symbols = runtime.symbols();
    let name =
        symbols.name_with_terminator(symbols.all().find(|symbol| runtime.bias + symbol.st_value == own)?);
    modules.find_map(|module| module.symbols().find(name))
}

/// The way that a debugger finds the list: through the program's headers, whose place the kernel tells.
fn first_module() -> Option<&'static LinkMap> {
    const DT_DEBUG: u64 = 21;
    // SAFETY: the name is terminated.
    let file = sys::File(
        u64::try_from(unsafe { sys::syscall(libc::SYS_open, [c"/proc/self/auxv".as_ptr() as u64, 0]) })
            .ok()?,
    );
    let value_of = |wanted: u64| {
        let entries = (0..).map_while(|index| {
            file.read_at(16 * index, &mut [0; 16]).try_into().ok().map(u128::from_le_bytes)
        });
        { entries }.find(|&entry| entry as u64 == wanted).map(|entry| (entry >> 64) as u64)
    };
    let (address, count) = (value_of(libc::AT_PHDR)?, value_of(libc::AT_PHNUM)?);
    // SAFETY: the program's headers and its dynamic section, in which the loader has put its list.
    unsafe {
        let headers = core::slice::from_raw_parts(address as *const libc::Elf64_Phdr, count as usize);
        let place_of =
            |kind| headers.iter().find(|header| header.p_type == kind).map(|header| header.p_vaddr);
        let dynamic = address - place_of(libc::PT_PHDR)? + place_of(libc::PT_DYNAMIC)?;
        (super::elf::value_of(dynamic as _, DT_DEBUG) as *const Debug).as_ref()?.first.as_ref()
    }
}
