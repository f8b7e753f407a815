//! Races that a lane must not hide.

use librace_trace::AccessKind::{AtomicRead, Read, Write};
use librace_trace::Op;

use super::scenario::{ELSEWHERE, Scenario, X, Y};
use crate::detectors::thresholds::Thresholds;

/// Reads enough shared lines to earn the thread a track and the region its lanes, and then `X`.
fn read_widely(program: &mut Scenario, thread: u32) {
    let reads: Vec<_> = (0..40).rev().map(|line| (Read, X + line * 64)).collect();
    program.turn(thread, &reads);
}

/// Threads 0 and 1 have lanes on the line of `X`.
fn reading_x() -> Scenario {
    let mut program = Scenario::default();
    [0, 1, 0, 1].into_iter().for_each(|thread| read_widely(&mut program, thread));
    program
}

#[test]
fn a_write_is_checked_against_the_latest_read_in_each_lane() {
    for is_ordered in [false, true] {
        let mut program = reading_x();
        program.order(0, 2).order(1, 2).turn(1, &[(Read, if is_ordered { X } else { Y })]);
        program.order(if is_ordered { 1 } else { 5 }, 2).turn(2, &[(Write, X), (Write, Y)]);
        assert_eq!(program.ends_in_a_race(), !is_ordered);
    }
}

#[test]
fn a_write_ends_the_clearance_on_its_bytes() {
    for (is_ordered, has_rival) in [(false, false), (false, true), (true, false), (true, true)] {
        let mut program = reading_x();
        // A rival sends the write to the list; without one, it settles the bytes.
        program
            .turn(if has_rival { 3 } else { 2 }, &[(AtomicRead, Y)])
            .order(0, 2)
            .order(1, 2)
            .turn(2, &[(Write, Y)]);
        program.order(if is_ordered { 2 } else { 5 }, 1).turn(1, &[(Read, Y)]);
        assert_eq!(program.ends_in_a_race(), !is_ordered);
    }
}

#[test]
fn an_allocation_ends_a_lane_s_history_and_clearance() {
    for is_ordered in [false, true] {
        let mut program = reading_x();
        program.op(2, Op::Allocate, X).turn(2, &[(Write, X)]);
        assert!(!program.ends_in_a_race());
        program.order(if is_ordered { 2 } else { 5 }, 1).turn(1, &[(Read, X)]);
        assert_eq!(program.ends_in_a_race(), !is_ordered);
    }
}

#[test]
fn the_reads_of_a_thread_that_has_ended_outlive_its_track() {
    const JOINER: u32 = 2;
    const WRITER: u32 = 3;
    for is_ordered in [false, true] {
        let mut program = reading_x();
        program.order(0, WRITER).order(1, WRITER).turn(1, &[(Read, X)]).op(JOINER, Op::Join, 1);
        // None of these follows the ended thread, and there are more of them than tracks.
        for thread in 10..10 + Thresholds::RELEASE.tracks as u32 {
            read_widely(&mut program, thread);
            program.order(thread, WRITER);
        }
        program.order(if is_ordered { JOINER } else { 5 }, WRITER).turn(WRITER, &[(Write, X)]);
        assert_eq!(program.ends_in_a_race(), !is_ordered);
    }
}

#[test]
fn a_lane_under_a_lock_is_clear_only_under_it() {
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
fn a_relaxed_update_in_a_lane_depends_on_the_one_before() {
    for hands_over in [false, true] {
        let mut program = Scenario::default();
        for thread in [0, 1].repeat(100) {
            program.op(thread, Op::AtomicUpdate, ELSEWHERE);
        }
        program.turn(0, &[(Write, X)]).op(0, Op::AtomicUpdate, if hands_over { ELSEWHERE } else { Y });
        program.op(0, Op::Lock, 8).op(0, Op::Unlock, 8).op(1, Op::Lock, 8).op(1, Op::Unlock, 8);
        program.op(1, Op::AtomicUpdate, ELSEWHERE).turn(1, &[(Read, X)]);
        // A suspect, and perhaps its prediction.
        assert_eq!(program.warnings_at_last_event("hb,lockset,predict"), 1 + usize::from(!hands_over));
    }
}
