//! Making and destroying locks.

use librace_trace::{Flags, Op, Step};

use super::{Action, LockId, Model};
use crate::warning::Kind;

impl Model {
    pub(super) fn is_locked_at_destruction(&mut self, step: &Step) -> bool {
        let holder = self.known_lock(step).and_then(|lock| Some((self.holder(lock)?, lock)));
        holder.inspect(|&holder| self.misuse(step, Kind::DestroyLocked, Some(holder))).is_some()
    }

    /// Whether an `Init` or a `Destroy` leaves the lock that is there alone. A static lock may be in use
    /// before its constructor runs, and after its destructor.
    pub(super) fn outlives_set_up(&mut self, step: &Step) -> bool {
        if step.op == Op::Init {
            let only_declares = step.flags.has(Flags::STATIC) || step.value != 0;
            if only_declares {
                self.declare_lock(step);
            }
            return only_declares;
        }
        let traits = self.known_lock(step).map_or(Flags::NONE, |lock| self.locks[lock.0 as usize].traits);
        traits.with(step.flags).has(Flags::STATIC)
            || step.flags.has(Flags::NOT_STATIC) && !traits.has(Flags::NOT_STATIC)
    }

    pub(super) fn declare_lock(&mut self, step: &Step) {
        let lock = self.lock_at(step);
        let traits = &mut self.locks[lock.0 as usize].traits;
        *traits = traits.with(step.flags);
    }

    pub(super) fn discard_lock(&mut self, step: &Step, lock: LockId) {
        while let Some(holder) = self.holder(lock) {
            self.release_for(step, holder, lock);
        }
        self.stop_watching(lock);
        self.act(step, Action::Discard(lock));
    }
}
