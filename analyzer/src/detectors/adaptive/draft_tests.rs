//! Drafts against lists alone, on streams long enough to use up the marks.

use std::collections::BTreeSet;

use fastrand::Rng;
use librace_trace::{Access, AccessKind, Batch, Object, Op, StackId, Step, ThreadId};
use rustc_hash::FxHashSet;

use super::Marking;
use crate::detectors::predict::Goals;
use crate::detectors::{Detectors, Warning};
use crate::model::Model;

const START: u64 = 1 << 20;
const LOCK: u64 = 8;

/// Threads take turns, and now and then one does not wait for its own.
fn stream(seed: u64, lines: u64) -> Vec<Batch> {
    let (mut random, mut thread) = (Rng::with_seed(seed), ThreadId(0));
    let turn = |_| {
        let mut batch = Batch::default();
        let step = |thread, op, object, address| Step { object, address, ..Step::new(thread, op) };
        batch.steps.push(step(thread, Op::Release, Object::Token, 0));
        thread = ThreadId(random.u32(..3));
        if random.u8(..100) != 0 {
            batch.steps.push(step(thread, Op::Acquire, Object::Token, 0));
        }
        for _ in 0..4 {
            let accesses = random.u32(..300);
            batch.accesses.extend((0..accesses).map(|_| {
                let (line, kind) =
                    (random.u64(..lines), [AccessKind::Read, AccessKind::Write][random.usize(..2)]);
                // Odd lines see only whole words, so that their drafts stay coarse.
                let (size, grain) =
                    if line % 2 == 1 { (4 << random.u8(..2), 4) } else { (random.u32(1..20), 1) };
                let address = START + line * 64 + random.u64(..56) / grain * grain;
                Access::single(kind, address, size, StackId(random.u32(..500)))
            }));
            // Taking the lock back must not hide the release of the token.
            batch.steps.push(step(thread, Op::Lock, Object::OtherLock, LOCK + u64::from(thread.0)));
            batch.steps.push(Step {
                accesses,
                ..step(thread, Op::Unlock, Object::OtherLock, LOCK + u64::from(thread.0))
            });
        }
        batch
    };
    (0..500).map(turn).collect()
}

pub const ALWAYS: Marking = Marking { position: 0, ..Marking::NEVER };

pub fn warnings(batches: &[Batch], lockset: Detectors, marking: Marking) -> Vec<Warning> {
    let mut detector = super::new(Detectors(1), lockset, Goals::NONE, marking);
    let (mut model, mut warnings) = (Model::default(), Vec::new());
    for batch in batches {
        model.lower(batch);
        detector.analyze(model.script(batch), &mut warnings);
    }
    warnings
}

#[test]
fn drafts_change_no_warning_and_name_real_accesses() {
    // Few lines leave most marks to be collected, and many have to be filed or become stamps.
    for (seed, lines, spare_sheets) in
        [(0, 8, 0), (1, 500, 0), (2, 6000, 0), (3, 6000, 1 << 17), (2, 3000, 1 << 20)]
    {
        let batches = stream(seed, lines);
        let mut made = FxHashSet::default();
        for (step, accesses) in batches.iter().flat_map(Batch::steps) {
            for &Access { address, size, stack, kind, .. } in accesses {
                made.extend(
                    (address..address + u64::from(size)).map(|byte| (byte, step.thread, stack, kind as u8)),
                );
            }
        }
        for lockset in [Detectors::NONE, Detectors(2)] {
            let [drafted, listed] = [Marking { spare_sheets, ..ALWAYS }, Marking::NEVER]
                .map(|marking| warnings(&batches, lockset, marking));
            let positions = |warnings: &[Warning]| {
                warnings.iter().map(|warning| warning.later.position).collect::<BTreeSet<_>>()
            };
            assert!(listed.len() > 50, "seed {seed} should race");
            assert_eq!(positions(&drafted), positions(&listed), "seed {seed}");
            for warning in &drafted {
                let earlier = warning.earlier.unwrap();
                let key = (warning.address, earlier.thread, earlier.stack, earlier.kind as u8);
                assert!(made.contains(&key), "seed {seed}: no such access as {earlier:?}");
            }
        }
    }
}

fn step(thread: u32, op: Op, address: u64, value: u64) -> Step {
    let object = if matches!(op, Op::Lock | Op::Unlock) { Object::OtherLock } else { Object::None };
    Step { object, address, value, ..Step::new(ThreadId(thread), op) }
}

fn touch(batch: &mut Batch, thread: u32, kind: AccessKind, address: u64, stack: u32) {
    batch.accesses.push(Access::single(kind, address, 1, StackId(stack)));
    batch.steps.push(Step { accesses: 1, ..step(thread, Op::None, 0, 0) });
}

#[test]
fn running_out_of_marks_loses_no_lock() {
    let mut first = Batch::default();
    // Too many marks stay in use for collecting to help.
    (0..40_000)
        .for_each(|line| touch(&mut first, 0, AccessKind::Write, (START << 12) + line * 64, line as u32));
    // Each locked write meets a draft, and one of them is the first to find the marks used up.
    let mut batch = Batch::default();
    for line in (0..30_000).map(|line| (START << 8) + line * 64) {
        touch(&mut batch, 0, AccessKind::Write, line + 8, 1);
        for thread in [0, 1] {
            batch.steps.push(step(thread, Op::Lock, LOCK, 0));
            touch(&mut batch, thread, AccessKind::Write, line, 2);
            batch.steps.push(step(thread, Op::Unlock, LOCK, 0));
        }
    }
    assert_eq!(warnings(&[first, batch], Detectors(2), ALWAYS).len(), 0);
}
