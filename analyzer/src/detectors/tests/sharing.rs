//! Races on data that several threads read, or update atomically.

use librace_trace::AccessKind::{Read, Write};
use librace_trace::Op;

use super::scenario::{ELSEWHERE, Scenario, X, Y};

/// Enough for a crowd.
const READERS: u32 = 40;
const WRITER: u32 = READERS;
const STRANGER: u32 = READERS + 1;

fn reading_x() -> Scenario {
    let mut program = Scenario::default();
    (0..2 * READERS).for_each(|turn| _ = program.turn(turn % READERS, &[(Read, X)]));
    program
}

#[test]
fn a_write_is_checked_against_each_read_in_a_crowd() {
    for unordered in [None, Some(0), Some(READERS / 2), Some(READERS - 1)] {
        let mut program = reading_x();
        (0..READERS)
            .filter(|&reader| Some(reader) != unordered)
            .for_each(|reader| _ = program.order(reader, WRITER));
        program.turn(WRITER, &[(Write, Y), (Write, X)]);
        assert_eq!(program.ends_in_a_race(), unordered.is_some());
    }
}

#[test]
fn a_read_that_joins_a_crowd_is_checked_against_the_last_write() {
    for is_ordered in [false, true] {
        let mut program = Scenario::default();
        program.turn(WRITER, &[(Write, X)]);
        (0..READERS).for_each(|reader| _ = program.order(WRITER, reader).turn(reader, &[(Read, X)]));
        program.order(if is_ordered { WRITER } else { STRANGER }, STRANGER).turn(STRANGER, &[(Read, X)]);
        assert_eq!(program.ends_in_a_race(), !is_ordered);
    }
}

#[test]
fn an_allocation_ends_a_crowd_s_history() {
    for is_ordered in [false, true] {
        let mut program = reading_x();
        program.op(WRITER, Op::Allocate, X).turn(WRITER, &[(Write, X)]);
        assert!(!program.ends_in_a_race());
        program.order(if is_ordered { WRITER } else { STRANGER }, 1).turn(1, &[(Read, X)]);
        assert_eq!(program.ends_in_a_race(), !is_ordered);
    }
}

#[test]
fn data_that_is_read_under_a_lock_is_a_suspect_under_another() {
    for (last, is_locked) in [(Read, false), (Read, true), (Write, false), (Write, true)] {
        let mut program = Scenario::default();
        program.op(2, Op::Lock, 8).turn(2, &[(Write, X)]).op(2, Op::Unlock, 8);
        for thread in [0, 1].repeat(30) {
            program.op(thread, Op::Lock, 8).turn(thread, &[(Read, X); 10]).op(thread, Op::Unlock, 8);
        }
        // Only the writer's entry can race with the read, and only the other reader's with the write.
        if last == Write {
            program.order(2, 1);
        }
        program.op(1, Op::Lock, if is_locked { 8 } else { 9 }).turn(1, &[(last, X)]);
        assert_eq!(program.warnings_at_last_event("hb,lockset"), usize::from(!is_locked), "{last:?}");
    }
}

#[test]
fn a_relaxed_update_depends_on_the_one_before() {
    for hands_over in [false, true] {
        let mut program = Scenario::default();
        for thread in [0, 1].repeat(100) {
            program.op(thread, Op::AtomicUpdate, ELSEWHERE);
        }
        program.turn(0, &[(Write, X)]).op(0, Op::AtomicUpdate, if hands_over { ELSEWHERE } else { Y });
        program.op(0, Op::Lock, 8).op(0, Op::Unlock, 8).op(1, Op::Lock, 8).op(1, Op::Unlock, 8);
        program.op(1, Op::AtomicUpdate, ELSEWHERE).turn(1, &[(Read, X)]);
        // A suspect, and perhaps its prediction.
        assert_eq!(program.suspects_and_predictions(), 1 + usize::from(!hands_over));
    }
}
