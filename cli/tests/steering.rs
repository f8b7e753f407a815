//! `race confirm`, `race watch` and `--noise`. `cases.rs` has the shapes that `confirm` must settle.

mod common;

use common::{Built, race, read_json, run};
use serde_json::Value;

#[test]
fn a_suspect_that_resists_is_listed_as_not_confirmed() {
    let program = Built::instrumented("cases/hand_offs.cpp", &["-std=c++17"]);
    let report = program.file("report.json");
    run(&mut program.under(&["confirm", "--format=json", "--output", &report], "polled_flag", "clean"))
        .says("rerun 1")
        .exits(0);
    let finding = &read_json(&report)["findings"][0];
    assert_eq!((&finding["evidence"], &finding["not_confirmed"]), (&"possible".into(), &true.into()));
    assert_eq!(finding["not_tried"], Value::Null);

    let untried = |options: &[&str]| {
        run(&mut program.under(&[&["confirm", "--budget=0"], options].concat(), "polled_flag", "clean"))
            .exits(0)
    };
    let ran = untried(&["--possible"]).says("budget ran out").says("(not tried)").says(", 1 not tried;");
    assert!(!ran.stderr.contains("not confirmed"), "{ran:?}");
    untried(&["--format=json", "--output", &report]);
    let finding = &read_json(&report)["findings"][0];
    assert_eq!((&finding["not_tried"], &finding["not_confirmed"]), (&true.into(), &Value::Null));
}

#[test]
fn confirm_is_not_recommended_for_a_hand_off_that_prediction_ruled_out() {
    let program = Built::instrumented("cases/hand_offs.cpp", &["-std=c++17"]);
    let ran = run(&mut program.under(&["run"], "polled_flag", "clean")).says("1 possible race").exits(0);
    assert!(!ran.stderr.contains("race confirm"), "{ran:?}");
    run(&mut program.under(&["run", "--detector=lockset"], "polled_flag", "clean"))
        .says("next: race confirm");
}

#[test]
fn reruns_get_the_same_input_and_print_nothing() {
    let program = Built::instrumented("cases/hidden.c", &[]);
    let input = program.file("input");
    std::fs::write(&input, "racy\n").unwrap();
    let script = format!("read twin; echo $twin; exec {} increments_around_a_lock $twin", program.path);
    let ran = run(race(["confirm", "--schedule", &program.file("schedule"), "--", "sh", "-c", &script])
        .stdin(std::fs::File::open(input).unwrap()))
    .says("confirmed data race")
    .exits(66);
    assert_eq!(ran.stdout, "racy\n");
}

#[test]
fn a_predicted_race_fails_a_build_only_on_request() {
    let program = Built::instrumented("cases/hidden.c", &[]);
    let report = program.file("report.json");
    run(&mut program.under(&["run"], "section_must_move", "racy")).says("predicted data race").exits(0);
    run(&mut program.under(&["run", "--format=json", "--output", &report], "section_must_move", "racy"))
        .exits(0);
    let schedule = read_json(&report)["findings"][0]["schedule"].clone();
    let steps: Vec<String> = schedule
        .as_array()
        .unwrap()
        .iter()
        .map(|step| format!("{} {}", step["thread"], step["action"]).replace('"', ""))
        .collect();
    assert_eq!(steps, ["T1 pause", "T2 lock", "T2 unlock", "T2 arrive", "T1 lock", "T1 arrive"]);
}

#[test]
fn noise_changes_no_verdict_and_names_its_seed() {
    let program = Built::instrumented("cases/locks.c", &[]);
    run(&mut program.under(&["run", "--noise"], "plain_mutex", "clean")).says("--noise=").exits(0);
    run(&mut program.under(&["run", "--noise=7"], "plain_mutex", "racy")).exits(66);
}

#[test]
fn watchpoints_check_a_program_that_was_not_rebuilt() {
    let program = Built::plain("programs/plain.c", &[]);
    for (name, case) in
        [("payload", "guarded"), ("payload", "reads_twice"), ("payload", "atomic"), ("halves", "neighbours")]
    {
        run(&mut program.under(&["watch", name], case, "clean")).says("no races observed").exits(0);
        run(&mut program.under(&["watch", name], case, "racy"))
            .says(&format!("observed data race on global `{name}"))
            .exits(66);
    }
    run(&mut program.under(&["watch", "payload"], "guarded", "racy"))
        .says("read of 8 bytes by T2")
        .says("write of 8 bytes by T1, holding `mutex`")
        .says("write_payload");
}

#[test]
fn what_cannot_be_watched_is_refused() {
    let program = Built::plain("programs/plain.c", &[]);
    run(&mut program.under(&["watch", "nothing"], "guarded", "clean"))
        .refuses("no global variable `nothing`");
    run(&mut program.under(&["watch", "too_large"], "guarded", "clean")).refuses("40 bytes");
    run(&mut Built::plain("programs/plain.c", &["-s"]).under(&["watch", "payload"], "guarded", "clean"))
        .refuses("stripped");
}
