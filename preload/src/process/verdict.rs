//! How a program that started its own analyzer comes to exit with the verdict.

use core::ffi::{c_int, c_void};
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use librace_events::shared::{HALT_SIGNAL, Session, mode, verdict};
use librace_events::{Object, Op};

use super::connection::{self, is_being_read, session_status, wake_tracer};
use super::unforked::{UNFORKED, is_recording};
use crate::record::local::local;
use crate::record::{Event, record};
use crate::{real, sys};

const FAILED_ANALYSIS: u32 = 2;
static IS_ROOT: AtomicBool = AtomicBool::new(false);

unsafe extern "C" {
    fn on_exit(handler: extern "C" fn(c_int, *mut c_void), argument: *mut c_void) -> c_int;
}

pub fn prepare(session: &Session) {
    // Registered before the program's handlers and the loader's, so it runs after every destructor.
    extern "C" fn last_handler(_: c_int, _: *mut c_void) {
        if let Some(status) = replacement_status() {
            // SAFETY: glibc lets a handler call `exit`; it goes on with the rest and flushes stdio.
            unsafe { real!(exit).call([status.into()]) };
        }
    }
    extern "C" fn halt(_: c_int) {
        if let Some(status) = connection::session().and_then(|session| obey(session.verdict.load(Acquire))) {
            sys::exit(status);
        }
    }
    // In a PID namespace another process can have the root's number, but there the tracer has none.
    let tracer = session_status();
    let sees_tracer = tracer.is_some_and(|status| status.shm_cpid as u32 == session.tracer_pid.load(Relaxed));
    IS_ROOT.store(sees_tracer && session.root.load(Relaxed) == sys::pid(), Relaxed);
    // SAFETY: both handlers are valid for the life of the process.
    unsafe {
        on_exit(last_handler, core::ptr::null_mut());
        if session.mode.load(Relaxed) & mode::HALT != 0 && IS_ROOT.load(Relaxed) {
            real!(signal).call([HALT_SIGNAL as u64, halt as *const () as u64]);
        }
    }
}

/// For a process that is exiting. Waits for the analysis if this process is the one that was preloaded, and returns the status to
/// exit with in place of the program's own.
pub fn replacement_status() -> Option<u32> {
    let session = connection::session()?;
    if is_recording() && local().in_vfork_child.get() == 0 {
        record(|thread| thread.sync(Event::new(Op::ExitProcess, Object::None, 0), 0));
    }
    // A child has the flag too, whether it copied this memory or shares it.
    let is_parent = UNFORKED.is_original.load(Relaxed) && session.root.load(Relaxed) == sys::pid();
    if !(is_parent && IS_ROOT.load(Relaxed)) {
        is_being_read();
        return None;
    }
    _ = session.verdict.compare_exchange(0, verdict::WANTED, Release, Relaxed);
    loop {
        let alive = session.tracer_is_alive();
        match session.verdict.load(Acquire) {
            verdict::WANTED if alive => {
                wake_tracer();
                sys::wait_briefly(&session.verdict, verdict::WANTED);
            }
            verdict::WANTED => {
                is_being_read();
                return Some(FAILED_ANALYSIS);
            }
            answer => return obey(answer),
        }
    }
}

fn obey(answer: u32) -> Option<u32> {
    if answer == verdict::ABORT {
        // SAFETY: takes no arguments.
        unsafe { libc::abort() };
    }
    (answer & verdict::EXIT != 0).then_some(answer & 0xff)
}
