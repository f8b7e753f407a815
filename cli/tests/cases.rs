//! Runs the self-describing programs of `c-tests/cases`. `c-tests/README.md` explains their marks.

mod common;

use std::collections::BTreeSet;
use std::path::Path;

use common::{Toolchain, build, build_plain, command, race, read_json, repository, run};
use serde_json::Value;

const FAILING_KINDS: [&str; 10] = [
    "race",
    "predicted",
    "confirmed",
    "use-after-free",
    "bad-unlock",
    "destroy-locked",
    "double-lock",
    "destroyed-lock",
    "wrong-mode-unlock",
    "deadlock",
];
/// These are reported, and leave the status alone.
const ADVISORY_KINDS: [&str; 3] = ["thread-leak", "signal-unsafe-call", "spoiled-errno"];

/// A kind, as the marks spell it, and a line of a file.
type Mark = (String, String, u64);

struct Case {
    name: String,
    marks: BTreeSet<Mark>,
}

/// The marks in a text, each with the name of the case that it is for.
fn marks(file: &str, text: &str) -> Vec<(String, Mark)> {
    let mut marks = Vec::new();
    let kinds = || FAILING_KINDS.into_iter().chain(ADVISORY_KINDS);
    for ((number, line), kind) in
        (1..).zip(text.lines()).flat_map(|line| kinds().map(move |kind| (line, kind)))
    {
        let names = line
            .split_once(&format!("// {kind}("))
            .and_then(|(_, rest)| rest.split_once(')'))
            .map_or("", |(names, _)| names);
        for name in names.split(", ").filter(|name| !name.is_empty()) {
            let name = case_defined_by(line).filter(|_| name == "*").unwrap_or(name);
            marks.push((name.to_owned(), (kind.to_owned(), file.to_owned(), number)));
        }
    }
    marks
}

/// Every macro that is called at the start of a line defines a case.
fn case_defined_by(line: &str) -> Option<&str> {
    let (name, rest) = line.split_once('(')?;
    (!name.is_empty() && name.bytes().all(|byte| byte.is_ascii_uppercase()))
        .then(|| rest.split([',', ')']).next())?
}

fn cases(file: &str, text: &str) -> Vec<Case> {
    let header = std::fs::read_to_string(repository().join("c-tests/test.h")).unwrap();
    let marks = [marks(file, text), marks("test.h", &header)].concat();
    let case = |line: &str| {
        let name = case_defined_by(line)?;
        let on_payload = line.starts_with("HANDOFF")
            || line.starts_with("GUARDED")
            || line.ends_with("// races on the payload");
        let applies =
            |key: &str| key == name || key == "payload" && on_payload || key == "*" && line.ends_with("(*)");
        Some(Case {
            name: name.to_owned(),
            marks: marks.iter().filter(|(key, _)| applies(key)).map(|(_, mark)| mark.clone()).collect(),
        })
    };
    text.lines().filter_map(case).collect()
}

/// The program's own lines in a report's findings that are stronger than `possible`.
fn found(report: &Value) -> BTreeSet<Mark> {
    assert_eq!(report["complete"], true, "{}", report["gaps"]);
    let findings =
        report["findings"].as_array().unwrap().iter().filter(|finding| finding["evidence"] != "possible");
    let lines = findings.flat_map(|finding| {
        let is_hidden_race = finding["kind"] == "race" && finding["evidence"] != "observed";
        let kind = finding[if is_hidden_race { "evidence" } else { "kind" }].as_str().unwrap();
        finding["accesses"].as_array().unwrap().iter().map(move |access| {
            let is_own = |frame: &&Value| frame["file"].as_str().is_some_and(|file| file.contains("c-tests"));
            let frame = access["stack"].as_array().unwrap().iter().find(is_own).unwrap_or(&Value::Null);
            let file = frame["file"].as_str().unwrap_or_default().rsplit('/').next().unwrap();
            (kind.to_owned(), file.to_owned(), frame["line"].as_u64().unwrap_or(0))
        })
    });
    lines.collect()
}

