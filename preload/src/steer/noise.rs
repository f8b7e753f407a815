//! Random delays around synchronisation.

use core::sync::atomic::Ordering::Relaxed;

use librace_events::shared::mode;

use crate::record::record_sync;
use crate::{process, sys};

#[inline(always)]
pub fn perturb() {
    if process::has_mode(mode::NOISE) {
        delay();
    }
}

/// The delays depend only on the seed, the thread's number and how many chances it has had. A thread's
/// first few can be long, to change which thread gets going first; later ones are short and ever rarer,
/// so that a busy program is not slowed much.
#[cold]
fn delay() {
    const FIRST_FEW: u64 = 4;
    const THREADS_WITH_LONG_DELAYS: u64 = 16;
    let seed = process::session().map_or(0, |session| session.noise_seed.load(Relaxed));
    let Some((number, point)) = record_sync(|thread| {
        (thread.number.get(), thread.progress.noise_points.replace(thread.progress.noise_points.get() + 1))
    }) else {
        return;
    };
    let mix = |state: u64, word: u64| {
        let product = u128::from(state ^ word) * 0x9e37_79b9_7f4a_7c15;
        (product >> 64) as u64 ^ product as u64
    };
    let random = [seed, number, point, 0].into_iter().fold(0x243f_6a88_85a3_08d3, mix);
    let (one_in, longest) = match point {
        0 if number < THREADS_WITH_LONG_DELAYS => (2, 160_000),
        ..FIRST_FEW if number < THREADS_WITH_LONG_DELAYS => (3, 20_000),
        _ => (4 + point / 16, 400),
    };
    if (random >> 32) % one_in == 0 {
        sys::sleep_micros((random >> 8) % longest);
    }
}
