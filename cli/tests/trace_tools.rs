//! `race show`, `compare`, `export` and `detectors`.

mod common;

use std::collections::BTreeSet;
use std::fs;
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::Stdio;

use common::{Ran, race, repository, run};
use serde_json::{Value, json};
use tempfile::{NamedTempFile, TempDir};

fn sample(name: &str) -> PathBuf {
    repository().join(format!("traces/{name}.std"))
}

fn file(text: impl AsRef<[u8]>) -> NamedTempFile {
    let file = NamedTempFile::new().unwrap();
    fs::write(&file, text).unwrap();
    file
}

fn tool(words: &str, trace: impl AsRef<Path>) -> Ran {
    run(race(words.split(' ')).arg(trace.as_ref()))
}

fn json(words: &str, trace: impl AsRef<Path>) -> Value {
    let ran = tool(words, trace);
    serde_json::from_str(&ran.stdout).unwrap_or_else(|_| panic!("{ran:?}"))
}

/// The variables on which `hb` warns, without the address that an export adds.
fn racy_variables(trace: impl AsRef<Path>) -> BTreeSet<String> {
    let report = json("analyze --detector hb --format json", trace);
    let name =
        |finding: &Value| finding["location"]["name"].as_str().unwrap().split('@').next().unwrap().to_owned();
    report["findings"].as_array().unwrap().iter().map(name).collect()
}

#[test]
fn show_draws_textbook_clocks() {
    let expected = "   T1      T2      pre    post   locks  lh-ph
1  acq(y)          [1,0]  [2,0]  {y}
2  rel(y)          [2,0]  [3,0]  {}
3  w(x)            [3,0]  [4,0]  {}     guard {} owner T1   <- races with 5
4          acq(y)  [0,1]  [2,2]  {y}
5          w(x)    [2,2]  [2,3]  {y}    guard {y} owner T2  <- races with 3
6          rel(y)  [2,3]  [2,4]  {}
";
    assert_eq!(
        tool("show --with clocks,locks,lh-ph", sample("write-after-release")).exits(0).stdout,
        expected
    );
}

#[test]
fn show_marks_every_pair_and_narrows() {
    let shown =
        |options: &str| tool(&format!("show {options}"), sample("write-read-dependency")).exits(0).stdout;
    assert_eq!(
        shown("--variable x"),
        "   T1    T2\n1  w(x)        <- races with 4\n4        w(x)  <- races with 1\n"
    );
    assert_eq!(shown("--thread T1 --range 2.."), "   T1\n2  w(y)  <- races with 3\n");
    assert_eq!(shown("--range 4 --detector shb"), "   T2\n4  w(x)\n");
    assert!(tool("show", sample("older-write-of-a-pair")).stdout.contains("races with 1, 2"));
    tool("show --variable z", sample("write-read-dependency")).refuses("no event matches");
    tool("show --range 5..2", sample("write-read-dependency")).says("FROM no later than TO").exits(2);
}

#[test]
fn show_has_a_state_for_each_detector() {
    let family = librace_analyzer::detectors::family::listings().map(|listing| listing.name);
    for name in family.chain(["hb", "lockset", "tl:rs:hb"]) {
        let shown = tool(&format!("show --range 1 --with {name}"), sample("ordered-by-fork")).exits(0).stdout;
        assert!(shown.lines().nth(1).unwrap().len() > "1  w(x)  ".len(), "{shown}");
    }
}

#[test]
fn names_cannot_control_the_terminal() {
    assert!(tool("show", file("T1|w(x)\nT1|w(\x1b[2J)\n")).exits(0).stdout.contains(r"w(\u{1b}[2J)"));
}

