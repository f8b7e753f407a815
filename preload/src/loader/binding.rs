//! Corrects what the loader bound a module's references to.

use core::ffi::CStr;
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::Relaxed;

use super::link_map::{LinkMap, later_modules, loaded, own_module};
use crate::sys;

const WEAK: u8 = 2;

/// Whether the name is part of the compilers' interface, and so not an interposer's.
fn is_hook(name: &CStr) -> bool {
    const PREFIXES: [&[u8]; 10] = [
        b"__tsan_",
        b"__librace_",
        b"__sanitizer_",
        b"__ubsan_",
        b"__cyg_profile_",
        b"Annotate",
        b"WTFAnnotate",
        b"RunningOnValgrind",
        b"ValgrindSlowdown",
        b"ThreadSanitizerQuery",
    ];
    PREFIXES.iter().any(|prefix| name.to_bytes().starts_with(prefix))
}

fn ours(name: &CStr) -> Option<u64> {
    own_module()?.symbols().find(name.to_bytes_with_nul())
}

/// Whether only an interposer has this name, with no function behind it.
pub fn is_absent(name: &CStr) -> bool {
    let defines =
        |module: &LinkMap| !module.is_runtime() && module.symbols().defines(name.to_bytes_with_nul());
    ours(name).is_some() && !is_hook(name) && !loaded().any(defines)
}

/// The modules that were loaded after the one with this record, or all for zero.
fn loaded_after(module: u64) -> impl Iterator<Item = &'static LinkMap> {
    let from = loaded().skip_while(move |other| module != 0 && core::ptr::from_ref(*other) as u64 != module);
    from.skip((module != 0).into()).filter(|module| !module.is_runtime())
}

/// A program tests a weak reference to learn whether a function exists, and must not get an interposer.
pub fn hide_absent_functions(after: u64) {
    for module in loaded_after(after) {
        let symbols = module.symbols();
        for (slot, symbol) in symbols.data_references().filter(|(_, symbol)| symbol.st_info >> 4 == WEAK) {
            let name = symbols.name(symbol);
            if symbol.st_shndx == 0 && read(slot) != 0 && Some(read(slot)) == ours(name) && is_absent(name) {
                // SAFETY: what the loader would have put there.
                unsafe { overwrite(slot, 0) };
            }
        }
    }
}

/// A module opened with `RTLD_DEEPBIND` prefers its own dependencies to this library. It gets the hooks and
/// interposers all the same, wherever an interposer calls the very function that it would have got.
pub fn interpose_in_deep_bound(after: u64) {
    for module in loaded_after(after) {
        let symbols = module.symbols();
        // Another thread may be loading the module, and not have relocated it yet.
        let references = symbols.data_references().chain(symbols.call_references());
        for (slot, symbol) in references.filter(|&(slot, _)| read(slot) > module.bias.min(u32::MAX.into())) {
            let name = symbols.name(symbol);
            let Some(interposer) = ours(name).filter(|&interposer| interposer != read(slot)) else {
                continue;
            };
            let mut functions =
                later_modules().filter_map(|module| module.symbols().find(name.to_bytes_with_nul()));
            let (forwarded_to, is_only_one) = (functions.next(), functions.next().is_none());
            let is_idle =
                symbol.st_shndx == 0 && (is_hook(name) || name.to_bytes().starts_with(b"__cxa_guard_"));
            if is_idle || forwarded_to.is_some_and(|function| is_only_one || function == read(slot)) {
                // SAFETY: the interposer stands for that function.
                unsafe { overwrite(slot, interposer) };
            }
        }
    }
}

fn read(slot: u64) -> u64 {
    // SAFETY: a relocation's place, in a loaded module.
    unsafe { (slot as *const u64).read_unaligned() }
}

/// Stores to a word of a module's data, even if the loader has made that read-only.
///
/// # Safety
/// Whoever reads the word must be able to use the value.
pub unsafe fn overwrite(address: u64, value: u64) -> Option<()> {
    /// `FUTEX_WAKE_OP` adding zero, which changes nothing but needs the right to write.
    const ADD_ZERO: u64 = (libc::FUTEX_OP_ADD as u64) << 28;
    address.is_multiple_of(8).then_some(())?;
    let operation = (libc::FUTEX_WAKE_OP | libc::FUTEX_PRIVATE_FLAG) as u64;
    let is_writable = sys::call(libc::SYS_futex, [address, operation, 0, 0, address, ADD_ZERO]) >= 0;
    let protect = |protection: i32| {
        is_writable || sys::call(libc::SYS_mprotect, [address & !4095, 4096, protection as u64]) == 0
    };
    protect(libc::PROT_READ | libc::PROT_WRITE).then_some(())?;
    // SAFETY: aligned, and now writable.
    unsafe { AtomicU64::from_ptr(address as *mut u64) }.store(value, Relaxed);
    // A failed probe may mean a sandbox without that futex operation, and then the page may be ordinary data.
    let probe_works = sys::call(libc::SYS_futex, [address, operation, 0, 0, address, ADD_ZERO]) >= 0;
    (!probe_works || protect(libc::PROT_READ)).then_some(())
}
