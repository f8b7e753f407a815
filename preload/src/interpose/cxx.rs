//! Synchronisation inside the C++ library, which is not instrumented.

use librace_events::shared::mode;
use librace_hooks::guard;

use super::shim::{Call, Hooks, Then, after, around, before, callback, interpose, interpose_linked, shim};
use super::{acquire, jumps, peek, release};
use crate::record::local::local;
use crate::record::{record, record_sync};
use crate::{process, real};

/// Whoever drops the last reference to an exception runs its destructor, inside the library's call.
/// Acquiring before the call would miss a thread that drops its own reference meanwhile, so the
/// acquire is left owing until the destructor first touches memory.
const fn dropping(before: fn(&mut Call) -> Then) -> Hooks {
    around(before, |_| owe_acquire(0)).even_if_unwound()
}

/// A program with a static C++ library takes these from its sanitizer's runtime, and may have no others.
macro_rules! guards {
    ($($name:ident $own:ident => $hooks:expr;)*) => {$(
        shim!(#[unsafe(no_mangle)] fn $name, real!($name).if_present().unwrap_or(guard::$own as *const () as u64), $hooks);
    )*};
}

// The inline check of a function-local static is an acquire load of the same address.
guards! {
    __cxa_guard_acquire acquire => after(|call| acquire(call.arguments[0], call.caller()));
    __cxa_guard_release release => before(leaving_guard);
    __cxa_guard_abort abort => before(leaving_guard);
}

interpose_linked! {
    _ZNSt15__exception_ptr13exception_ptr10_M_releaseEv => dropping(|call| drop_reference(peek(call.arguments[0]), call));
    __cxa_end_catch => dropping(|call| drop_reference(caught_exception(call), call));
    __cxa_begin_catch => before(jumps::begin_catch);
}

interpose! {
    _ZNSt15__exception_ptr13exception_ptrD1Ev => dropping(|call| drop_reference(peek(call.arguments[0]), call));
    // libc++'s `mutex` and `recursive_mutex` are locked by its own code, which does nothing else under them.
    _ZNSt3__15mutex4lockEv _ZNSt3__15mutex8try_lockEv _ZNSt3__115recursive_mutex4lockEv _ZNSt3__115recursive_mutex8try_lockEv
        => around(
            |call| {
                local().locking_for.set((call.arguments[0], call.caller()));
                Then::Wrap
            },
            |_| local().locking_for.set((0, 0)),
        ).even_if_unwound();
    // libc++'s `call_once(flag, argument, function)`, whose inline check is an acquire load of the flag
    _ZNSt3__111__call_onceERVmPvPFvS2_E => around(
        |call| {
            call.scratch[..3].copy_from_slice(&call.arguments[..3]);
            call.arguments[1..3].copy_from_slice(&[call.scratch.as_ptr() as u64, once_function as *const () as u64]);
            Then::Wrap
        },
        |call| acquire(call.arguments[0], call.caller()),
    );
    // libc++'s `barrier`: the last thread to arrive follows the others, and its inline code does the rest.
    _ZNSt3__131__arrive_barrier_algorithm_baseEPNS_24__barrier_algorithm_baseEh => around(
        |call| {
            release(call.arguments[0], call.caller());
            Then::Wrap
        },
        |call| {
            if call.result as u8 != 0 {
                acquire(call.arguments[0], call.caller());
            }
        },
    );
    __cxa_decrement_exception_refcount => dropping(|call| drop_reference(call.arguments[0], call));
}

callback! {
    once_function => around(
        |call| {
            [call.scratch[0], call.arguments[0], call.target] = peek::<[u64; 3]>(call.arguments[0]);
            acquire(call.scratch[0], 0);
            Then::Wrap
        },
        |call| release_flag(call.scratch[0], 0),
    ).even_if_unwound();
}

fn leaving_guard(call: &mut Call) -> Then {
    release_flag(call.arguments[0], call.caller());
    Then::Leave
}

/// For a flag that inline code checks. In a program that was not rebuilt, that is a plain move.
fn release_flag(address: u64, caller: u64) {
    release(address, caller);
    if process::has_mode(mode::BINARY) {
        record_sync(|thread| thread.reveal_atomic(address));
    }
}

fn drop_reference(exception: u64, call: &Call) -> Then {
    if exception == 0 || record_sync(|_| ()).is_none() {
        return Then::Leave;
    }
    release(exception, call.caller());
    owe_acquire(exception);
    Then::Wrap
}

fn owe_acquire(token: u64) {
    if local().hot.thread().owed_acquire.get() != token {
        record(|thread| thread.owe_acquire(token));
    }
}

/// The object that the innermost handler caught, by the Itanium ABI's layout as libstdc++ has it.
fn caught_exception(call: &Call) -> u64 {
    const CLASS: u64 = 80;
    const OBJECT: u64 = 112;
    const PRIMARY: u64 = u64::from_be_bytes(*b"GNUCC++\0");
    const RETHROWN_FROM_POINTER: u64 = PRIMARY + 1;
    let is_linked = real!(__cxa_end_catch).if_present() != Some(call.target);
    let get_globals = if is_linked { call.arguments[4] } else { real!(__cxa_get_globals).address() };
    // SAFETY: it is `__cxa_get_globals`, which takes no arguments.
    let header = peek::<u64>(unsafe { core::mem::transmute::<u64, extern "C" fn() -> u64>(get_globals) }());
    match (header != 0).then(|| peek::<u64>(header + CLASS)) {
        Some(PRIMARY) => header + OBJECT,
        Some(RETHROWN_FROM_POINTER) => peek(header),
        _ => 0,
    }
}
