//! Ending a process that would never end by itself.

use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::Relaxed;

use librace_events::turns::{Hang, Reason};

use super::choice::Table;
use super::clock::{self, SECOND};
use super::outside::{has_children, has_peer};
use super::seat::{Seat, State};
use super::watch::real_micros;
use super::{shared, tell};
use crate::sys::{self, File, Text};

/// A prime, so that the looks do not always fall on the same step of a loop.
const BETWEEN_LOOKS: u64 = 4093;

/// Threads that spin or poll can always run, so no such hang can be proved. It can only go on for far too long.
pub fn check_for_endless_run(table: &'static Table, own: &Seat, caller: u64) {
    if !table.points.get().is_multiple_of(BETWEEN_LOOKS) {
        return;
    }
    let (awaits_time, is_any_loose) =
        table.locked(|| (table.awaits_time(), table.occupied().any(|seat| seat.state() == State::Loose)));
    let awaits_outsider = is_any_loose || has_children() || has_peer();
    if has_spun_for_seconds(table, awaits_time || awaits_outsider)
        || !awaits_outsider && has_overrun(table, awaits_time)
    {
        if own.state() == State::Ready {
            tell(Reason::Spins, own.spins_on(), caller);
        }
        end(Hang::Endless);
    }
}

/// A hang is being shrunk. The result is run once more, with the usual limits.
pub fn is_expected() -> bool {
    shared().is_some_and(|turns| turns.expects_hang.load(Relaxed) != 0)
}

fn has_spun_for_seconds(table: &Table, may_be_relieved: bool) -> bool {
    let longest_micros = if is_expected() { 100_000 } else { 3_000_000 };
    static START: AtomicU64 = AtomicU64::new(0);
    if may_be_relieved || table.spinning_points.get() <= BETWEEN_LOOKS {
        START.store(real_micros(), Relaxed);
    }
    real_micros() - START.load(Relaxed) > longest_micros
}

fn has_overrun(table: &Table, awaits_time: bool) -> bool {
    const TIMES_USUAL: u64 = 100;
    const BEYOND: u64 = 4_000_000;
    /// A sleeper may yet put an end to it, but not one that has been dozing for this long.
    const PATIENCE: u64 = 120 * SECOND;
    /// No test takes this long.
    const AGE: u64 = 3600 * SECOND;
    const BEYOND_IF_LIKELY: u64 = 200_000;
    const UNCOMPARED: u64 = 1_000_000;
    let is_old = clock::now() > AGE;
    match table.usual_effort() {
        0 => table.effort.get() > UNCOMPARED && is_old,
        usual => {
            let beyond = if is_old || is_expected() { BEYOND_IF_LIKELY } else { BEYOND };
            table.effort.get() > usual.saturating_mul(TIMES_USUAL).saturating_add(beyond)
                && (!awaits_time || clock::now() > PATIENCE)
        }
    }
}

pub fn end(hang: Hang) -> ! {
    shared().inspect(|turns| {
        turns.hung_process.store(sys::pid(), Relaxed);
        turns.hang.store(hang as u32, Relaxed);
    });
    stop_in_debugger();
    sys::call(libc::SYS_kill, [sys::pid().into(), libc::SIGKILL as u64]);
    sys::exit(137)
}

/// A debugger is to see the threads as they are.
pub fn stop_in_debugger() {
    if super::is_on() && is_debugged() {
        sys::call(libc::SYS_tgkill, [sys::pid().into(), sys::tid().into(), libc::SIGTRAP as u64]);
    }
}

pub fn is_debugged() -> bool {
    const FIELD: &[u8] = b"TracerPid:\t";
    let mut buffer = [0; 512];
    let file = File::open(&Text::<32>::of(&[b"/proc/self/status"]));
    let status = file.as_ref().map_or(&[][..], |file| file.read_at(0, &mut buffer));
    status.windows(FIELD.len() + 1).any(|window| window.starts_with(FIELD) && window[FIELD.len()] != b'0')
}
