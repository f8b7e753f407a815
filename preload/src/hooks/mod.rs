//! The functions that compilers and annotations call.

mod access;
mod annotations;
mod atomic;
mod fiber;
mod function;
pub mod rewritten;

pub use fiber::switches_fibers;

librace_hooks::export_ignored_hooks!();

/// Exports a function of up to five integer arguments that also learns its caller's address.
macro_rules! export_with_caller {
    ($($($name:ident)+ => |$caller:pat_param $(, $argument:pat_param)*| $body:expr;)*) => {$(
        const _: () = {
            extern "C" fn hook(a: u64, b: u64, c: u64, d: u64, e: u64, $caller: u64) -> u64 {
                let [$($argument,)* ..] = [a, b, c, d, e];
                $crate::hooks::Returned::word($body)
            }
            $(librace_hooks::export_assembly!(stringify!($name), [$crate::unless_relocated!(), "mov r9, [rsp]", "jmp {hook}"],
                hook = sym hook, ready = sym $crate::record::local::IS_RELOCATED, early = sym $crate::loader::early::pass_on);)+
        };
    )*};
}
use export_with_caller;

trait Returned {
    fn word(self) -> u64;
}

impl Returned for () {
    fn word(self) -> u64 {
        0
    }
}

impl Returned for u64 {
    fn word(self) -> u64 {
        self
    }
}