/// Returns what went wrong, so that one run shows every failing case.
fn check(program: &Path, case: &Case, twin: &str) -> Vec<String> {
    let (report, trace) = (program.with_extension("json"), program.with_extension("trace"));
    let expected = if twin == "racy" { case.marks.clone() } else { BTreeSet::new() };
    let status = if expected.iter().any(|mark| FAILING_KINDS.contains(&mark.0.as_str())) { 66 } else { 0 };
    let has = |kind| case.marks.iter().any(|mark| mark.0 == kind);
    let mut problems = Vec::new();
    let mut judge = |way: &[&str], subject: &[&str]| {
        let ran = run(race(way)
            .args(["--fail-on", "predicted", "--format", "json", "--output"])
            .arg(&report)
            .args(subject));
        let report = read_json(&report);
        // Without the order that a thread's first events get, a use that races with a free may seem to follow it.
        let blurred = |marks: &BTreeSet<Mark>| -> BTreeSet<Mark> {
            let is_blurred = |kind: &str| kind == "use-after-free" && way.contains(&"--fast-from-start");
            marks
                .iter()
                .cloned()
                .map(|(kind, file, line)| (if is_blurred(&kind) { "race".into() } else { kind }, file, line))
                .collect()
        };
        if ran.status != status
            || report["complete"] != true
            || blurred(&found(&report)) != blurred(&expected)
        {
            let found = (report["complete"] == true).then(|| found(&report));
            problems.push(format!(
                "{} {twin}, {}: status {}, expected {expected:?}, found {found:?}\n{}",
                case.name,
                way.join(" "),
                ran.status,
                ran.stderr
            ));
        }
        report["findings"].clone()
    };
    let (subject, trace) = (["--", program.to_str().unwrap(), &case.name, twin], trace.to_str().unwrap());
    if has("confirmed") {
        judge(&["confirm", "--schedule", &format!("{trace}.schedule")], &subject);
        return problems;
    }
    let live = judge(&["run", "--trace", trace], &subject);
    let replayed = judge(&["analyze"], &[trace]);
    judge(&["analyze", "--busy-from-start", "--jobs", "8"], &[trace]);
    judge(&["run", "--no-filter"], &subject);
    judge(&["run", "--fast-from-start"], &subject);
    if has("deadlock") && twin == "racy" {
        judge(&["run", "--detector", "deadlock"], &subject);
    } else if !has("predicted") {
        // The filter leaves out more when nothing is to be predicted.
        judge(&["run", "--detector", "hb"], &subject);
    }
    if live != replayed {
        problems.push(format!("{} {twin}: the trace gives other findings than the live run", case.name));
    }
    problems
}

struct Source {
    text: String,
    toolchain: Toolchain,
    flags: Vec<String>,
}

impl Source {
    /// None if the file is not for this compiler, or its library is not installed.
    fn read(file: &str, toolchain: Option<Toolchain>, extra_flags: &[&str]) -> Option<Self> {
        let text = std::fs::read_to_string(repository().join("c-tests/cases").join(file)).unwrap();
        let source = Self { text, toolchain: toolchain?, flags: Vec::new() };
        source.setting("// only: ").all(|only| source.toolchain.0.starts_with(only)).then_some(())?;
        let is_installed = source.setting("// needs: ").all(|header| Path::new(header).exists());
        assert!(is_installed || std::env::var_os("CI").is_none(), "CI needs the library that {file} uses");
        is_installed.then_some(())?;
        let flags =
            extra_flags.iter().copied().chain(source.setting("// flags: ").flat_map(str::split_whitespace));
        Some(Self { flags: flags.map(str::to_owned).collect(), ..source })
    }

    fn setting(&self, name: &'static str) -> impl Iterator<Item = &str> {
        self.text.lines().filter_map(move |line| line.strip_prefix(name))
    }
}

fn check_file(file: &str, toolchain: Option<Toolchain>, extra_flags: &[&str]) {
    let Some(Source { text, toolchain, flags }) = Source::read(file, toolchain, extra_flags) else { return };
    let folder = tempfile::tempdir().unwrap();
    let program = folder.path().join("program");
    build(
        &format!("cases/{file}"),
        &toolchain,
        &flags.iter().map(String::as_str).collect::<Vec<_>>(),
        &program,
    );
    let (cases, mut problems) = (cases(file, &text), Vec::new());
    assert!(!cases.is_empty());
    for case in &cases {
        let alone = run(command(&program).args([&case.name, "clean"]));
        problems.extend((alone.status != 0).then(|| format!("{} fails by itself: {alone:?}", case.name)));
        problems.extend(check(&program, case, "clean"));
        if !case.marks.is_empty() {
            problems.extend(check(&program, case, "racy"));
        }
    }
    assert!(problems.is_empty(), "\n{}", problems.join("\n"));
}

