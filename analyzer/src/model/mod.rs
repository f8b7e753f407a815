//! What the program's events mean. The [`Model`] keeps track of its threads, locks and other synchronisation objects,
//! and *lowers* each batch of events to [`Turn`]s, in the small vocabulary of [`Action`].

mod atomics;
mod heap;
mod interpreter;
mod inventory;
mod lock_setup;
mod locks;
mod locksets;
mod memory;
mod misuse;
mod objects;
mod rebirth;
mod script;
mod sizes;
mod threads;
mod waits;

use std::sync::Arc;

use librace_os::prefetch_either;
use librace_trace::{AccessKind, Batch, Flags, Object, Op, StackId, Step, ThreadId};

pub use heap::{Block, Heap};
pub use interpreter::Interpreter;
use inventory::Fact;
pub use inventory::{Inventory, Lock, Thread};
pub use locksets::{Hold, LocksetId, Locksets};
use objects::{Family, Objects};
pub use script::{Action, LockId, Position, Relay, Script, Turn};

use rustc_hash::FxHashMap;

use crate::warning::{Side, Warning};

/// Shadow memory keeps a position in this many bits.
pub const POSITION_BITS: u32 = 40;

/// With fewer locks and relays than this, what is known of them stays in the cache.
pub const OBJECTS_TO_PREFETCH: usize = 1 << 12;
/// How many steps, turns or tasks are prefetched at a time.
pub const PREFETCHED: usize = 64;

/// What the model makes of one batch.
#[derive(Default)]
pub struct Lowered {
    pub turns: Vec<Turn>,
    /// What takes no detector to see: misuses of locks, and races that a rerun confirmed.
    pub warnings: Vec<Warning>,
    facts: Vec<Fact>,
    /// How many threads and events the process has had.
    threads: usize,
    events: Position,
}

#[derive(Default)]
pub struct Model {
    threads: Vec<threads::ThreadState>,
    locks: Vec<locks::LockState>,
    locksets: Arc<Locksets>,
    sizes: sizes::Sizes,
    events: Position,
    /// The current batch's.
    lowered: Lowered,
    objects: Objects,
    watch: rebirth::Watch,
    /// For each relay, the threads whose relaxed stores continue its release sequence.
    relays: Vec<[Option<ThreadId>; 2]>,
    free_relays: Vec<Relay>,
    barriers: waits::Barriers,
    channels: Vec<waits::Channel>,
    /// Locks may have been taken before recording began.
    started_late: bool,
    /// The current step's accesses, until a turn takes them.
    unclaimed: u32,
    /// The first thread to record each meeting at a pair of accesses.
    meetings: FxHashMap<u64, (u64, Side)>,
    removed: Vec<(Family, u32)>,
}

impl Model {
    /// It adds the sets of locks that threads hold to `locksets`.
    pub fn new(locksets: Arc<Locksets>) -> Self {
        Self { locksets, ..Self::default() }
    }

    pub fn locks_held_by(&self, thread: ThreadId) -> LocksetId {
        self.threads[thread.index()].locks
    }

