//! `predict` and `deadlock` against a search of every reordering.

mod support;

use librace_analyzer::detectors::{Kind, Proof};
use support::reorderings::{can_deadlock, is_witness};
use support::trace::{Op, Trace};
use support::{analyze, race_positions, random, warns_at};

#[test]
fn predict_finds_all_that_syncp_does_and_each_witness_is_valid() {
    let (mut found, mut beyond_syncp) = (0, 0);
    for seed in 0..3000 {
        let trace = random::trace(seed, 30);
        let text = trace.to_string();
        let warnings = analyze("predict", &text).warnings;
        for warning in &warnings {
            let Some(Proof::Reordering(reordering)) = warning.proof.as_deref() else {
                panic!("no witness for\n{text}")
            };
            assert!(is_witness(&trace, &reordering.positions), "{:?} for\n{text}", reordering.positions);
        }
        let (predicted, by_syncp) = (race_positions(&warnings), warns_at("syncp", &text));
        assert!(predicted.is_superset(&by_syncp), "{predicted:?} lacks some of {by_syncp:?} for\n{text}");
        found += predicted.len();
        beyond_syncp += predicted.len() - by_syncp.len();
    }
    assert!(found > 1000 && beyond_syncp > 0, "{found} found, {beyond_syncp} of them beyond syncp");
}

#[test]
fn a_suspect_outside_the_window_is_counted() {
    let sections = "T1|acq(m)\nT1|rel(m)\n";
    let trace = |count| format!("T1|w(x)\n{}T2|acq(m)\nT2|rel(m)\nT2|w(x)\n", sections.repeat(count));
    assert_eq!(analyze("predict", &trace(500_000)).warnings.len(), 1);
    let run = analyze("predict", &trace(700_000));
    assert!(run.warnings.is_empty());
    assert!(run.detectors[0].note().unwrap().contains("1 fell outside the window"));
}

#[test]
fn every_deadlock_that_some_reordering_reaches_is_predicted() {
    let mut deadlocks = 0;
    for seed in 0..3000 {
        // Reads would tie the threads together in ways that a lock graph does not see.
        let Trace(mut events) = random::trace(seed, 30);
        events.retain(|event| !matches!(event.op, Op::Read(_) | Op::Write(_)));
        let trace = Trace(events);
        if can_deadlock(&trace) {
            deadlocks += 1;
            assert!(
                analyze("deadlock", &trace.to_string())
                    .warnings
                    .iter()
                    .any(|warning| warning.kind == Kind::Deadlock),
                "\n{trace}"
            );
        }
    }
    assert!(deadlocks > 0);
}
