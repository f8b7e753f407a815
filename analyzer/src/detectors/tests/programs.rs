//! Seeded random programs. Each draws its own mix of operations and leaves some out altogether, which reaches
//! far more states than one even mix would.

use std::ops::Range;

use fastrand::Rng;
use librace_trace::{Access, AccessKind, Batch, Flags, Object, Op, StackId, Step, ThreadId};

use super::comparison::Program;
use crate::detectors::reference::Order;

/// Accesses stay near this well-aligned address, so that they meet often.
const MIDDLE: u64 = 1 << 24;
/// Heap blocks that start and end inside cache lines, and one of several pages.
const BLOCKS: [(u64, u64); 4] =
    [(MIDDLE - 200, 72), (MIDDLE - 128, 64), (MIDDLE - 56, 43), (MIDDLE - 8, 16_500)];
/// Used by no one else, for locks and atomics that no plain access touches.
const APART: u64 = 1 << 20;

#[derive(Clone, Copy)]
enum Operation {
    Switch,
    Accesses,
    Section,
    LockOrUnlock,
    HandOver,
    Atomic,
    ForkOrJoin,
    Memory,
    Idle,
}

struct Generator {
    random: Rng,
    batches: Vec<Batch>,
    batch_size: usize,
    /// Whether to keep to what the reference says of `predict`.
    for_prediction: bool,
    /// The thread whose turn it is, all that run, and how many there have been.
    thread: u32,
    live: Vec<u32>,
    made: u32,
    most_threads: usize,
    /// Each holder with its lock, and whether it is shared.
    held: Vec<(u32, u64, bool)>,
    locks: u64,
    lock_object: Object,
    allocated: [bool; BLOCKS.len()],
    data: Range<u64>,
    /// Sizes and addresses are multiples of this.
    grain: u32,
    stacks: u32,
    /// Programs repeat themselves, which is what fast paths are for.
    habits: Vec<Access>,
    /// In percent: the plain and atomic accesses that write, those that are runs, and the switches that order the two threads.
    writes: u8,
    atomic_writes: u8,
    runs: u8,
    ordered_switches: u8,
}

/// A program of several hundred events of every kind, from nearly all racing to nearly none.
pub fn any(seed: u64) -> Program {
    Generator::new(seed, false).generate(300)
}

/// A short program with no observed race, no runs and no heap.
pub fn without_observed_races(seed: u64) -> Program {
    let mut program = Generator::new(seed, true).generate(20 + seed as usize % 40);
    let reference = program.reference();
    let is_plain = |&id: &usize| !reference.access(id).side.kind.is_atomic();
    let accesses = program.batches.iter_mut().flat_map(|batch| &mut batch.accesses);
    let mut racing = Vec::new();
    for (id, access) in reference.accesses().filter(is_plain).zip(accesses) {
        let mut partners = reference.access(id).conflicts.iter().map(|&(_, earlier)| earlier);
        if partners.any(|earlier| {
            !racing.contains(&earlier) && !reference.precedes(Order::HappensBefore, earlier, id)
        }) {
            racing.push(id);
            (access.kind, access.address) = (AccessKind::Read, 2 * APART);
        }
    }
    program
}

fn pick<T: Copy>(random: &mut Rng, items: &[T]) -> T {
    items[random.usize(..items.len())]
}

impl Generator {
    fn new(seed: u64, for_prediction: bool) -> Self {
        let mut random = Rng::with_seed(seed);
        let threads = pick(&mut random, if for_prediction { &[2, 3, 3, 4] } else { &[2, 3, 4, 6, 20] });
        let reach = pick(&mut random, if for_prediction { &[8, 16, 32] } else { &[8, 32, 128, 256] });
        let mut generator = Self {
            batches: vec![Batch::default()],
            batch_size: pick(&mut random, &[8, 30, 100]),
            for_prediction,
            thread: 0,
            live: (0..threads).collect(),
            made: threads,
            most_threads: threads as usize + 1,
            held: Vec::new(),
            locks: random.u64(1..5),
            lock_object: pick(&mut random, &[Object::OtherLock, Object::RwLock]),
            allocated: Default::default(),
            data: MIDDLE - reach..MIDDLE + reach,
            grain: pick(&mut random, &[1, 2, 4, 8, 16]),
            stacks: pick(&mut random, &[2, 6, 1000]),
            habits: Vec::new(),
            writes: pick(&mut random, if for_prediction { &[20, 50, 80] } else { &[0, 2, 10, 40] }),
            atomic_writes: pick(&mut random, &[10, 50, 90, 100]),
            runs: if for_prediction { 0 } else { pick(&mut random, &[0, 5, 30]) },
            ordered_switches: pick(&mut random, if for_prediction { &[0, 0, 10] } else { &[0, 50, 95, 100] }),
            random,
        };
        generator.habits =
            (0..pick(&mut generator.random, &[0, 3, 10])).map(|_| generator.new_access()).collect();
        generator
    }

