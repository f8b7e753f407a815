//! The tuned detectors against their definitions, on random streams of native events.

use std::collections::BTreeSet;

use fastrand::Rng;
use librace_os::Portable;
use librace_trace::{Access, AccessKind, Batch, Flags, Object, Op, StackId, Step, ThreadId};

use super::Marking;
use super::judge::Labels;
use super::shadow::REGION;
use crate::detectors::predict::Goals;
use crate::detectors::{Detector, Detectors, Kind};
use crate::model::{Model, Position};

const HB: Detectors = Detectors(1);
const LOCKSET: Detectors = Detectors(2);
const PREDICT: Goals = Goals { races: Detectors(4), ..Goals::NONE };
const LOCKS: usize = 3;
/// Blocks that cross lines, and one that covers a whole region.
const BLOCKS: [(u64, u64); 3] =
    [(8 * REGION - 200, 72), (8 * REGION - 112, 100), (8 * REGION - 8, REGION + 120)];

struct Past {
    thread: usize,
    position: Position,
    kind: AccessKind,
    bytes: BTreeSet<u64>,
    locks: [bool; LOCKS],
}

/// Every access, and full clocks for happens-before and for hard order.
struct Naive {
    clocks: Vec<[Vec<Position>; 2]>,
    locks: [(Option<usize>, Vec<Position>); LOCKS],
    semaphore: [Vec<Position>; 2],
    past: Vec<Past>,
    position: Position,
    /// The positions at which `hb` and `lockset` must warn.
    expected: [BTreeSet<Position>; 2],
}

fn join(clock: &mut [Position], other: &[Position]) {
    clock.iter_mut().zip(other).for_each(|(mine, theirs)| *mine = (*mine).max(*theirs));
}

impl Naive {
    fn tick(&mut self, thread: usize) {
        self.position += 1;
        self.clocks[thread].iter_mut().for_each(|clock| clock[thread] = self.position);
    }

    fn access(&mut self, thread: usize, kind: AccessKind, bytes: BTreeSet<u64>) {
        let locks = self.locks.each_ref().map(|(holder, _)| *holder == Some(thread));
        for past in
            self.past.iter().filter(|past| kind != AccessKind::Allocate && !past.bytes.is_disjoint(&bytes))
        {
            let races = |order: usize| {
                kind.conflicts_with(past.kind) && past.position > self.clocks[thread][order][past.thread]
            };
            let share_a_lock = (0..LOCKS).any(|lock| locks[lock] && past.locks[lock]);
            self.expected[0].extend((races(0) || past.kind == AccessKind::Free).then_some(self.position));
            self.expected[1].extend(
                (races(1) && !share_a_lock || past.kind == AccessKind::Free).then_some(self.position),
            );
        }
        if matches!(kind, AccessKind::Allocate | AccessKind::Free) {
            self.past.iter_mut().for_each(|past| past.bytes.retain(|byte| !bytes.contains(byte)));
        }
        self.past.push(Past { thread, position: self.position, kind, bytes, locks });
    }
}

/// Accesses stay in a few lines around the start of a region, so that they meet often.
fn window() -> std::ops::Range<u64> {
    8 * REGION - 256..8 * REGION + 192
}

fn random_access(random: &mut Rng, thread: usize, private: bool) -> Access {
    let size = [1, 2, 4, 4, 8, 8, 8, 16, 3, 70][random.usize(..10)];
    let (stride, count) = if random.u8(..8) == 0 { (random.i16(-24..24), random.u16(2..4)) } else { (0, 1) };
    let address = if private {
        window().start + 64 + thread as u64 % 3 * 64 + random.u64(..56)
    } else {
        random.u64(window().start + 48..window().end - 128)
    };
    let address = if random.u8(..6) == 0 {
        address
    } else {
        address & !(u64::from(size).next_power_of_two().min(8) - 1)
    };
    let kind =
        [AccessKind::Read, AccessKind::Read, AccessKind::Read, AccessKind::Write, AccessKind::AtomicRead]
            [random.usize(..5)];
    Access { address, size, stack: StackId(random.u32(..4)), stride, count, kind }
}

