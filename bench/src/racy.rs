//! The workloads with one race planted in each: does `race run` find exactly that, and how many false
//! alarms does each detector raise around it?

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, ensure};
use serde_json::Value;

use crate::build::{self, CLANG, Runtime};
use crate::{command_line, measure, table};

/// Each workload, the fraction of its size that is recorded, and whether with `--exact`. The three that
/// need megabytes of data to share any would have hundreds of millions of exact events.
const RECORDINGS: [(&str, &str, bool); 9] = [
    ("atomics", "0.005", true),
    ("containers", "0.01", true),
    ("hashmap", "0.01", true),
    ("queue", "0.01", true),
    ("sort", "0.005", true),
    ("sqlite", "0.004", true),
    ("stencil", "0.03", false),
    ("xz", "0.09", false),
    ("zstd", "0.02", false),
];

const THREAD_AWARE: [&str; 5] = ["li-ps", "lh-ps", "li-pr", "li-ph", "lh-ph"];

fn succeed(command: &mut Command) -> anyhow::Result<()> {
    ensure!(command.status()?.success(), "failed: {command:?}");
    Ok(())
}

/// Links a racy main file with the library objects of the race-free build.
fn link(name: &str, folder: &Path) -> anyhow::Result<PathBuf> {
    let (clean, main) = (build::program(name, CLANG, Runtime::Librace)?, format!("{name}.o"));
    let files =
        clean.parent().context("a program has a folder")?.read_dir()?.flatten().map(|entry| entry.path());
    let libraries = files
        .filter(|path| path.extension().is_some_and(|extension| extension == "o") && !path.ends_with(&main));
    let program = folder.join(name).join("racy");
    let mut link = Command::new(build::race());
    link.arg("c++").env("RACE_CXX", CLANG[1]).arg(folder.join(name).join(&main)).args(libraries);
    succeed(link.args(["-pthread", "-o"]).arg(&program)).map(|()| program)
}

fn check_planted(name: &str, program: &Path, detectors: &str) -> anyhow::Result<()> {
    let file = format!("{name}.{}", if name == "containers" { "cpp" } else { "c" });
    let source = fs::read_to_string(build::root().join("bench/workloads").join(&file))?;
    let planted = (1..).zip(source.lines()).filter(|(_, line)| line.contains("PLANTED("));
    let planted: BTreeSet<String> = planted.map(|(number, _)| format!("{file}:{number}")).collect();
    let run = measure::once(&command_line![
        build::race(),
        "run",
        "--detector",
        detectors,
        "--format",
        "json",
        "--",
        program
    ])?;
    let report: Value = serde_json::from_str(&run.stderr).with_context(|| run.stderr.clone())?;
    let list = |value: &Value| value.as_array().cloned().unwrap_or_default();
    let observed = list(&report["findings"]).into_iter().filter(|finding| finding["evidence"] == "observed");
    let place = |access: Value| {
        let frame = &access["stack"][0];
        format!(
            "{}:{}",
            frame["file"].as_str().and_then(|path| path.rsplit('/').next()).unwrap_or("?"),
            frame["line"]
        )
    };
    let reported: BTreeSet<String> =
        observed.flat_map(|finding| list(&finding["accesses"])).map(place).collect();
    ensure!(
        run.status == Some(66) && reported == planted,
        "{name}, {detectors}: planted {planted:?}, reported {reported:?}"
    );
    Ok(())
}

#[derive(Default)]
struct Totals {
    warnings: u64,
    found: u64,
    missed: u64,
    /// For each workload; `None` if the detector refused it.
    false_locations: Vec<Option<u64>>,
}

fn detectors() -> anyhow::Result<Vec<String>> {
    let listing = measure::once(&command_line![build::race(), "detectors"])?.stdout;
    let names = listing.lines().map_while(|line| line.split_whitespace().next());
    Ok(names.chain(["tl:ls", "tl:rs:ls", "tl:lh-ph", "tl:rs:lh-ph"]).map(str::to_owned).collect())
}

fn compare(trace: &Path, names: &[String], totals: &mut BTreeMap<String, Totals>) -> anyhow::Result<()> {
    // All the detectors at once would need gigabytes.
    for group in names.chunks(5) {
        let run = measure::once(&command_line![
            build::race(),
            "compare",
            "--format",
            "json",
            "--detector",
            group.join(","),
            trace
        ])?;
        ensure!(run.status == Some(0), "`race compare` failed: {}", run.stderr);
        let report: Value = serde_json::from_str(&run.stdout)?;
        for name in group {
            let rows = report["detectors"].as_array().context("no rows")?;
            let row = rows.iter().find(|row| row["name"] == **name).context("a row is missing")?;
            let (total, is_whole) = (totals.entry(name.clone()).or_default(), row["refused"].is_null());
            let count = |key: &str| row[key].as_u64().filter(|_| is_whole);
            total.warnings += count("warnings").unwrap_or(0);
            total.found += count("true").unwrap_or(0);
            total.missed += count("missed").unwrap_or(0);
            total.false_locations.push(count("false"));
        }
    }
    Ok(())
}

/// Each workload's planted race is checked `rounds` times.
pub fn measure(rounds: usize) -> anyhow::Result<()> {
    let (folder, names, mut totals) = (build::scratch().join("racy"), detectors()?, BTreeMap::new());
    let mut compile = Command::new("bash");
    compile.arg(build::root().join("bench/workloads/build")).arg(&folder).env("ONLY_MAIN_FILES", "1");
    succeed(compile.args([CLANG[0], "-fsanitize=thread", "-DRACY"]))?;
    for (name, size, exact) in RECORDINGS {
        let (program, trace) = (link(name, &folder)?, folder.join(name).join("trace"));
        for detectors in ["hb", "hb,lockset,predict,deadlock"] {
            (0..rounds.max(1)).try_for_each(|_| check_planted(name, &program, detectors))?;
        }
        eprintln!("{name}: `race run` reports exactly the planted lines");
        let mut record = command_line![build::race(), "record", "-o", trace];
        record.extend(exact.then(|| "--exact".into()).into_iter().chain(command_line!["--", program, size]));
        ensure!(measure::once(&record)?.status == Some(0), "cannot record {name}");
        compare(&trace, &names, &mut totals)?;
    }
    print(&names, &totals);
    Ok(())
}

fn print(names: &[String], totals: &BTreeMap<String, Totals>) {
    let all_false = |total: &Totals| total.false_locations.iter().flatten().sum::<u64>();
    let row = |name: &String| {
        let total = &totals[name];
        let sums = [total.warnings, total.found, total.missed, all_false(total)].map(|sum| sum.to_string());
        let each =
            total.false_locations.iter().map(|count| count.map_or("-".to_owned(), |count| count.to_string()));
        [name.clone()].into_iter().chain(sums).chain(each).collect()
    };
    let header =
        [&["detector", "warnings", "true", "missed", "false"][..], &RECORDINGS.map(|(name, ..)| name)]
            .concat();
    let title = "Racy workloads: locations against hb, and the false ones by workload (- passed a limit)";
    table::print(title, &header, &names.iter().map(row).collect::<Vec<_>>());
    let fewer = |count: u64, baseline: u64| format!("{:.0}%", 100.0 * (1.0 - count as f64 / baseline as f64));
    let rows = THREAD_AWARE.map(|name| {
        let (total, ls) = (&totals[name], &totals["ls"]);
        vec![name.to_owned(), fewer(all_false(total), all_false(ls)), fewer(total.warnings, ls.warnings)]
    });
    table::print("Fewer than ls", &["detector", "false locations", "warnings"], &rows);
}
