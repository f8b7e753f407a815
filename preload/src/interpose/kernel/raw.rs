//! System calls that the program makes by number, or makes in assembly and tells the sanitizer of. They get
//! the hooks of the functions that wrap them.

use librace_events::turns::Reason;
use librace_hooks::export_assembly;

use super::super::shim::{Call, Hooks, Then, around, interpose};
use super::super::{exec, exit, mappings, signals};
use super::{asynchronous, ipc, lifetimes, names, transfers};
use crate::process::forks;

interpose! {
    syscall => around(start, finish);
}

fn hooks_of(number: u64) -> Option<Hooks> {
    // Waits are far the most frequent, and order nothing: one may end for no reason.
    if number as i64 == libc::SYS_futex {
        return None;
    }
    let tables = [
        transfers::hooks_of_system_call,
        lifetimes::hooks_of_system_call,
        mappings::hooks_of_system_call,
        names::hooks_of_system_call,
        ipc::hooks_of_system_call,
        asynchronous::hooks_of_system_call,
        signals::hooks_of_system_call,
        exec::hooks_of_system_call,
        exit::hooks_of_system_call,
        forks::hooks_of_system_call,
    ];
    tables.iter().find_map(|table| table(number as i64))
}

/// Runs a hook with the arguments where a wrapper would have them.
pub fn without_number<T>(call: &mut Call, hook: impl FnOnce(&mut Call) -> T) -> T {
    let [number, a, b, c, d, e] = call.arguments;
    call.arguments = [a, b, c, d, e, call.stack_arguments[0]];
    let result = hook(call);
    let [a, b, c, d, e, _] = call.arguments;
    call.arguments = [number, a, b, c, d, e];
    result
}

fn start(call: &mut Call) -> Then {
    let [number, address, operation, _, time, _] = call.arguments;
    let waits = matches!(operation as i32 & libc::FUTEX_CMD_MASK, libc::FUTEX_WAIT | libc::FUTEX_WAIT_BITSET);
    if number as i64 == libc::SYS_futex && waits && time == 0 {
        super::super::note_wait(Reason::Futex, address, call.caller());
    }
    let Some(hooks) = hooks_of(call.arguments[0]) else { return Then::Leave };
    // SAFETY: `syscall` itself reads that word, whatever the call.
    unsafe { call.forward_stack_arguments(1) };
    without_number(call, |call| hooks.enter(call, call.target))
}

fn finish(call: &mut Call) {
    if let Some(hooks) = hooks_of(call.arguments[0]) {
        without_number(call, |call| hooks.exit(call));
    }
}

/// Exports the pair of hooks that `<sanitizer/linux_syscall_hooks.h>` calls around each of these.
macro_rules! announced {
    ($($name:ident $number:ident)*) => {$(
        const _: () = {
            extern "C" fn pre(a: u64, b: u64, c: u64, entry: *const u64) {
                hooks_of(libc::$number as u64).map(|hooks| hooks.enter(&mut Call::described([a, b, c, 0, 0, 0], 0, entry), 0));
            }
            extern "C" fn post(result: u64, a: u64, b: u64, c: u64, entry: *const u64) {
                announced_result(libc::$number, Call::described([a, b, c, 0, 0, 0], result, entry));
            }
            export_assembly!(concat!("__sanitizer_syscall_pre_impl_", stringify!($name)),
                ["mov rcx, rsp", "jmp {hook}"], hook = sym pre);
            export_assembly!(concat!("__sanitizer_syscall_post_impl_", stringify!($name)),
                ["mov r8, rsp", "jmp {hook}"], hook = sym post);
        };
    )*};
}
librace_hooks::with_modelled_system_calls!(announced);

/// Nothing was kept from the first hook, so what a receiver reads from is looked up again.
fn announced_result(number: i64, mut call: Call) {
    call.scratch[0] = super::Descriptor::new(call.arguments[0]).source();
    if let Some(hooks) = hooks_of(number as u64) {
        hooks.exit(&mut call);
    }
}
