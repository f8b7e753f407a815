//! Synchronisation inside the C++ library, which is not instrumented.

use super::shim::{Call, Hooks, Then, after, around, before, interpose};
use super::{acquire, peek, release};
use crate::real;
use crate::record::local::local;
use crate::record::{record, record_sync};

/// Whoever drops the last reference to an exception runs its destructor, inside the library's call.
/// Acquiring before the call would miss a thread that drops its own reference meanwhile, so the
/// acquire is left owing until the destructor first touches memory.
const fn dropping(before: fn(&mut Call) -> Then) -> Hooks {
    around(before, |_| owe_acquire(0)).even_if_unwound()
}

interpose! {
    // The inline check of a function-local static is an acquire load of the same address.
    __cxa_guard_acquire => after(|call| acquire(call.arguments[0], call.caller()));
    __cxa_guard_release __cxa_guard_abort => before(|call| {
        release(call.arguments[0], call.caller());
        Then::Leave
    });

    _ZNSt15__exception_ptr13exception_ptr10_M_releaseEv _ZNSt15__exception_ptr13exception_ptrD1Ev
        => dropping(|call| drop_reference(peek(call.arguments[0]), call));
    __cxa_decrement_exception_refcount => dropping(|call| drop_reference(call.arguments[0], call));
    __cxa_end_catch => dropping(|call| drop_reference(caught_exception(), call));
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
fn caught_exception() -> u64 {
    const CLASS: u64 = 80;
    const OBJECT: u64 = 112;
    const PRIMARY: u64 = u64::from_be_bytes(*b"GNUCC++\0");
    const RETHROWN_FROM_POINTER: u64 = PRIMARY + 1;
    // SAFETY: takes no arguments.
    let header = peek::<u64>(unsafe { real!(__cxa_get_globals).call([]) });
    match (header != 0).then(|| peek::<u64>(header + CLASS)) {
        Some(PRIMARY) => header + OBJECT,
        Some(RETHROWN_FROM_POINTER) => peek(header),
        _ => 0,
    }
}
