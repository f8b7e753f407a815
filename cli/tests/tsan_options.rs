//! `TSAN_OPTIONS` and suppressions, which count for each process by itself.

mod common;

use std::fs;

use common::{Built, RACE, Ran, command, library, optional_tool, read_json, run};

const PAYLOAD_RACE: &str = "observed data race on global `payload`";

/// A folder with `./program`, and a folder `tests` beside it.
struct Project(Built);

impl Project {
    fn new() -> Self {
        let project = Self(Built::instrumented("reports/options.c", &[]));
        fs::create_dir(project.0.file("tests")).unwrap();
        project
    }

    fn write(&self, name: &str, text: &str) {
        fs::write(self.0.file(name), text).unwrap();
    }

    fn shell(&self, script: &str) -> Ran {
        let script = format!("race() {{ \"$RACE\" \"$@\"; }}\n{script}");
        run(command("sh").args(["-c", &script]).env("RACE", RACE).current_dir(self.0.folder.path()))
    }

    /// Runs a script as the test runner of one run.
    fn under_race(&self, script: &str) -> Ran {
        self.write("runner", script);
        self.shell("race run -- sh runner")
    }

    /// The contents of the files in `tests` whose names start so.
    fn logs(&self, prefix: &str) -> Vec<String> {
        let files = fs::read_dir(self.0.file("tests")).unwrap().flatten();
        let logs = files.filter(|file| file.file_name().to_string_lossy().starts_with(prefix));
        logs.map(|file| fs::read_to_string(file.path()).unwrap()).collect()
    }
}

#[test]
fn one_processs_options_do_not_reach_another() {
    let project = Project::new();
    project.write("tests/known", "race:read_payload\n");
    for options in ["suppressions=known", "report_bugs=0", "exitcode=0"] {
        let excused = format!("(cd tests; TSAN_OPTIONS={options} ../program alone racy)");
        project.under_race(&format!("{excused}; ./program alone clean")).exits(0);
        project.under_race(&format!("{excused}; ./program alone racy")).says(PAYLOAD_RACE).exits(66);
        project.under_race(&format!("./program alone racy; {excused}")).says(PAYLOAD_RACE).exits(66);
    }
    project.under_race("TSAN_OPTIONS=report_bugs=0 ./program alone racy").says("1 turned off by options");
    project.under_race("TSAN_OPTIONS=exitcode=7 ./program alone racy; ./program alone clean").exits(7);
    project.under_race("TSAN_OPTIONS=exitcode=7 ./program alone clean; ./program alone racy").exits(66);
    project.shell("TSAN_OPTIONS=report_bugs=0 race run -- env TSAN_OPTIONS= ./program alone racy").exits(66);
    let preloaded =
        format!("LD_PRELOAD={} sh -c 'TSAN_OPTIONS=exitcode=7 exec ./program alone racy'", library());
    project.shell(&preloaded).says(PAYLOAD_RACE).exits(7);
}

#[test]
fn compiled_in_defaults_stay_with_their_program_and_its_forks() {
    let (project, other) = (Project::new(), Built::instrumented("reports/options.c", &["-DDEFAULTS"]));
    let other = &other.path;
    project
        .under_race(&format!("{other} alone racy; {other} in_a_forked_child racy"))
        .says("1 suppressed")
        .exits(0);
    project.under_race(&format!("{other} on_a_block racy")).exits(9);
    project.under_race(&format!("{other} alone racy; ./program alone racy")).says(PAYLOAD_RACE).exits(66);
    project.write("known", "race:read_payload\n");
    project
        .under_race("TSAN_OPTIONS=suppressions=known ./program in_a_forked_child racy")
        .says("1 suppressed")
        .exits(0);
    project.under_race("./program in_a_forked_child racy").exits(66);
}

#[test]
fn a_finding_that_a_later_process_proves_is_counted_once() {
    let project = Project::new();
    let ran = project.under_race("./program behind_a_lock racy; ./program alone racy").exits(66);
    ran.says("race: predicted data race")
        .says("replaces the predicted finding")
        .says("race: 1 observed race; ");
    project.under_race("./program behind_a_lock clean; ./program alone clean").exits(0);
}

#[test]
fn ctest_gives_each_test_its_own() {
    let Some(ctest) = optional_tool(&["ctest"]) else { return };
    let project = Project::new();
    project.write("tests/known", "race:read_payload\n");
    let tests = r#"add_test(known ../program alone racy)
        set_tests_properties(known PROPERTIES ENVIRONMENT "TSAN_OPTIONS=suppressions=known")
        add_test(new ../program alone racy)"#;
    project.write("tests/CTestTestfile.cmake", tests);
    project.shell(&format!("race run -- {ctest} --test-dir tests -R known")).says("1 suppressed").exits(0);
    project
        .shell(&format!("race run -- {ctest} --test-dir tests"))
        .says("1 observed race, 1 suppressed")
        .exits(66);
}

