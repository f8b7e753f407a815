//! `--binary`: programs that were not rebuilt. `cases.rs` also runs every case that way.

mod common;

use std::fs;
use std::path::Path;

use common::{Built, build_plain, command, race, read_json, repository, run, twins};
use librace_events::image::Purpose;

const SOURCE: &str = "programs/machine_code.c";
const PAYLOAD_RACE: &str = "observed data race on global `payload`";
const MAY_BE_ATOMIC: &str = "these plain moves may have been atomic";

fn check_machine_code(toolchain: Option<common::Toolchain>) {
    let Some(toolchain) = toolchain else { return };
    let built = Built::plain(SOURCE, &[]);
    let report = built.file("report.json");
    for flags in [&["-O0"][..], &["-Os", "-fno-pie", "-no-pie"], &["-O3", "-fcf-protection", "-fno-plt"]] {
        build_plain(SOURCE, &toolchain, flags, built.path.as_ref());
        let under = |case, twin: &str| built.under(&["run", "--binary"], case, twin);
        for case in
            ["jump_tables", "tail_calls", "long_jumps", "registers", "crowded_calls", "resumed_faults"]
        {
            run(command(&built.path).args([case, "clean"])).exits(0);
            run(&mut under(case, "clean"))
                .says("no races observed")
                .says("1 of its functions could not")
                .exits(0);
            run(&mut built.under(
                &["run", "--binary", "--format", "json", "--output", &report],
                case,
                "racy",
            ))
            .exits(66);
            let report = read_json(&report);
            let stack = report["findings"][0]["accesses"][0]["stack"].as_array().unwrap();
            let functions: Vec<_> = stack.iter().filter_map(|frame| frame["function"].as_str()).collect();
            let callers = ["write_payload", &format!("{case}_writer"), "take_first_turn"];
            assert!(
                functions.starts_with(&callers) && functions.len() <= 5,
                "{case} {flags:?}: {functions:?}"
            );
        }
        for case in ["repeated_strings", "thread_locals", "frame_slots", "atomic_then_plain"] {
            twins(|twin| under(case, twin), "machine_code.c:");
        }
        twins(|twin| under("typed_atomic", twin), PAYLOAD_RACE);
        twins(|twin| under("unrewritten", twin), "the program made memory executable");
    }
}

#[test]
fn gccs_machine_code_does_as_it_did() {
    check_machine_code(Some(common::gcc()));
}

#[test]
fn clangs_machine_code_does_as_it_did() {
    check_machine_code(common::clang());
}

#[test]
fn without_debug_information_only_a_locked_instruction_shows_an_atomic() {
    let built = Built::plain(SOURCE, &["-s"]);
    let under = |case, twin: &str| built.under(&["run", "--binary"], case, twin);
    for case in ["polled_before_exchange", "stored_before_exchange"] {
        twins(|twin| under(case, twin), "has no line information");
    }
    run(&mut under("typed_atomic", "clean")).says(MAY_BE_ATOMIC).exits(66);
    let ranges = run(&mut under("repeated_strings", "racy")).exits(66);
    assert!(!ranges.stderr.contains(MAY_BE_ATOMIC), "{}", ranges.stderr);
}

#[test]
fn a_recorded_binary_is_analysed_after_it_is_gone() {
    let built = Built::plain("cases/locks.c", &[]);
    run(&mut built.under(&["run"], "plain_mutex", "racy")).says("`--binary`").exits(0);
    for twin in ["clean", "racy"] {
        run(&mut built.under(&["record", "--binary", "-o", &built.file(twin)], "plain_mutex", twin)).exits(0);
    }
    fs::remove_file(&built.path).unwrap();
    run(&mut race(["analyze", &built.file("clean")])).exits(0);
    let report = run(&mut race(["analyze", &built.file("racy")])).exits(66).stdout;
    assert!(
        [PAYLOAD_RACE, MAY_BE_ATOMIC, "write_payload"].iter().all(|text| report.contains(text)),
        "{report}"
    );
}

/// The benchmark compares the three that need other projects' sources.
#[test]
fn the_workloads_compute_the_same_rewritten() {
    let folder = tempfile::tempdir().unwrap();
    let program = folder.path().join("program");
    let mut count = 0;
    for source in repository().join("bench/workloads").read_dir().unwrap().map(|entry| entry.unwrap().path())
    {
        let name = source.file_stem().unwrap().to_str().unwrap();
        if !["build", "workload", "growth", "sqlite", "xz", "zstd"].contains(&name) {
            build_plain(source.to_str().unwrap(), &common::gcc(), &["-O2"], &program);
            let alone = run(&mut command(&program)).exits(0);
            let rewritten = run(race(["run", "--binary", "--detector", "hb", "--"]).arg(&program)).exits(0);
            assert!(!alone.stdout.is_empty() && rewritten.stdout == alone.stdout, "{name}");
            count += 1;
        }
    }
    assert_eq!(count, 17);
}

#[test]
fn a_malformed_program_is_refused() {
    const SECTION_TABLE: usize = 40;
    let built = Built::plain("cases/locks.c", &[]);
    let mut bytes = fs::read(&built.path).unwrap();
    bytes[SECTION_TABLE..][..8].copy_from_slice(&(1u64 << 40).to_le_bytes());
    fs::write(&built.path, bytes).unwrap();
    run(command(&built.path).args(["plain_mutex", "clean"])).exits(0);
    run(&mut built.under(&["run", "--binary"], "plain_mutex", "clean"))
        .refuses("program: it is not a valid ELF file");
    // A child cannot be refused, so it runs as it is.
    let child = run(&mut race(["run", "--binary", "--", "env", &built.path, "plain_mutex", "clean"]));
    child.says("it was not rewritten, so what it does went unseen: it is not a valid ELF file").exits(0);
}

#[test]
fn no_damage_to_a_file_makes_the_rewriter_panic() {
    let built = Built::plain(SOURCE, &["-O2", "-fexceptions"]);
    let (file, random) = (fs::read(Path::new(&built.path)).unwrap(), &mut fastrand::Rng::with_seed(1));
    let rounds = std::env::var("ROUNDS").map_or(400, |rounds| rounds.parse().unwrap());
    let mut outcomes = [0; 2];
    for round in 0..rounds {
        let mut damaged = file.clone();
        // The headers are at the two ends.
        let parts = [0..1024, file.len() - 3000..file.len(), 0..file.len(), 0..file.len()];
        let part = random.choice(parts).unwrap();
        for _ in 0..random.usize(1..40) {
            let byte = random.u8(..);
            damaged[random.usize(part.clone())] = random.choice([0, 0xff, 0x7f, byte]).unwrap();
        }
        let purpose = Purpose::from_number(if round % 2 == 0 { 3 } else { random.u8(..4) }).unwrap();
        outcomes[usize::from(librace_rewriter::rewrite(&damaged, None, purpose).is_ok())] += 1;
    }
    assert!(outcomes.iter().all(|&count| count > 40), "{outcomes:?}");
}
