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

/// What `race cc` adds, which changes the code: more reads, and narrower vectors.
fn librace_flags(compiler: &str) -> anyhow::Result<String> {
    let printed = Command::new(race()).args(["flags", "--compile", "--compiler", compiler]).output()?;
    ensure!(printed.status.success(), "`race flags` failed for {compiler}");
    Ok(String::from_utf8(printed.stdout)?)
}

/// Each detector's program is built as its users would build it.
pub fn program(name: &str, [cc, cxx]: [&str; 2], runtime: Runtime) -> anyhow::Result<PathBuf> {
    let (tool, flags) = match runtime {
        Runtime::None => ("native", String::new()),
        Runtime::ThreadSanitizer => ("tsan", "-fsanitize=thread".to_owned()),
        Runtime::Librace => ("librace", librace_flags(cc)?),
    };
    let objects = scratch().join(format!("{cc}-{tool}"));
    let (sources, stamp) = (root().join("bench/workloads"), objects.join("built"));
    let changed = |path: &Path| path.metadata().and_then(|file| file.modified()).ok();
    let newest_source = sources.read_dir()?.flatten().filter_map(|entry| changed(&entry.path())).max();
    if changed(&stamp) < newest_source || std::fs::read_to_string(&stamp)? != flags {
        eprintln!("compiling the workloads with {cc} for {tool}");
        run(Command::new("bash")
            .arg(sources.join("build"))
            .arg(&objects)
            .arg(cc)
            .args(flags.split_whitespace()))?;
        std::fs::write(&stamp, &flags)?;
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
        link.args(flags.split_whitespace())
    };
    run(link
        .args(files.filter(|path| path.extension().is_some_and(|extension| extension == "o")))
        .args(["-pthread", "-o"])
        .arg(&program))?;
    Ok(program)
}
