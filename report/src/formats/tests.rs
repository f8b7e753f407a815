//! Every format on findings that need prediction or a rerun to produce.

use std::path::Path;

use serde_json::{Value, json};

use super::*;
use crate::baseline::Baseline;
use crate::findings::kinds::names;
use crate::findings::{Evidence, Finding, Kind, Outcome, Thread, ThreadName};
use crate::suppressions::{Suppressions, rule_for};

fn frame(function: &str, line: u32) -> Value {
    json!({ "function": function, "file": "/project/a.c", "line": line, "source": "x = 1;" })
}

fn write(thread: &str, function: &str, line: u32) -> Value {
    json!({
        "thread": thread, "write": true, "operation": "write", "size": 4, "position": line, "locks": [],
        "stack": [frame(function, line)],
    })
}

fn race(evidence: &str) -> Finding {
    let finding = json!({
        "kind": "race", "evidence": evidence, "detectors": ["predict"], "count": 1, "threads": [],
        "location": { "name": "x", "kind": "global" }, "process": { "pid": 7, "program": "/project/prog" },
        "accesses": [write("T1", "first", 5), write("T2", "second", 14)],
    });
    serde_json::from_value(finding).unwrap()
}

fn predicted() -> Finding {
    let steps = [
        ("T1", "arrive", 5),
        ("T1", "pause", 6),
        ("T2", "lock", 12),
        ("T2", "unlock", 13),
        ("T2", "arrive", 14),
    ];
    let step = |(thread, action, line)| {
        let step = json!({ "thread": thread, "action": action, "lock": "m", "position": line, "frame": frame("f", line) });
        serde_json::from_value(step).unwrap()
    };
    Finding { schedule: steps.map(step).into(), witness: vec![12, 13, 5, 14], ..race("predicted") }
}

fn deadlock(evidence: &str) -> Finding {
    let wait = |(thread, holds, wants, line): (&str, &str, &str, u32)| {
        let mut access = write(thread, "transfer", line);
        (access["operation"], access["wants"]) = (json!("lock"), json!(wants));
        access["locks"] = json!([{ "name": holds, "shared": false, "stack": [frame("transfer", line - 1)] }]);
        serde_json::from_value(access).unwrap()
    };
    let accesses = [("T1", "a", "b", 10), ("T2", "b", "c", 20), ("T3", "c", "a", 30)].map(wait).into();
    Finding { kind: Kind::Deadlock, accesses, ..race(evidence) }
}

fn render(name: &str, finding: &Finding) -> String {
    let format = FORMATS.iter().find(|format| format.name == name).unwrap();
    let style = Style {
        policy: Policy { listed_from: Evidence::Predicted, fails_from: Evidence::Observed },
        colour: false,
        root: Path::new("/project"),
        invocation: &Invocation { program: Some("./prog".into()), ..Invocation::default() },
        has_baseline: false,
    };
    let (outcome, mut out) =
        (Outcome { complete: true, findings: vec![finding.clone()], ..Outcome::default() }, Vec::new());
    format.finding.inspect(|print| print(&mut out, finding, style).unwrap());
    (format.finish)(&mut out, &outcome, style).unwrap();
    String::from_utf8(out).unwrap().replace("<code>", "`").replace("</code>", "`").replace("&#39;", "'")
}

#[track_caller]
fn says(formats: &[&str], finding: &Finding, parts: &[&str]) {
    for format in formats {
        let report = render(format, finding);
        parts.iter().for_each(|part| assert!(report.contains(part), "no `{part}` in:\n{report}"));
    }
}

const PROSE: [&str; 4] = ["text", "tsan", "sarif", "html"];

#[test]
fn a_prediction_tells_its_schedule() {
    let parts = [
        "T1 pauses before it locks `m` at a.c:6",
        "T2 locks `m` at a.c:12, ahead of T1's critical section",
        "T2 runs to its write at a.c:14",
        "12 13 5 14",
    ];
    says(&PROSE, &predicted(), &parts);
    says(&["html"], &predicted(), &["Observed order", "Witness", "pause before m"]);
    says(&["text"], &predicted(), &["race: 1 predicted race; ", "; next: race confirm -- ./prog\n"]);
    says(&["sarif"], &predicted(), &["\"level\": \"warning\"", "\"executionOrder\": 5"]);
}

#[test]
fn neither_access_of_a_confirmed_race_is_earlier() {
    says(&PROSE, &race("confirmed"), &["a rerun held both threads"]);
    for report in PROSE.map(|format| render(format, &race("confirmed"))) {
        assert!(!report.contains("earlier") && !report.contains("Previous"), "{report}");
    }
}

#[test]
fn a_suspect_that_was_not_confirmed_is_listed_and_counted() {
    let suspect = Finding { not_confirmed: true, ..race("possible") };
    says(&PROSE, &suspect, &["not confirmed"]);
    says(&["text", "html"], &suspect, &["1 possible race, 1 not confirmed;", "does not make them safe"]);
}

#[test]
fn a_deadlock_shows_every_thread_of_its_cycle() {
    let parts = ["T3 wants `a`, holding `c`", "T2 took `b`", "lock-order cycle"];
    says(&["text", "sarif", "html"], &deadlock("predicted"), &parts);
    says(&["text"], &deadlock("predicted"), &["transfer a.c:19", "race: 1 predicted deadlock; "]);
    says(&PROSE, &deadlock("observed"), &["the program is deadlocked"]);
    let parts = [
        "lock-order-inversion (potential deadlock)",
        "graph: a => b => c => a",
        "holding mutex b in thread T2",
    ];
    says(&["tsan"], &deadlock("predicted"), &parts);
}

