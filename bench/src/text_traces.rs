//! Speed and memory on long text traces, parsing included.

use std::fs::{self, File};
use std::io::{BufWriter, Write};
use std::path::{Path, PathBuf};

use anyhow::ensure;

use crate::measure::{self, CommandLine, Run};
use crate::{build, command_line, table};

const EVENTS: u64 = 5_000_000;
const DETECTORS: [&str; 3] = ["hb", "shb", "lh-ph"];

/// Only splits the lines and counts each variable's events: less than any detector has to do.
const PEER: &str = "{ seen[$3]++ } END { print NR }";

/// Eight threads, interleaved in short bursts, use 10,000 variables under 64 locks, 1,000 of their own
/// each, and now and then race on one of 16. Returns the file and its exact number of events.
fn generate(events: u64) -> anyhow::Result<(PathBuf, u64)> {
    let path = build::scratch().join(format!("{events}.std"));
    fs::create_dir_all(build::scratch())?;
    let (mut out, mut random, mut written) =
        (BufWriter::new(File::create(&path)?), fastrand::Rng::with_seed(1), 0);
    while written < events {
        let (thread, lock) = (random.u32(..8), random.u32(..64));
        let (under_lock, own, races) = (random.u32(1..6), random.u32(..8), random.u32(..1000) == 0);
        let shared = (0..under_lock).map(|_| lock + 64 * random.u32(..10_000 / 64)).collect::<Vec<_>>();
        let private = (0..own).map(|_| 20_000 + 1000 * thread + random.u32(..1000)).collect::<Vec<_>>();
        let racy = races.then(|| 30_000 + random.u32(..16));
        let mut access = |variable: u32| {
            let writes = random.u32(..3) == 0;
            format!(
                "{}(V{variable})|{}",
                if writes { 'w' } else { 'r' },
                variable % 500 * 2 + u32::from(writes)
            )
        };
        let mut lines = vec![format!("acq(L{lock})|{}", 1000 + lock)];
        lines.extend(shared.into_iter().map(&mut access));
        lines.push(format!("rel(L{lock})|{}", 1100 + lock));
        lines.extend(private.into_iter().chain(racy).map(&mut access));
        lines.iter().try_for_each(|line| writeln!(out, "T{thread}|{line}"))?;
        // Left to chance, the traffic on the locks would order every one of these.
        racy.map_or(Ok(()), |variable| writeln!(out, "T{}|w(V{variable})|1200", (thread + 1) % 8))?;
        written += lines.len() as u64 + u64::from(races);
    }
    out.flush()?;
    Ok((path, written))
}

fn analyses(trace: &Path) -> Vec<CommandLine> {
    DETECTORS
        .map(|name| command_line![build::race(), "analyze", "--detector", name, "--format", "json", trace])
        .to_vec()
}

/// A run counts only if it read the whole trace and found its races.
fn check(run: &Run, events: u64) -> anyhow::Result<()> {
    let report: serde_json::Value = serde_json::from_str(&run.stdout)?;
    ensure!(
        run.status == Some(66) && report["complete"] == true && report["events"] == events,
        "the analysis is incomplete"
    );
    Ok(())
}

pub fn measure(rounds: usize) -> anyhow::Result<()> {
    let (short, events) = generate(EVENTS)?;
    let commands = [analyses(&short), vec![command_line!["awk", "-F", "[|()]", PEER, short]]].concat();
    let runs = measure::interleaved(&commands, rounds, |index, run| {
        if index < DETECTORS.len() {
            return check(run, events);
        }
        ensure!(run.stdout.trim() == events.to_string(), "awk did not read the whole trace");
        Ok(())
    })?;
    let (long, long_events) = generate(10 * EVENTS)?;
    let long_runs = measure::interleaved(&analyses(&long), 1, |_, run| check(run, long_events));
    [short, long].iter().try_for_each(fs::remove_file)?;
    let (long_runs, peer) = (long_runs?, &runs[DETECTORS.len()]);
    let row = |(index, name): (usize, &str)| {
        let run = &runs[index];
        let speed = [events as f64 / run.seconds / 1e6, peer.seconds / run.seconds];
        let memory = long_runs.get(index).map(|long| [run.mebibytes, long.mebibytes]);
        let figures = speed.into_iter().chain(memory.into_iter().flatten());
        [name.to_owned()].into_iter().chain(figures.map(|figure| format!("{figure:.1}"))).collect()
    };
    table::print(
        "A text trace of 5 million events, against awk counting its variables",
        &["detector", "million events/s", "times awk's speed", "MiB", "MiB at 50 million"],
        &DETECTORS.into_iter().chain(["awk"]).enumerate().map(row).collect::<Vec<_>>(),
    );
    Ok(())
}
