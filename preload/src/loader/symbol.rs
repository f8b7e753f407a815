//! Finds the functions that the interposers stand in front of.
//!
//! `dlsym` will not do: it can call `malloc` while `malloc` is being looked up, clears the program's
//! `dlerror`, misses libraries that a plugin loaded privately, and before glibc 2.36 picks the oldest
//! version of a symbol.

use core::ptr::null_mut;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicBool, AtomicPtr, AtomicU64};

use super::elf::Symbols;
use crate::sys;

#[repr(C)]
struct LinkMap {
    bias: u64,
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

fn loaded() -> impl Iterator<Item = &'static LinkMap> {
    // SAFETY: the loader keeps this list for debuggers. Searches end at a module that is in use.
    unsafe { core::iter::successors(_r_debug.first.as_ref(), |module| module.next.as_ref()) }
}

impl LinkMap {
    fn is_runtime(&self) -> bool {
        let own: *const [u64; 2];
        // SAFETY: only computes an address.
        unsafe { core::arch::asm!("lea {}, [rip + _DYNAMIC]", out(reg) own, options(pure, nomem, nostack)) };
        self.dynamic == own
    }

    fn find(&self, name: &[u8]) -> Option<u64> {
        // SAFETY: the loader's own record of a loaded module.
        unsafe { Symbols::new(self.bias, self.dynamic) }.find(name)
    }
}

/// The path that this library was loaded by.
pub fn own_path() -> &'static [u8] {
    // SAFETY: this library is never unloaded.
    loaded().find(|module| module.is_runtime()).map_or(&[], |module| unsafe { sys::c_text(module.path) })
}

/// The definition that the program itself would get, and whether that is this library's.
pub fn find_anywhere(name: &core::ffi::CStr) -> Option<(u64, bool)> {
    loaded().find_map(|module| Some((module.find(name.to_bytes_with_nul())?, module.is_runtime())))
}

/// A function of a library loaded after this one, looked up when it is first needed.
pub struct Symbol {
    address: AtomicU64,
    /// With its terminator.
    name: &'static str,
    listed: AtomicBool,
    next: AtomicPtr<Symbol>,
}

static RESOLVED: AtomicPtr<Symbol> = AtomicPtr::new(null_mut());

impl Symbol {
    pub const fn new(name: &'static str) -> Self {
        Self {
            address: AtomicU64::new(0),
            name,
            listed: AtomicBool::new(false),
            next: AtomicPtr::new(null_mut()),
        }
    }

    #[inline]
    pub fn address(&'static self) -> u64 {
        match self.address.load(Relaxed) {
            0 => self.resolve().unwrap_or_else(|| self.missing()),
            address => address,
        }
    }

    /// The function, as one of three arguments, if it has been looked up already.
    #[inline(always)]
    pub fn if_resolved(&self) -> Option<unsafe extern "C" fn(u64, u64, u64) -> u64> {
        // SAFETY: it is zero or a function's address.
        unsafe { core::mem::transmute(self.address.load(Relaxed)) }
    }

    pub fn if_present(&'static self) -> Option<u64> {
        Some(self.address.load(Relaxed)).filter(|&address| address != 0).or_else(|| self.resolve())
    }

    /// Calls the function with integer or pointer arguments.
    ///
    /// # Safety
    /// The arguments must be valid for it, and it must not unwind.
    #[inline]
    pub unsafe fn call<const N: usize>(&'static self, arguments: [u64; N]) -> u64 {
        let argument = |index: usize| arguments.get(index).copied().unwrap_or(0);
        // SAFETY: the caller vouches for the arguments; spare ones are ignored.
        let function =
            unsafe { core::mem::transmute::<u64, extern "C" fn(u64, u64, u64, u64) -> u64>(self.address()) };
        function(argument(0), argument(1), argument(2), argument(3))
    }

    /// Whether the same library defines both functions.
    pub fn shares_module_with(&self, other: &Symbol) -> bool {
        later_modules()
            .find(|module| module.find(self.name.as_bytes()).is_some())
            .is_some_and(|module| module.find(other.name.as_bytes()).is_some())
    }

    #[cold]
    fn resolve(&'static self) -> Option<u64> {
        let address = later_modules().find_map(|module| module.find(self.name.as_bytes()))?;
        self.address.store(address, Relaxed);
        if !self.listed.swap(true, Relaxed) {
            _ = RESOLVED.fetch_update(Release, Relaxed, |first| {
                self.next.store(first, Relaxed);
                Some(core::ptr::from_ref(self).cast_mut())
            });
        }
        Some(address)
    }

    #[cold]
    fn missing(&self) -> ! {
        sys::fail(&[b"no loaded library defines ", self.name.trim_end_matches('\0').as_bytes()])
    }
}

fn later_modules() -> impl Iterator<Item = &'static LinkMap> {
    loaded().skip_while(|module| !module.is_runtime()).skip(1)
}

/// Makes the symbols in an unloaded range be looked up again.
pub fn forget_unloaded(range: core::ops::Range<u64>) {
    // SAFETY: the list holds only statics.
    let next = |link: &AtomicPtr<Symbol>| unsafe { link.load(Acquire).as_ref() };
    for symbol in core::iter::successors(next(&RESOLVED), |symbol: &&'static Symbol| next(&symbol.next)) {
        if range.contains(&symbol.address.load(Relaxed)) {
            symbol.address.store(0, Relaxed);
        }
    }
}

/// The next definition of the named function, as a `&'static Symbol`.
#[macro_export]
macro_rules! real {
    ($name:ident) => {{
        static SYMBOL: $crate::loader::Symbol = $crate::loader::Symbol::new(concat!(stringify!($name), "\0"));
        &SYMBOL
    }};
}