    fn generate(mut self, length: usize) -> Program {
        use Operation::*;
        let mut mix = Vec::new();
        for (operation, weights) in [
            (Switch, [3, 8, 16]),
            (Accesses, [1, 8, 24]),
            (Section, if self.for_prediction { [4, 12, 24] } else { [0, 4, 24] }),
            (LockOrUnlock, [0, 2, 10]),
            (HandOver, [0, 1, 3]),
            (Atomic, [0, 3, 30]),
            (ForkOrJoin, [0, 1, 4]),
            (Memory, if self.for_prediction { [0; 3] } else { [0, 1, 6] }),
            (Idle, [0, 0, 1]),
        ] {
            mix.extend(std::iter::repeat_n(operation, pick(&mut self.random, &weights)));
        }
        for _ in 0..length {
            match pick(&mut self.random, &mix) {
                Switch => self.switch(),
                Accesses => self.accesses(),
                Section => self.section(),
                LockOrUnlock => {
                    let lock = self.random.u64(..self.locks);
                    self.lock_or_unlock(lock);
                }
                HandOver => self.hand_over(),
                Atomic => self.atomic(),
                ForkOrJoin => self.fork_or_join(),
                Memory => self.memory(),
                // Enough to make a long segment.
                Idle => (0..130).for_each(|_| self.op(Op::Marker, 0, 0)),
            }
        }
        Program { batches: self.batches, records_every_read: vec![self.random.bool(); self.stacks as usize] }
    }

    fn chance(&mut self, percent: u8) -> bool {
        self.random.u8(..100) < percent
    }

    fn op(&mut self, op: Op, address: u64, value: u64) {
        self.op_on(op, Object::None, Flags::NONE, address, value);
    }

    /// The step takes the thread's accesses just before it, as a recorder's does.
    fn op_on(&mut self, op: Op, object: Object, flags: Flags, address: u64, value: u64) {
        let (thread, stack) = (ThreadId(self.thread), StackId(self.random.u32(1..=self.stacks)));
        let steps = &mut self.batches.last_mut().unwrap().steps;
        let accesses =
            steps.pop_if(|last| last.thread == thread && last.op == Op::None).map_or(0, |last| last.accesses);
        steps.push(Step { thread, accesses, op, object, flags, stack, address, value });
        if steps.len() >= self.batch_size {
            self.batches.push(Batch::default());
        }
    }

    fn address(&mut self, alignment: u32) -> u64 {
        self.random.u64(self.data.clone()) / u64::from(alignment) * u64::from(alignment)
    }

    fn new_access(&mut self) -> Access {
        let sizes: &[u32] = if self.for_prediction { &[1, 4, 8] } else { &[1, 2, 3, 4, 4, 8, 8, 8, 16, 70] };
        let size = pick(&mut self.random, sizes).next_multiple_of(self.grain);
        let alignment = if self.chance(15) { 1 } else { size.next_power_of_two().min(8) };
        let (address, stack) =
            (self.address(alignment.max(self.grain)), StackId(self.random.u32(1..=self.stacks)));
        let kind = if self.chance(self.writes) { AccessKind::Write } else { AccessKind::Read };
        let mut access = Access::single(kind, address, size, stack);
        if self.chance(self.runs) {
            access.stride = pick(&mut self.random, &[-32, -16, 16, 32, 64, size as i16]);
            access.count = pick(&mut self.random, &[2, 3, 5, if size <= 16 { 20 } else { 4 }]);
        }
        access
    }

    fn accesses(&mut self) {
        for _ in 0..self.random.u8(1..if self.for_prediction { 3 } else { 5 }) {
            let habit = self.random.choice(&self.habits).copied().filter(|_| self.chance(90));
            let access = habit.unwrap_or_else(|| self.new_access());
            let (batch, thread) = (self.batches.last_mut().unwrap(), ThreadId(self.thread));
            if batch.steps.last().is_none_or(|last| last.thread != thread || last.op != Op::None) {
                batch.steps.push(Step::new(thread, Op::None));
            }
            batch.steps.last_mut().unwrap().accesses += 1;
            batch.accesses.push(access);
        }
    }

