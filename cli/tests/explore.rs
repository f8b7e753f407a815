//! `race explore` and `race replay`, and what `race run` says of a program that hangs.

mod common;

use std::fs;
use std::process::{Command, Stdio};

use common::{Built, Ran, build, command, optional_tool, race, read_json, repository, run};
use serde_json::Value;

const BUGS: &str = "../bench/schedules/bugs.c";
/// gcc takes the value of an assignment to an atomic for one that was meant to be used.
const FLAGS: &[&str] = &["-Wno-unused-value"];

fn waiting() -> Built {
    Built::instrumented("programs/waiting.cpp", &["-std=c++20"])
}

fn explore(built: &Built, options: &[&str], case: &str, twin: &str) -> Command {
    built.under(
        &[&["explore", "--seed=1", "--schedule", &built.file("schedule")], options].concat(),
        case,
        twin,
    )
}

fn as_json(built: &Built, options: &[&str], case: &str, twin: &str, status: i32) -> Value {
    let report = built.file("report.json");
    run(&mut explore(built, &[&["--format=json", "-o", &report], options].concat(), case, twin))
        .exits(status);
    read_json(report)
}

#[test]
fn every_bug_is_found_and_replayed_and_no_twin_fails() {
    let built = Built::instrumented(BUGS, FLAGS);
    let cases = run(command(&built.path).args(["list", "list"])).stdout;
    assert!(cases.lines().count() >= 20);
    for case in cases.lines() {
        let found = as_json(&built, &["--runs=2000", "--budget=10m"], case, "racy", 66);
        assert_eq!(found["exploration"]["schedule"], built.file("schedule"), "{case}");
        for _ in 0..3 {
            run(&mut race(["replay", "--format=json", "-o", &built.file("again"), &built.file("schedule")]))
                .exits(66);
            let again = read_json(built.file("again"));
            assert_eq!(
                again["exploration"]["forced_switches"], found["exploration"]["forced_switches"],
                "{case}"
            );
            assert_eq!(again["notes"], serde_json::json!([]), "{case}");
        }
        let clean = as_json(&built, &["--runs=60", "--budget=10m"], case, "clean", 0);
        assert_eq!(
            (&clean["exploration"]["runs"], &clean["exploration"]["schedule"]),
            (&60.into(), &Value::Null)
        );
    }
}

#[test]
fn the_report_tells_the_shortest_story_however_the_program_was_built() {
    let (gcc, binary) = (Built::instrumented(BUGS, FLAGS), Built::plain(BUGS, FLAGS));
    let clang = Built::plain(BUGS, FLAGS);
    build(BUGS, &common::clang().unwrap_or(common::gcc()), FLAGS, clang.path.as_ref());
    for (built, options) in [(&gcc, &[][..]), (&clang, &[]), (&binary, &["--binary"])] {
        run(&mut explore(built, options, "check_then_act", "racy"))
            .says("Assertion `value >= 0' failed")
            .says("the program was killed by SIGABRT")
            .says("with 1 forced switch\n")
            .says("runs until it is preempted at ")
            .says("fell between two that belong together")
            .says("reads `value`")
            .says(&format!("next: race replay {}\n", built.file("schedule")))
            .exits(66);
        run(&mut race(["replay", &built.file("schedule")])).says("Assertion").exits(66);
    }
    run(&mut explore(&gcc, &[], "null_after_check", "racy")).says("SIGSEGV").says("#0 use_session").exits(66);
    let hang = as_json(&gcc, &[], "lost_wake_up", "racy", 66);
    assert_eq!(
        (&hang["findings"][0]["kind"], &hang["findings"][0]["evidence"]),
        (&"hang".into(), &"observed".into())
    );
    assert_eq!(hang["findings"][0]["accesses"][1]["doing"], "waits on the condition variable `changed`");
    run(&mut explore(&gcc, &["--format=html", "-o", &gcc.file("page")], "lost_update", "racy")).exits(66);
    assert!(
        fs::read_to_string(gcc.file("page")).unwrap().split("Turns").nth(1).unwrap().contains("is preempted")
    );
}

