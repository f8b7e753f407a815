//! Loading a small program takes longer than running it. So for `race explore` the process stops once it has loaded, and
//! forks a copy of itself for each schedule.

use core::sync::atomic::Ordering::{Acquire, Relaxed, SeqCst};

use librace_events::shared::{Session, fork_server};

use super::connection::wake_tracer;
use super::unforked::live_threads;
use crate::loader::{self, modules};
use crate::{interpose, real, sys};

/// Returns true in each copy, or false at once if the process is not to serve. The server itself never returns.
pub fn serve_if_wanted(session: &Session) -> bool {
    let state = &session.fork_server;
    // Only the first process is asked. The copies of a later one would skip what came before it.
    if state.compare_exchange(fork_server::WANTED, fork_server::ABSENT, Relaxed, Relaxed).is_err()
        || !can_serve()
    {
        return false;
    }
    // Each copy would otherwise do these again.
    loader::resolve_all();
    interpose::hook_stdio();
    let (mask, input_position) =
        (sys::block_signals(), sys::call(libc::SYS_lseek, [0, 0, libc::SEEK_CUR as u64]));
    loop {
        state.store(fork_server::RUNNING, Relaxed);
        // SAFETY: it takes no arguments, and unlike `fork` runs no library's handlers.
        let child = unsafe { real!(_Fork).call([]) } as i32;
        if child <= 0 {
            // With no copy to be had, the process is the run.
            if child < 0 {
                state.store(fork_server::ABSENT, Relaxed);
            }
            sys::mask_signals(libc::SIG_SETMASK, mask);
            return true;
        }
        let mut status = 0u32;
        // SAFETY: the kernel writes one `int`.
        unsafe { sys::syscall(libc::SYS_wait4, [child as u64, &raw mut status as u64, 0, 0]) };
        sys::call(libc::SYS_lseek, [0, input_position as u64, libc::SEEK_SET as u64]);
        session.forked_status.store(status, Relaxed);
        state.store(fork_server::IDLE, SeqCst);
        wake_tracer();
        while state.load(Acquire) == fork_server::IDLE {
            if !session.tracer_is_alive() {
                sys::exit(0);
            }
            sys::wait_for(state, fork_server::IDLE, 100_000);
        }
    }
}

/// The copies would share a descriptor that a library's constructor had opened, and would lack what had been recorded.
fn can_serve() -> bool {
    const FIRST_OWN_DESCRIPTOR: u64 = 3;
    let has_descriptor = || sys::call(libc::SYS_fcntl, [FIRST_OWN_DESCRIPTOR, libc::F_GETFD as u64]) >= 0;
    modules::any_instrumented()
        && live_threads().load(Relaxed) == 0
        && real!(_Fork).if_present().is_some()
        && !has_descriptor()
}
