//! Sequences in which forgetting an access could hide a race, or invent one.

use librace_trace::AccessKind::{Read, Write};
use librace_trace::Op;

use super::comparison::DEFAULT;
use super::scenario::{ELSEWHERE, Scenario, X, Y, Z};

/// Leaves no vacant slot in the line of `X`, so that each later access to it has to forget what it can.
fn with_full_line() -> Scenario {
    let mut program = Scenario::default();
    (20..24).for_each(|thread| _ = program.turn(thread, &[(Write, Z + 4 * u64::from(thread - 19))]));
    program
}

#[test]
fn a_twin_that_moves_on_does_not_cover_a_rival() {
    for is_ordered in [false, true] {
        let mut program = Scenario::default();
        program.turn(0, &[(Write, X)]).turn(1, &[(Write, X)]).turn(0, &[(Write, Y)]);
        program.order(if is_ordered { 1 } else { 2 }, 0).turn(0, &[(Read, X)]);
        assert_eq!(program.ends_in_a_race(), !is_ordered);
    }
}

#[test]
fn a_read_after_an_unlock_is_a_suspect_with_another_thread_s_last_write() {
    for is_locked in [false, true] {
        let mut program = with_full_line();
        for thread in [0, 1, 2].repeat(5).into_iter().chain([2; 10]) {
            program.section(thread, 8, &[(Read, X), (Write, X)]);
        }
        program.op(2, if is_locked { Op::Lock } else { Op::Marker }, 8).turn(2, &[(Read, X)]);
        assert_eq!(program.warnings_at_last_event(DEFAULT) != 0, !is_locked);
    }
}

#[test]
fn an_unlocked_access_outlasts_those_under_ever_new_locks() {
    for first_is_locked in [false, true] {
        let mut program = with_full_line();
        program.op(0, if first_is_locked { Op::Lock } else { Op::Marker }, 8).turn(0, &[(Read, X)]);
        program.op(0, if first_is_locked { Op::Marker } else { Op::Lock }, 8);
        (100..140).for_each(|lock| _ = program.section(0, lock, &[(Read, X)]));
        program.op(0, Op::Unlock, 8).op(1, Op::Lock, 8).turn(1, &[(Write, X)]);
        assert_eq!(program.suspects_and_predictions(), 2 * usize::from(!first_is_locked));
    }
}

#[test]
fn a_locked_write_does_not_take_the_place_of_an_unlocked_one() {
    for was_unlocked in [true, false] {
        let mut program = Scenario::default();
        program.turn(0, &[(Write, if was_unlocked { X } else { ELSEWHERE })]);
        for thread in [0, 0, 1] {
            program.op(thread, Op::Lock, 8).turn(thread, &[(Write, X + 64), (Write, X)]);
            if thread == 0 {
                program.op(thread, Op::Unlock, 8);
            }
        }
        assert_eq!(program.suspects_and_predictions(), usize::from(was_unlocked));
    }
}

#[test]
fn a_run_is_warned_of_once_for_a_line() {
    for count in 2..8 {
        let mut program = Scenario::default();
        program.turn(0, &[(Write, X)]).turn(1, &[(Read, X)]);
        program.batches[0].accesses[0].size = 64;
        let run = &mut program.batches[1].accesses[0];
        (run.stride, run.count) = (8, count);
        assert!(program.ends_in_a_race(), "{count} accesses");
    }
}

#[test]
fn a_race_between_stacks_that_often_hand_over_is_predicted() {
    for last_is_racy in [false, true] {
        let mut program = Scenario::default();
        for is_racy in [false; 70].into_iter().chain([last_is_racy]) {
            // The reader depends on the writer only if it reads `Y`.
            program.order(1, 0).turn(0, &[(Write, X)]);
            program.op(0, Op::Lock, 8).turn(0, &[(Write, Y)]).op(0, Op::Unlock, 8);
            program.op(1, Op::Lock, 8).turn(1, &[(Read, if is_racy { Z } else { Y })]).op(1, Op::Unlock, 8);
            program.turn(1, &[(Read, X)]);
        }
        // The suspect is a repeat, and only its prediction is reported.
        assert_eq!(program.warnings_at_last_event(DEFAULT), usize::from(last_is_racy));
    }
}

