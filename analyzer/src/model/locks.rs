//! Who holds which lock, and misuses of locks.

use librace_trace::{AccessKind, Flags, Object, Op, StackId, Step, ThreadId};

use super::objects::Family;
use super::{Action, Hold, LockId, LocksetId, Model, Position};
use crate::detectors::{Detectors, Evidence, Kind, Side, Warning};

pub(super) const RECENT_LOCKS: usize = 256;

pub struct Lock {
    pub address: u64,
    pub object: Object,
    /// Where and when it was made, or first used.
    pub stack: StackId,
    pub position: Position,
    owner: Option<ThreadId>,
    readers: u32,
    /// A bit for each of the first threads that has used it.
    users: u64,
    /// The last set that it was added to exclusively, and the result.
    last_added: Option<(LocksetId, LocksetId)>,
}

pub(super) struct Held {
    hold: Hold,
    levels: u64,
    /// The thread's locks before this one.
    outer: LocksetId,
    stack: StackId,
    position: Position,
}

impl Model {
    #[inline]
    pub(super) fn lock_at(&mut self, step: &Step) -> LockId {
        LockId(self.objects.get(Family::Lock, step.address).unwrap_or_else(|| {
            let number = self.locks.len() as u32;
            let Step { address, object, stack, .. } = *step;
            self.locks.push(Lock {
                address,
                object,
                stack,
                position: self.events,
                owner: None,
                readers: 0,
                users: 0,
                last_added: None,
            });
            self.objects.insert(Family::Lock, address, number);
            number
        }))
    }

    #[inline]
    fn held_index(&self, thread: ThreadId, lock: LockId) -> Option<usize> {
        self.threads[thread.index()].held.iter().rposition(|held| held.hold.lock == lock)
    }

    /// Whether the thread is known to have taken the lock before this.
    #[inline(always)]
    fn has_used(&mut self, thread: ThreadId, lock: LockId) -> bool {
        let users = &mut self.locks[lock.0 as usize].users;
        match 1u64.checked_shl(thread.0) {
            Some(user) => std::mem::replace(users, *users | user) & user != 0,
            None => {
                let used = &mut self.threads[thread.index()].used_locks;
                let recent = used.get_or_insert_with(|| Box::new([u32::MAX; RECENT_LOCKS]));
                std::mem::replace(&mut recent[lock.0 as usize % RECENT_LOCKS], lock.0) == lock.0
            }
        }
    }

    #[inline]
    pub(super) fn lock(&mut self, step: &Step) {
        let lock = self.lock_at(step);
        let Lock { owner, readers, .. } = self.locks[lock.0 as usize];
        // After a thread's first use has been checked against the lock's creation, its unlocks stand for the rest.
        if !self.has_used(step.thread, lock) {
            self.touch_object(step, AccessKind::Use);
        }
        if let Some(index) =
            (owner.is_some() || readers != 0).then(|| self.held_index(step.thread, lock)).flatten()
        {
            let levels = &mut self.threads[step.thread.index()].held[index].levels;
            return *levels = levels.saturating_add(1 + step.value);
        }
        // The owner of a robust mutex has died, or someone that we do not see has unlocked it.
        if let Some(owner) = owner {
            self.release_for(step, owner, lock);
        }
        let hold = Hold { lock, shared: step.flags.has(Flags::SHARED) };
        self.act(step, Action::Lock { lock, shared: hold.shared, tried: step.flags.has(Flags::TRIED) });
        self.keep_unseen_order(step, Op::Acquire);
        let (state, thread) = (&mut self.locks[lock.0 as usize], &mut self.threads[step.thread.index()]);
        let outer = thread.locks;
        thread.held.push(Held {
            hold,
            levels: 1 + step.value,
            outer,
            stack: step.stack,
            position: self.events,
        });
        thread.locks = match state.last_added {
            Some((from, to)) if from == outer && !hold.shared => to,
            _ => self.locksets.with(outer, hold),
        };
        if hold.shared {
            state.readers += 1;
        } else {
            (state.owner, state.last_added) = (Some(step.thread), Some((outer, thread.locks)));
        }
    }

    /// An uninstrumented library's critical sections may hand anything over, so `predict` must not swap
    /// them. A condition variable's signal says just that.
    #[inline(always)]
    fn keep_unseen_order(&mut self, step: &Step, op: Op) {
        if step.flags.has(Flags::UNSEEN) {
            self.hand_over(&Step { op, object: Object::Condition, ..*step });
        }
    }

