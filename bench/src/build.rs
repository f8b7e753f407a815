//! Builds the benchmark programs, once for each way of running them.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, ensure};

pub const CLANG: [&str; 2] = ["clang-19", "clang++-19"];
pub const GCC: [&str; 2] = ["gcc", "g++"];

pub fn root() -> &'static Path {
    Path::new(concat!(env!("CARGO_MANIFEST_DIR"), "/.."))
}

pub fn race() -> PathBuf {
    root().join("target/release/race")
}

pub fn scratch() -> PathBuf {
    root().join("target/bench")
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Runtime {
    None,
    ThreadSanitizer,
    Librace,
}

fn run(command: &mut Command) -> anyhow::Result<()> {
    let status =
        command.status().with_context(|| format!("cannot run {}", command.get_program().display()))?;
    ensure!(status.success(), "failed: {command:?}");
    Ok(())
}

/// Both detectors get the same object files, so the compiler's code is the same.
pub fn program(name: &str, [cc, cxx]: [&str; 2], runtime: Runtime) -> anyhow::Result<PathBuf> {
    let sanitize = (runtime != Runtime::None).then_some("-fsanitize=thread");
    let objects = scratch().join(format!("{cc}{}", sanitize.unwrap_or_default()));
    let (sources, stamp) = (root().join("bench/workloads"), objects.join("built"));
    let changed = |path: &Path| path.metadata().and_then(|file| file.modified()).ok();
    if changed(&stamp) < sources.read_dir()?.flatten().filter_map(|entry| changed(&entry.path())).max() {
        eprintln!("compiling the workloads with {cc} {}", sanitize.unwrap_or_default());
        run(Command::new("bash").arg(sources.join("build")).arg(&objects).arg(cc).args(sanitize))?;
        std::fs::write(&stamp, "")?;
    }
    let folder = objects.join(name);
    let files = folder
        .read_dir()
        .with_context(|| format!("there is no workload `{name}`"))?
        .flatten()
        .map(|entry| entry.path());
    let (mut link, program) = match runtime {
        Runtime::Librace => (Command::new(race()), folder.join("with-librace")),
        _ => (Command::new(cxx), folder.join("program")),
    };
    if runtime == Runtime::Librace {
        link.arg("c++").env("RACE_CXX", cxx)
    } else {
        link.args(sanitize)
    };
    run(link
        .args(files.filter(|path| path.extension().is_some_and(|extension| extension == "o")))
        .args(["-pthread", "-o"])
        .arg(&program))?;
    Ok(program)
}
