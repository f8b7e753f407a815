//! `race analyze` on text traces, tidy and otherwise.

mod common;

use std::fs::{self, File};

use common::{Ran, race, repository, run};
use serde_json::Value;

fn analyze(options: &[&str], trace: impl AsRef<[u8]>) -> Ran {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, trace).unwrap();
    run(race(["analyze"]).args(options).arg(file.path()))
}

fn warns_at(detector: &str, trace: impl AsRef<[u8]>) -> Vec<u64> {
    let ran = analyze(&["--detector", detector, "--format", "json"], trace);
    let report: Value = serde_json::from_str(&ran.stdout).unwrap_or_else(|_| panic!("{ran:?}"));
    let findings = report["findings"].as_array().unwrap();
    let position = |finding: &Value| {
        finding["accesses"].as_array().unwrap().last().unwrap()["position"].as_u64().unwrap()
    };
    let mut positions: Vec<u64> = findings.iter().map(position).collect();
    positions.sort();
    positions.dedup();
    ran.exits(if positions.is_empty() { 0 } else { 66 });
    positions
}

#[test]
fn reports_give_every_expected_row() {
    let folder = repository().join("traces");
    let table = fs::read_to_string(folder.join("expected.tsv")).unwrap();
    for row in table.lines().skip(1).filter(|row| !row.contains("\texhaustive\t")) {
        let fields: Vec<&str> = row.split('\t').collect();
        let expected: Vec<u64> = fields[2].split(',').filter_map(|position| position.parse().ok()).collect();
        assert_eq!(
            warns_at(fields[1], fs::read(folder.join(format!("{}.std", fields[0]))).unwrap()),
            expected,
            "{row}"
        );
    }
}

#[test]
fn untidy_files_give_the_same_report() {
    let body = "Tå|acq(m)|1\nTå|w(größe)|a.c:2\nTå|rel(m)|3\n线程|r(größe)|4\n线程|w(x)\nTå|w(x)|123456789\n";
    // Enough to cross buffers and batches, and to make every name a known one.
    let clean = format!("Tå|chan(c:1)|9\nTå|snd(c)|9\n线程|rcv(c)|9\n{}", body.repeat(3000));
    let report = |bytes: &[u8]| analyze(&["--format", "json", "--detector", "hb"], bytes).exits(66).stdout;
    let expected = report(clean.as_bytes());
    assert!(expected.contains("größe") && expected.contains("线程"));
    let upper = ["acq(", "rel(", "w(", "r(", "chan(", "snd(", "rcv("]
        .iter()
        .fold(clean.clone(), |text, op| text.replace(op, &op.to_uppercase()));
    let utf16 =
        |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect::<Vec<u8>>();
    let variants: [(&str, Vec<u8>); 11] = [
        ("CRLF", clean.replace('\n', "\r\n").into()),
        ("CR", clean.replace('\n', "\r").into()),
        ("no last line ending", clean.trim_end().into()),
        ("byte-order mark", format!("\u{feff}{clean}").into()),
        ("UTF-16LE", utf16(&format!("\u{feff}{clean}"), u16::to_le_bytes)),
        ("UTF-16BE", utf16(&format!("\u{feff}{clean}"), u16::to_be_bytes)),
        ("UTF-16 with no mark", utf16(&clean, u16::to_le_bytes)),
        ("comments and blank lines", clean.replace('\n', " # note | (\n\n \t\n# more\n").into()),
        (
            "spaces",
            clean
                .replace('|', " |\u{a0}")
                .replace('(', " ( ")
                .replace(')', "\t)")
                .replace("c:1", "c : 1")
                .into(),
        ),
        ("empty last fields", clean.replace('\n', "||\n").into()),
        ("upper case", upper.into()),
    ];
    for (name, bytes) in variants {
        assert!(report(&bytes) == expected, "{name}");
    }
}

#[test]
fn markers_and_reentered_locks_take_positions() {
    let trace = "T1|begin|1\nT1|acq(m)\nT1|acq(m)\nT1|rel(m)\nT1|w(x)\nT1|rel(m)\nT1|branch()\nT1|end(0)\nT2|acq(m)\nT2|w(x)\nT3|r(x)";
    assert_eq!(warns_at("hb", trace), [11]);
}