/// Builds the file as an ordinary program. Rewritten, each twin must do as it does alone and get its verdict.
fn check_binary(file: &str, toolchain: Option<Toolchain>, extra_flags: &[&str]) {
    let Some(source) = Source::read(file, toolchain, extra_flags) else { return };
    let folder = tempfile::tempdir().unwrap();
    let (program, report) = (folder.path().join("program"), folder.path().join("report"));
    // Annotations need something to link against.
    let idle = Path::new(&common::library()).with_file_name("librace_idle.so").display().to_string();
    let flags: Vec<&str> =
        source.flags.iter().map(String::as_str).chain(["-Wl,--as-needed", &idle, "-latomic"]).collect();
    build_plain(&format!("cases/{file}"), &source.toolchain, &flags, &program);
    let listed = |name| source.setting(name).flat_map(|names| names.split(", ")).collect::<Vec<_>>();
    let (unseen, unclean) = (listed("// missed in a binary: "), listed("// false alarm in a binary: "));
    let mut problems = Vec::new();
    for case in cases(file, &source.text) {
        let has_verdict =
            case.marks.iter().any(|mark| FAILING_KINDS.contains(&mark.0.as_str()) && mark.0 != "confirmed");
        let twins = [("clean", 0), ("racy", 66)]
            .into_iter()
            .take(1 + usize::from(has_verdict && !unseen.contains(&&*case.name)));
        for (twin, status) in twins {
            let options = ["run", "--binary", "--fail-on", "predicted", "--format", "json", "--output"];
            let ran = run(race(options).arg(&report).arg("--").arg(&program).args([&case.name, twin]));
            let alone = (twin == "clean").then(|| run(command(&program).args([&case.name, twin])));
            let is_as_alone = alone.is_none_or(|alone| alone.status == 0 && alone.stdout == ran.stdout);
            let is_excused = ran.status == 66 && unclean.contains(&&*case.name);
            if !is_as_alone || ran.status != status && !is_excused || read_json(&report)["complete"] != true {
                problems.push(format!("{} {twin}: status {}\n{}", case.name, ran.status, ran.stderr));
            }
        }
    }
    assert!(problems.is_empty(), "\n{}", problems.join("\n"));
}

macro_rules! files {
    ($($name:ident: $file:literal,)*) => {
        $(mod $name {
            #[test]
            fn gcc() {
                super::check_file($file, Some(super::common::gcc()), &[]);
            }

            #[test]
            fn clang() {
                super::check_file($file, super::common::clang(), &[]);
            }

            #[test]
            fn gcc_binary() {
                super::check_binary($file, Some(super::common::gcc()), &["-O2"]);
            }

            #[test]
            fn clang_binary() {
                super::check_binary($file, super::common::clang(), &["-O0", "-fno-pie", "-no-pie"]);
            }
        })*

        #[test]
        fn every_file_is_listed() {
            let on_disk = repository().join("c-tests/cases").read_dir().unwrap().map(|entry| entry.unwrap().file_name().into_string().unwrap());
            assert_eq!(on_disk.collect::<BTreeSet<_>>(), BTreeSet::from([$($file.to_owned()),*]));
        }
    };
}

files! {
    abseil: "abseil.cpp",
    annotations: "annotations.c",
    atomics: "atomics.c",
    callbacks: "callbacks.c",
    control: "control.c",
    cxx: "cxx.cpp",
    deadlocks: "deadlocks.c",
    dependences: "dependences.c",
    descriptors: "descriptors.c",
    exiting: "exiting.c",
    filter: "filter.c",
    fortified: "fortified.c",
    glib: "glib.c",
    hand_offs: "hand_offs.cpp",
    hidden: "hidden.c",
    hidden_state: "hidden_state.c",
    io_uring: "io_uring.c",
    iostreams: "iostreams.cpp",
    kernel: "kernel.c",
    libc: "libc.c",
    lock_lifetimes: "lock_lifetimes.cpp",
    libcxx: "libcxx.cpp",
    locks: "locks.c",
    memory: "memory.c",
    misuse: "misuse.c",
    openmp: "openmp.c",
    processes: "processes.c",
    qt: "qt.cpp",
    signals: "signals.c",
    static_cxx: "static_cxx.cpp",
    tbb: "tbb.cpp",
    urcu: "urcu.c",
    vectorised: "vectorised.c",
    waits: "waits.c",
}

#[test]
fn reads_that_clang_leaves_out() {
    for option in ["-tsan-instrument-read-before-write=0", "-tsan-compound-read-before-write"] {
        check_file("dependences.c", common::clang(), &["-mllvm", option]);
    }
}

#[test]
fn vectors_of_this_processor() {
    check_file("vectorised.c", common::clang(), &["-march=native"]);
}

#[test]
fn coverage_hooks() {
    for file in ["locks.c", "waits.c", "memory.c"] {
        check_file(file, common::clang(), &["--hooks=coverage"]);
    }
}
