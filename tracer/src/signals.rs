//! The launcher outlives the signals meant for its program, and passes on those that only it got.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicPtr, AtomicU32};
use std::time::{Duration, Instant};

use librace_events::shared::FORWARDED_SIGNALS;
use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, Signal, sigaction};

/// A signal sent to a whole process group reaches the program within this long of reaching us.
const SAME_SENDING: Duration = Duration::from_millis(50);

static FROM_PROCESS: AtomicU32 = AtomicU32::new(0);
/// The futex that the tracer sleeps on.
static SLEEP: AtomicPtr<AtomicU32> = AtomicPtr::new(std::ptr::null_mut());
static FROM_ANYWHERE: AtomicU32 = AtomicU32::new(0);

extern "C" fn note(signal: i32, info: *mut libc::siginfo_t, _: *mut libc::c_void) {
    FROM_ANYWHERE.fetch_or(1 << signal, Relaxed);
    // SAFETY: null, or a word that is never unmapped.
    unsafe { SLEEP.load(Relaxed).as_ref() }.inspect(|word| word.store(0, Relaxed));
    // SAFETY: the kernel passes a valid description.
    if unsafe { (*info).si_code } != libc::SI_KERNEL {
        FROM_PROCESS.fetch_or(1 << signal, Relaxed);
    }
}

/// Catches rather than ignores, because a program inherits what is ignored. SIGCHLD only cuts a sleep
/// short, and without SIGXFSZ a full file is an error like any other.
pub fn catch() {
    let action = SigAction::new(SigHandler::SigAction(note), SaFlags::SA_RESTART, SigSet::empty());
    let signals = FORWARDED_SIGNALS.into_iter().flat_map(Signal::try_from);
    for signal in signals.chain([Signal::SIGCHLD, Signal::SIGXFSZ]) {
        // SAFETY: the handler only sets bits.
        let old = unsafe { sigaction(signal, &action) };
        if let Some(ignored) =
            old.ok().filter(|old| old.handler() == SigHandler::SigIgn && signal != Signal::SIGCHLD)
        {
            // SAFETY: puts back what was there.
            _ = unsafe { sigaction(signal, &ignored) };
        }
    }
}

/// Makes any signal from now on end a sleep on this futex, and says whether one has come since
/// [`take_interruption`].
pub fn cuts_short(sleep: &'static AtomicU32) -> bool {
    SLEEP.store(std::ptr::from_ref(sleep).cast_mut(), Relaxed);
    FROM_ANYWHERE.load(Relaxed) != 0
}

/// Whether the user has asked to stop since the last call.
pub fn take_interruption() -> bool {
    let received = FROM_ANYWHERE.swap(0, Relaxed);
    FORWARDED_SIGNALS.iter().any(|signal| received >> signal & 1 != 0)
}

#[derive(Default)]
pub struct Forwarder {
    received: [Option<Instant>; FORWARDED_SIGNALS.len()],
    handled: [Option<Instant>; FORWARDED_SIGNALS.len()],
}

impl Forwarder {
    /// A signal that was sent to the launcher alone. `handled` has the bits of those that the program
    /// has handled since the last call.
    pub fn due(&mut self, handled: u32) -> Option<Signal> {
        let (received, mut due) = (FROM_PROCESS.swap(0, Relaxed), None);
        for (index, signal) in FORWARDED_SIGNALS.into_iter().enumerate() {
            let now_if = |bits: u32| (bits >> signal & 1 != 0).then(Instant::now);
            self.received[index] = self.received[index].or(now_if(received));
            self.handled[index] = now_if(handled).or(self.handled[index]);
            if let Some(received) =
                self.received[index].take_if(|at| due.is_none() && at.elapsed() >= SAME_SENDING)
            {
                let got_it_too =
                    self.handled[index].is_some_and(|handled| handled + SAME_SENDING >= received);
                due = Signal::try_from(signal).ok().filter(|_| !got_it_too);
            }
        }
        due
    }
}
