//! The process's connection to the tracer.
//!
//! Every process joins the session when it starts. It gets rings only once it has instrumented code or
//! a second thread, so the shells and compilers of a build pay almost nothing.

pub mod child;
pub mod environment;
pub mod forks;
mod launch;
pub mod lifetime;
pub mod linger;
mod notices;
mod old_runtime;
pub mod pool;
pub mod verdict;

use core::ptr::null_mut;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicBool, AtomicPtr, AtomicU32};

use librace_events::Flags;
use librace_events::record::{Message, STRIPES};
use librace_events::shared::{Cause, LAYOUT, Session, Slab, mode};

use crate::interpose::{self, Lifetimes, Loading};
use crate::loader::{self, binding, modules};
use crate::record::local::local;
use crate::record::{Gate, Stripe, Thread, record};
use crate::{steer, sys};

/// What a forked child must not inherit; see [`forks`].
#[repr(C, align(4096))]
struct Unforked {
    stripes: [Stripe; STRIPES],
    pool: pool::Pool,
    steering_room: steer::Room,
    first_slab: AtomicPtr<Slab>,
    /// Set only during start-up, when no lock can have been taken unseen.
    starting: AtomicBool,
    /// A [`Cause`] plus one, once the process has given up recording.
    failure: AtomicU32,
    is_failure_told: AtomicBool,
    /// Set at start-up, so false in a forked child.
    is_original: AtomicBool,
    unborn_threads: AtomicU32,
    live_threads: AtomicU32,
    pid: AtomicU32,
    loading: Loading,
    descriptor_lifetimes: Lifetimes,
}

static UNFORKED: Unforked = Unforked {
    stripes: [const { Stripe::new() }; STRIPES],
    pool: pool::Pool::new(),
    steering_room: steer::Room::new(),
    first_slab: AtomicPtr::new(null_mut()),
    starting: AtomicBool::new(false),
    failure: AtomicU32::new(0),
    is_failure_told: AtomicBool::new(false),
    is_original: AtomicBool::new(false),
    unborn_threads: AtomicU32::new(0),
    live_threads: AtomicU32::new(0),
    pid: AtomicU32::new(0),
    loading: Loading::new(),
    descriptor_lifetimes: Lifetimes::new(),
};
static STARTED: AtomicBool = AtomicBool::new(false);
static SESSION: AtomicPtr<Session> = AtomicPtr::new(null_mut());
/// The session's mode, out of the program's reach.
static MODE: AtomicU32 = AtomicU32::new(0);
static TRACER_USER: AtomicU32 = AtomicU32::new(0);

#[used]
#[unsafe(link_section = ".init_array")]
static CONSTRUCTOR: extern "C" fn() = {
    extern "C" fn construct() {
        start();
    }
    construct
};

/// Joins the session, starting the analyzer if there is none. Other libraries' constructors can get
/// here before ours does.
fn start() {
    old_runtime::restart_if_loaded();
    if !environment::is_ready() || STARTED.swap(true, Relaxed) {
        return;
    }
    forks::prepare();
    environment::remember_paths();
    binding::hide_absent_functions(0);
    let inherited = environment::session_name().and_then(|name| Some((join(name)?, name)));
    let (session, name) = inherited.unwrap_or_else(|| {
        let name = launch::start_analyzer();
        (join(name).unwrap_or_else(|| sys::fail(&[b"librace.so and `race` are of different versions"])), name)
    });
    environment::export_session(name);
    steer::prepare(&session.plan);
    MODE.store(session.mode.load(Relaxed), Relaxed);
    SESSION.store(core::ptr::from_ref(session).cast_mut(), Release);
    UNFORKED.is_original.store(true, Relaxed);
    lifetime::prepare();
    modules::scan();
    UNFORKED.starting.store(true, Relaxed);
    if adopt_if_instrumented().is_some() {
        send_defaults();
        interpose::check_allocator();
        interpose::hook_stdio();
    } else if has_mode(mode::WATCH) {
        adopt();
        caveat(b"only the watched variables were checked, and atomics on other variables are not seen as synchronisation");
    }
    UNFORKED.starting.store(false, Relaxed);
    linger::configure(environment::variable("TSAN_OPTIONS").unwrap_or_default());
    verdict::prepare(session);
}

fn join((segment, cookie): (u64, u64)) -> Option<&'static Session> {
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
fn session_status() -> Option<libc::shmid_ds> {
    sys::segment_status(environment::joined_session()?.0)
}

