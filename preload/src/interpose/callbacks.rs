//! The program's functions that libc calls under a lock of its own, or from a list that it keeps under one.

use super::shim::{Call, Then, around, before, callback, interpose};
use super::{acquire, peek, poke, release};
use crate::loader::modules;
use crate::process;

/// Tokens.
static EXIT_HANDLERS: u8 = 1;
static FORK_HANDLERS: u8 = 2;
static MODULE_LIST: u8 = 3;

/// What `fopencookie` is given in place of the program's cookie. Its address is the token of the stream's lock.
#[derive(Clone, Copy)]
#[repr(C)]
struct Cookie {
    own: u64,
    /// Read, write, seek and close.
    functions: [u64; 4],
}

interpose! {
    __cxa_atexit __cxa_at_quick_exit on_exit => before(|call| registering(&EXIT_HANDLERS, call));
    __cxa_finalize => before(|call| {
        follow_exit_handlers(call.caller());
        Then::Leave
    });
    __register_atfork => before(|call| {
        // A child's handlers run in the order given, and none may record before ours has run.
        process::forks::prepare();
        registering(&FORK_HANDLERS, call)
    });
    fork => before(|call| {
        if process::is_recording() {
            acquire(&raw const FORK_HANDLERS as u64, call.caller());
        }
        Then::Leave
    });

    dl_iterate_phdr => before(|call| {
        if !modules::is_in_program(call.arguments[0]) {
            return Then::Leave;
        }
        [call.scratch[0], call.scratch[1], ..] = call.arguments;
        [call.arguments[0], call.arguments[1]] = [visit_module as *const () as u64, call.scratch.as_ptr() as u64];
        Then::Wrap
    });
    fopencookie => around(start_opening_cookie, |call| {
        if call.result == 0 {
            // SAFETY: no stream got it.
            unsafe { libc::free(call.arguments[0] as _) };
        }
    });
}

callback! {
    visit_module => around(
        |call| {
            [call.target, call.arguments[2]] = peek::<[u64; 2]>(call.arguments[2]);
            acquire(&raw const MODULE_LIST as u64, 0);
            Then::Wrap
        },
        |_| release(&raw const MODULE_LIST as u64, 0),
    ).even_if_unwound();
    read_cookie => around(|call| using_cookie(call, 0), |call| release(call.scratch[0], 0)).even_if_unwound();
    write_cookie => around(|call| using_cookie(call, 1), |call| release(call.scratch[0], 0)).even_if_unwound();
    seek_cookie => around(|call| using_cookie(call, 2), |call| release(call.scratch[0], 0)).even_if_unwound();
    close_cookie => before(|call| {
        using_cookie(call, 3);
        // SAFETY: this is the stream's last call.
        unsafe { libc::free(call.scratch[0] as _) };
        if call.target == 0 { Then::Return } else { Then::Leave }
    });
}

fn registering(token: &'static u8, call: &Call) -> Then {
    if process::is_recording() {
        release(core::ptr::from_ref(token) as u64, call.caller());
    }
    Then::Leave
}

/// For a thread that is about to run them.
pub fn follow_exit_handlers(caller: u64) {
    if process::is_recording() {
        acquire(&raw const EXIT_HANDLERS as u64, caller);
    }
}

fn start_opening_cookie(call: &mut Call) -> Then {
    // SAFETY: the functions are a structure that is passed on the stack.
    unsafe { call.forward_stack_arguments(4) };
    let [functions @ .., _, _, _, _] = call.stack_arguments;
    if !functions.iter().any(|&function| modules::is_in_program(function)) {
        return Then::Leave;
    }
    // SAFETY: takes a size. The function is about to allocate too.
    let cookie = unsafe { libc::malloc(size_of::<Cookie>()) } as u64;
    if cookie == 0 {
        return Then::Leave;
    }
    poke(cookie, Cookie { own: call.arguments[0], functions });
    call.arguments[0] = cookie;
    let ours: [unsafe extern "C" fn(); 3] = [read_cookie, write_cookie, seek_cookie];
    for (function, ours) in call.stack_arguments.iter_mut().zip(ours).filter(|(function, _)| **function != 0)
    {
        *function = ours as usize as u64;
    }
    call.stack_arguments[3] = close_cookie as *const () as u64;
    Then::Wrap
}

fn using_cookie(call: &mut Call, function: usize) -> Then {
    let cookie = peek::<Cookie>(call.arguments[0]);
    acquire(call.arguments[0], 0);
    call.scratch[0] = call.arguments[0];
    (call.target, call.arguments[0]) = (cookie.functions[function], cookie.own);
    Then::Wrap
}