#[test]
fn a_closed_pipe_is_quiet() {
    let trace = file("T1|acq(m)\nT1|rel(m)\n".repeat(20_000));
    for command in ["show", "export"] {
        let mut child =
            race([command]).arg(trace.path()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        BufReader::new(child.stdout.take().unwrap()).read_line(&mut String::new()).unwrap();
        assert_eq!(Ran::from(child.wait_with_output().unwrap()).exits(0).stderr, "");
    }
}

#[test]
fn compare_counts_locations_against_hb() {
    let trace = file("A|w(racy)\nB|w(racy)\nA|w(own)\nA|r(own)\n");
    let report = json("compare --format json", &trace);
    let rows = report["detectors"].as_array().unwrap();
    let counts = |name| {
        rows.iter()
            .find(|row| row["name"] == name)
            .map(|row| json!([row["warnings"], row["true"], row["false"], row["missed"]]))
    };
    assert_eq!(
        [counts("hb"), counts("ls"), counts("tl:lh-ph")],
        [[1, 1, 0, 0], [4, 1, 1, 0], [0, 0, 0, 1]].map(|row| Some(json!(row)))
    );
    let (listing, text) =
        (run(&mut race(["detectors"])).exits(0).stdout, tool("compare", &trace).exits(0).stdout);
    for listed in librace_analyzer::detectors::catalogue() {
        assert!(counts(listed.name).is_some() && listing.contains(listed.guarantee), "{}", listed.name);
        assert!(text.lines().any(|line| line.split(' ').next() == Some(listed.name)), "{}", listed.name);
    }
}

#[test]
fn export_keeps_a_plain_trace_as_it_is() {
    for name in ["read-shared-then-written", "three-pairwise-locks", "lock-held-by-another-thread"] {
        assert_eq!(tool("export", sample(name)).exits(0).stdout, fs::read_to_string(sample(name)).unwrap());
    }
    let trace = file("T1|w(x)\n");
    tool(&format!("export -o {}", trace.path().display()), &trace).refuses("also uses that file");
    assert_eq!(fs::read_to_string(&trace).unwrap(), "T1|w(x)\n");
}

#[test]
fn export_keeps_the_order_of_channels() {
    let mut racy = 0;
    for seed in 0..60 {
        let (mut random, mut queued) = (fastrand::Rng::with_seed(seed), 0);
        let mut text = "T0|chan(c:2)\nT0|chan(d:0)\n".to_owned();
        for _ in 0..50 {
            let thread = random.u32(..3);
            let (op, change) = match random.u8(..8) {
                0..=2 if queued < 2 => ("snd(c)".to_owned(), 1),
                0..=4 if queued > 0 => ("rcv(c)".to_owned(), -1),
                5 => (format!("snd(d)\nT{}|rcv(d)", (thread + 1) % 3), 0),
                _ => (format!("w(x{})", random.u32(..6)), 0),
            };
            queued += change;
            text += &format!("T{thread}|{op}\n");
        }
        let (original, exported) = (file(&text), tool("export", file(&text)).exits(0).stdout);
        assert!(!exported.contains("snd") && !exported.contains("chan"));
        let expected = racy_variables(&original);
        assert_eq!(racy_variables(file(exported)), expected, "seed {seed}:\n{text}");
        racy += expected.len();
    }
    assert!((30..300).contains(&racy), "{racy}");
}

#[test]
fn perfetto_has_lanes_nested_slices_and_flows() {
    let trace = file("A|fork(B)\nA|acq(m)\nA|acq(n)\nA|rel(m)\nB|acq(m)\nB|rel(m)\nA|join(B)\n");
    let report = json("export --format perfetto", &trace);
    let of = |phases: &str| {
        let events = report["traceEvents"]
            .as_array()
            .unwrap()
            .iter()
            .filter(|event| phases.contains(event["ph"].as_str().unwrap()));
        let brief = |event: &Value| {
            format!("{}:{}@{}/{}", event["ph"], event["name"], event["ts"], event["tid"]).replace('"', "")
        };
        events.map(brief).collect::<Vec<_>>().join(" ")
    };
    let events = report["traceEvents"].as_array().unwrap();
    let lane = |slice: &Value| {
        let names = |event: &&Value| event["ph"] == "M" && event["tid"] == slice["tid"];
        events.iter().find(names).unwrap()["args"]["name"].clone()
    };
    let sections = events.iter().filter(|event| event["cat"] == "section");
    let sections: Vec<_> = sections
        .map(|slice| json!([slice["ph"], slice["name"], slice["ts"], slice["dur"], lane(slice)]))
        .collect();
    let expected =
        json!([["X", "m", 2, 3, "A"], ["X", "n", 3, 5, "A (overlapping locks)"], ["X", "m", 5, 2, "B"]]);
    assert_eq!((json!(sections), of("BE")), (expected, String::new()));
    assert_eq!(of("sf"), "s:fork@1/1 f:fork@5/2 s:lock@4/1 f:lock@5/2 s:join@6/2 f:join@7/1");
}

#[test]
fn perfettos_slices_nest_however_locks_are_released() {
    let (mut random, mut held, mut text) = (fastrand::Rng::with_seed(1), [false; 6], String::new());
    for lock in (0..400).map(|_| random.usize(..6)) {
        held[lock] ^= true;
        text += &format!("A|{}(m{lock})\n", if held[lock] { "acq" } else { "rel" });
    }
    let report = json("export --format perfetto", file(&text));
    let slices = || report["traceEvents"].as_array().unwrap().iter().filter(|event| event["ph"] == "X");
    assert_eq!(slices().filter(|slice| slice["cat"] == "section").count(), text.matches("acq").count());
    let span = |slice: &Value| ["tid", "ts", "dur"].map(|key| slice[key].as_u64().unwrap());
    let spans: Vec<_> =
        slices().map(span).map(|[track, start, length]| (track, start, start + length)).collect();
    for (index, &(track, start, end)) in spans.iter().enumerate() {
        for later in spans[index + 1..].iter().filter(|later| later.0 == track) {
            assert!(later.1 >= end || later.1 >= start && later.2 <= end, "{start}..{end} and {later:?}");
        }
    }
}

/// What RAPID's parser asks of a line.
#[track_caller]
fn assert_rapid_reads(export: &str) {
    for line in export.lines() {
        let [_, call, location] = line.split('|').collect::<Vec<_>>()[..] else { panic!("{line}") };
        let (op, operand) = call.strip_suffix(')').and_then(|call| call.split_once('(')).expect(line);
        assert!(["r", "w", "acq", "rel", "fork", "join", "begin", "end"].contains(&op), "{line}");
        assert!(!operand.is_empty() && !operand.contains(char::is_whitespace), "{line}");
        assert!(location.parse::<i32>().is_ok(), "{line}");
    }
}

#[test]
fn an_export_has_numbers_for_rapid_and_their_places_beside_it() {
    let folder = TempDir::new().unwrap();
    let [exported, places] = ["a.std", "a.std.locations"].map(|name| folder.path().join(name));
    let trace = file(
        "main|fork(my worker)|7\nmain|w(a b)|my file.c:3\nmain|branch\nmy worker|w(a b)|b.c:4\nmain|w(a_b)|7\n",
    );
    tool(&format!("export -o {}", exported.display()), &trace).exits(0);
    let text = fs::read_to_string(&exported).unwrap();
    assert_rapid_reads(&text);
    assert!(fs::read_to_string(&places).unwrap().ends_with("\n8\tmy file.c:3\n10\tb.c:4\n"));
    let report = tool("analyze", &exported).exits(66).stdout;
    assert!(["my file.c:3", "b.c:4", "1 observed race"].iter().all(|part| report.contains(part)), "{report}");
    assert_eq!(tool("export", &trace).says("--locations FILE").exits(0).stdout, text);
    tool(&format!("export --locations {}", trace.path().display()), &trace).refuses("also uses that file");

    fs::write(&exported, "A|w(x)|8\nB|w(x)|10\n").unwrap();
    let report = tool("analyze", &exported).says("was not written for this trace").exits(66).stdout;
    assert!(report.contains("location 8") && !report.contains("b.c"), "{report}");
}

/// Two readers write under a read lock; all else is ordered, or on bytes of its own.
const PROGRAM: &str = r#"
#include <pthread.h>
#include <stdatomic.h>
#include <stdlib.h>
pthread_rwlock_t lock = PTHREAD_RWLOCK_INITIALIZER;
atomic_int ready;
volatile int racy, guarded, message;
volatile char halves[2];
void *work(void *id) {
    halves[(long)id] = 1;
    volatile int *own = malloc(sizeof *own);
    *own = 1;
    free((void *)own);
    if (id) { message = 1; ready = 1; } else { while (!ready) {} message++; }
    pthread_rwlock_rdlock(&lock);
    racy = guarded;
    pthread_rwlock_unlock(&lock);
    return 0;
}
int main(void) {
    pthread_t threads[2];
    pthread_rwlock_wrlock(&lock);
    for (long id = 0; id < 2; id++) pthread_create(&threads[id], 0, work, (void *)id);
    guarded = 1;
    pthread_rwlock_unlock(&lock);
    for (int id = 0; id < 2; id++) pthread_join(threads[id], 0);
    guarded = *(volatile short *)halves;
}
"#;

#[test]
fn the_tools_read_a_recorded_run() {
    let folder = TempDir::new().unwrap();
    let [source, program, trace, exported] =
        ["a.c", "a", "a.trace", "a.std"].map(|name| folder.path().join(name));
    fs::write(&source, PROGRAM).unwrap();
    run(race(["cc", "-O1", "-g", "-pthread", "-o"]).args([&program, &source])).exits(0);
    run(race(["record", "--exact", "-o"]).arg(&trace).arg("--").arg(&program)).exits(0);
    let expected = BTreeSet::from(["racy".to_owned()]);
    assert_eq!(racy_variables(&trace), expected);
    tool(&format!("export -o {}", exported.display()), &trace).exits(0);
    assert_eq!(racy_variables(&exported), expected);
    assert_rapid_reads(&fs::read_to_string(&exported).unwrap());
    assert!(tool("analyze", &exported).stdout.contains("a.c:16"));
    let shown = tool("show --variable racy --with locks", &trace).exits(0).stdout;
    assert_eq!(
        shown
            .lines()
            .filter(|line| ["w4(racy)", "{lock(read)}", "a.c:16", "races with"]
                .iter()
                .all(|part| line.contains(part)))
            .count(),
        2,
        "{shown}"
    );
    let report = json("compare --format json --detector djit,goldilocks,fasttrack,shb", &trace);
    for row in report["detectors"].as_array().unwrap() {
        assert_eq!(json!([row["true"], row["false"], row["missed"]]), json!([1, 0, 0]), "{row}");
    }
    assert!(json("export --format perfetto", &trace)["traceEvents"].as_array().unwrap().len() > 20);
    let live = run(race(["run", "--exact", "--detector", "lh-ph,tl:hb,syncp", "--"]).arg(&program));
    live.says("data race on global `racy`").exits(66);
    let bytes = fs::read(&trace).unwrap();
    for command in ["show", "compare", "export"] {
        tool(command, file(&bytes[..bytes.len() - 5])).says("damaged").exits(2);
    }
}
