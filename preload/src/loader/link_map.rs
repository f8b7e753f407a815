//! The loader's list of modules, read without its lock.

use super::elf::Symbols;
use crate::sys;

#[repr(C)]
pub struct LinkMap {
    pub bias: u64,
    path: *const u8,
    dynamic: *const [u64; 2],
    next: *const LinkMap,
}

#[repr(C)]
pub struct Debug {
    version: i32,
    pub first: *const LinkMap,
}

unsafe extern "C" {
    static _r_debug: Debug;
}

pub fn loaded() -> impl Iterator<Item = &'static LinkMap> {
    // SAFETY: the loader keeps this list for debuggers.
    unsafe { _r_debug.first.as_ref() }.into_iter().flat_map(LinkMap::and_later)
}

/// The address of the program's record, which is also its handle.
pub fn first_module() -> u64 {
    loaded().next().map_or(0, |module| core::ptr::from_ref(module) as u64)
}

/// Those whose definitions this library's come before.
pub fn later_modules() -> impl Iterator<Item = &'static LinkMap> {
    loaded().skip_while(|module| !module.is_runtime()).skip(1)
}

pub fn own_module() -> Option<&'static LinkMap> {
    loaded().find(|module| module.is_runtime())
}

/// The address of the latest module's record, which marks where those of the next `dlopen` start.
pub fn last_module() -> u64 {
    loaded().last().map_or(0, |module| core::ptr::from_ref(module) as u64)
}

/// The path that this library was loaded by.
pub fn own_path() -> &'static [u8] {
    own_module().map_or(&[], LinkMap::path)
}

/// The definition that the program itself would get, and whether that is this library's.
pub fn find_anywhere(name: &core::ffi::CStr) -> Option<(u64, bool)> {
    loaded().find_map(|module| Some((module.symbols().find(name.to_bytes_with_nul())?, module.is_runtime())))
}

impl LinkMap {
    pub fn and_later(&'static self) -> impl Iterator<Item = &'static Self> {
        // SAFETY: searches end at a module that is in use.
        core::iter::successors(Some(self), |module| unsafe { module.next.as_ref() })
    }

    pub fn is_runtime(&self) -> bool {
        let own: *const [u64; 2];
        // SAFETY: only computes an address.
        unsafe { core::arch::asm!("lea {}, [rip + _DYNAMIC]", out(reg) own, options(pure, nomem, nostack)) };
        self.dynamic == own
    }

    pub fn path(&self) -> &[u8] {
        // SAFETY: the loader keeps the path with the record.
        unsafe { sys::c_text(self.path) }
    }

    pub fn symbols(&self) -> Symbols {
        // SAFETY: the loader's own record of a loaded module.
        unsafe { Symbols::new(self.bias, self.dynamic) }
    }
}
