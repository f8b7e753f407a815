//! Programs built or run in unusual ways, and ThreadSanitizer's options.

mod common;

use std::collections::BTreeSet;

use common::{Built, command, library, optional_tool, race, run};

const PAYLOAD_RACE: &str = "observed data race on global `payload`";

/// Checks both twins of a case.
fn twins(mut command_for: impl FnMut(&str) -> std::process::Command, race: &str) {
    run(&mut command_for("clean")).says("no races observed").exits(0);
    run(&mut command_for("racy")).says(race).says("1 observed race").exits(66);
}

#[test]
fn an_instrumented_plugin_is_checked_in_a_plain_host() {
    let (host, plugin) = (
        Built::plain("programs/plain.c", &[]),
        Built::instrumented("programs/plugin.cpp", &["-shared", "-fPIC"]),
    );
    let with_plugin = |twin: &str| {
        let mut command = host.under(&["run"], "hosts_plugin", twin);
        command.env("PLUGIN", &plugin.path);
        command
    };
    twins(with_plugin, "plugin_write");
}

#[test]
fn a_hand_off_through_a_plain_library_is_not_predicted() {
    let library = Built::plain("programs/mailbox.c", &["-shared", "-fPIC"]);
    let program = Built::instrumented("programs/mailbox.c", &["-DUSER", &library.path]);
    twins(|twin| program.under(&["run", "--fail-on=predicted"], "through_a_library", twin), PAYLOAD_RACE);
}

#[test]
fn other_allocators_raise_no_false_alarm() {
    for kind in ["-DOWN_MALLOC", "-DWRAPPED_MALLOC"] {
        let own = Built::instrumented("programs/allocators.c", &[kind]);
        twins(|twin| own.under(&["run"], "reuse", twin), PAYLOAD_RACE);
    }
    let jemalloc = run(command("gcc").arg("-print-file-name=libjemalloc.so.2")).stdout.trim().to_owned();
    if jemalloc.starts_with('/') || std::env::var_os("CI").is_some() {
        let linked = Built::instrumented("programs/allocators.c", &[&jemalloc]);
        twins(|twin| linked.under(&["run"], "reuse", twin), PAYLOAD_RACE);
    }
}

#[test]
fn a_binary_built_for_gccs_thread_sanitizer_needs_no_rebuild() {
    let program = Built::plain("cases/locks.c", &["-fsanitize=thread"]);
    twins(|twin| program.under(&["run"], "plain_mutex", twin), PAYLOAD_RACE);
}

#[test]
fn every_child_of_a_shell_is_followed_within_an_address_space_limit() {
    let program = Built::instrumented("cases/processes.c", &[]);
    let script =
        |twin: &str| format!("cd /; {0} alone clean; ({0} alone {twin} &) ; {0} alone clean", program.path);
    let limited = |twin: &str| {
        let mut shell = command("sh");
        shell.args([
            "-c",
            "ulimit -v 2097152; exec \"$@\"",
            "sh",
            common::RACE,
            "run",
            "--",
            "sh",
            "-c",
            &script(twin),
        ]);
        shell
    };
    twins(limited, PAYLOAD_RACE);
    for case in [
        "threads_after_fork",
        "vfork_and_exec",
        "through_a_shell",
        "exec_with_no_environment",
        "hostile_host",
    ] {
        twins(|twin| program.preloaded(case, twin), PAYLOAD_RACE);
    }
}

#[test]
fn a_program_runs_under_gdb() {
    let Some(gdb) = optional_tool(&["gdb"]) else { return };
    let program = Built::instrumented("cases/processes.c", &[]);
    let session = [
        "-nx",
        "-batch",
        "-ex",
        "break write_payload",
        "-ex",
        "run",
        "-ex",
        "continue",
        "--args",
        &program.path,
        "alone",
    ];
    twins(|twin| race(["run", "--", gdb].iter().chain(&session).chain(&[twin])), PAYLOAD_RACE);
    let preload = format!("set exec-wrapper env LD_PRELOAD={}", library());
    let ran = run(command(gdb).args(["-ex", &preload]).args(session).arg("racy")).says(PAYLOAD_RACE);
    assert!(ran.stdout.contains("exited with code 0102"), "{}", ran.stdout);
}

#[test]
fn no_event_is_lost_when_the_rings_overflow() {
    let program = Built::instrumented("programs/stress.c", &[]);
    let ran =
        run(&mut program.under(&["run", "--format=json", "--output=/dev/stdout"], "contention", "clean"))
            .exits(0);
    let report: serde_json::Value = serde_json::from_str(&ran.stdout).unwrap();
    // A lock, a read, a write, an unlock and an atomic add in each round; a lost one would also be a race.
    assert!(report["events"].as_u64().unwrap() >= 12 * 50_000 * 5, "{report}");
    assert_eq!(report["findings"], serde_json::json!([]));
    run(&mut program.under(&["run"], "many_threads", "racy"))
        .says("100003 threads")
        .says("1 observed race")
        .exits(66);
}

