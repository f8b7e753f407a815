//! Programs that die, analyzers that die, full disks, and bad input.

mod common;

use std::io::{BufRead, BufReader};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};

use common::{Built, RACE, Ran, command, race, read_json, run};

const RACE_FOUND: &str = "observed data race on global `numbers";

fn faults() -> Built {
    Built::instrumented("programs/faults.c", &[])
}

/// Starts a case that prints its pid when it is ready.
fn start(command: &mut Command) -> (Child, String) {
    let mut child = command
        .process_group(0)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let mut pid = String::new();
    BufReader::new(child.stdout.as_mut().unwrap()).read_line(&mut pid).unwrap();
    (child, pid.trim().to_owned())
}

fn finish(child: Child) -> Ran {
    child.wait_with_output().unwrap().into()
}

fn kill(signal: &str, target: &str) {
    run(command("sh").args(["-c", &format!("kill -{signal} {target}")])).exits(0);
}

#[test]
fn every_race_before_a_sudden_end_is_reported_and_the_trace_opens() {
    let program = faults();
    let trace = program.file("trace");
    for (case, status) in
        [("exits", 3), ("crashes", 139), ("aborts", 134), ("exits_at_once", 3), ("is_killed", 137)]
    {
        run(&mut program.under(&["run"], case, "racy")).says(RACE_FOUND).exits(66);
        run(&mut program.under(&["run"], case, "clean")).says("no races observed").exits(status);
        run(&mut program.under(&["record", "-o", &trace], case, "racy")).exits(status);
        assert!(run(&mut race(["analyze", &trace])).exits(66).stdout.contains(RACE_FOUND));
        run(&mut program.preloaded(case, "racy")).says(RACE_FOUND).exits(if status == 3 {
            66
        } else {
            status
        });
        run(&mut program.preloaded(case, "clean")).says("no races observed").exits(status);
    }
}

#[test]
fn a_preloaded_program_keeps_its_output_and_takes_options() {
    let program = faults();
    let (report, trace) = (program.file("report.json"), program.file("trace"));
    let options = format!("format=json:output={report}:detector=hb:trace={trace}");
    assert_eq!(
        run(program.preloaded("exits", "racy").env("RACE_OPTIONS", options)).exits(66).stdout,
        "done\n"
    );
    std::fs::remove_file(&program.path).unwrap();
    let replayed: serde_json::Value =
        serde_json::from_str(&run(&mut race(["analyze", "--format=json", "--detector=hb", &trace])).stdout)
            .unwrap();
    assert_eq!(read_json(&report)["findings"], replayed["findings"]);
    assert!(
        replayed["findings"][0]["accesses"]
            .as_array()
            .unwrap()
            .iter()
            .any(|access| access["stack"][0]["function"] == "write_all")
    );
}

#[test]
fn a_race_is_printed_while_the_program_still_runs() {
    let program = faults();
    let (mut child, _) = start(&mut program.under(&["run"], "waits", "racy"));
    let mut first_line = String::new();
    BufReader::new(child.stderr.as_mut().unwrap()).read_line(&mut first_line).unwrap();
    assert!(first_line.contains(RACE_FOUND), "{first_line}");
    finish(child).exits(66);
}

#[test]
fn an_interrupt_reaches_the_program_and_the_report_still_comes() {
    let program = faults();
    for group in ["-", ""] {
        let (child, _) = start(&mut program.under(&["run"], "handles_interrupt", "clean"));
        kill("INT", &format!("{group}{}", child.id()));
        finish(child).says("no races observed").exits(5);
    }
    let (child, pid) = start(&mut program.preloaded("waits", "racy"));
    kill("INT", &format!("-{pid}"));
    finish(child).says("1 observed race").exits(130);
    let segments = std::fs::read_to_string("/proc/sysvipc/shm").unwrap();
    assert!(segments.lines().all(|segment| segment.split_whitespace().nth(4) != Some(&pid)), "{segments}");
}

#[test]
fn the_program_outlives_its_analyzer_and_does_not_pass() {
    let program = faults();
    let (child, pid) = start(&mut program.preloaded("waits", "clean"));
    let serves_it = |entry: &std::fs::DirEntry| {
        std::fs::read(entry.path().join("cmdline"))
            .is_ok_and(|words| words.starts_with(format!("race\0serve\0{pid}\0").as_bytes()))
    };
    let analyzer = std::fs::read_dir("/proc").unwrap().flatten().find(serves_it).unwrap();
    kill("KILL", analyzer.file_name().to_str().unwrap());
    let ran = finish(child);
    assert_eq!(ran.stdout, "done\n");
    ran.refuses("checking stopped");
}

