//! `predict` and `deadlock` against a search of every reordering.

mod support;

use librace_analyzer::warning::{Evidence, Kind, Proof, Warning};
use support::reorderings::{can_deadlock, is_deadlock_witness, is_witness, predictable_pairs};
use support::trace::{Op, Trace};
use support::{analyze, analyze_as_native, race_positions, random, warns_at};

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

fn is_predicted(warning: &Warning) -> bool {
    warning.evidence == Evidence::Predicted
}

#[test]
fn each_predicted_deadlock_has_a_valid_witness_and_each_real_one_is_reported() {
    let (mut real, mut predicted, mut ruled_out) = (0, 0, 0);
    for trace in (0..2500).flat_map(|seed| [random::trace(seed, 30), random::nests(seed)]) {
        let warnings = analyze("deadlock", &trace.to_string()).warnings;
        for warning in &warnings {
            let Some(Proof::Cycle(cycle)) = warning.proof.as_deref() else { panic!("no cycle for\n{trace}") };
            assert_eq!(cycle.witness.is_some(), is_predicted(warning), "\n{trace}");
            let mut witnesses = cycle.witness.iter().map(|witness| &witness.positions);
            assert!(
                witnesses.all(|witness| is_deadlock_witness(&trace, witness, cycle.len())),
                "{cycle:?} for\n{trace}"
            );
        }
        if can_deadlock(&trace) {
            assert!(!warnings.is_empty(), "\n{trace}");
            real += 1;
            predicted += usize::from(warnings.iter().any(is_predicted));
        } else {
            ruled_out += usize::from(!warnings.is_empty());
        }
    }
    let summary = format!("{predicted} of {real} predicted, and {ruled_out} cycles ruled out by data");
    assert!(real > 500 && predicted * 100 >= real * 99 && ruled_out > 30, "{summary}");
}

/// The trace as clang would show it: without the reads that a write of the same variable follows at once.
fn without_reads_before_writes(Trace(events): &Trace) -> Trace {
    let mut shown = events.clone();
    for (event, next) in shown.iter_mut().zip(&events[1..]) {
        if matches!(event.op, Op::Read(variable) if next.op == Op::Write(variable))
            && next.thread == event.thread
        {
            event.op = Op::Branch;
        }
    }
    Trace(shown)
}

#[test]
fn native_predictions_are_real_though_reads_are_missing() {
    let (mut races, mut deadlocks) = (0, 0);
    for trace in (0..10_000).map(random::nests) {
        let shown = without_reads_before_writes(&trace);
        let warnings = analyze_as_native("hb,predict,deadlock", &shown.to_string()).warnings;
        // After a race that was observed, no read's last writer is known.
        if warnings.iter().any(|warning| warning.evidence == Evidence::Observed) {
            continue;
        }
        for warning in warnings.iter().filter(|warning| is_predicted(warning)) {
            if warning.kind == Kind::Deadlock {
                assert!(can_deadlock(&trace), "{warning:?} for\n{trace}");
                deadlocks += 1;
            } else {
                // No branch comes between a write and its missing read, so the write happens whatever that saw.
                let (pair, mut truth) =
                    ((warning.earlier.unwrap().position, warning.later.position), trace.clone());
                for before in
                    [pair.0, pair.1].into_iter().filter_map(|position| (position as usize).checked_sub(2))
                {
                    truth.0[before] = shown.0[before];
                }
                assert!(predictable_pairs(&truth).contains(&pair), "{pair:?} for\n{trace}");
                races += 1;
            }
        }
    }
    assert!(races > 100 && deadlocks > 100, "{races} races and {deadlocks} deadlocks");
}

const FORWARDS: &str = "T1|acq(a)|1\nT1|acq(b)|2\nT1|rel(b)\nT1|rel(a)\n";
const BACKWARDS: &str = "T2|acq(b)|3\nT2|acq(a)|4\nT2|rel(a)\nT2|rel(b)\n";

#[test]
fn a_late_instance_of_a_cycle_gives_it_a_witness() {
    let in_step = format!("T1|r(y)\n{FORWARDS}T1|w(x)\nT2|r(x)\n{BACKWARDS}T2|w(y)\n").repeat(5000);
    let evidence = |trace: &str| {
        analyze("deadlock", trace).warnings.iter().map(|warning| warning.evidence).collect::<Vec<_>>()
    };
    assert_eq!(evidence(&in_step), [Evidence::Possible]);
    assert_eq!(evidence(&format!("{in_step}{FORWARDS}")), [Evidence::Possible, Evidence::Predicted]);
}

#[test]
fn many_impossible_cycles_do_not_crowd_out_a_real_one() {
    let item = |item| {
        let publish = format!("T3|acq(i{item})|5\nT3|acq(list)|6\nT3|w(x)\nT3|rel(list)\nT3|rel(i{item})\n");
        format!("{publish}T4|acq(list)|7\nT4|r(x)\nT4|acq(i{item})|8\nT4|rel(i{item})\nT4|rel(list)\n")
    };
    let items: String = (0..6000).map(item).collect();
    let warnings = analyze("deadlock", &format!("{items}{FORWARDS}{BACKWARDS}")).warnings;
    let predicted =
        warnings.iter().filter(|warning| is_predicted(warning)).map(|warning| warning.later.position);
    assert_eq!(predicted.collect::<Vec<_>>(), [60_006]);
}

#[test]
fn a_cycle_outside_the_window_is_counted() {
    let run =
        analyze("deadlock", &format!("{FORWARDS}{}{BACKWARDS}", "T1|acq(m)\nT1|rel(m)\n".repeat(700_000)));
    assert_eq!(run.warnings.iter().map(|warning| warning.evidence).collect::<Vec<_>>(), [Evidence::Possible]);
    assert!(run.detectors[0].note().unwrap().contains("outside the window"));
}
