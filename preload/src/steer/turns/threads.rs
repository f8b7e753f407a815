//! Threads taking and leaving their seats.

use core::ffi::{c_int, c_void};
use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::Relaxed;

use librace_events::turns::{Reason, lapse};

use super::seat::{Seat, State};
use super::{End, clock, is_on, own_seat, shared, take_turns, tell};
use crate::loader::modules;
use crate::record::Thread;
use crate::record::local::{local, thread_pointer};
use crate::{interpose, process, real, sys};

static EXIT_KEY: AtomicU32 = AtomicU32::new(0);

fn seat_for(thread: &Thread) -> Option<&'static Seat> {
    let table = process::turns();
    let Some(index) = table.seats.iter().position(|seat| seat.state() == State::Free) else {
        super::lapse(lapse::TOO_MANY_THREADS);
        table.is_overfull.set(true);
        table
            .occupied()
            .filter(|seat| seat.waits_for(Reason::Barrier))
            .for_each(|seat| seat.end_wait(End::Interrupted));
        return None;
    };
    table.seats[index].occupy(thread.number.get() as u32);
    table.used.set(table.used.get().max(index + 1));
    thread.progress.seat.set(index as u32 + 1);
    Some(&table.seats[index])
}

/// Gives the turn to the calling thread, which is the process's only one.
pub fn start() {
    let table = process::turns();
    if !is_on() || table.used.get() != 0 {
        return;
    }
    clock::start();
    table.alarms.start();
    // SAFETY: the key outlives the call.
    unsafe { libc::pthread_key_create(EXIT_KEY.as_ptr(), Some(exiting)) };
    table.current.set(seat_for(local().hot.thread()));
    own_seat().inspect(|seat| settle(seat));
    if shared().is_some_and(|turns| turns.is_told.load(Relaxed) != 0) {
        [libc::SIGSEGV, libc::SIGBUS, libc::SIGFPE, libc::SIGILL].into_iter().for_each(tell_of_fault);
        extern "C" fn on_exit(status: c_int) {
            super::note_ending(status as u8);
        }
        // SAFETY: the handler lasts as long as the process.
        unsafe { real!(on_exit).call([on_exit as *const () as u64, 0]) };
    }
}

fn settle(seat: &Seat) {
    seat.tid.store(sys::tid(), Relaxed);
    seat.handle.set(thread_pointer());
    // SAFETY: the key exists. Its value counts rounds of destructors.
    unsafe { libc::pthread_setspecific(EXIT_KEY.load(Relaxed), core::ptr::without_provenance(1)) };
}

/// The story says where the program faulted. The instruction then faults again, with no handler.
fn tell_of_fault(signal: c_int) {
    extern "C" fn on_fault(signal: c_int, _: *mut libc::siginfo_t, context: *mut libc::ucontext_t) {
        // SAFETY: the kernel's context.
        let code = unsafe { (*context).uc_mcontext.gregs[libc::REG_RIP as usize] } as u64;
        super::note_ending(128 + signal as u8);
        tell(Reason::Ends, 0, code + 1);
        sys::call(libc::SYS_tgkill, [sys::pid().into(), sys::tid().into(), signal as u64]);
    }
    if let Some(mut action) =
        interpose::real_action(signal as u64, None).filter(|old| old.sa_sigaction == libc::SIG_DFL)
    {
        action.sa_sigaction = on_fault as *const () as usize;
        action.sa_flags = libc::SA_SIGINFO | libc::SA_RESETHAND;
        interpose::real_action(signal as u64, Some(&action));
    }
}

/// A launcher or a test runner that is not instrumented runs freely.
pub fn prepare_creation(child: &Thread) {
    let (table, Some(turns)) =
        (process::turns(), shared().filter(|_| is_on() && modules::any_instrumented()))
    else {
        return;
    };
    start();
    table.locked(|| {
        if !table.is_counted.replace(true)
            && turns.threaded_processes.fetch_add(1, Relaxed) == turns.steered.load(Relaxed)
        {
            table.is_steered.set(true);
            turns.steered_pid.store(sys::pid(), Relaxed);
            table.chooser.start(turns);
        }
        seat_for(child).inspect(|seat| table.note_step(seat));
    });
}

/// Takes the new thread's handle, or zero if it could not be created.
pub fn finish_creation(child: &Thread, handle: u64) {
    let table = process::turns();
    if let Some(seat) = child.progress.seat.get().checked_sub(1).map(|index| &table.seats[index as usize]) {
        table.locked(|| if handle == 0 { seat.set_state(State::Free) } else { seat.handle.set(handle) });
    }
}

/// A new thread waits for its first turn before it records anything.
pub fn begin(thread: &Thread) {
    let table = process::turns();
    if let Some(seat) = thread.progress.seat.get().checked_sub(1).map(|index| &table.seats[index as usize]) {
        seat.tid.store(sys::tid(), Relaxed);
        if super::watch::park(table, seat) {
            take_turns(seat, None, 0);
        }
        seat.has_turn.store(0, Relaxed);
        table.heartbeat.fetch_add(1, Relaxed);
        settle(seat);
    }
}

/// The program's own key destructors may still synchronise, so the thread keeps its seat until their last round.
extern "C" fn exiting(round: *mut c_void) {
    const ROUNDS: usize = 4;
    if round.addr() < ROUNDS {
        // SAFETY: the key exists.
        unsafe { libc::pthread_setspecific(EXIT_KEY.load(Relaxed), round.wrapping_byte_add(1)) };
    } else if let Some(seat) = own_seat() {
        let table = process::turns();
        local().hot.thread().progress.seat.set(0);
        let has_turn = table.locked(|| {
            seat.set_state(State::Free);
            table.progress.set(table.progress.get() + 1);
            table.has_turn(seat)
        });
        if has_turn {
            take_turns(seat, None, 0);
        }
    }
}

/// The other threads can still run while the process exits. This comes after the program's own handlers and destructors.
#[used]
#[unsafe(link_section = ".fini_array")]
static LAST_POINT: extern "C" fn() = {
    extern "C" fn last_point() {
        if is_on() {
            super::point(super::Step::Other, 0, 0);
        }
    }
    last_point
};