/// A segment's number means nothing, or something else, in another IPC namespace.
fn is_session_visible() -> bool {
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

/// Tells the user of a limit on what the results can be trusted for.
pub fn caveat(text: &[u8]) {
    record(|thread| thread.message(Message::Caveat, &[text]));
}

/// Test runners such as CTest give each test its own `TSAN_OPTIONS`.
fn send_options(thread: &Thread) {
    let mut directory = sys::Text::<4096>::new();
    directory.push_absolute(b".");
    let options = environment::variable("TSAN_OPTIONS").unwrap_or_default();
    thread.message(Message::Options, &[directory.bytes(), b"\0", options]);
}

/// Sends the options and suppressions that are compiled into the program.
fn send_defaults() {
    let defaults = [
        (c"__tsan_default_options", Message::DefaultOptions),
        (c"__tsan_default_suppressions", Message::DefaultSuppressions),
    ];
    for (name, kind) in defaults {
        if let Some((function, false)) = loader::find_anywhere(name) {
            // SAFETY: these functions take nothing and return a C string or null.
            let text =
                unsafe { sys::c_text(core::mem::transmute::<u64, extern "C" fn() -> *const u8>(function)()) };
            if kind == Message::DefaultOptions {
                linger::configure(text);
            }
            record(|thread| {
                thread.message(kind, &[text]);
                thread.ring.wait_until_read();
            });
        }
    }
}

/// Called where libraries may have come or gone.
pub fn notice_modules() {
    start();
    if session().is_some() && modules::scan() {
        record(|thread| {
            modules::announce(thread, false);
            thread.sites.notice_unloads();
        });
        if modules::any_instrumented() {
            interpose::hook_stdio();
        }
        tell_of_failure();
    }
}

/// A thread that did not survive the fork may hold the loader's lock for ever.
pub fn notice_modules_unless_forked() {
    if UNFORKED.is_original.load(Relaxed) {
        notice_modules();
    }
}

/// Counts threads that have been created and have not yet put their number where a joiner looks for it.
pub fn unborn_threads() -> &'static AtomicU32 {
    &UNFORKED.unborn_threads
}

/// Counts threads, with the main one, from their creation until they begin to exit.
pub fn live_threads() -> &'static AtomicU32 {
    &UNFORKED.live_threads
}

pub fn loading() -> &'static Loading {
    &UNFORKED.loading
}

pub fn descriptor_lifetimes() -> &'static Lifetimes {
    &UNFORKED.descriptor_lifetimes
}

/// Never zero, and not what it was before a fork.
pub fn generation() -> u32 {
    if UNFORKED.pid.load(Relaxed) == 0 {
        UNFORKED.pid.store(sys::pid(), Relaxed);
    }
    UNFORKED.pid.load(Relaxed)
}

pub fn adopt_if_instrumented() -> Option<&'static Thread> {
    if modules::any_instrumented() { adopt() } else { None }
}

/// Starts recording a thread that no interposer started: the main thread, the thread of a forked child,
/// or one of libc's own.
pub fn adopt() -> Option<&'static Thread> {
    start();
    let thread = local().hot.thread();
    if thread.gate.get() != Gate::Shut {
        return Some(thread);
    }
    if UNFORKED.failure.load(Relaxed) != 0 || session().is_none() {
        return None;
    }
    sys::without_signals(|| {
        let thread = pool::take()?;
        thread.parked.inherit_stack(&local().hot);
        UNFORKED.live_threads.fetch_add(1, Release);
        let is_first = thread.number.get() == 0;
        let late = Flags::LATE.when(!UNFORKED.starting.load(Relaxed));
        lifetime::begin(thread, if is_first { late } else { Flags::FOREIGN });
        if is_first {
            send_options(thread);
            modules::announce(thread, true);
        }
        thread.leave();
        Some(thread)
    })
}

pub fn session() -> Option<&'static Session> {
    // SAFETY: the segment stays attached.
    unsafe { SESSION.load(Acquire).as_ref() }
}

fn first_slab() -> Option<&'static Slab> {
    // SAFETY: slabs stay attached.
    unsafe { UNFORKED.first_slab.load(Acquire).as_ref() }
}

/// Whether the process has rings.
#[inline]
pub fn is_recording() -> bool {
    first_slab().is_some()
}

#[inline]
pub fn has_mode(bit: u32) -> bool {
    MODE.load(Relaxed) & bit != 0
}

#[inline(always)]
pub fn stripe(index: usize) -> &'static Stripe {
    &UNFORKED.stripes[index]
}

pub fn steering_room() -> &'static steer::Room {
    &UNFORKED.steering_room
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
fn is_session_open() -> bool {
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

pub fn note_lost_event() {
    if let Some(slab) = first_slab() {
        slab.lost.fetch_add(1, Relaxed);
    }
}

/// Gives up on the process: with a thread missing, the others would seem to race.
#[cold]
pub fn note_failure(cause: Cause) {
    if UNFORKED.failure.compare_exchange(0, cause as u32 + 1, Relaxed, Relaxed).is_ok() {
        first_slab().inspect(|slab| slab.abandoned.store(1, Release));
        tell_of_failure();
    }
}

/// A process with no instrumented code has lost nothing yet.
fn tell_of_failure() {
    let cause =
        UNFORKED.failure.load(Relaxed).checked_sub(1).and_then(|number| Cause::from_number(number as u8));
    if let Some(cause) = cause.filter(|_| modules::any_instrumented() || has_mode(mode::WATCH))
        && !UNFORKED.is_failure_told.swap(true, Relaxed)
    {
        notices::post(cause, environment::program());
    }
}
