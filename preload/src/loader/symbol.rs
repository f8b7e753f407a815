//! Finds the functions that the interposers stand in front of.
//!
//! `dlsym` will not do: it can call `malloc` while `malloc` is being looked up, clears the program's
//! `dlerror`, misses libraries that a plugin loaded privately, and before glibc 2.36 picks the oldest
//! version of a symbol.

use core::ptr::null_mut;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicBool, AtomicPtr, AtomicU64};

use super::link_map::later_modules;
use crate::sys;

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
