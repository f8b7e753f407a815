//! Who holds which lock.

use librace_trace::{AccessKind, Flags, Object, Op, StackId, Step, ThreadId};

use super::misuse::is_annotated;
use super::objects::Family;
use super::{Action, Fact, Hold, Lock, LockId, LocksetId, Model, Position};
use crate::warning::{Kind, Side};

pub(super) const RECENT_LOCKS: usize = 256;

pub(super) struct LockState {
    pub address: u64,
    pub object: Object,
    pub owner: Option<ThreadId>,
    readers: u32,
    last_taker: ThreadId,
    /// What annotations have said of it.
    pub traits: Flags,
    pub was_locked_twice: bool,
    pub is_watched: bool,
    /// A bit for each of the first threads that has used it.
    users: u64,
    /// The last set that it was added to exclusively, and the result.
    last_added: Option<(LocksetId, LocksetId)>,
}

impl LockState {
    /// An annotation may also repeat what libc's own lock at that address has just done.
    pub(super) fn can_be_annotated_again(&self) -> bool {
        self.traits.has(Flags::REENTRANT) || self.object != Object::OtherLock
    }
}

pub(super) struct Held {
    hold: Hold,
    levels: u64,
    /// It was re-entered in the other mode, so an unlock may name either.
    is_mixed: bool,
    /// Uninstrumented code took it. That code may end in a jump to the unlock, which then seems to be the program's.
    is_unseen: bool,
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
            let Step { address, object, .. } = *step;
            self.lowered.facts.push(Fact::Lock(Lock { address, object, position: self.events }));
            self.locks.push(LockState {
                address,
                object,
                owner: None,
                readers: 0,
                last_taker: step.thread,
                traits: Flags::NONE,
                was_locked_twice: false,
                is_watched: false,
                users: 0,
                last_added: None,
            });
            self.objects.insert(Family::Lock, address, number);
            number
        }))
    }

    #[inline]
    pub(super) fn known_lock(&self, step: &Step) -> Option<LockId> {
        self.objects.get(Family::Lock, step.address).map(LockId)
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
        let resumed = step.object == Object::Mutex && step.flags.has(Flags::RESUMED);
        let shared = step.flags.has(Flags::SHARED) && !resumed;
        let lock = self.lock_at(step);
        let owner = self.locks[lock.0 as usize].owner;
        // After a thread's first use has been checked against the lock's creation, its unlocks stand for the rest.
        if !self.has_used(step.thread, lock) {
            self.touch_object(step, AccessKind::Use);
        }
        if self.is_held(lock) {
            if is_annotated(step) {
                self.check_double_lock(step, lock);
            }
            if let Some(index) = self.held_index(step.thread, lock) {
                let held = &mut self.threads[step.thread.index()].held[index];
                held.is_mixed |= held.hold.shared != shared;
                return held.levels = held.levels.saturating_add(1 + step.value);
            }
            // The owner of a robust mutex has died, or someone that we do not see has unlocked it.
            if let Some(owner) = owner {
                self.release_for(step, owner, lock);
            }
        }
        if self.threads[step.thread.index()].refused.take_if(|refused| *refused == lock).is_some() {
            self.follow_last_taker(step, lock);
        }
        if let Some(innermost) = self.threads[step.thread.index()].held.last() {
            self.watch(innermost.hold.lock);
            self.watch(lock);
        }
        let hold = Hold { lock, shared };
        self.act(step, Action::Lock { lock, shared, tried: step.flags.has(Flags::TRIED), resumed });
        self.keep_unseen_order(step, Op::Acquire);
        let (state, thread) = (&mut self.locks[lock.0 as usize], &mut self.threads[step.thread.index()]);
        let outer = thread.locks;
        thread.held.push(Held {
            hold,
            levels: 1 + step.value,
            is_mixed: false,
            is_unseen: step.flags.has(Flags::UNSEEN),
            outer,
            stack: step.stack,
            position: self.events,
        });
        thread.locks = match state.last_added {
            Some((from, to)) if from == outer && !hold.shared => to,
            _ => self.locksets.with(outer, hold),
        };
        state.last_taker = step.thread;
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

    /// A failed attempt is recorded as an acquire of the lock's address. It orders nothing, but the thread has
    /// learnt that another took the lock, so `predict` must not move it ahead of that.
    pub(super) fn refuse(&mut self, step: &Step) {
        if let Some(lock) = self.known_lock(step) {
            self.follow_last_taker(step, lock);
            // An acquire is recorded after it is made, so the holder may be one that is yet to come.
            self.threads[step.thread.index()].refused = (!self.is_held(lock)).then_some(lock);
        }
    }

    #[cold]
    fn follow_last_taker(&mut self, step: &Step, lock: LockId) {
        let taker = self.locks[lock.0 as usize].last_taker;
        if taker != step.thread && !self.threads[taker.index()].retired {
            let relay = self.new_relay();
            self.act_as(step, taker, Action::Signal(relay));
            self.act(step, Action::Wake(relay));
            self.free_relay(step, relay);
        }
    }

    /// Whether the thread holds the lock in a mode that excludes the one that it asks for.
    fn excludes_itself(&self, step: &Step, lock: LockId) -> bool {
        self.locks[lock.0 as usize].owner == Some(step.thread)
            || !step.flags.has(Flags::SHARED) && self.held_index(step.thread, lock).is_some()
    }

    pub(super) fn block(&mut self, step: &Step) {
        let lock = self.lock_at(step);
        if is_annotated(step) {
            // The thread is about to ask for a lock that it may hold. Whether it will wait is not known.
            if self.excludes_itself(step, lock) && !self.locks[lock.0 as usize].can_be_annotated_again() {
                self.double_lock(step, step.thread, lock);
            }
            return;
        }
        // These calls fail rather than wait for their own thread.
        let refuses_owner = step.flags.has(Flags::CHECKED) || step.object == Object::RwLock;
        if !self.excludes_itself(step, lock) {
            self.act(step, Action::Blocked { lock, shared: step.flags.has(Flags::SHARED) });
        } else if !(refuses_owner && self.locks[lock.0 as usize].owner == Some(step.thread)) {
            self.double_lock(step, step.thread, lock);
        }
    }

    #[inline]
    pub(super) fn unlock(&mut self, step: &Step) {
        self.touch_object(step, AccessKind::Use);
        let innermost = self.threads[step.thread.index()].held.last().map(|held| held.hold.lock);
        let known = innermost.filter(|lock| self.locks[lock.0 as usize].address == step.address);
        let known = known.or_else(|| self.known_lock(step));
        let Some(index) = known.and_then(|lock| self.held_index(step.thread, lock)) else {
            return self.unlock_unheld(step, known);
        };
        let Held { hold, is_mixed, .. } = self.threads[step.thread.index()].held[index];
        if is_annotated(step) && hold.shared != step.flags.has(Flags::SHARED) && !is_mixed {
            self.misuse(step, Kind::WrongModeUnlock, Some((step.thread, hold.lock)));
        }
        let held = &mut self.threads[step.thread.index()].held[index];
        held.levels = held.levels.saturating_sub(1 + step.value);
        if held.levels == 0 {
            let Hold { lock, shared } = hold;
            let flags = step.flags.with(Flags::UNSEEN.when(held.is_unseen));
            self.keep_unseen_order(&Step { flags, ..*step }, Op::Release);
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

    pub(super) fn release_for(&mut self, step: &Step, holder: ThreadId, lock: LockId) {
        if let Some(index) = self.held_index(holder, lock) {
            let shared = self.threads[holder.index()].held[index].hold.shared;
            self.act_as(step, holder, Action::Unlock { lock, shared });
            self.drop_hold(holder, index);
        }
    }

    #[inline(always)]
    pub(super) fn is_held(&self, lock: LockId) -> bool {
        let state = &self.locks[lock.0 as usize];
        state.owner.is_some() || state.readers != 0
    }

    /// The owner, and then the readers.
    pub(super) fn holders(&self, lock: LockId) -> impl Iterator<Item = ThreadId> {
        let LockState { owner, readers, .. } = self.locks[lock.0 as usize];
        let reads =
            move |&thread: &ThreadId| Some(thread) != owner && self.held_index(thread, lock).is_some();
        owner
            .into_iter()
            .chain((0..self.threads.len() as u32).map(ThreadId).filter(reads).take(readers as usize))
    }

    pub(super) fn holder(&self, lock: LockId) -> Option<ThreadId> {
        self.holders(lock).next()
    }

    pub(super) fn acquire_of(&self, thread: ThreadId, lock: LockId) -> Option<Side> {
        let Held { position, stack, outer, .. } =
            self.threads[thread.index()].held[self.held_index(thread, lock)?];
        Some(Side { thread, position, stack, locks: outer, kind: AccessKind::Use, size: 0 })
    }

    #[cold]
    fn unlock_unheld(&mut self, step: &Step, known: Option<LockId>) {
        // It may have been locked before a fork, or before the first instrumented library was loaded.
        // After a double lock, one of the two unlocks is bound to look wrong.
        if known.map_or(!self.started_late, |lock| !self.locks[lock.0 as usize].was_locked_twice) {
            self.misuse(step, Kind::BadUnlock, known.and_then(|lock| Some((self.holder(lock)?, lock))));
        }
        if step.object == Object::Mutex && step.flags.has(Flags::CHECKED) {
            return;
        }
        // The lock really is released, and passes on what this thread did.
        let lock = self.lock_at(step);
        if let Some(holder) = self.holder(lock) {
            self.release_for(step, holder, lock);
        }
        self.act(step, Action::Lock { lock, shared: false, tried: true, resumed: false });
        self.act(step, Action::Unlock { lock, shared: false });
    }
}
