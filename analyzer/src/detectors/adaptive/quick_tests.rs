//! Sequences that a quick path must not hide a race in, and that random streams seldom reach.

use librace_trace::AccessKind::{Read, Write};
use librace_trace::{Access, AccessKind, Batch, Object, Op, StackId, Step, ThreadId};

use crate::detectors::Detectors;
use crate::model::Position;

pub const X: u64 = 1 << 20;
pub const Y: u64 = X + 16;
const Z: u64 = X + 32;
const ELSEWHERE: u64 = 2 << 20;

#[derive(Default)]
pub struct Program {
    /// One for each step: the quick paths know only of lines that an earlier batch made.
    batches: Vec<Batch>,
    events: Position,
}

impl Program {
    /// The accesses are one turn. Those of one kind have one stack.
    pub fn turn(&mut self, thread: u32, accesses: &[(AccessKind, u64)]) -> &mut Self {
        let access =
            |&(kind, address): &(AccessKind, u64)| Access::single(kind, address, 4, StackId(1 + kind as u32));
        let steps = vec![Step { accesses: accesses.len() as u32, ..Step::new(ThreadId(thread), Op::None) }];
        self.batches.push(Batch {
            accesses: accesses.iter().map(access).collect(),
            steps,
            ..Batch::default()
        });
        self.events += accesses.len() as u64;
        self
    }

    pub fn op(&mut self, thread: u32, op: Op, address: u64) -> &mut Self {
        let (object, value) = match op {
            Op::Lock | Op::Unlock => (Object::OtherLock, 0),
            Op::Join => (Object::None, address),
            Op::Allocate => (Object::None, 4),
            _ => (Object::Token, 0),
        };
        let steps = vec![Step { object, address, value, ..Step::new(ThreadId(thread), op) }];
        self.batches.push(Batch { steps, ..Batch::default() });
        self.events += 1;
        self
    }

    pub fn order(&mut self, before: u32, after: u32) -> &mut Self {
        self.op(before, Op::Release, before.into()).op(after, Op::Acquire, before.into())
    }

    fn make_segments_long(&mut self) -> &mut Self {
        self.turn(9, &[(Read, ELSEWHERE); 200])
    }

    pub fn warnings_at_last_event(&self, lockset: Detectors) -> usize {
        let warnings = super::draft_tests::warnings(&self.batches, lockset, super::draft_tests::ALWAYS);
        warnings.iter().filter(|warning| warning.later.position == self.events).count()
    }

    pub fn ends_in_a_race(&self) -> bool {
        [Detectors::NONE, Detectors(2)].map(|lockset| self.warnings_at_last_event(lockset)) == [1; 2]
    }
}

/// Thread 1's read of `X` is vetted.
fn sharing_x() -> Program {
    let mut program = Program::default();
    program.turn(1, &[(Read, X)]).turn(0, &[(Read, X)]).turn(1, &[(Read, X)]);
    program
}

#[test]
fn a_mark_that_moves_on_does_not_cover_a_rival() {
    for is_ordered in [false, true] {
        let mut program = Program::default();
        program
            .make_segments_long()
            .turn(0, &[(Write, X)])
            .turn(1, &[(Write, X)])
            .turn(0, &[(Write, X + 64)]);
        program.order(if is_ordered { 1 } else { 2 }, 0).turn(0, &[(Read, X)]);
        assert_eq!(program.ends_in_a_race(), !is_ordered);
    }
}

#[test]
fn settling_a_line_ends_its_vetting() {
    for is_ordered in [false, true] {
        let mut program = sharing_x();
        program.turn(6, &[(Read, Y)]).turn(7, &[(Read, Y)]).order(6, 2).order(7, 2);
        program.order(0, 2).order(1, 2).make_segments_long().turn(2, &[(Write, Y), (Write, X)]);
        program.turn(3, &[(Read, Z)]).turn(4, &[(Read, Z)]);
        program.order(if is_ordered { 2 } else { 5 }, 1).turn(1, &[(Read, X)]);
        assert_eq!(program.ends_in_a_race(), !is_ordered);
    }
}

#[test]
fn an_entry_in_reused_memory_is_not_vetted() {
    for is_ordered in [false, true] {
        let mut program = sharing_x();
        program.op(1, Op::Allocate, X).turn(1, &[(Read, X)]).order(1, 2).turn(2, &[(Write, X)]);
        program.order(if is_ordered { 2 } else { 5 }, 1).turn(1, &[(Read, X)]);
        assert_eq!(program.ends_in_a_race(), !is_ordered);
    }
}

#[test]
fn a_locked_write_does_not_take_the_place_of_an_unlocked_one() {
    for was_unlocked in [true, false] {
        let mut program = Program::default();
        program.turn(0, &[(Write, if was_unlocked { X } else { ELSEWHERE })]);
        for thread in [0, 0, 1] {
            program.op(thread, Op::Lock, 8).turn(thread, &[(Write, X + 64), (Write, X)]);
            if thread == 0 {
                program.op(thread, Op::Unlock, 8);
            }
        }
        assert_eq!(program.warnings_at_last_event(Detectors(2)), usize::from(was_unlocked));
    }
}

#[test]
fn a_run_is_warned_of_once_for_a_line() {
    for count in 2..8 {
        let mut program = Program::default();
        program.turn(0, &[(Write, X)]).turn(1, &[(Read, X)]);
        program.batches[0].accesses[0].size = 64;
        let run = &mut program.batches[1].accesses[0];
        (run.stride, run.count) = (8, count);
        assert!(program.ends_in_a_race(), "{count} accesses");
    }
}