fn stream(seed: u64) -> (Vec<Batch>, [BTreeSet<Position>; 2]) {
    let random = &mut Rng::with_seed(seed);
    let threads = [2, 3, 5, 40][seed as usize % 4];
    let zeros = vec![0; threads];
    let mut naive = Naive {
        clocks: vec![[zeros.clone(), zeros.clone()]; threads],
        locks: [(); LOCKS].map(|()| (None, zeros.clone())),
        semaphore: [zeros.clone(), zeros],
        past: Vec::new(),
        position: 0,
        expected: Default::default(),
    };
    let (mut batches, mut thread, mut allocated) = (vec![Batch::default(); 6], 0, [None; BLOCKS.len()]);
    // From streams where nearly everything races to ones where nearly nothing does.
    let (hands_over, private) = (random.u8(..3), random.bool());
    // Programs repeat themselves, which is what the quick paths are for.
    let (habit_count, in_words) = ([0, 3, 10][random.usize(..3)], random.bool());
    let habits: Vec<_> = (0..habit_count).map(|_| random_access(random, 0, private)).collect();
    // Data that is seldom written gets lanes.
    let kept_writes = [1, 1, 8, 40][random.usize(..4)];
    for batch in &mut batches {
        for _ in 0..50 {
            let mut steps = Vec::new();
            if random.u8(..4) == 0 {
                let next = random.usize(..threads);
                let on_semaphore = |thread: usize, op| Step {
                    object: Object::Token,
                    ..Step::new(ThreadId(thread as u32), op)
                };
                if random.u8(..2) < hands_over || hands_over == 2 {
                    steps.extend([on_semaphore(thread, Op::Release), on_semaphore(next, Op::Acquire)]);
                }
                thread = next;
            }
            let (mut step, lock, block) = (
                Step::new(ThreadId(thread as u32), Op::None),
                random.usize(..LOCKS),
                random.usize(..BLOCKS.len()),
            );
            step.accesses = random.u32(..4);
            (step.op, step.object, step.address, step.value) = match (random.u8(..40), naive.locks[lock].0) {
                (0..4, _) if random.u8(..kept_writes) != 0 => (Op::None, Object::None, 0, 0),
                (0, _) if allocated[block] == Some(true) => (Op::Free, Object::None, BLOCKS[block].0, 0),
                (0..4, _) => (Op::Allocate, Object::None, BLOCKS[block].0, BLOCKS[block].1),
                (4..7, _) => (Op::AtomicUpdate, Object::Token, window().start + 64 + 4 * random.u64(..8), 4),
                (7..20, None) => (Op::Lock, Object::OtherLock, 8 + lock as u64, 0),
                (7.., Some(holder)) if holder == thread => {
                    (Op::Unlock, Object::OtherLock, 8 + lock as u64, 0)
                }
                _ => (Op::None, Object::None, 0, 0),
            };
            for step in steps.into_iter().chain([step]) {
                let thread = step.thread.index();
                for _ in 0..step.accesses {
                    let habit = random.choice(&habits).copied().filter(|_| random.u8(..20) != 0);
                    let mut access = habit.unwrap_or_else(|| random_access(random, thread, private));
                    if access.kind == AccessKind::Write && random.u8(..kept_writes) != 0 {
                        access.kind = AccessKind::Read;
                    }
                    if in_words {
                        (access.address, access.size, access.stride) =
                            (access.address & !3, access.size.next_multiple_of(4), access.stride & !3);
                    }
                    naive.tick(thread);
                    naive.access(
                        thread,
                        access.kind,
                        access.addresses().flat_map(|start| start..start + u64::from(access.size)).collect(),
                    );
                    batch.accesses.push(access);
                }
                // Reads elsewhere make the segment a long one.
                let padding = if random.u8(..8) == 0 { 130 } else { 0 };
                for _ in 0..padding {
                    naive.tick(thread);
                    batch.accesses.push(Access::single(AccessKind::Read, REGION, 8, StackId::EMPTY));
                }
                batch.steps.push(Step { flags: Flags::NONE, accesses: step.accesses + padding, ..step });
                if step.op != Op::None {
                    naive.tick(thread);
                }
                let whole = |(start, size): (u64, u64)| {
                    window().filter(|byte| (start..start + size).contains(byte)).collect()
                };
                match step.op {
                    Op::Release => (0..2)
                        .for_each(|order| join(&mut naive.semaphore[order], &naive.clocks[thread][order])),
                    Op::Acquire => (0..2)
                        .for_each(|order| join(&mut naive.clocks[thread][order], &naive.semaphore[order])),
                    Op::Lock => {
                        naive.locks[lock].0 = Some(thread);
                        join(&mut naive.clocks[thread][0], &naive.locks[lock].1);
                    }
                    Op::Unlock => naive.locks[lock] = (None, naive.clocks[thread][0].clone()),
                    Op::AtomicUpdate => {
                        naive.access(thread, AccessKind::AtomicWrite, whole((step.address, 4)))
                    }
                    Op::Allocate | Op::Free => {
                        allocated[block] = Some(step.op == Op::Allocate);
                        naive.access(
                            thread,
                            if step.op == Op::Free { AccessKind::Free } else { AccessKind::Allocate },
                            whole(BLOCKS[block]),
                        );
                    }
                    _ => {}
                }
            }
        }
    }
    (batches, naive.expected)
}