#[test]
fn a_seed_gives_the_same_exploration_for_any_number_of_jobs() {
    let built = Built::instrumented(BUGS, FLAGS);
    let with = |jobs| {
        let runs = as_json(&built, &[jobs], "aba", "racy", 66)["exploration"]["runs"].clone();
        (runs, fs::read_to_string(built.file("schedule")).unwrap())
    };
    assert_eq!(with("--jobs=1"), with("--jobs=4"));
}

#[test]
fn waits_take_no_real_time_and_fail_nothing() {
    let built = waiting();
    let cases = "busy_wait polling_under_a_lock sleeping_watchdog time_passes time_outs cxx20 posix_and_c11 descriptors cancelled
        cancelled_before_reading slow_static locked_stream writer_is_preferred lock_is_shared_fairly turns_are_shared_fairly
        timer_descriptor long_transfers futex_counts robust_condition rarer_calls timer_as_watchdog";
    for case in cases.split_whitespace() {
        // In real time, fewer schedules than these would use up the budget.
        let report = as_json(&built, &["--runs=150"], case, "clean", 0);
        assert_eq!(report["exploration"]["runs"], 150, "{case}");
        assert_eq!(report["notes"], serde_json::json!([]), "{case}");
    }
    assert_eq!(as_json(&built, &["--runs=8"], "delayed_by_tcp", "clean", 0)["exploration"]["runs"], 8);
    for (case, runs) in [
        ("interrupted", 60),
        ("alarms", 20),
        ("long_count", 1),
        ("long_loop_that_can_be_stopped", 2),
        ("shortest_sleeps", 4),
        ("spinners_give_up", 2),
        ("wide_barrier", 2),
    ] {
        assert_eq!(
            as_json(&built, &[&format!("--runs={runs}")], case, "clean", 0)["exploration"]["runs"],
            runs,
            "{case}"
        );
    }
    run(&mut explore(&built, &[], "counts_cycles", "clean"))
        .says("can read the processor's cycle counter")
        .exits(66);
    run(&mut explore(&built, &["--runs=3"], "awaits_signal", "clean"))
        .says("does not control (system call sigtimedwait)")
        .exits(0);
    run(&mut explore(&built, &[], "always_fails", "clean"))
        .says("status 3")
        .says("under every one of the 20")
        .exits(66);
    for case in ["stuck", "stuck_with_an_alarm"] {
        run(&mut explore(&built, &[], case, "clean"))
            .says("abandoned`, which T1 held when it ended")
            .exits(66);
    }
}

#[test]
fn polling_that_never_ends_is_a_hang() {
    let built = waiting();
    as_json(&built, &["--runs=100"], "polls_for_a_lost_update", "clean", 0);
    run(&mut explore(&built, &[], "polls_for_a_lost_update", "racy"))
        .says("spin or poll without end")
        .exits(66);
    run(&mut race(["replay", &built.file("schedule")])).says("spin or poll without end").exits(66);
}

#[test]
fn a_child_that_is_forked_past_a_held_lock_hangs() {
    let built = waiting();
    as_json(&built, &["--runs=50"], "forks_past_a_lock", "clean", 0);
    let hang = as_json(&built, &["--runs=2000"], "forks_past_a_lock", "racy", 66);
    assert_eq!(hang["findings"][0]["accesses"][0]["doing"], "waits for the lock `mutex`");
}

#[test]
fn each_process_that_creates_a_thread_is_varied() {
    let built = waiting();
    run(&mut explore(&built, &["--runs=90"], "forks_for_each_test", "clean"))
        .says("3 processes create threads")
        .exits(0);
    for mut command in [
        explore(&built, &["--runs=2000"], "forks_for_each_test", "racy"),
        race(["replay", &built.file("schedule")]),
    ] {
        run(&mut command).says("with 1 forced switch\n").says("reads `flag`").exits(66);
    }
}

