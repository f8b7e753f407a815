//! The `__tsan_atomic*` hooks. The compiler replaces an atomic operation with the call, so the hook
//! must perform it, whether or not anything is recorded.

use core::arch::asm;
use core::sync::atomic::Ordering::{Release, SeqCst};
use core::sync::atomic::{AtomicU8, AtomicU16, AtomicU32, AtomicU64};

/// A C11 `memory_order`.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub struct Order(pub u32);

impl Order {
    /// gcc keeps lock-elision and `__sync` hints in the upper bits.
    fn number(self) -> u32 {
        self.0 & 0xff
    }

    /// Consume counts as acquire, as it does in every compiler.
    pub fn acquires(self) -> bool {
        matches!(self.number(), 1 | 2 | 4..)
    }

    pub fn releases(self) -> bool {
        self.number() >= 3
    }

    pub fn is_sequential(self) -> bool {
        self.number() >= 5
    }
}

/// What an operation turned out to do.
#[derive(Clone, Copy)]
pub enum Effect {
    Load(Order),
    Store(Order),
    Update(Order),
}

/// The memory that an operation works on, and the code that asked for it.
#[derive(Clone, Copy)]
pub struct Target {
    pub address: u64,
    pub size: u64,
    pub caller: u64,
}

/// Is told of each operation, and runs it.
pub trait Observer {
    /// `load` may be called more than once.
    fn load<T>(target: Target, order: Order, load: impl Fn() -> T + Copy) -> T;
    fn modify<T>(target: Target, operation: impl Fn() -> (T, Effect) + Copy) -> T;
}

/// An integer that the processor can change atomically. Every method needs a valid, aligned address.
#[allow(clippy::missing_safety_doc, reason = "stated once, above")]
pub trait Word: Copy + PartialEq {
    unsafe fn load(address: *mut Self) -> Self;
    unsafe fn store(address: *mut Self, value: Self, order: Order);
    /// Returns what the memory held.
    unsafe fn compare_exchange(address: *mut Self, expected: Self, new: Self) -> Self;

    unsafe fn update(address: *mut Self, change: impl Fn(Self) -> Self) -> Self {
        // SAFETY: the caller vouches for the address.
        let mut old = unsafe { Self::load(address) };
        loop {
            // SAFETY: as above.
            let found = unsafe { Self::compare_exchange(address, old, change(old)) };
            if found == old {
                return old;
            }
            old = found;
        }
    }
}

macro_rules! native_words {
    ($($word:ty: $atomic:ty),*) => {$(
        impl Word for $word {
            #[inline]
            unsafe fn load(address: *mut Self) -> Self {
                // SAFETY: the caller vouches for the address.
                unsafe { <$atomic>::from_ptr(address) }.load(SeqCst)
            }

            #[inline]
            unsafe fn store(address: *mut Self, value: Self, order: Order) {
                // SAFETY: the caller vouches for the address.
                let atomic = unsafe { <$atomic>::from_ptr(address) };
                if order.is_sequential() { atomic.store(value, SeqCst) } else { atomic.store(value, Release) }
            }

            #[inline]
            unsafe fn compare_exchange(address: *mut Self, expected: Self, new: Self) -> Self {
                // SAFETY: the caller vouches for the address.
                let atomic = unsafe { <$atomic>::from_ptr(address) };
                atomic.compare_exchange(expected, new, SeqCst, SeqCst).unwrap_or_else(|found| found)
            }
        }
    )*};
}
native_words!(u8: AtomicU8, u16: AtomicU16, u32: AtomicU32, u64: AtomicU64);

impl Word for u128 {
    unsafe fn load(address: *mut Self) -> Self {
        // SAFETY: the caller vouches for the address, and replacing zero with zero changes nothing.
        unsafe { Self::compare_exchange(address, 0, 0) }
    }

    unsafe fn store(address: *mut Self, value: Self, _: Order) {
        // SAFETY: the caller vouches for the address.
        unsafe { Self::update(address, |_| value) };
    }