#[test]
fn each_process_has_its_own_log() {
    let project = Project::new();
    let logged =
        "cd tests; for twin in racy clean racy; do TSAN_OPTIONS=log_path=log ../program alone $twin; done";
    let ran = project.under_race(logged).says("1 observed race").exits(66);
    assert!(!ran.stderr.contains(PAYLOAD_RACE), "{ran:?}");
    let logs = project.logs("log.");
    assert!(logs.len() == 2 && logs.iter().all(|log| log.contains(PAYLOAD_RACE)), "{logs:?}");

    let mixed = "TSAN_OPTIONS=log_path=tests/one ./program on_a_block racy; ./program alone racy";
    let ran = project.under_race(mixed).says(PAYLOAD_RACE).says("2 observed races").exits(66);
    let log = &project.logs("one.")[0];
    assert!(!ran.stderr.contains("heap block") && log.contains("heap block") && !log.contains(PAYLOAD_RACE));
    assert!(log.contains("race: 1 observed race;"), "{log}");
    project
        .under_race("TSAN_OPTIONS=log_path=missing/log ./program alone racy")
        .says("cannot write")
        .says(PAYLOAD_RACE);
}

#[test]
fn halt_on_error_ends_only_its_own_process() {
    let project = Project::new();
    let script = "TSAN_OPTIONS=halt_on_error=1 ./program for_ever racy; ./program on_a_block racy; echo done";
    let ran = project.under_race(script).says("halt_on_error stopped").says("heap block").exits(66);
    assert_eq!(ran.stdout, "done\n");
    let preloaded =
        project.shell(&format!("LD_PRELOAD={} bash runner", library())).says("heap block").exits(66);
    assert_eq!(preloaded.stdout, "done\n");
    project.under_race("TSAN_OPTIONS=halt_on_error=1 ./program for_ever clean").exits(0);
}

#[test]
fn files_are_included_and_found_beside_the_executable() {
    let project = Project::new();
    let with = |options: &str| {
        project.shell(&format!("cd tests; TSAN_OPTIONS='{options}' race run -- ../program alone racy"))
    };
    project.write("tests/program.options", "\u{feff}# this test's\r\nexitcode=5\r\n");
    with("include=%b.options").exits(5);
    with("include_if_exists=%d/tests/%b.options include_if_exists=none.%p").exits(5);
    with("include=%b.options exitcode=6").exits(6);
    let by_pid = "echo exitcode=8 > options.$$; TSAN_OPTIONS=include=options.%p exec ./program alone racy";
    project.under_race(by_pid).exits(8);
    project.write("beside", "race:read_payload\n");
    with("suppressions=beside").says("1 suppressed").exits(0);
    project.write("tests/beside", "race:something_else\n");
    with("suppressions=beside").exits(66);
}

#[test]
fn a_mistake_in_one_processs_options_makes_the_run_incomplete() {
    let project = Project::new();
    project.write("bad", "race:a\nrice:b\n");
    project.write("loop", "include=loop\n");
    project.shell("mkfifo pipe").exits(0);
    for (options, complaint) in [
        ("exitcode=seven", "TSAN_OPTIONS: `exitcode` takes a number"),
        ("verbose", "expected key=value, found `verbose`"),
        ("suppressions=missing", "/missing: No such file"),
        ("suppressions=bad", "/bad:2: unknown suppression type"),
        ("suppressions=pipe", "/pipe: it is not a regular file"),
        ("include=missing", "cannot include "),
        ("include=loop", "include itself?"),
    ] {
        let ran = project.under_race(&format!("TSAN_OPTIONS={options} ./program alone clean; echo done"));
        assert_eq!(
            ran.says(complaint).says("/program): ").says("incomplete analysis").exits(2).stdout,
            "done\n"
        );
    }
    project.under_race("TSAN_OPTIONS=suppressions=missing ./program alone racy").says(PAYLOAD_RACE).exits(66);
    project.shell("TSAN_OPTIONS=suppressions=/missing race run -- ./program alone racy").refuses("/missing");
}

#[test]
fn analyze_opens_no_file_that_a_trace_names() {
    let project = Project::new();
    project.write("known", "race:read_payload\n");
    let options = "TSAN_OPTIONS='suppressions=known log_path=tests/log exitcode=7'";
    project.shell(&format!("{options} race record -o trace -- ./program alone racy")).exits(0);
    let text = project.shell("race analyze trace").exits(7).stdout;
    assert!(text.contains(PAYLOAD_RACE) && text.contains("note: the run had `suppressions=known`"), "{text}");
    assert!(project.logs("log").is_empty());
    project.shell("TSAN_OPTIONS=exitcode=3 race analyze trace").exits(3);
    project.shell("TSAN_OPTIONS=suppressions=known race analyze --format json -o report trace").exits(0);
    let report = read_json(project.0.file("report"));
    assert_eq!((&report["suppressed"], &report["notes"]), (&1.into(), &serde_json::json!([])));
}

#[test]
fn a_rule_matches_the_accesses_and_not_what_created_the_thread_or_the_block() {
    let project = Project::new();
    for (rule, status) in [
        ("race:fill_buffer", 0),
        ("race:case_on_a_block", 0),
        ("race_top:^fill_buffer$", 0),
        ("race:spawn_worker", 66),
        ("race:make_buffer", 66),
        ("thread:spawn_worker", 66),
    ] {
        project.write("rules", rule);
        project.shell("race run --suppressions rules -- ./program on_a_block racy").exits(status);
    }
    project.shell("race run -- ./program on_a_block clean").exits(0);
}