/// A use after free counts for both.
fn warnings(mut detector: Box<dyn Detector>, batches: &[Batch], label: Detectors) -> BTreeSet<Position> {
    let (mut model, mut warnings) = (Model::default(), Vec::new());
    for batch in batches {
        model.lower(batch);
        detector.analyze(model.script(batch), &mut warnings);
    }
    let counts = |warning: &&crate::detectors::Warning| {
        warning.detectors.0 & label.0 != 0 || warning.kind == Kind::UseAfterFree
    };
    warnings.iter().filter(counts).map(|warning| warning.later.position).collect()
}

#[test]
fn warns_exactly_where_the_definitions_do() {
    let (mut warned, none) = (0, Detectors::NONE);
    for seed in 0..600 {
        let (batches, [by_hb, by_lockset]) = stream(seed);
        let marking = Marking { position: [0, 0, 3000, 1 << 30][seed as usize / 4 % 4], ..Marking::NEVER };
        let portable = super::with_scanner(Portable, Labels { hb: HB, lockset: none }, Goals::NONE, marking);
        assert_eq!(warnings(portable, &batches, HB), by_hb, "portable hb, seed {seed}");
        assert_eq!(
            warnings(super::new(HB, none, Goals::NONE, marking), &batches, HB),
            by_hb,
            "hb, seed {seed}"
        );
        assert_eq!(
            warnings(super::new(HB, LOCKSET, Goals::NONE, marking), &batches, HB),
            by_hb,
            "hb with lockset, seed {seed}"
        );
        assert_eq!(
            warnings(super::new(HB, LOCKSET, Goals::NONE, marking), &batches, LOCKSET),
            by_lockset,
            "lockset, seed {seed}"
        );
        assert_eq!(
            warnings(super::new(HB, LOCKSET, PREDICT, marking), &batches, HB),
            by_hb,
            "hb with predict, seed {seed}"
        );
        let alone = warnings(super::new(none, LOCKSET, Goals::NONE, marking), &batches, LOCKSET);
        assert!(
            alone.is_subset(&by_lockset)
                && by_lockset.difference(&alone).all(|position| by_hb.contains(position)),
            "lockset alone, seed {seed}"
        );
        warned += by_hb.len();
    }
    assert!((5_000..200_000).contains(&warned), "the streams should be neither clean nor all racy: {warned}");
}
