//! Programs built or run in unusual ways, and ThreadSanitizer's options.

mod common;

use std::collections::BTreeSet;

use common::{Built, command, library, optional_tool, race, run, twins};

const PAYLOAD_RACE: &str = "observed data race on global `payload`";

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
fn the_loaders_lock_orders_and_deep_bound_plugins_are_checked() {
    const PLUGIN: [&str; 4] = ["-DPLUGIN", "-shared", "-fPIC", "-fno-plt"];
    const IN_PLUGIN: &str = "observed data race on global `calls`";
    let host = Built::instrumented("programs/loaded.c", &["-rdynamic", "-Wl,-rpath,$ORIGIN"]);
    let plugin = host.file("libplugin.so");
    for toolchain in [Some(common::gcc()), common::clang()].iter().flatten() {
        common::build("programs/loaded.c", toolchain, &PLUGIN, plugin.as_ref());
        twins(|twin| host.under(&["run"], "deep_bound_accesses", twin), IN_PLUGIN);
        twins(|twin| host.under(&["run"], "opened_by_two_threads", twin), IN_PLUGIN);
    }
    // A library that the program needs is relocated before librace.so is, and runs its resolver then.
    let linked = Built::instrumented("cases/locks.c", &["-Wl,--no-as-needed", &plugin]);
    twins(|twin| linked.under(&["run"], "plain_mutex", twin), PAYLOAD_RACE);
    std::fs::copy(Built::plain("programs/loaded.c", &PLUGIN).path, &plugin).unwrap();
    twins(|twin| host.under(&["run"], "deep_bound_locks", twin), PAYLOAD_RACE);
}

#[test]
fn stacks_follow_coroutines() {
    let program = Built::instrumented("programs/coroutines.c", &[]);
    let report = program.file("report.json");
    for (case, callers) in [
        ("after_many_were_abandoned", ["case_after_many_were_abandoned", "main"]),
        ("inside_a_resumed_one", ["access_after_yielding", "coroutine"]),
    ] {
        twins(|twin| program.under(&["run"], case, twin), PAYLOAD_RACE);
        run(&mut program.under(&["run", "--format=json", "--output", &report], case, "racy")).exits(66);
        let report = common::read_json(&report);
        let stack = report["findings"][0]["accesses"][1]["stack"].as_array().unwrap().iter();
        let own: Vec<_> =
            stack.filter(|frame| frame["line"].is_u64()).map(|frame| &frame["function"]).collect();
        assert_eq!(own, ["write_payload", "access_payload", callers[0], callers[1]]);
    }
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
    let Some(old_gcc) = optional_tool(&["gcc-11", "gcc-10", "gcc-9"]) else { return };
    let tests = common::repository().join("c-tests");
    run(command(old_gcc)
        .args(["-g", "-fsanitize=thread", "-o", &program.path, "-I"])
        .arg(&tests)
        .arg(tests.join("cases/kernel.c"))
        .args(["-lrt", "-lutil"]))
    .exits(0);
    twins(|twin| program.under(&["run"], "stdio_lines", twin), PAYLOAD_RACE);
    twins(|twin| program.preloaded("stdio_lines", twin), PAYLOAD_RACE);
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
    let ran = run(&mut program.under(
        &["run", "--detector=predict", "--format=json", "--output=/dev/stdout"],
        "contention",
        "clean",
    ))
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
fn a_suppression_can_name_the_library_function_that_made_an_access() {
    let program = Built::instrumented("cases/libc.c", &[]);
    let (file, trace) = (program.file("suppressions"), program.file("trace"));
    run(&mut program.under(&["record", "-o", &trace], "memcpy_target", "racy")).exits(0);
    for (rule, status) in [("race:memcpy$", 0), ("race:memmove$", 66)] {
        std::fs::write(&file, rule).unwrap();
        run(&mut program.under(&["run", "--suppressions", &file], "memcpy_target", "racy")).exits(status);
        run(&mut race(["analyze", "--suppressions", &file, &trace])).exits(status);
    }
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
    assert!(imports.contains("pthread_key_create") && !imports.contains("__tls_get_addr"), "{imports:?}");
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
    let mut ours = hooks(&library());
    assert!(ours.remove("__librace_attach"), "the idle library looks for this one");
    assert_eq!(ours, hooks(&library().replace("librace.so", "librace_idle.so")));
    let gccs = hooks(run(command("gcc").arg("-print-file-name=libtsan.so")).stdout.trim());
    let is_emitted = |name: &&String| {
        ["__tsan_atomic", "__tsan_read", "__tsan_write", "__tsan_unaligned", "__tsan_mutex", "Annotate"]
            .iter()
            .any(|prefix| name.starts_with(prefix))
    };
    assert_eq!(gccs.iter().filter(is_emitted).find(|name| !ours.contains(*name)), None);
}

#[test]
fn all_that_the_public_headers_declare_and_thread_sanitizer_defines_is_exported() {
    let ours = symbols(&["--defined-only"], &library());
    for (compiler, _) in [Some(common::gcc()), common::clang()].iter().flatten() {
        let find = |name: &str| {
            run(command(compiler).arg(format!("-print-file-name={name}"))).stdout.trim().to_owned()
        };
        let headers = std::fs::read_dir(find("include") + "/sanitizer").unwrap();
        let text: String =
            headers.map(|header| std::fs::read_to_string(header.unwrap().path()).unwrap()).collect();
        let declared: BTreeSet<&str> =
            text.split(|letter: char| !letter.is_alphanumeric() && letter != '_').collect();
        let runtime = find(if compiler == "gcc" { "libtsan.so" } else { "libclang_rt.tsan-x86_64.so" });
        let defined = symbols(&["--defined-only"], &runtime);
        let public: Vec<_> = defined
            .iter()
            .filter(|name| name.starts_with("__") && name.contains("san") && declared.contains(name.as_str()))
            .collect();
        assert!(public.len() > 20, "{public:?}");
        assert_eq!(public.iter().filter(|name| !ours.contains(**name)).count(), 0, "{compiler}");
    }
}
