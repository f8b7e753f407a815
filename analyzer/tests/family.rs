//! The detectors on text traces: against known answers, their definitions and the truth.

mod support;

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use librace_analyzer::detectors::{Choice, family};
use support::trace::Trace;
use support::{Positions, analyze, definitions, random, reorderings, warns_at};

const GUARDS: [&str; 7] = ["ls", "lh", "li-ps", "lh-ps", "li-pr", "li-ph", "lh-ph"];

#[test]
fn every_expected_row_holds() {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("../traces");
    let table = fs::read_to_string(folder.join("expected.tsv")).unwrap();
    assert!(table.lines().count() > 600);
    for row in table.lines().skip(1) {
        let [name, detector, expected] = row.split('\t').collect::<Vec<_>>()[..] else {
            panic!("bad row: {row}")
        };
        let text = fs::read_to_string(folder.join(format!("{name}.std"))).unwrap();
        let expected: Positions = expected.split(',').filter_map(|position| position.parse().ok()).collect();
        let found = if detector == "exhaustive" {
            reorderings::truth(&Trace::parse(&text))
        } else {
            warns_at(detector, &text)
        };
        assert_eq!(found, expected, "{row}");
    }
}

#[test]
fn each_detector_follows_its_definition() {
    let chains = ["hb", "lockset", "tl:hb", "rs:lockset", "tl:rs:ls", "rs:tl:lh-ph", "tl:djit", "rs:eraser"];
    for name in family::listings().map(|listing| listing.name).chain(chains) {
        let mut warned = 0;
        for seed in 0..1000 {
            let trace = random::trace(seed, 12 + seed as usize % 40);
            let expected = definitions::warns_at(name, &trace);
            assert_eq!(warns_at(name, &trace.to_string()), expected, "{name}, seed {seed}:\n{trace}");
            warned += usize::from(!expected.is_empty());
        }
        assert!(warned > 100, "{name} warned on only {warned} traces");
    }
}

#[test]
fn hb_pairs_reports_every_pair() {
    for seed in 0..500 {
        let trace = random::trace(seed, 30);
        let order = definitions::happens_before(&trace);
        let unordered = trace.conflicts().filter(|&(one, other)| !order.has(one, other));
        let expected: Vec<_> = unordered.map(|(one, other)| (one as u64 + 1, other as u64 + 1)).collect();
        let warnings = analyze("hb-pairs", &trace.to_string()).warnings;
        let found: Vec<_> = warnings
            .iter()
            .map(|warning| (warning.earlier.unwrap().position, warning.later.position))
            .collect();
        assert_eq!(found, expected, "seed {seed}:\n{trace}");
    }
}

#[test]
fn guarantees_hold_against_every_reordering() {
    let mut is_strict = [false; 4];
    for seed in 0..5000 {
        let trace = random::trace(seed, 10 + seed as usize % 14);
        let (text, pairs) = (trace.to_string(), reorderings::predictable_pairs(&trace));
        let truth: Positions = pairs.iter().map(|&(_, later)| later).collect();
        let chain = [
            warns_at("shb", &text),
            warns_at("syncp", &text),
            truth,
            warns_at("pwr", &text),
            warns_at("lockset", &text),
        ];
        for (link, sets) in chain.windows(2).enumerate() {
            assert!(sets[0].is_subset(&sets[1]), "link {link} of {chain:?}, seed {seed}:\n{trace}");
            is_strict[link] |= sets[0] != sets[1];
        }
        for warning in analyze("shb,syncp", &text).warnings {
            assert!(
                pairs.contains(&(warning.earlier.unwrap().position, warning.later.position)),
                "{warning:?}, seed {seed}:\n{trace}"
            );
        }
        let wcp = warns_at("wcp", &text);
        assert!(wcp.is_superset(&warns_at("hb", &text)), "seed {seed}:\n{trace}");
        assert!(
            wcp.is_empty() || !pairs.is_empty() || reorderings::can_deadlock(&trace),
            "seed {seed}:\n{trace}"
        );
    }
    assert_eq!(is_strict, [true; 4], "the traces are too simple to tell the detectors apart");
}

#[test]
fn no_guard_lockset_misses_a_location_that_hb_flags() {
    let locations = |name, text: &str| {
        analyze(name, text).warnings.iter().map(|warning| warning.address).collect::<BTreeSet<_>>()
    };
    for seed in 0..2000 {
        let text = random::trace(seed, 30).to_string();
        let flagged = locations("hb", &text);
        for name in GUARDS.into_iter().chain(["lockset-recent", "fasttrack"]) {
            assert!(locations(name, &text).is_superset(&flagged), "{name}, seed {seed}:\n{text}");
        }
    }
}

#[test]
fn detectors_in_one_pass_do_not_disturb_each_other() {
    let names = ["lockset", "tl:hb", "hb", "shb", "lh-ph"];
    for seed in 0..300 {
        let text = random::trace(seed, 40).to_string();
        let together = analyze(&names.join(","), &text).warnings;
        for (index, name) in names.into_iter().enumerate() {
            let own = together.iter().filter(|warning| warning.detectors.contains(index));
            assert_eq!(
                own.map(|warning| warning.later.position).collect::<Positions>(),
                warns_at(name, &text),
                "{name}:\n{text}"
            );
        }
    }
}

#[test]
fn a_chain_needs_filters_and_then_a_detector() {
    for name in ["tl", "tl:", ":ls", "ls:tl", "hb:ls", "tl:rs", "tl::ls"] {
        assert!(name.parse::<Choice>().is_err(), "{name}");
    }
}

#[test]
fn hb_pairs_refuses_a_trace_with_too_many_pairs() {
    let refusal = analyze("hb-pairs", &"T1|w(x)\n".repeat(20_000)).refusal().unwrap();
    assert!(
        refusal.contains("`hb-pairs` stopped at event 14143") && refusal.contains("100 million pairs"),
        "{refusal}"
    );
}
