//! Finds the functions that the interposers stand in front of.
//!
//! `dlsym` will not do: it can call `malloc` while `malloc` is being looked up, clears the program's
//! `dlerror`, misses libraries that a plugin loaded privately, and before glibc 2.36 picks the oldest
//! version of a symbol.

use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::Relaxed;

use super::link_map::later_modules;
use crate::sys;

/// A function of a library loaded after this one, looked up when it is first needed.
pub struct Symbol {
    address: AtomicU64,
    /// With its terminator.
    name: &'static str,
}

core::arch::global_asm!(".hidden __start_librace_symbols", ".hidden __stop_librace_symbols");

/// Every one that `real!` has made.
fn all() -> &'static [Symbol] {
    unsafe extern "C" {
        static __start_librace_symbols: u8;
        static __stop_librace_symbols: u8;
    }
    let [start, stop] = [&raw const __start_librace_symbols, &raw const __stop_librace_symbols];
    // SAFETY: the linker puts them side by side, between those two.
    unsafe { core::slice::from_raw_parts(start.cast(), (stop.addr() - start.addr()) / size_of::<Symbol>()) }
}

impl Symbol {
    pub const fn new(name: &'static str) -> Self {
        Self { address: AtomicU64::new(0), name }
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
            .map(|module| module.symbols())
            .find(|symbols| symbols.defines(self.name.as_bytes()))
            .is_some_and(|symbols| symbols.defines(other.name.as_bytes()))
    }

    /// How many later libraries define it.
    pub fn definitions(&self) -> usize {
        later_modules().filter(|module| module.symbols().defines(self.name.as_bytes())).count()
    }

    #[cold]
    fn resolve(&'static self) -> Option<u64> {
        let name = self.name.as_bytes();
        let address = later_modules()
            .find_map(|module| module.symbols().find(name))
            .or_else(|| later_modules().find_map(|module| module.symbols().find_retired(name)))?;
        self.address.store(address, Relaxed);
        Some(address)
    }

    #[cold]
    fn missing(&self) -> ! {
        sys::fail(&[b"no loaded library defines ", self.name.trim_end_matches('\0').as_bytes()])
    }
}

/// For a process that is about to be copied many times.
pub fn resolve_all() {
    all().iter().for_each(|symbol| _ = symbol.if_present());
}

/// Makes the symbols in an unloaded range be looked up again.
pub fn forget_unloaded(range: core::ops::Range<u64>) {
    for symbol in all() {
        if range.contains(&symbol.address.load(Relaxed)) {
            symbol.address.store(0, Relaxed);
        }
    }
}

/// The next definition of the named function, as a `&'static Symbol`.
#[macro_export]
macro_rules! real {
    ($name:ident) => {{
        #[unsafe(link_section = "librace_symbols")]
        static SYMBOL: $crate::loader::Symbol = $crate::loader::Symbol::new(concat!(stringify!($name), "\0"));
        &SYMBOL
    }};
}