    fn switch(&mut self) {
        let next = pick(&mut self.random, &self.live);
        if self.chance(self.ordered_switches) {
            self.op_on(Op::Release, Object::Token, Flags::NONE, 8, 0);
            self.thread = next;
            self.op_on(Op::Acquire, Object::Token, Flags::NONE, 8, 0);
        }
        self.thread = next;
    }

    /// In a program with a heap, the last of the locks is among the data.
    fn lock_address(&self, lock: u64) -> u64 {
        if lock == 3 && !self.for_prediction { MIDDLE - 4 } else { APART + 64 * lock }
    }

    /// Does nothing if another thread keeps it from the lock. Says whether it took the lock.
    fn lock_or_unlock(&mut self, lock: u64) -> bool {
        let (thread, shared, address) = (self.thread, self.chance(15), self.lock_address(lock));
        if let Some(index) = self.held.iter().position(|hold| (hold.0, hold.1) == (thread, lock)) {
            self.held.remove(index);
            self.op_on(Op::Unlock, self.lock_object, Flags::NONE, address, 0);
            return false;
        }
        let is_free = self.held.iter().all(|hold| hold.1 != lock || shared && hold.2);
        if is_free {
            self.held.push((thread, lock, shared));
            self.op_on(Op::Lock, self.lock_object, Flags::SHARED.when(shared), address, 0);
        }
        is_free
    }

    fn section(&mut self) {
        let lock = self.random.u64(..self.locks);
        if self.lock_or_unlock(lock) {
            if self.chance(if self.for_prediction { 40 } else { 90 }) {
                self.accesses();
            }
            self.lock_or_unlock(lock);
        }
    }

    fn hand_over(&mut self) {
        let objects = [(Object::Semaphore, 512), (Object::Condition, 576), (Object::Kernel, 640)];
        let (object, address) = pick(&mut self.random, &objects);
        let op = pick(&mut self.random, &[Op::Release, Op::Acquire]);
        self.op_on(
            op,
            object,
            Flags::SOFT.when(object == Object::Kernel && op == Op::Acquire),
            APART + address,
            0,
        );
    }

    fn atomic(&mut self) {
        let write = pick(&mut self.random, &[Op::AtomicStore, Op::AtomicUpdate]);
        let op = if self.chance(self.atomic_writes) { write } else { Op::AtomicLoad };
        let flags = if self.chance(25) { Flags(self.random.u8(..4)) } else { Flags::NONE };
        let size = if self.chance(97) { self.grain } else { 4 };
        let address = match self.for_prediction || self.chance(50) {
            true => APART + 1024 + 16 * self.random.u64(..2),
            false => self.address(size),
        };
        if self.chance(10) {
            self.op_on(Op::Fence, Object::None, flags, 0, 0);
        } else {
            self.op_on(op, Object::Token, flags, address, size.into());
        }
    }

    fn fork_or_join(&mut self) {
        let (parent, other) = (self.thread, pick(&mut self.random, &self.live));
        if self.live.len() < self.most_threads {
            let child = self.made;
            self.op(Op::Fork, 0, child.into());
            self.live.push(child);
            (self.made, self.thread) = (child + 1, child);
            self.op(Op::Begin, 3 * APART, 4096);
            self.thread = parent;
        } else if other != parent && self.held.iter().all(|hold| hold.0 != other) {
            self.live.retain(|&thread| thread != other);
            self.op(Op::Join, 0, other.into());
        }
    }

    fn memory(&mut self) {
        let block = pick(&mut self.random, &[0, 0, 1, 1, 1, 2, 2, 2, 3]);
        let ((start, size), anywhere, extent) =
            (BLOCKS[block], self.address(self.grain), self.random.u64(1..200));
        match self.random.u8(..40) {
            0 => self.op(Op::Fresh, MIDDLE, 1 << 33),
            1 => self.op(Op::Fresh, MIDDLE + 4096, 4096),
            2..5 => self.op(Op::Fresh, anywhere, extent),
            5..8 => self.op_on(Op::Init, self.lock_object, Flags::NONE, self.lock_address(3), 0),
            8..24 if self.allocated[block] => {
                // Now and then it is freed twice.
                self.allocated[block] = self.chance(10);
                self.op(Op::Free, start, 0);
            }
            _ => {
                self.allocated[block] = true;
                self.op(Op::Allocate, start, size);
            }
        }
    }
}