    unsafe fn compare_exchange(address: *mut Self, expected: Self, new: Self) -> Self {
        let (mut low, mut high) = (expected as u64, (expected >> 64) as u64);
        // SAFETY: the caller vouches for the address. rbx, which the compiler reserves, is restored.
        unsafe {
            asm!("xchg rsi, rbx", "lock cmpxchg16b [rdi]", "mov rbx, rsi",
                in("rdi") address, inout("rsi") new as u64 => _, in("rcx") (new >> 64) as u64,
                inout("rax") low, inout("rdx") high, options(nostack));
        }
        u128::from(high) << 64 | u128::from(low)
    }
}

/// Exports every atomic hook of every width, reporting to the given [`Observer`].
#[macro_export]
macro_rules! export_atomics {
    ($observer:ty) => {
        $crate::export_atomics!(@width $observer, u8, "8");
        $crate::export_atomics!(@width $observer, u16, "16");
        $crate::export_atomics!(@width $observer, u32, "32");
        $crate::export_atomics!(@width $observer, u64, "64");
        $crate::export_atomics!(@width $observer, u128, "128");
    };
    // The arguments of a 128-bit hook can fill every integer register, so the stub passes the return
    // address in the first floating-point one.
    (@hook $bits:literal $name:literal, $word:ty, |$target:ident, $address:ident $(, $argument:ident: $type:ty)*| -> $result:ty $body:block) => {
        const _: () = {
            unsafe extern "C" fn hook(caller: f64, $address: *mut $word $(, $argument: $type)*) -> $result {
                let $target = Target { address: $address as u64, size: size_of::<$word>() as u64, caller: caller.to_bits() };
                // SAFETY: the program was about to do the same operation on the same addresses.
                unsafe { $body }
            }
            $crate::export_assembly!(concat!("__tsan_atomic", $bits, "_", $name),
                ["movq xmm0, qword ptr [rsp]", "jmp {hook}"], hook = sym hook);
        };
    };
    (@update $observer:ty, $word:ty, $bits:literal, $($name:literal $change:expr),*) => {$(
        $crate::export_atomics!(@hook $bits $name, $word, |target, address, value: $word, order: Order| -> $word {
            let change: fn($word, $word) -> $word = $change;
            <$observer>::modify(target, move || (Word::update(address, |old| change(old, value)), Effect::Update(order)))
        });
    )*};
    (@exchange $observer:ty, $word:ty, $bits:literal, $($name:literal)*) => {$(
        $crate::export_atomics!(@hook $bits $name, $word,
            |target, address, expected: *mut $word, new: $word, success: Order, failure: Order| -> i32 {
                let wanted = expected.read_unaligned();
                let found = exchange(target, address, wanted, new, success, failure);
                if found != wanted {
                    expected.write_unaligned(found);
                }
                i32::from(found == wanted)
            });
    )*};
    (@width $observer:ty, $word:ty, $bits:literal) => {
        const _: () = {
            use $crate::atomic::{Effect, Observer, Order, Target, Word};

            unsafe fn exchange(target: Target, address: *mut $word, expected: $word, new: $word, success: Order, failure: Order) -> $word {
                <$observer>::modify(target, move || {
                    // SAFETY: the caller vouches for the address.
                    let found = unsafe { Word::compare_exchange(address, expected, new) };
                    (found, if found == expected { Effect::Update(success) } else { Effect::Load(failure) })
                })
            }

            $crate::export_atomics!(@hook $bits "load", $word, |target, address, order: Order| -> $word {
                <$observer>::load(target, order, move || Word::load(address))
            });
            $crate::export_atomics!(@hook $bits "store", $word, |target, address, value: $word, order: Order| -> () {
                <$observer>::modify(target, move || (Word::store(address, value, order), Effect::Store(order)))
            });
            $crate::export_atomics!(@update $observer, $word, $bits,
                "exchange" |_, value| value,
                "fetch_add" |old, value| old.wrapping_add(value),
                "fetch_sub" |old, value| old.wrapping_sub(value),
                "fetch_and" |old, value| old & value,
                "fetch_or" |old, value| old | value,
                "fetch_xor" |old, value| old ^ value,
                "fetch_nand" |old, value| !(old & value));
            $crate::export_atomics!(@exchange $observer, $word, $bits, "compare_exchange_strong" "compare_exchange_weak");
            $crate::export_atomics!(@hook $bits "compare_exchange_val", $word,
                |target, address, expected: $word, new: $word, success: Order, failure: Order| -> $word {
                    exchange(target, address, expected, new, success, failure)
                });
        };
    };
}
