//! Children that change their user, root or namespaces, and programs that end with threads still running.

mod common;

use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use common::{Built, RACE, command, race, read_json, run, twins};

const PAYLOAD_RACE: &str = "observed data race on global `payload`";

fn sandboxes() -> Built {
    Built::instrumented("programs/sandboxes.c", &[])
}

/// Changing the user and making namespaces need that.
fn is_root() -> bool {
    run(command("unshare").args(["--ipc", "--pid", "true"])).status == 0
}

/// A copy of `race`, and the program built by it, that every user can read.
fn public_build() -> (Built, String) {
    let program = sandboxes();
    let copy = program.file("race");
    std::fs::set_permissions(program.folder.path(), std::fs::Permissions::from_mode(0o755)).unwrap();
    run(command("cp").args([RACE, &copy])).exits(0);
    run(race(["lib", "--unpack"]).arg(program.folder.path())).exits(0);
    let tests = common::repository().join("c-tests");
    run(command(&copy)
        .args(["cc", "-o", &program.path, "-I"])
        .arg(&tests)
        .arg(tests.join("programs/sandboxes.c")))
    .exits(0);
    (program, copy)
}

#[test]
fn a_child_is_checked_after_setuid_and_chroot() {
    if !is_root() {
        return;
    }
    let (program, race) = public_build();
    let as_in_docker = |case: &str, twin: &str| -> Command {
        let mut setpriv = command("setpriv");
        setpriv.args(["--bounding-set", "-ipc_owner", &race, "run", "--", &program.path, case, twin]);
        setpriv
    };
    for case in ["setuid_then_fork", "setuid_then_exec", "chroot_then_fork"] {
        twins(|twin| as_in_docker(case, twin), PAYLOAD_RACE);
    }
    let private =
        tempfile::Builder::new().permissions(std::fs::Permissions::from_mode(0o700)).tempdir().unwrap();
    let several_users = format!(
        "for user in 61001 61002 61003; do TSAN_OPTIONS=log_path={}/log setpriv --reuid $user {} alone racy & done; wait",
        private.path().display(),
        program.path
    );
    run(command(&race).args(["run", "--", "sh", "-c", &several_users])).says("3 processes").exits(66);
    assert_eq!(private.path().read_dir().unwrap().count(), 0, "another user's log is not written as root");
    run(&mut as_in_docker("seteuid_then_exec", "racy")).says("the loader ignores LD_PRELOAD").exits(2);
    std::fs::set_permissions(program.file("librace.so"), std::fs::Permissions::from_mode(0o600)).unwrap();
    run(&mut as_in_docker("setuid_then_exec", "racy")).says("cannot read librace.so").exits(2);
}

#[test]
fn a_child_in_another_ipc_namespace_makes_the_run_incomplete() {
    if !is_root() {
        return;
    }
    let program = sandboxes();
    let report = program.file("report.json");
    for case in ["other_ipc_namespace_then_fork", "other_ipc_namespace_then_exec"] {
        run(&mut program.under(&["run", "--format=json", "--output", &report], case, "racy"))
            .says("was not checked")
            .says("IPC namespace")
            .exits(2);
        assert_eq!(read_json(&report)["complete"], false);
    }
}

#[test]
fn the_process_that_is_killed_is_the_one_in_the_pid_namespace() {
    if is_root() {
        // In a namespace of its own, so that a signal for the wrong process could reach no one else.
        let program = sandboxes();
        let ran = run(command("unshare")
            .args(["--pid", "--fork", "--mount-proc", RACE, "run", "--", &program.path])
            .args(["deadlock_in_a_pid_namespace", "racy"]));
        assert!(!ran.says("blocked for good").exits(66).stderr.contains("process 1 "));
    }
}

#[test]
fn a_static_child_is_named_and_matters_only_if_it_was_instrumented() {
    let (program, plain) = (sandboxes(), Built::plain("programs/plain.c", &["-static", "-w"]));
    let (stubs, object) = (plain.file("stubs.c"), plain.file("instrumented"));
    std::fs::write(&stubs, "void __tsan_init(void) {}\nint main(void) { __tsan_init(); }\n").unwrap();
    run(command("gcc").args(["-static", &stubs, "-o", &object])).exits(0);
    for (child, status) in [(format!("{} guarded clean", plain.path), 0), (object, 2)] {
        let script = format!("{} alone clean && {child} && ldd /bin/sh", program.path);
        let ran =
            run(&mut race(["run", "--", "sh", "-c", &script])).says("it is statically linked").exits(status);
        assert!(!ran.stderr.contains("ld-linux"), "{}", ran.stderr);
    }
}

#[test]
fn forks_are_followed_where_the_kernel_cannot_wipe_memory() {
    let program = sandboxes();
    for case in ["forks_in_every_way", "without_wipe_on_fork"] {
        twins(|twin| program.under(&["run"], case, twin), PAYLOAD_RACE);
        run(&mut program.under(&["run"], case, "racy")).says("processes");
    }
}

#[test]
fn a_watched_program_stays_stopped_until_it_is_continued() {
    let program = Built::plain("programs/sandboxes.c", &[]);
    twins(|twin| program.under(&["watch", "payload"], "stops_itself", twin), PAYLOAD_RACE);
}

#[test]
fn the_wait_at_exit_is_bounded_and_only_for_threads_that_can_run() {
    let program = sandboxes();
    let for_an_hour = "atexit_sleep_ms=3600000";
    for (case, options) in [
        ("leaves_a_blocked_thread", for_an_hour),
        ("leaves_a_spinning_thread", "atexit_sleep_ms=10"),
        ("leaves_a_thread_that_would_exit", ""),
    ] {
        run(program.under(&["run"], case, "clean").env("TSAN_OPTIONS", options)).exits(0);
    }
}
