//! Times commands and finds their peak memory.

use std::collections::HashMap;
use std::ffi::OsString;
use std::fs::{self, File};
use std::process::Command;
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::time::{Duration, Instant};

use anyhow::Context;
use wait4::Wait4;

use crate::build;

pub type CommandLine = Vec<OsString>;

#[macro_export]
macro_rules! command_line {
    ($($word:expr),* $(,)?) => { vec![$(std::ffi::OsString::from(&$word)),*] };
}

#[derive(Clone)]
pub struct Run {
    pub seconds: f64,
    /// Of the process and its children.
    pub processor_seconds: f64,
    /// Of the one thread of the process that used the most, as of up to 10 ms before its end.
    pub busiest_seconds: f64,
    /// The peaks of the process and its children, added. Memory that they share counts twice.
    pub mebibytes: f64,
    pub status: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

fn peak_kibibytes(pid: &str) -> Option<u64> {
    fs::read_to_string(format!("/proc/{pid}/status"))
        .ok()?
        .split_once("VmHWM:")?
        .1
        .split_whitespace()
        .next()?
        .parse()
        .ok()
}

/// The processor time of the process's busiest thread so far.
fn busiest_nanoseconds(pid: &str) -> Option<u64> {
    let time = |thread: fs::DirEntry| {
        fs::read_to_string(thread.path().join("schedstat")).ok()?.split(' ').next()?.parse().ok()
    };
    // The analyzer's threads come first, and looking at each of a workload's hundreds would slow it.
    const MOST_THREADS: usize = 16;
    fs::read_dir(format!("/proc/{pid}/task")).ok()?.flatten().take(MOST_THREADS).filter_map(time).max()
}

pub fn once(command_line: &CommandLine) -> anyhow::Result<Run> {
    fs::create_dir_all(build::scratch())?;
    let [stdout, stderr] = ["stdout", "stderr"].map(|name| build::scratch().join(name));
    let mut command = Command::new(&command_line[0]);
    command.args(&command_line[1..]).stdout(File::create(&stdout)?).stderr(File::create(&stderr)?);
    let start = Instant::now();
    let mut child = command.spawn().with_context(|| format!("cannot run {}", command_line[0].display()))?;
    let (pid, (finished, waiting)) = (child.id().to_string(), channel::<()>());
    // The kernel reports only the largest process of a family, so the others are watched.
    let watcher = std::thread::spawn(move || {
        let (mut peaks, mut busiest) = (HashMap::new(), 0);
        while waiting.recv_timeout(Duration::from_millis(10)) == Err(RecvTimeoutError::Timeout) {
            busiest = busiest_nanoseconds(&pid).unwrap_or(0).max(busiest);
            let children = fs::read_to_string(format!("/proc/{pid}/task/{pid}/children")).unwrap_or_default();
            let family = children.split_whitespace().chain([pid.as_str()]);
            peaks.extend(family.filter_map(|member| Some((member.to_owned(), peak_kibibytes(member)?))));
        }
        (peaks.values().sum::<u64>(), peaks.into_values().max().unwrap_or(0), busiest)
    });
    let ended = child.wait4()?;
    let seconds = start.elapsed().as_secs_f64();
    drop(finished);
    let (all, largest, busiest) = watcher.join().unwrap_or_default();
    let mebibytes = (all - largest + largest.max(ended.rusage.maxrss / 1024)) as f64 / 1024.0;
    Ok(Run {
        seconds,
        processor_seconds: (ended.rusage.utime + ended.rusage.stime).as_secs_f64(),
        busiest_seconds: busiest as f64 / 1e9,
        mebibytes,
        status: ended.status.code(),
        stdout: fs::read_to_string(stdout)?,
        stderr: fs::read_to_string(stderr)?,
    })
}

/// Runs the commands in turn, `rounds` times over, and returns each one's median time and memory.
/// `check` sees every run.
pub fn interleaved(
    commands: &[CommandLine],
    rounds: usize,
    mut check: impl FnMut(usize, &Run) -> anyhow::Result<()>,
) -> anyhow::Result<Vec<Run>> {
    let mut runs = vec![Vec::new(); commands.len()];
    for (index, command) in (0..rounds.max(1)).flat_map(|_| commands.iter().enumerate()) {
        let run = once(command)?;
        check(index, &run).with_context(|| format!("{command:?} printed:\n{}", run.stderr))?;
        runs[index].push(run);
    }
    let median = |runs: &[Run], figure: fn(&Run) -> f64| {
        let mut figures: Vec<f64> = runs.iter().map(figure).collect();
        figures.sort_by(f64::total_cmp);
        figures[figures.len() / 2]
    };
    Ok(runs
        .iter()
        .map(|runs| Run {
            seconds: median(runs, |run| run.seconds),
            processor_seconds: median(runs, |run| run.processor_seconds),
            busiest_seconds: median(runs, |run| run.busiest_seconds),
            mebibytes: median(runs, |run| run.mebibytes),
            ..runs[0].clone()
        })
        .collect())
}
