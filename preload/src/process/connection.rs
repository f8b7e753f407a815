//! The session that the process has joined, and the tracer at its other end.

use core::ptr::null_mut;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicPtr, AtomicU32};

use librace_events::shared::{LAYOUT, Session, fork_server, mode};

use super::environment;
use super::unforked::first_slab;
use crate::sys;

static SESSION: AtomicPtr<Session> = AtomicPtr::new(null_mut());
/// The session's mode, out of the program's reach.
static MODE: AtomicU32 = AtomicU32::new(0);
pub(super) static TRACER_USER: AtomicU32 = AtomicU32::new(0);

pub(super) fn join((segment, cookie): (u64, u64)) -> Option<&'static Session> {
    let memory = sys::attach_segment(segment)?;
    // SAFETY: a segment is at least a page, and any bytes are a valid session.
    let session = unsafe { &*memory.cast::<Session>() };
    let is_ours = session.layout.load(Acquire) == LAYOUT && session.cookie.load(Relaxed) == cookie;
    if is_ours && session.tracer_is_alive() && session.mode.load(Relaxed) & mode::CLOSED == 0 {
        TRACER_USER
            .store(sys::segment_status(segment).map_or(sys::user(), |status| status.shm_perm.cuid), Relaxed);
        session.guests.fetch_add((TRACER_USER.load(Relaxed) != sys::user()).into(), Release);
        return Some(session);
    }
    // SAFETY: nothing refers to the segment any more.
    unsafe { sys::syscall(libc::SYS_shmdt, [memory as u64]) };
    None
}

/// Who made the session's segment, and who owns it now.
pub(super) fn session_status() -> Option<libc::shmid_ds> {
    sys::segment_status(environment::joined_session()?.0)
}

/// Whether the run has another process, besides the tracer and a fork server.
pub fn has_company() -> bool {
    let has_server =
        session().is_some_and(|session| session.fork_server.load(Relaxed) == fork_server::RUNNING);
    session_status().is_some_and(|status| status.shm_nattch > 2 + u64::from(has_server))
}

/// A segment's number means nothing, or something else, in another IPC namespace.
pub(super) fn is_session_visible() -> bool {
    let Some((segment, cookie)) = environment::joined_session() else { return false };
    let address = sys::call(libc::SYS_shmat, [segment, 0, libc::SHM_RDONLY as u64]);
    // SAFETY: a segment is at least a page, and any bytes are a valid session.
    let is_ours = address > 0 && unsafe { &*(address as *const Session) }.cookie.load(Relaxed) == cookie;
    if address > 0 {
        // SAFETY: nothing refers to this mapping any more.
        unsafe { sys::syscall(libc::SYS_shmdt, [address as u64]) };
    }
    // A process that has changed its user can no longer look, but is refused in another way.
    is_ours || address == -i64::from(libc::EACCES)
}

/// Makes it the session that [`session`] and [`has_mode`] answer for.
pub(super) fn set_session(session: &'static Session) {
    MODE.store(session.mode.load(Relaxed), Relaxed);
    SESSION.store(core::ptr::from_ref(session).cast_mut(), Release);
}

pub fn session() -> Option<&'static Session> {
    // SAFETY: the segment stays attached.
    unsafe { SESSION.load(Acquire).as_ref() }
}

#[inline]
pub fn has_mode(bit: u32) -> bool {
    MODE.load(Relaxed) & bit != 0
}

/// The scheduler gives the tracer one thread's share of a core, though it works for them all. A thread that
/// keeps it waiting only fills its ring sooner, and one that yields is moved as soon as a core is idle.
pub fn give_way_to_tracer() {
    let is_kept_waiting = |session: &&Session| {
        session.tracer_asleep.load(Relaxed) == 0 && sys::processor() == session.tracer_processor.load(Relaxed)
    };
    if session().filter(is_kept_waiting).is_some() {
        sys::call(libc::SYS_sched_yield, []);
    }
}

pub fn wake_tracer() {
    if let Some(session) = session().filter(|session| session.tracer_asleep.swap(0, Relaxed) != 0) {
        sys::wake(&session.tracer_asleep);
    }
}

/// Whether waiting for the tracer to read a ring can end.
pub fn is_being_read() -> bool {
    is_session_open() && first_slab().is_none_or(|slab| slab.abandoned.load(Relaxed) == 0)
}

/// Tells the user, once, if the tracer has died.
pub(super) fn is_session_open() -> bool {
    let Some(session) = session().filter(|session| session.mode.load(Acquire) & mode::CLOSED == 0) else {
        return false;
    };
    if !session.tracer_is_alive() {
        // It may have closed the session and exited since the first look.
        if session.mode.load(Acquire) & mode::CLOSED == 0 && session.stop_announced.swap(1, Relaxed) == 0 {
            sys::complain(&[b"the analyzer died, so checking stopped; the program goes on unchecked"]);
        }
        return false;
    }
    true
}
