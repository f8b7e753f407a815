//! The detectors on what only recorded traces have: byte ranges, runs, atomics, read locks, barriers and
//! reused memory.

mod support;

use librace_analyzer::detectors::family;
use librace_trace::AccessKind::{Read, Write};
use librace_trace::{
    Access, AccessKind, Batch, Flags, Object, Op, Process, ProcessId, Sink, StackId, Step, ThreadId,
};
use support::{Positions, Run, race_positions};

const DATA: u64 = 0x10000;
const LOCK: u64 = 0x20000;
const FLAG: u64 = 0x30000;

#[derive(Default)]
struct Recording(Batch);

impl Recording {
    fn run(mut self, thread: u32, access: Access) -> Self {
        self.0.accesses.push(access);
        self.0.steps.push(Step { accesses: 1, ..Step::new(ThreadId(thread), Op::None) });
        self
    }

    fn access(self, thread: u32, kind: AccessKind, address: u64, size: u32) -> Self {
        self.run(thread, Access::single(kind, address, size, StackId::EMPTY))
    }

    fn op(mut self, thread: u32, (op, object, flags): (Op, Object, Flags), address: u64, value: u64) -> Self {
        self.0.steps.push(Step { object, flags, address, value, ..Step::new(ThreadId(thread), op) });
        self
    }

    fn locked(self, thread: u32, flags: Flags, kind: AccessKind) -> Self {
        let locked =
            self.op(thread, (Op::Lock, Object::RwLock, flags), LOCK, 0).access(thread, kind, DATA, 4);
        locked.op(thread, (Op::Unlock, Object::RwLock, Flags::NONE), LOCK, 0)
    }

    fn warns_at(&self, name: &str) -> Positions {
        let mut run = Run::new(name, &Process { exact: true, ..Process::default() });
        run.batch(ProcessId(0), &self.0);
        run.end(ProcessId(0));
        race_positions(&run.warnings)
    }
}

/// All but `ls` and `lh`, which warn at any access with no lock.
fn thread_aware() -> impl Iterator<Item = &'static str> {
    family::listings().map(|listing| listing.name).filter(|name| !matches!(*name, "ls" | "lh"))
}

#[test]
fn only_shared_bytes_conflict() {
    let every_other =
        |address| Access { stride: 8, count: 40, ..Access::single(Write, address, 4, StackId::EMPTY) };
    let interleaved = Recording::default().run(0, every_other(DATA)).run(1, every_other(DATA + 4));
    let overlapping = interleaved.access(1, Write, DATA + 8 * 39 + 3, 2);
    for name in thread_aware().chain(["tl:ls", "rs:hb"]) {
        assert_eq!(overlapping.warns_at(name), Positions::from([3]), "{name}");
    }
}

#[test]
fn a_read_lock_protects_only_reads() {
    let sound = Recording::default().locked(0, Flags::NONE, Write).locked(1, Flags::SHARED, Read).locked(
        2,
        Flags::SHARED,
        Read,
    );
    let racy = Recording::default().locked(0, Flags::SHARED, Write).locked(1, Flags::SHARED, Write);
    for name in thread_aware() {
        assert_eq!(
            (sound.warns_at(name), racy.warns_at(name)),
            (Positions::new(), Positions::from([5])),
            "{name}"
        );
    }
}

#[test]
fn atomics_conflict_only_with_plain_accesses() {
    let store = (Op::AtomicStore, Object::Token, Flags::NONE);
    let recording =
        Recording::default().op(0, store, FLAG, 4).op(1, store, FLAG, 4).access(2, Write, FLAG, 4);
    for name in family::listings().map(|listing| listing.name) {
        assert_eq!(recording.warns_at(name), Positions::from([3]), "{name}");
    }
}

#[test]
fn reused_memory_has_no_history() {
    for op in [Op::Fresh, Op::Allocate] {
        let reused =
            Recording::default().access(0, Write, DATA, 16).op(1, (op, Object::None, Flags::NONE), DATA, 8);
        let recording = reused.access(1, Write, DATA, 8).access(1, Write, DATA + 8, 8);
        for name in thread_aware().chain(["tl:ls"]) {
            assert_eq!(recording.warns_at(name), Positions::from([4]), "{name} after {op:?}");
        }
    }
}

#[test]
fn a_barrier_resets_the_discipline_for_multirace() {
    let barrier = |op| (op, Object::Barrier, Flags::NONE);
    let mut recording = Recording::default().access(0, Write, DATA, 4).access(1, Write, DATA, 4);
    for (thread, op) in [(0, Op::Release), (1, Op::Release), (0, Op::Acquire), (1, Op::Acquire)] {
        recording = recording.op(thread, barrier(op), LOCK, 0);
    }
    let recording = recording.access(0, Write, DATA, 4).access(1, Read, DATA, 4);
    assert_eq!(recording.warns_at("djit"), Positions::from([2, 8]));
    assert_eq!(recording.warns_at("multirace"), Positions::from([2]));
}

#[test]
fn the_exact_detectors_agree_with_hb() {
    for seed in 0..1000 {
        let (mut random, mut recording) = (fastrand::Rng::with_seed(seed), Recording::default());
        for _ in 0..30 {
            let (thread, kind) = (random.u32(..3), [Read, Write][random.usize(..2)]);
            let (address, order) = (DATA + random.u64(..400), Flags(random.u8(..4)));
            let atomic = [Op::AtomicLoad, Op::AtomicStore, Op::AtomicUpdate][random.usize(..3)];
            let single = Access::single(kind, address, random.u32(1..20), StackId::EMPTY);
            recording = match random.u8(..10) {
                0..=1 => recording.run(thread, single),
                2 => recording
                    .run(thread, Access { stride: random.i16(-30..30), count: random.u16(1..6), ..single }),
                3..=5 => recording.op(thread, (atomic, Object::Token, order), DATA + 8 * random.u64(..2), 8),
                6 => recording.op(thread, (Op::Fence, Object::None, order), 0, 0),
                7 => {
                    recording.op(thread, (Op::Fresh, Object::None, Flags::NONE), address, random.u64(1..200))
                }
                _ => recording.locked(thread, Flags::SHARED.when(random.bool()), kind),
            };
        }
        let expected = recording.warns_at("hb-pairs");
        for name in ["hb", "hb-sets", "hb-epochs", "djit", "goldilocks"] {
            assert_eq!(recording.warns_at(name), expected, "{name}, seed {seed}");
        }
        assert!(
            recording.warns_at("fasttrack").is_subset(&expected)
                && recording.warns_at("shb").is_subset(&expected),
            "seed {seed}"
        );
        assert!(recording.warns_at("wcp").is_superset(&expected), "seed {seed}");
    }
}
