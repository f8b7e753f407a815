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
struct Debug {
    version: i32,
    first: *const LinkMap,
}

unsafe extern "C" {
    static _r_debug: Debug;
}

pub fn loaded() -> impl Iterator<Item = &'static LinkMap> {
    // SAFETY: the loader keeps this list for debuggers. Searches end at a module that is in use.
    unsafe { core::iter::successors(_r_debug.first.as_ref(), |module| module.next.as_ref()) }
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

/// A `ret` instruction in the module that has this code. It is the one that ends `_fini` or `_init`, which have
/// no unwind information, so a backtrace stops there and is not misled.
pub fn return_instruction_near(code: u64) -> Option<u64> {
    const RETURN: u8 = 0xc3;
    const LONGEST: u64 = 32;
    // Code lies between a module's start and its dynamic section.
    let module = loaded().filter(|module| (module.bias..module.dynamic as u64).contains(&code)).last()?;
    let start = module.symbols().fini_or_init()?;
    // SAFETY: the search ends with the function at the latest.
    (start..start + LONGEST).find(|&address| unsafe { *(address as *const u8) } == RETURN)
}

impl LinkMap {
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