#[test]
fn a_full_disk_stops_the_recording_and_not_the_program() {
    let program = faults();
    let trace = program.file("trace");
    let ran = run(command("sh").args([
        "-c",
        &format!("ulimit -f 200; exec {RACE} record -o {trace} -- {} works racy", program.path),
    ]));
    assert_eq!(ran.stdout, "done\n");
    ran.refuses("checking stopped");
    run(&mut race(["analyze", &trace])).says("cut short");
    run(&mut program.under(&["run", "--output", "/dev/full"], "works", "clean"))
        .says("cannot write the report")
        .exits(2);
}

#[test]
fn a_program_that_scribbles_on_its_rings_runs_on_unchecked() {
    let ran = run(&mut faults().under(&["run"], "scribbles", "clean")).says("incomplete").exits(2);
    assert_eq!(ran.stdout, "done\n");
}

#[test]
fn a_real_deadlock_is_printed_and_ended() {
    let program = faults();
    let report = program.file("report.json");
    for (case, kind) in [("deadlocks", "deadlock"), ("relocks", "double-lock"), ("upgrades", "double-lock")] {
        run(&mut program.under(&["run", "--format=json", "--output", &report], case, "racy"))
            .says("blocked for good")
            .exits(66);
        let findings = &read_json(&report)["findings"];
        let [finding] = &findings.as_array().unwrap()[..] else { panic!("{findings}") };
        assert_eq!((&finding["kind"], &finding["evidence"]), (&kind.into(), &"observed".into()));
        assert_eq!(finding["accesses"].as_array().unwrap().len(), 2);
    }
}

#[test]
fn bad_input_gets_one_line() {
    let program = faults();
    run(&mut race(["run", "--", "./no-such-program"])).refuses("no such program");
    run(&mut program.under(&["run", "--output", "/no/such/folder/report"], "exits", "clean"))
        .refuses("/no/such/folder/report");
    run(&mut program.under(&["record", "-o", "/no/such/folder/trace"], "exits", "clean"))
        .refuses("/no/such/folder/trace");
    run(&mut program.under(&["record", "-o", &program.path], "exits", "clean"))
        .refuses("also uses that file");
    run(&mut race(["analyze", &program.path])).refuses(&program.path);
    run(program.preloaded("exits", "clean").env("RACE_OPTIONS", "colour=red")).refuses("no option `colour`");
    run(&mut Built::plain("programs/faults.c", &["-static"]).under(&["run"], "exits", "clean"))
        .refuses("statically linked");
    // Only root can give a file away.
    if std::os::unix::fs::chown(&program.path, Some(65534), None).is_ok() {
        std::fs::set_permissions(&program.path, std::fs::Permissions::from_mode(0o4755)).unwrap();
        run(&mut program.under(&["run"], "exits", "clean")).refuses("setuid");
    }
}

#[test]
fn a_run_with_nothing_instrumented_does_not_claim_to_be_clean() {
    let program = Built::plain("programs/faults.c", &[]);
    let (report, trace) = (program.file("report.json"), program.file("trace"));
    for mut command in [
        program.under(&["run"], "exits", "racy"),
        program.preloaded("exits", "racy"),
        program.under(&["record", "-o", &trace], "exits", "racy"),
    ] {
        let ran = run(&mut command).says("no instrumented code").says("race cc").exits(3);
        assert!(!ran.stderr.contains("no races"));
    }
    run(&mut program.under(&["run", "--format=json", "--output", &report], "exits", "racy"));
    assert_eq!(read_json(&report)["complete"], false);
}

#[test]
fn a_damaged_trace_is_analysed_as_far_as_it_goes() {
    let program = faults();
    let trace = program.file("trace");
    for (twin, status) in [("racy", 66), ("clean", 2)] {
        run(&mut program.under(&["record", "-o", &trace], "exits", twin)).exits(3);
        let mut bytes = std::fs::read(&trace).unwrap();
        bytes.pop();
        std::fs::write(&trace, &bytes).unwrap();
        let ran = run(&mut race(["analyze", "--format=json", &trace])).says("damaged at byte").exits(status);
        assert_eq!(serde_json::from_str::<serde_json::Value>(&ran.stdout).unwrap()["complete"], false);
        bytes[8] = 200;
        std::fs::write(&trace, &bytes).unwrap();
        run(&mut race(["analyze", &trace])).says("versions up to 2").refuses("version 200");
    }
}