    /// The limit that the process has passed, if any.
    pub fn exceeded_limit(&self) -> Option<&'static str> {
        const MARGIN: u32 = 1 << 21;
        if self.events + u64::from(MARGIN) >= 1 << POSITION_BITS {
            Some("a trillion events")
        } else if self.locksets.count() >= (LocksetId::LIMIT - MARGIN) as usize {
            Some("31 million distinct sets of held locks")
        } else {
            None
        }
    }

    /// `lowered` may be an old one, for its room.
    pub fn lower(&mut self, batch: &Batch, lowered: &mut Lowered) {
        lowered.turns.clear();
        lowered.warnings.clear();
        lowered.facts.clear();
        std::mem::swap(lowered, &mut self.lowered);
        let prefetches = self.locks.len() + self.relays.len() >= OBJECTS_TO_PREFETCH;
        for (index, (step, accesses)) in batch.steps().enumerate() {
            if prefetches && index % PREFETCHED == 0 {
                self.prefetch(&batch.steps[index..batch.steps.len().min(index + PREFETCHED)]);
            }
            let newest = step.child().map_or(step.thread, |child| child.max(step.thread));
            if newest.index() >= self.threads.len() {
                self.threads.resize_with(newest.index() + 1, Default::default);
            }
            self.events += u64::from(step.accesses) + 1;
            self.unclaimed = step.accesses;
            let turns = self.lowered.turns.len();
            if !self.watch.is_idle() {
                self.end_overwritten_locks(step, accesses);
            }
            self.step(step);
            if self.lowered.turns.len() == turns {
                self.act(step, Action::None);
            }
            self.events -= u64::from(step.op == Op::None);
        }
        (self.lowered.threads, self.lowered.events) = (self.threads.len(), self.events);
        std::mem::swap(lowered, &mut self.lowered);
    }

    /// Looks up the objects of some steps in a loop of its own, in which the cache misses overlap.
    fn prefetch(&self, steps: &[Step]) {
        for step in steps {
            let family = Family::of(step.object);
            let number = self.objects.get(family, step.address).unwrap_or(0) as usize;
            prefetch_either(family == Family::Lock, &self.locks, &self.relays, number);
        }
    }

    #[inline(always)]
    fn step(&mut self, step: &Step) {
        match step.op {
            Op::Marker if step.value < 2 => {
                self.act(step, if step.value == 0 { Action::Begin } else { Action::End })
            }
            Op::None | Op::Marker | Op::Turn => {}
            Op::Blocked => self.block(step),
            Op::Meet => self.meet_at_access(step),
            Op::Misuse => self.recorded_misuse(step),
            Op::Fork | Op::Begin | Op::Exit | Op::Join | Op::Detach | Op::Gone | Op::Tls => {
                self.thread_event(step)
            }
            Op::Lock => self.lock(step),
            Op::Unlock => self.unlock(step),
            Op::Init | Op::Destroy => self.set_up(step),
            Op::Release | Op::Acquire | Op::Wait => self.hand_over(step),
            Op::AtomicLoad | Op::AtomicStore | Op::AtomicUpdate => self.atomic(step),
            Op::ExitProcess => self.find_leaks(),
            Op::Fence => self.fence(step),
            Op::FenceEveryone => self.fence_everyone(step),
            Op::Allocate => self.allocate(step),
            Op::Free => self.free(step),
            Op::Grow => self.grow(step),
            Op::Fresh => self.refresh(step, step.address, step.value),
            Op::Benign => self.lowered.facts.push(Fact::Benign(step.address..step.address + step.value)),
        }
    }

    #[inline(always)]
    fn act(&mut self, step: &Step, action: Action) {
        let (locks, accesses) =
            (self.threads[step.thread.index()].locks, std::mem::take(&mut self.unclaimed));
        self.lowered.turns.push(Turn {
            thread: step.thread,
            locks,
            accesses,
            stack: step.stack,
            position: self.events,
            action,
        });
    }

    /// An action that another thread is taken to have made just now.
    fn act_as(&mut self, step: &Step, thread: ThreadId, action: Action) {
        if self.unclaimed != 0 {
            self.act(step, Action::None);
        }
        self.act(&Step { thread, stack: StackId::EMPTY, ..*step }, action);
    }

    /// Using a POSIX object races with making, destroying or freeing it. Its first byte stands for it.
    #[inline(always)]
    fn touch_object(&mut self, step: &Step, kind: AccessKind) {
        let is_posix = matches!(
            step.object,
            Object::Mutex
                | Object::RwLock
                | Object::SpinLock
                | Object::Condition
                | Object::Barrier
                | Object::Semaphore
        );
        if is_posix && !step.flags.has(Flags::UNSEEN) {
            self.act(step, Action::Touch { address: step.address, size: 1, kind });
        }
    }

    fn side(&self, step: &Step, kind: AccessKind) -> Side {
        let locks = self.threads[step.thread.index()].locks;
        Side { thread: step.thread, position: self.events, stack: step.stack, locks, kind, size: 0 }
    }

    fn set_up(&mut self, step: &Step) {
        let family = Family::of(step.object);
        if family == Family::Lock && self.outlives_set_up(step) {
            return;
        }
        self.touch_object(step, AccessKind::Setup);
        if step.op == Op::Destroy && family == Family::Lock && self.is_locked_at_destruction(step) {
            return;
        }
        if let Some(number) = self.objects.remove(family, step.address) {
            self.discard(step, family, number);
        }
        match (step.op, family) {
            (Op::Init, Family::Lock) => self.declare_lock(step),
            (Op::Init, Family::Barrier) => _ = self.barrier_at(step, step.value),
            (Op::Init, Family::Channel) => _ = self.channel_at(step),
            _ => {}
        }
    }

    fn discard(&mut self, step: &Step, family: Family, number: u32) {
        match family {
            Family::Lock => self.discard_lock(step, LockId(number)),
            Family::Barrier => self.discard_barrier(step, number),
            Family::Channel => {}
            _ => self.free_relay(step, Relay(number)),
        }
    }

    fn new_relay(&mut self) -> Relay {
        self.free_relays.pop().unwrap_or_else(|| {
            self.relays.push([None; 2]);
            Relay(self.relays.len() as u32 - 1)
        })
    }

    fn free_relay(&mut self, step: &Step, relay: Relay) {
        self.act(step, Action::Clear(relay));
        self.relays[relay.0 as usize] = [None; 2];
        self.free_relays.push(relay);
    }

    #[inline]
    fn known_relay(&self, step: &Step) -> Option<Relay> {
        self.objects.get(Family::of(step.object), step.address).map(Relay)
    }

    #[inline]
    fn relay_at(&mut self, step: &Step) -> Relay {
        self.known_relay(step).unwrap_or_else(|| {
            let relay = self.new_relay();
            self.objects.insert(Family::of(step.object), step.address, relay.0);
            relay
        })
    }
}