#[test]
fn channels_order_by_their_capacity() {
    let trace = |capacity| {
        format!("A|chan(c:{capacity})\nA|w(x)\nA|snd(c)\nB|w(y)\nB|rcv(c)\nB|w(x)\nA|snd(c)\nA|w(y)\n")
    };
    assert_eq!((warns_at("hb", trace(1)), warns_at("hb", trace(2))), (vec![], vec![8]));
    assert_eq!(
        warns_at("hb", "A|chan(c:0)\nA|w(x)\nB|w(y)\nA|snd(c)\nB|rcv(c)\nA|w(y)\nB|w(x)\nA|w(x)\n"),
        [8]
    );
}

#[test]
fn a_bad_line_is_named() {
    let cases: [(&[u8], &str); 18] = [
        (b"T2|acq(m)|2", "`T2` acquires `m`, which `T1` holds"),
        (b"T2|rel(m)|2", "`T2` releases `m`, which `T1` holds"),
        (b"T1|rel(n)", "`T1` releases `n`, which no thread holds"),
        (b"T1|fork(T2)", "`T1` forks `T2`, which already exists"),
        (b"T1|join(T1)", "`T1` joins itself"),
        (b"T3|w(x)|2", "`T3` has been joined"),
        (b"T1|snd(d)", "channel `d` is used before"),
        (b"T1|rcv(c)", "`T1` receives from `c`, which is empty"),
        (b"T1|chan(c:2)", "channel `c` is declared twice"),
        (b"T1|chan(d:-1)", "expected `chan(NAME:CAPACITY)`"),
        (b"T1|write(x)", "there is no op `write`"),
        (b"T1|w(x|3", "the op does not end with `)`"),
        (b"T1|w()", "the operand is missing"),
        (b"|w(x)", "the thread is missing"),
        (b"T1 w(x)", "there is no `|`"),
        (b"T1|w(x)|1|2", "there are more than three fields"),
        (b"T1|w(caf\xe9)", "`caf\u{fffd}` is not UTF-8"),
        (&[b'x'; 200_000], "the line is longer than 64 KiB"),
    ];
    let start = b"# races come first\r\n\r\nT1|acq(m)\nT2|w(x)\nT3|w(x)\nT1|join(T3)\nT1|chan(c:1)\n";
    for (line, message) in cases {
        analyze(&[], [start, line, b"\nT1|w(x)|100\n"].concat()).refuses(&format!("line 8: {message}"));
    }
    analyze(&[], "A|chan(c:1)\nA|snd(c)\nA|snd(c)").refuses("line 3: `A` sends on `c`, which is full");
    analyze(&[], "A|chan(c:0)\nA|snd(c)\nA|w(x)").refuses("line 3: `A` is still waiting");
    analyze(&[], "T1|w(x)|1\nT2|w(x)|2\n".repeat(20_000) + "T1|rel(m)").refuses("line 40001: ");
}

#[test]
fn other_files_are_refused() {
    analyze(&[], "").refuses("it has no events");
    analyze(&[], "# only a comment\n").refuses("it has no events");
    analyze(&[], "Dear reader,\nthis is prose.\n").refuses("neither a recorded trace nor a text trace");
    run(&mut race(["analyze", common::RACE])).refuses("binary data");
    run(&mut race(["analyze", "/"])).refuses("Is a directory");
    run(&mut race(["analyze", "/no/such/trace"])).refuses("cannot read /no/such/trace");
}

#[test]
fn a_dash_is_standard_input() {
    let trace = File::open(repository().join("traces/write-after-release.std")).unwrap();
    assert!(run(race(["analyze", "-"]).stdin(trace)).exits(66).stdout.contains("observed data race on `x`"));
}

#[test]
fn a_detector_past_its_limit_makes_the_analysis_incomplete() {
    analyze(&["--detector", "hb-pairs"], "T1|w(x)\n".repeat(20_000)).says("`hb-pairs` stopped").exits(2);
}