#[test]
fn the_story_names_the_stale_read_and_groups_the_bystanders() {
    let built = Built::instrumented(BUGS, FLAGS);
    let found = as_json(&built, &[], "aba", "racy", 66);
    let between = &found["exploration"]["interleaving"];
    assert_eq!(
        (&between[0]["frame"]["function"], &between[2]["text"]),
        (&"pop".into(), &"then writes it".into())
    );
    run(&mut explore(&built, &[], "first_runs_last", "racy")).says(", and then so do T").exits(66);
}

#[test]
fn shrinking_finds_the_fewest_forced_switches() {
    let built = Built::instrumented(BUGS, FLAGS);
    for (case, fewest) in [
        ("first_runs_last", 0),
        ("philosophers", 1),
        ("three_switches_of_twenty", 3),
        ("toggled_version", 3),
        ("unlocked_shutdown", 2),
    ] {
        assert_eq!(
            as_json(&built, &[], case, "racy", 66)["exploration"]["forced_switches"],
            fewest,
            "{case}"
        );
    }
}

#[test]
fn the_accesses_of_a_suppressed_race_are_chances_to_switch() {
    let built = Built::instrumented("programs/held.c", &[]);
    let suppressions = built.file("suppressions");
    fs::write(&suppressions, "race:check_both\n").unwrap();
    let options = ["--runs=300", "--suppressions", &suppressions];
    as_json(&built, &options, "torn_pair", "clean", 0);
    run(&mut explore(&built, &options, "torn_pair", "racy"))
        .says("status 99")
        .says("1 forced switch\n")
        .exits(66);
    let replay = || run(&mut race(["replay", &built.file("schedule")])).says("status 99").exits(66);
    assert!(!replay().says(" suppressed").stderr.contains("observed data race"));
    fs::remove_file(&suppressions).unwrap();
    replay().says("suppressions is gone").says("observed data race");
}

#[test]
fn a_replay_judges_as_its_exploration_did() {
    let built = Built::instrumented("reports/hidden_increment.c", &[]);
    let path = built.file("schedule");
    for option in ["--fail-on=possible", "--detector=lockset"] {
        run(&mut race(["explore", option, "--schedule", &path, &built.path])).exits(66);
        run(&mut race(["replay", &path])).says("possible data race").exits(66);
        run(&mut race(["replay", "--fail-on=observed", &path])).exits(0);
    }
}

#[test]
fn a_predicted_deadlock_is_made_to_happen_where_a_schedule_can() {
    let built = Built::instrumented("programs/held.c", &[]);
    run(&mut explore(&built, &[], "inversion", "racy"))
        .says("observed deadlock")
        .says("1 forced switch\n")
        .exits(66);
    as_json(&built, &["--runs=100"], "inversion", "clean", 0);
    run(&mut explore(&built, &[], "kept_apart", "racy"))
        .says("1 predicted deadlock, after 1 schedule")
        .exits(66);
}

/// Behind a shell, each schedule loads the program afresh.
#[test]
fn a_fork_server_changes_no_exploration() {
    let built = Built::instrumented(BUGS, FLAGS);
    let report = built.file("report.json");
    let explored = |command: &[&str]| {
        let options = [
            "explore",
            "--seed=1",
            "--format=json",
            "-o",
            &report,
            "--schedule",
            &built.file("schedule"),
            "--",
        ];
        run(race(options).args(command)).exits(66);
        read_json(&report)["exploration"].clone()
    };
    let script = format!("exec {} three_switches racy", built.path);
    assert_eq!(explored(&[&built.path, "three_switches", "racy"]), explored(&["sh", "-c", &script]));
}