/// A finding with one event, as the recorder and the model make them.
fn mistake(kind: Kind, operation: &str, (name, storage): (&str, &str)) -> Finding {
    let mut access = write("T1", "culprit", 5);
    (access["operation"], access["size"]) = (json!(operation), json!(0));
    access["call"] = json!((operation == "call").then_some("malloc"));
    let mut thread: Thread =
        serde_json::from_value(json!({ "thread": "T1", "stack": [frame("main", 9)] })).unwrap();
    thread.created_by = Some(ThreadName { text: "T0".into(), is_main: true, ..ThreadName::default() });
    Finding {
        kind,
        location: serde_json::from_value(json!({ "name": name, "kind": storage })).unwrap(),
        accesses: vec![serde_json::from_value(access).unwrap()],
        threads: vec![thread],
        ..race("observed")
    }
}

#[test]
fn advisory_findings_are_listed_and_are_not_races() {
    let signal = ("SIGUSR1", "signal");
    for (finding, sentence, in_tsan, rule) in [
        (
            mistake(Kind::ThreadLeak, "create", ("T1", "thread")),
            "T1 ended and was never joined; it was created by T0",
            "Thread T1 (finished) created by main thread at:",
            "thread:^culprit$",
        ),
        (
            mistake(Kind::SignalUnsafeCall, "call", signal),
            "call of malloc by T1, in a handler of SIGUSR1",
            "#0 malloc",
            "signal:^culprit$",
        ),
        (
            mistake(Kind::SpoiledErrno, "return", signal),
            "T1 returned from a handler of SIGUSR1 with errno changed",
            "Signal SIGUSR1 handler invoked at:",
            "signal:^culprit$",
        ),
    ] {
        says(&["text", "sarif", "html"], &finding, &[sentence, "does not change the exit status"]);
        says(&["tsan"], &finding, &[in_tsan]);
        says(&["sarif"], &finding, &["\"level\": \"note\""]);
        says(&["text"], &finding, &[&format!("race: no races observed, 1 {};", names(finding.kind).title)]);
        let strictest = Policy { listed_from: Evidence::Possible, fails_from: Evidence::Possible };
        assert!(!strictest.fails(&finding));
        assert_eq!(rule_for(&finding).unwrap(), rule);
        assert!(is_matched(rule, &finding) && !is_matched("race:culprit", &finding));
    }
}

fn is_matched(rule: &str, finding: &Finding) -> bool {
    let mut suppressions = Suppressions::default();
    suppressions.add_text(rule, "test").unwrap();
    suppressions.matches(finding)
}

#[test]
fn a_call_of_the_c_library_is_the_top_of_its_stack() {
    let mut finding = race("observed");
    finding.accesses[1].call = Some("memcpy".into());
    says(&["text", "sarif", "html"], &finding, &["write of 4 bytes in memcpy by T2"]);
    says(&["tsan"], &finding, &["#0 memcpy ", "#1 second "]);
    for rule in ["race:memcpy", "race_top:^memcpy$", "race_top:^second$"] {
        assert!(is_matched(rule, &finding), "{rule}");
    }
    assert!(!is_matched("race:memcpy", &race("observed")));
}

#[test]
fn hidden_state_is_named_by_a_phrase_and_has_no_size() {
    let location = serde_json::from_value(json!({ "name": "the environment", "kind": "named" })).unwrap();
    let finding = Finding { location, ..race("observed") };
    says(&["text", "sarif", "html"], &finding, &["data race on the environment", "write by T2"]);
    says(&["tsan"], &finding, &["Write of the environment by thread T2:", "Location is the environment."]);
}

#[test]
fn a_sarif_result_stays_within_githubs_limits() {
    let mut finding = predicted();
    finding.accesses[0].stack = vec![finding.accesses[0].stack[0].clone(); 12_000];
    finding.schedule = vec![finding.schedule[2].clone(); 3000];
    let report = render("sarif", &finding);
    assert!((3000..10_000).contains(&report.matches("\"location\":").count()));
    assert!(
        report.contains("11000 outer calls are left out") && report.contains("without its first 1000 steps")
    );
}

#[test]
fn the_old_abis_empty_string_is_excused_only_inside_the_library() {
    let mut finding = race("observed");
    finding.location.name = "std::string::_Rep::_S_empty_rep_storage".into();
    for (index, is_excused) in [(0, false), (1, true)] {
        finding.accesses[index].stack[0].function =
            Some("std::char_traits<char>::assign(char&, char const&)".into());
        assert_eq!(crate::suppressions::built_in::matches(&finding), is_excused);
    }
}

#[test]
fn each_generated_rule_matches_its_finding() {
    let mut odd = race("observed");
    odd.accesses[0].stack[0].function = Some("a\nb$(char*)".into());
    let unlock = Finding { kind: Kind::BadUnlock, ..race("observed") };
    for finding in [deadlock("predicted"), unlock, odd] {
        let mut suppressions = Suppressions::default();
        suppressions.add_text(&rule_for(&finding).unwrap(), "generated").unwrap();
        assert!(suppressions.matches(&finding), "{suppressions:?}");
        assert!(!suppressions.matches(&race("observed")), "{suppressions:?}");
    }
}

#[test]
fn a_baseline_excuses_a_moved_line_but_not_a_copy_of_it() {
    let mut baseline = Baseline::parse(render("json", &race("possible")).as_bytes(), "old.json").unwrap();
    let at = |line| {
        let mut finding = race("observed");
        finding.accesses[0].stack[0].line = Some(line);
        finding.accesses.reverse();
        finding
    };
    assert_eq!([8, 9, 8].map(|line| baseline.covers(&at(line))), [true, false, true]);
}
