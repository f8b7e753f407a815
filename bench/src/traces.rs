//! The size of traces, and the speed of analysing them.

use std::io::BufReader;
use std::process::{Command, Stdio};

use anyhow::{Context, ensure};
use librace_trace::file::Reader;
use librace_trace::{Batch, Op, ProcessId, Sink};

use crate::build::{self, CLANG, Runtime};
use crate::workloads::{ALL, Mode};
use crate::{command_line, measure, table};

#[derive(Default)]
struct Counter {
    accesses: u64,
    gaps: Vec<String>,
}

impl Sink for Counter {
    fn batch(&mut self, _: ProcessId, batch: &Batch) {
        let atomics = batch
            .steps
            .iter()
            .filter(|step| matches!(step.op, Op::AtomicLoad | Op::AtomicStore | Op::AtomicUpdate));
        self.accesses +=
            batch.accesses.iter().map(|access| u64::from(access.count)).sum::<u64>() + atomics.count() as u64;
    }

    fn end(&mut self, _: ProcessId) {}

    fn gap(&mut self, reason: &str) {
        self.gaps.push(reason.to_owned());
    }
}

/// Every access that the workload makes. Such a trace can take gigabytes, so it is only piped.
fn count_accesses(name: &str) -> anyhow::Result<u64> {
    let mut recorder = Command::new(build::race())
        .args(["record", "--no-filter", "-o", "/dev/stderr", "--"])
        .arg(build::program(name, CLANG, Runtime::Librace)?)
        .stdout(Stdio::null())
        .stderr(Stdio::piped())
        .spawn()?;
    let mut counter = Counter::default();
    Reader::open(BufReader::new(recorder.stderr.take().context("no pipe")?))?.replay(&mut counter);
    ensure!(
        recorder.wait()?.success() && counter.gaps.is_empty(),
        "cannot count the accesses of {name}: {:?}",
        counter.gaps
    );
    Ok(counter.accesses)
}

pub fn measure(rounds: usize) -> anyhow::Result<()> {
    let (trace, mut rows) = (build::scratch().join("trace"), Vec::new());
    for name in ALL {
        measure::once(&Mode::Record.command(name)?)?;
        let analyze = command_line![build::race(), "analyze", "--detector=hb", "--format=json", trace];
        let runs = measure::interleaved(&[Mode::Tsan.command(name)?, analyze], rounds, |_, run| {
            (run.status == Some(0)).then_some(()).context("the status is wrong")
        })?;
        let report: serde_json::Value = serde_json::from_str(&runs[1].stdout)?;
        let (events, bytes) =
            (report["events"].as_f64().context("no count of events")?, trace.metadata()?.len() as f64);
        let (accesses, seconds) = (count_accesses(name)? as f64, runs[1].seconds);
        let figures = [
            accesses / 1e6,
            events / 1e6,
            bytes / accesses,
            events / 1e6 / seconds,
            seconds / runs[0].seconds,
        ];
        rows.push(
            [name.to_owned()]
                .into_iter()
                .chain(figures.map(|figure| format!("{figure:.*}", if figure < 0.1 { 4 } else { 2 })))
                .collect(),
        );
    }
    table::print(
        "Traces, and `race analyze --detector hb` on them",
        &[
            "program",
            "million accesses",
            "million events",
            "bytes an access",
            "million events a second",
            "ratio to tsan's run",
        ],
        &rows,
    );
    Ok(())
}
