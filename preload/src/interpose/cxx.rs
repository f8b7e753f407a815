//! Synchronisation inside the C++ library, which is not instrumented.

use librace_hooks::guard;

use super::shim::{Call, Hooks, Then, after, around, before, interpose, interpose_linked, shim};
use super::{acquire, jumps, peek, release};
use crate::real;
use crate::record::local::local;
use crate::record::{record, record_sync};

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
    __cxa_decrement_exception_refcount => dropping(|call| drop_reference(call.arguments[0], call));
}

fn leaving_guard(call: &mut Call) -> Then {
    release(call.arguments[0], call.caller());
    Then::Leave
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
        record(|thread| {
            thread.owed_acquire.set(token);
            thread.choose_path();
        });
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