#[test]
fn thread_sanitizers_options_and_suppressions_are_followed() {
    let program = Built::instrumented("programs/defaults.c", &[]);
    let with = |options: &str| run(program.under(&["run"], "races", "racy").env("TSAN_OPTIONS", options));
    run(&mut program.under(&["run"], "races", "clean")).says("1 suppressed").exits(0);
    with("").says(PAYLOAD_RACE).exits(9);
    with("exitcode=7 history_size=4").exits(7);
    with("abort_on_error=1").exits(134);
    with("exitcode=seven").refuses("`exitcode` takes a number");
    run(program.preloaded("races", "racy").env("TSAN_OPTIONS", "abort_on_error=1")).exits(134);

    let file = program.file("suppressions");
    for (rule, status) in [
        ("race:payload", 0),
        ("race_top:read_payload", 0),
        ("race:test.h", 0),
        ("race_top:take_first_turn", 9),
        ("mutex:payload", 9),
    ] {
        std::fs::write(&file, format!("\u{feff}# comment\r\nthread:x\r\n{rule}\r\n")).unwrap();
        with(&format!("suppressions={file}")).exits(status);
    }
    std::fs::write(&file, "race:a\nrice:b\n").unwrap();
    run(&mut program.under(&["run", "--suppressions", &file], "races", "racy")).refuses(&format!("{file}:2"));

    assert!(!with(&format!("log_path={}", program.file("log"))).stderr.contains(PAYLOAD_RACE));
    let log = program
        .folder
        .path()
        .read_dir()
        .unwrap()
        .flatten()
        .find(|entry| entry.file_name().to_string_lossy().starts_with("log."))
        .unwrap();
    assert!(std::fs::read_to_string(log.path()).unwrap().contains(PAYLOAD_RACE));
    run(&mut program.under(&["run", "--format=tsan"], "races", "racy"))
        .says("WARNING: ThreadSanitizer: data race (pid=")
        .says("SUMMARY: ThreadSanitizer: data race ");
}

#[test]
fn halt_on_error_ends_a_program_that_would_run_for_ever() {
    let program = Built::instrumented("programs/faults.c", &[]);
    for mut command in
        [program.under(&["run"], "handles_interrupt", "racy"), program.preloaded("handles_interrupt", "racy")]
    {
        run(command.env("TSAN_OPTIONS", "halt_on_error=1")).says("observed data race").exits(66);
    }
}

#[test]
fn deadlock_prediction_can_be_turned_off() {
    let program = Built::instrumented("cases/deadlocks.c", &[]);
    run(&mut program.under(&["run"], "inversion", "racy")).exits(66);
    run(program.under(&["run"], "inversion", "racy").env("TSAN_OPTIONS", "detect_deadlocks=0")).exits(0);
}

fn symbols(options: &[&str], file: &str) -> BTreeSet<String> {
    let listing = run(command("nm").arg("-D").args(options).arg(file)).exits(0).stdout;
    listing
        .lines()
        .filter_map(|line| Some(line.split_whitespace().last()?.split('@').next()?.to_owned()))
        .collect()
}

#[test]
fn the_runtime_does_not_use_dynamic_tls() {
    let imports = symbols(&["--undefined-only"], &library());
    assert!(imports.contains("dl_iterate_phdr") && !imports.contains("__tls_get_addr"), "{imports:?}");
}

#[test]
fn both_libraries_export_every_hook() {
    let is_hook = |name: &String| {
        ["__tsan_", "__librace_", "__sanitizer_", "__cyg_", "Annotate", "WTF"]
            .iter()
            .any(|prefix| name.starts_with(prefix))
    };
    let hooks =
        |file: &str| symbols(&["--defined-only"], file).into_iter().filter(is_hook).collect::<BTreeSet<_>>();
    let ours = hooks(&library());
    assert_eq!(ours, hooks(&library().replace("librace.so", "librace_idle.so")));
    let gccs = hooks(run(command("gcc").arg("-print-file-name=libtsan.so")).stdout.trim());
    let is_emitted = |name: &&String| {
        ["__tsan_atomic", "__tsan_read", "__tsan_write", "__tsan_unaligned", "__tsan_mutex", "Annotate"]
            .iter()
            .any(|prefix| name.starts_with(prefix))
    };
    assert_eq!(gccs.iter().filter(is_emitted).find(|name| !ours.contains(*name)), None);
}
