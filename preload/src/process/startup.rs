//! Starting to record: the process, the threads that no interposer started, and libraries that come later.

use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::{Relaxed, Release};

use librace_events::Flags;
use librace_events::record::Message;
use librace_events::shared::mode;

use super::connection::{has_mode, join, session, set_session};
use super::failure::tell_of_failure;
use super::unforked::{UNFORKED, live_threads};
use super::{environment, fork_server, forks, launch, lifetime, linger, old_runtime, pool, verdict};
use crate::loader::{self, binding, images, modules};
use crate::record::local::local;
use crate::record::{Gate, Thread, record};
use crate::{interpose, steer, sys};

static STARTED: AtomicBool = AtomicBool::new(false);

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
    set_session(session);
    UNFORKED.is_original.store(true, Relaxed);
    lifetime::prepare();
    modules::scan();
    UNFORKED.starting.store(true, Relaxed);
    let has_news = images::rewrite_new_modules();
    if fork_server::serve_if_wanted(session) {
        // Each run has its own plan, and the fork has wiped these.
        steer::prepare(&session.plan);
        set_session(session);
        [&UNFORKED.is_original, &UNFORKED.starting].into_iter().for_each(|flag| flag.store(true, Relaxed));
    }
    if adopt_if_instrumented().is_some() {
        // A note on one module starts the recording, before later ones have been rewritten.
        has_news.then(|| record(|thread| modules::announce(thread, false)));
        send_defaults();
        interpose::check_allocator();
        interpose::hook_stdio();
        steer::turns::start();
    } else if has_mode(mode::WATCH) {
        adopt();
        caveat(b"only the watched variables were checked, and atomics on other variables are not seen as synchronisation");
    }
    UNFORKED.starting.store(false, Relaxed);
    linger::configure(environment::variable("TSAN_OPTIONS").unwrap_or_default());
    verdict::prepare(session);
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
    if session().is_some() && modules::scan() | images::rewrite_new_modules() {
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
        live_threads().fetch_add(1, Release);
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