    pub(super) fn block(&mut self, step: &Step) {
        let lock = self.lock_at(step);
        // These calls fail rather than wait for their own thread.
        let refuses_owner = step.flags.has(Flags::CHECKED) || step.object == Object::RwLock;
        if !(refuses_owner && self.locks[lock.0 as usize].owner == Some(step.thread)) {
            self.act(step, Action::Blocked { lock, shared: step.flags.has(Flags::SHARED) });
        }
    }

    #[inline]
    pub(super) fn unlock(&mut self, step: &Step) {
        self.touch_object(step, AccessKind::Use);
        let innermost = self.threads[step.thread.index()].held.last().map(|held| held.hold.lock);
        let known = innermost.filter(|lock| self.locks[lock.0 as usize].address == step.address);
        let known = known.or_else(|| self.objects.get(Family::Lock, step.address).map(LockId));
        let Some(index) = known.and_then(|lock| self.held_index(step.thread, lock)) else {
            return self.unlock_unheld(step, known);
        };
        let held = &mut self.threads[step.thread.index()].held[index];
        held.levels = held.levels.saturating_sub(1 + step.value);
        if held.levels == 0 {
            let Hold { lock, shared } = held.hold;
            self.keep_unseen_order(step, Op::Release);
            self.act(step, Action::Unlock { lock, shared });
            self.drop_hold(step.thread, index);
        }
    }

    #[inline(always)]
    fn drop_hold(&mut self, thread: ThreadId, index: usize) {
        let thread = &mut self.threads[thread.index()];
        let is_innermost = index + 1 == thread.held.len();
        // Removing the last one by its index would still call `memmove`.
        let innermost = thread.held.pop_if(|_| is_innermost);
        let Held { hold, outer, .. } = innermost.unwrap_or_else(|| thread.held.remove(index));
        let state = &mut self.locks[hold.lock.0 as usize];
        if hold.shared {
            state.readers -= 1
        } else {
            state.owner = None
        }
        thread.locks = outer;
        for inner in &mut thread.held[index..] {
            inner.outer = thread.locks;
            thread.locks = self.locksets.with(thread.locks, inner.hold);
        }
    }

    fn release_for(&mut self, step: &Step, holder: ThreadId, lock: LockId) {
        if let Some(index) = self.held_index(holder, lock) {
            let shared = self.threads[holder.index()].held[index].hold.shared;
            self.act_as(step, holder, Action::Unlock { lock, shared });
            self.drop_hold(holder, index);
        }
    }

    fn holder(&self, lock: LockId) -> Option<ThreadId> {
        let state = &self.locks[lock.0 as usize];
        let mut threads = (0..self.threads.len() as u32).map(ThreadId);
        state
            .owner
            .or_else(|| threads.find(|&thread| state.readers != 0 && self.held_index(thread, lock).is_some()))
    }

    #[cold]
    fn unlock_unheld(&mut self, step: &Step, known: Option<LockId>) {
        // It may have been locked before a fork, or before the first instrumented library was loaded.
        if known.is_some() || !self.started_late {
            self.misuse(step, Kind::BadUnlock, known);
        }
        if step.flags.has(Flags::CHECKED) {
            return;
        }
        // The lock really is released, and passes on what this thread did.
        let lock = self.lock_at(step);
        if let Some(holder) = self.holder(lock) {
            self.release_for(step, holder, lock);
        }
        self.act(step, Action::Lock { lock, shared: false, tried: true });
        self.act(step, Action::Unlock { lock, shared: false });
    }

    pub(super) fn is_locked_at_destruction(&mut self, step: &Step) -> bool {
        let lock = self
            .objects
            .get(Family::Lock, step.address)
            .map(LockId)
            .filter(|&lock| self.holder(lock).is_some());
        lock.inspect(|&lock| self.misuse(step, Kind::DestroyLocked, Some(lock))).is_some()
    }

    fn misuse(&mut self, step: &Step, kind: Kind, lock: Option<LockId>) {
        let acquire = lock.and_then(|lock| {
            let thread = self.holder(lock)?;
            let held = &self.threads[thread.index()].held[self.held_index(thread, lock)?];
            Some(Side {
                thread,
                position: held.position,
                stack: held.stack,
                locks: held.outer,
                kind: AccessKind::Use,
                size: 0,
            })
        });
        let later =
            self.side(step, if kind == Kind::BadUnlock { AccessKind::Use } else { AccessKind::Setup });
        if !step.flags.has(Flags::UNSEEN) {
            let warning = Warning::race(Detectors::NONE, Evidence::Observed, step.address, acquire, later);
            self.misuses.push(Warning { kind, ..warning });
        }
    }

    pub(super) fn discard_lock(&mut self, step: &Step, lock: LockId) {
        while let Some(holder) = self.holder(lock) {
            self.release_for(step, holder, lock);
        }
        self.act(step, Action::Discard(lock));
    }
}
