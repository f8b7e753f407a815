//! Programs built by gcc 11 or older need `libtsan.so.0`. A library has one name, and librace.so's is that of
//! the newer runtime, so an empty library stands in for the older. `race run` preloads that too.

use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::Relaxed;

use super::environment::{self, Strings};
use crate::{loader, sys};

unsafe extern "C" {
    static __libc_stack_end: *const u64;
}

/// The real runtime would start itself behind librace.so and see half of what happens. So a program that has
/// loaded it starts again with the stand-in, before any of its own code has run.
pub fn restart_if_loaded() {
    static HAS_LOOKED: AtomicBool = AtomicBool::new(false);
    if HAS_LOOKED.swap(true, Relaxed)
        || !loader::later_modules().any(|module| module.path().ends_with(b"/libtsan.so.0"))
    {
        return;
    }
    environment::remember_paths();
    // SAFETY: the kernel put the count of arguments there, then the arguments, a null and the environment.
    unsafe {
        let arguments: Strings = __libc_stack_end.add(1).cast();
        let variables = arguments.add(*__libc_stack_end as usize + 1);
        if let Some(variables) = environment::with_stand_in(variables) {
            sys::syscall(
                libc::SYS_execve,
                [environment::program().as_ptr() as u64, arguments as u64, variables as u64],
            );
        }
    }
    sys::fail(&[b"the program needs libtsan.so.0, and cannot be restarted with librace_tsan0.so in its place; use `race run`"])
}
