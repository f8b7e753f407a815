//! Telling when a thread spins, so that it gives way.
//!
//! Many locks and waits spin for a while and then sleep, and would never get that far if they always gave way. So a
//! schedule may let a thread *persist*: its next repeats are no points.

use core::cell::Cell;
use core::num::NonZeroU32;

use super::Step;

/// A thread that makes the same few atomic operations this often, and finds nothing changed, is spinning.
const REPEATS_IN_A_SPIN: u32 = 3;
/// More than most spin for before they sleep.
const PERSISTENT_REPEATS: u32 = 4200;

/// Of one thread. All zeros is one that has not spun.
pub struct Spin {
    recent: [Cell<u64>; 8],
    repeats: Cell<u32>,
    /// The table's progress, plus one, when it was last found spinning.
    found_at: Cell<u64>,
    /// How many more repeats are no points.
    allowance: Cell<u32>,
    /// Its entry among the [`Persistences`], plus one.
    entry: Cell<usize>,
}

impl Spin {
    /// Says whether the step is a point. `points` is how many the thread has had.
    pub fn note(&self, step: Step, (address, caller): (u64, u64), points: u32, progress: u64) -> bool {
        let repeats = match step {
            Step::Load(value) | Step::Store(value) => {
                let key = (caller.rotate_left(17) ^ address ^ value.rotate_left(41))
                    .wrapping_mul(0x9e37_79b9_7f4a_7c15);
                let is_known = self.recent.iter().any(|recent| recent.get() == key);
                if !is_known {
                    self.recent[points as usize % self.recent.len()].set(key);
                }
                if is_known { self.repeats.get().saturating_add(1) } else { 0 }
            }
            Step::Yield => REPEATS_IN_A_SPIN,
            Step::Unlock | Step::Other => {
                self.recent.iter().for_each(|recent| recent.set(0));
                0
            }
        };
        self.repeats.set(repeats);
        let spins = repeats >= REPEATS_IN_A_SPIN;
        self.found_at.set(if spins { progress + 1 } else { 0 });
        let persists = spins && self.allowance.get() != 0;
        self.allowance.set(self.allowance.get() - u32::from(persists));
        !persists
    }

    pub fn is_repeating(&self) -> bool {
        self.repeats.get() != 0
    }

    /// Nothing has happened since that could end its loop.
    pub fn is_stuck(&self, progress: u64) -> bool {
        self.found_at.get() == progress + 1
    }

    pub fn allow(&self, repeats: u32) {
        self.allowance.set(repeats);
    }

    /// The thread starts to wait.
    pub fn end(&self, persistences: &Persistences) {
        let entry = self.entry.take().checked_sub(1).filter(|_| self.allowance.get() != 0);
        entry.inspect(|&entry| persistences.0[entry].set(None));
        self.allowance.set(0);
        self.found_at.set(0);
    }
}

/// The places where a thread has persisted and not yet come to a wait. No other persists there, since the loop may be endless.
pub struct Persistences([Cell<Option<NonZeroU32>>; 8]);

impl Persistences {
    pub fn has_room_for(&self, place: u32) -> bool {
        let is_there = |entry: &Cell<_>| entry.get() == NonZeroU32::new(place | 1);
        !self.0.iter().any(is_there) && self.0.iter().any(|entry| entry.get().is_none())
    }

    pub fn add(&self, spin: &Spin, place: u32) {
        if let Some(entry) = self.0.iter().position(|entry| entry.get().is_none()) {
            self.0[entry].set(NonZeroU32::new(place | 1));
            spin.entry.set(entry + 1);
            spin.allow(PERSISTENT_REPEATS);
        }
    }
}