#[test]
fn a_changed_program_or_a_damaged_schedule_is_named() {
    let built = Built::instrumented(BUGS, FLAGS);
    let path = built.file("schedule");
    run(&mut explore(&built, &[], "lost_update", "racy")).exits(66);
    let text = fs::read_to_string(&path).unwrap();
    if let Some(gdb) = optional_tool(&["gdb"]) {
        let ran = run(&mut race(["replay", &format!("--{gdb}"), &path]));
        assert!(ran.stdout.contains("received signal SIGABRT"), "{ran:?}");
        ran.says("killed by SIGABRT").exits(66);
        let under_gdb = |case| {
            run(&mut explore(&built, &[], case, "racy")).exits(66);
            run(&mut race(["replay", "--gdb", &path]))
        };
        let ran = under_gdb("race_on_a_rare_path");
        assert!(ran.stdout.contains("Breakpoint 1, ") || ran.stdout.contains("Breakpoint 1."), "{ran:?}");
        under_gdb("null_after_check").says("stopped before it ended").exits(2);
        fs::write(&path, &text).unwrap();
    }
    fs::write(&path, format!("\u{feff}{}", text.replace('\n', "\r\n"))).unwrap();
    run(&mut race(["replay", &path])).says("killed by SIGABRT").exits(66);
    fs::copy(Built::instrumented("programs/plain.c", &[]).path, &built.path).unwrap();
    run(&mut race(["replay", &path])).says("has changed since").says("left the schedule at switch 1 of");
    for (damaged, problem) in [
        (text.replace("lost_update", "lost_updata"), "line 2 does not match the checksum"),
        (text[..text.len() / 2].to_owned(), "line 2 does not match the checksum"),
        (text.replacen(" 1 ", " 2 ", 1), "it has version 2, and this `race` reads version 1"),
        (String::new(), "it is not a schedule"),
    ] {
        fs::write(&path, damaged).unwrap();
        run(&mut race(["replay", &path])).refuses(problem);
    }
    run(&mut built.under(&["explore", "--schedule", &built.path], "aba", "racy"))
        .refuses("also uses that file");
}

/// Its directory does not exist, so the command is looked for in the current one.
#[test]
fn a_schedule_of_version_1_still_replays() {
    let built = Built::instrumented(BUGS, FLAGS);
    let fixture = repository().join("cli/tests/fixtures/version-1.schedule");
    run(race(["replay"]).arg(fixture).current_dir(built.folder.path()))
        .says("Assertion `a == 2' failed")
        .exits(66);
}

/// Sends SIGTERM to `race run` once all three of the case's threads are in system calls that `is_endless` accepts.
fn stopped_while_hung(case: &str, is_endless: fn(&[&str]) -> bool) -> Ran {
    let built = waiting();
    let child = built.under(&["run"], case, "clean").stderr(Stdio::piped()).spawn().unwrap();
    let read = |path: String| fs::read_to_string(path).unwrap_or_default();
    let is_hung = || {
        let program = read(format!("/proc/{0}/task/{0}/children", child.id()));
        let threads = fs::read_dir(format!("/proc/{}/task", program.trim())).into_iter().flatten().flatten();
        let calls = threads.map(|thread| read(format!("{}/syscall", thread.path().display())));
        calls.filter(|call| is_endless(&call.split(' ').collect::<Vec<_>>())).count() == 3
    };
    while !is_hung() {
        std::thread::yield_now();
    }
    run(command("kill").arg(child.id().to_string())).exits(0);
    Ran::from(child.wait_with_output().unwrap()).exits(143)
}

#[test]
fn a_run_that_is_stopped_while_it_hangs_says_what_each_thread_waits_for() {
    // A futex with no time-out, and then also `read`, `poll` and `pause`.
    stopped_while_hung("stuck", |call| matches!(call, ["202", _, _, _, "0x0", ..]))
        .says("was blocked: T0 at ")
        .says(" waits to join T2\n")
        .says(" waits on the condition variable `changed`\n")
        .says("abandoned`, which T1 held when it ended");
    stopped_while_hung("stuck_reading", |call| matches!(call, ["202", _, _, _, "0x0", ..] | ["0" | "7", ..]))
        .says(" waits for descriptor ")
        .says(" waits for any of its descriptors\n");
    stopped_while_hung("stuck_with_a_handler", |call| {
        matches!(call, ["202", _, _, _, "0x0", ..] | ["34", ..])
    })
    .says(" waits on the condition variable `changed`\n")
    .says(" waits for a signal\n");
}

