//! Races that a lane must not hide.

use librace_trace::AccessKind::{AtomicRead, Read, Write};
use librace_trace::Op;

use super::quick_tests::{Program, X, Y};
use super::tracks::TRACKS;

/// Each of the threads ends up with a lane on the line of `X`.
fn reading_x(threads: &[u32]) -> Program {
    let mut program = Program::default();
    for _ in 0..200 {
        threads.iter().for_each(|&thread| _ = program.turn(thread, &[(Read, X)]));
    }
    program
}

#[test]
fn a_write_is_checked_against_the_latest_read_in_each_lane() {
    for is_ordered in [false, true] {
        let mut program = reading_x(&[0, 1]);
        program.order(0, 2).order(1, 2).turn(1, &[(Read, if is_ordered { X } else { Y })]);
        program.order(if is_ordered { 1 } else { 5 }, 2).turn(2, &[(Write, X), (Write, Y)]);
        assert_eq!(program.ends_in_a_race(), !is_ordered);
    }
}

#[test]
fn a_write_ends_the_clearance_on_its_bytes() {
    for (is_ordered, has_rival) in [(false, false), (false, true), (true, false), (true, true)] {
        let mut program = reading_x(&[0, 1]);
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
        let mut program = reading_x(&[0, 1]);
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
        let mut program = reading_x(&[0, 1]);
        program.order(0, WRITER).order(1, WRITER).turn(1, &[(Read, X)]).op(JOINER, Op::Join, 1);
        // None of these follows the ended thread, and there are more of them than tracks.
        for thread in 10..10 + TRACKS as u32 {
            (0..20).for_each(|_| _ = program.turn(thread, &[(Read, Y), (Read, X)]));
            program.order(thread, WRITER);
        }
        program.order(if is_ordered { JOINER } else { 5 }, WRITER).turn(WRITER, &[(Write, X)]);
        assert_eq!(program.ends_in_a_race(), !is_ordered);
    }
}
