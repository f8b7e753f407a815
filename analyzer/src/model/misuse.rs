//! Mistakes that take no detector to see: misused locks and leaked threads.

use librace_events::Misuse;
use librace_trace::{AccessKind, Flags, Object, Step, ThreadId};

use super::{LockId, LocksetId, Model};
use crate::warning::{Detectors, Evidence, Kind, Side, Warning};

/// Only the program's own annotations can take a lock that is taken, or name the mode of an unlock.
#[inline(always)]
pub(super) fn is_annotated(step: &Step) -> bool {
    step.object == Object::OtherLock && step.flags.has(Flags::ANNOTATED)
}

impl Model {
    fn report(&mut self, kind: Kind, address: u64, earlier: Option<Side>, later: Side) {
        let warning = Warning::race(Detectors::NONE, Evidence::Observed, address, earlier, later);
        self.lowered.warnings.push(Warning { kind, ..warning });
    }

    /// Reports a step, with the acquire that holds its lock. What uninstrumented code does is not checked.
    #[cold]
    pub(super) fn misuse(&mut self, step: &Step, kind: Kind, holder: Option<(ThreadId, LockId)>) {
        // A thread that waits for itself is stuck, whoever made the call.
        if !step.flags.has(Flags::UNSEEN) || kind == Kind::DoubleLock {
            let acquire = holder.and_then(|(thread, lock)| self.acquire_of(thread, lock));
            let access = if kind == Kind::DestroyLocked { AccessKind::Setup } else { AccessKind::Use };
            self.report(kind, step.address, acquire, self.side(step, access));
        }
    }

    /// Reports an acquire that a hold of the same lock should have kept waiting.
    #[cold]
    pub(super) fn check_double_lock(&mut self, step: &Step, lock: LockId) {
        let state = &self.locks[lock.0 as usize];
        let is_reentry = |thread| thread == step.thread && state.can_be_annotated_again();
        let excludes_readers = !step.flags.has(Flags::SHARED);
        let mut rivals = self.holders(lock).filter(|&thread| excludes_readers || state.owner == Some(thread));
        let rival = rivals.find(|&thread| !is_reentry(thread));
        drop(rivals);
        if let Some(rival) = rival {
            self.double_lock(step, rival, lock);
        }
    }

    /// An annotated lock announces an acquire before and after it, and that is one mistake.
    pub(super) fn double_lock(&mut self, step: &Step, holder: ThreadId, lock: LockId) {
        if !std::mem::replace(&mut self.locks[lock.0 as usize].was_locked_twice, true) {
            self.misuse(step, Kind::DoubleLock, Some((holder, lock)));
        }
    }

    pub(super) fn recorded_misuse(&mut self, step: &Step) {
        let kind = match u8::try_from(step.value).ok().and_then(Misuse::from_number) {
            Some(Misuse::DestroyedLock) => return self.misuse(step, Kind::DestroyedLock, None),
            Some(Misuse::UnsafeInHandler) => Kind::SignalUnsafeCall,
            Some(Misuse::SpoiledErrno) => Kind::SpoiledErrno,
            None => return,
        };
        self.report(kind, step.address, None, self.side(step, AccessKind::Use));
    }

    /// Reports the threads that finished, and that no one joined or detached.
    pub(super) fn find_leaks(&mut self) {
        // A main thread that leaves by `pthread_exit` has had the process wait for the others.
        if self.threads.first().is_some_and(|main| main.exited) {
            return;
        }
        for index in 0..self.threads.len() {
            let state = &self.threads[index];
            if let Some(stack) = state.created_at.filter(|_| state.is_waiting_to_be_joined()) {
                let (thread, position, locks) = (ThreadId(index as u32), state.began, LocksetId::EMPTY);
                let side = Side { thread, position, stack, locks, kind: AccessKind::Use, size: 0 };
                self.report(Kind::ThreadLeak, 0, None, side);
            }
        }
    }
}