#[test]
fn the_detectors_of_split_sections_work_on_a_recorded_run() {
    let built = Built::instrumented("programs/split_sections.c", &[]);
    for detector in ["atomicity", "views", "stale"] {
        let under = |twin| run(&mut built.under(&["run", "--detector", detector], detector, twin));
        under("clean").says("no races observed").exits(0);
        under("racy").says("possible atomicity violation on global").exits(66);
    }
}

#[test]
fn a_confirmed_race_comes_with_a_schedule() {
    let built = Built::instrumented("cases/hidden.c", &[]);
    let path = built.file("schedule");
    let confirm =
        |twin| run(&mut built.under(&["confirm", "--schedule", &path], "increments_around_a_lock", twin));
    confirm("clean").exits(0);
    assert!(!fs::exists(&path).unwrap());
    confirm("racy").says("confirmed data race").says(&format!("next: race replay {path}\n")).exits(66);
    // The program keeps to one schedule unless its output is thrown away, as in a rerun.
    run(&mut race(["replay", &path])).says("the held threads did not meet").exits(2);
    for _ in 0..3 {
        run(race(["replay", &path]).stdout(Stdio::null()))
            .says("confirmed data race")
            .says("found by confirm")
            .says("runs until it is held at ")
            .says("runs until it comes to the same bytes at ")
            .exits(66);
    }
}

#[test]
fn threads_that_work_until_a_held_one_is_done_do_not_use_up_the_budget() {
    let built = Built::instrumented("programs/held.c", &[]);
    let options = ["confirm", "--budget=20", "--schedule", &built.file("schedule")];
    let confirm = |twin| run(&mut built.under(&options, "busy_bystanders", twin));
    let ran = confirm("clean").says("1 not confirmed").exits(0);
    assert!(!ran.stderr.contains("budget ran out"), "{ran:?}");
    confirm("racy").says("data race on global `parcel`").exits(66);
}

#[test]
fn the_manuals_hidden_race_is_confirmed_and_replayed() {
    for (flags, status) in [(&["-DCLEAN"][..], 0), (&[], 66)] {
        let built = Built::instrumented("reports/hidden_increment.c", flags);
        let path = built.file("schedule");
        run(&mut race(["confirm", "--schedule", &path, &built.path])).exits(status);
        if status != 0 {
            run(&mut race(["replay", &path])).says("confirmed data race on global `hits`").exits(66);
        }
    }
}

#[test]
fn a_confirmed_deadlock_comes_with_a_schedule() {
    let built = Built::instrumented("programs/held.c", &[]);
    let (path, report) = (built.file("schedule"), built.file("report.json"));
    let confirm = |case, twin, status| {
        run(&mut built.under(&["confirm", "--schedule", &path, "--format=json", "-o", &report], case, twin))
            .exits(status);
        read_json(&report)["findings"][0].clone()
    };
    assert_eq!(confirm("late_inversion", "clean", 0), Value::Null);
    let resisting = confirm("kept_apart", "racy", 66);
    assert_eq!((&resisting["evidence"], &resisting["not_confirmed"]), (&"predicted".into(), &true.into()));
    assert!(!fs::exists(&path).unwrap());
    let found = confirm("late_inversion", "racy", 66);
    assert_eq!([&found["kind"], &found["evidence"], &found["replay"]], ["deadlock", "confirmed", &path]);
    run(&mut race(["replay", &path])).says("observed deadlock").says("runs until it is held at ").exits(66);
}