#[test]
fn a_section_does_not_move_past_a_write_of_what_it_read() {
    for overwritten in [Y, Z] {
        let mut program = Scenario::default();
        // The read outside the section makes the shadow memory forget the one inside.
        program
            .op(0, Op::Lock, 8)
            .turn(0, &[(Read, Y), (Write, X)])
            .op(0, Op::Unlock, 8)
            .turn(0, &[(Read, Y)]);
        program.op(0, Op::Lock, 8).op(0, Op::Unlock, 8);
        program
            .op(1, Op::Lock, 8)
            .turn(1, &[(Write, overwritten)])
            .op(1, Op::Unlock, 8)
            .turn(1, &[(Read, X)]);
        // A suspect, and perhaps its prediction.
        assert_eq!(program.suspects_and_predictions(), 1 + usize::from(overwritten != Y));
    }
}

#[test]
fn a_section_does_not_move_past_an_atomic_write_of_what_it_read() {
    let mut program = Scenario::default();
    program.op(0, Op::Lock, 8).op(0, Op::AtomicLoad, Y).turn(0, &[(Write, X)]).op(0, Op::Unlock, 8);
    program.op(0, Op::AtomicLoad, Y);
    program.op(1, Op::Lock, 8).op(1, Op::AtomicUpdate, Y).op(1, Op::Unlock, 8).turn(1, &[(Read, X)]);
    assert_eq!(program.suspects_and_predictions(), 1);
}

#[test]
fn a_read_depends_on_the_whole_of_a_section_that_was_resumed() {
    for is_resumed in [false, true] {
        let mut program = Scenario::default();
        program.section(0, 8, &[(Write, Y)]).turn(0, &[(Write, X)]);
        // If it is resumed, the second section may have written `Y` again.
        if is_resumed { program.resume(0, 8) } else { program.op(0, Op::Lock, 8) }.op(0, Op::Unlock, 8);
        program.section(1, 8, &[(Read, Y)]).turn(1, &[(Read, X)]);
        assert_eq!(program.suspects_and_predictions(), 1 + usize::from(!is_resumed));
    }
}

#[test]
fn a_locked_read_that_the_owner_has_followed_is_a_suspect_with_its_unlocked_write() {
    for is_locked in [false, true] {
        let mut program = Scenario::default();
        program.section(0, 8, &[(Write, X)]).section(1, 8, &[(Read, X)]);
        (0..3).for_each(|_| _ = program.section(0, 8, &[(Read, X)]));
        program.op(0, if is_locked { Op::Lock } else { Op::Marker }, 8).turn(0, &[(Write, X)]);
        assert_eq!(program.warnings_at_last_event(DEFAULT) != 0, !is_locked);
    }
}

#[test]
fn data_under_ever_new_locks_keeps_a_short_history_and_its_suspects() {
    for last_is_locked in [false, true] {
        let mut program = Scenario::default();
        for (bucket, thread) in (100..400).zip([0, 1].into_iter().cycle()) {
            // The neighbour goes back and forth between cells and the list, which then always has room.
            program.op(thread, Op::Lock, bucket).section(
                thread,
                8,
                &[(Write, X), (Write, Y + 4 * u64::from(thread))],
            );
            program.op(thread, Op::AtomicUpdate, Z).op(thread, Op::Unlock, bucket);
        }
        program.op(0, if last_is_locked { Op::Lock } else { Op::Marker }, 8).turn(0, &[(Read, X)]);
        assert_eq!(program.warnings_at_last_event("lockset") != 0, !last_is_locked);
        let entries = program.run("lockset").entries;
        assert!(entries < 40, "{entries} entries");
    }
}
