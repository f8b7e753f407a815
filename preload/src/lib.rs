//! librace.so: records what a program does into shared-memory rings. It never analyses.
//!
//! It runs inside someone else's program, possibly before its own constructor, inside `malloc` or in
//! a signal handler. So it uses no heap, makes its system calls directly to leave `errno` alone, and
//! lets exceptions and cancellation pass only through assembly frames.
#![no_std]
// A loop must not turn into a call to `strlen` or `memcpy`, which this library replaces.
#![no_builtins]

mod hooks;
mod interpose;
mod loader;
mod process;
mod record;
mod steer;
mod sys;

// The `runtime` profile aborts. Others, which only lints use, need the standard library to unwind.
#[cfg(panic = "unwind")]
extern crate std;

#[cfg(panic = "abort")]
#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    sys::fail(&[b"internal error in librace.so"])
}
