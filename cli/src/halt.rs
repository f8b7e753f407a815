//! Ends one process of a run for `halt_on_error`, and leaves the others running.
//!
//! The pid that a process gives may belong to a namespace of its own, or be someone else's by now. So it is
//! only believed of a process that descends from this one, or has the run's shared memory mapped.

use std::fs;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

struct Running {
    /// When it started, and its pid here.
    age: (u64, u32),
    parent: u32,
}

fn read(process: impl std::fmt::Display, file: &str) -> String {
    String::from_utf8_lossy(&fs::read(format!("/proc/{process}/{file}")).unwrap_or_default()).into_owned()
}

fn running() -> Vec<Running> {
    let describe = |entry: fs::DirEntry| {
        let pid = entry.file_name().to_str()?.parse().ok()?;
        let stat = read(pid, "stat");
        let fields: Vec<&str> = stat.rsplit_once(')')?.1.split_whitespace().collect();
        Some(Running { age: (fields.get(19)?.parse().ok()?, pid), parent: fields.get(1)?.parse().ok()? })
    };
    fs::read_dir("/proc").into_iter().flatten().flatten().filter_map(describe).collect()
}

/// The System V segments that a process has attached.
fn segments(process: impl std::fmt::Display) -> Vec<String> {
    let maps = read(process, "maps");
    let attached = maps.lines().filter(|line| line.contains("/SYSV"));
    attached.filter_map(|line| Some(line.split_whitespace().nth(4)?.to_owned())).collect()
}

fn goes_by(pid: u32, name: u32) -> bool {
    let innermost = || {
        let status = read(pid, "status");
        status.lines().find_map(|line| line.strip_prefix("NSpid:"))?.split_whitespace().last()?.parse().ok()
    };
    pid == name || innermost() == Some(name)
}

/// Kills the process that calls itself `pid`, unless it is the one that the run began with. That one is
/// left to the tracer, which ends the whole run, and the result is true. `root` is its pid if this process
/// did not start it.
pub fn stop_unless_root(pid: u32, root: Option<u32>) -> bool {
    let (running, ours) = (running(), segments("self"));
    // Without /proc, only the whole run can be ended.
    if root == Some(pid) || running.is_empty() {
        return true;
    }
    let parent = |pid: &u32| Some(running.iter().find(|process| process.age.1 == *pid)?.parent);
    let is_ours = |pid: u32| {
        std::iter::successors(parent(&pid), parent)
            .take(running.len())
            .any(|elder| elder == std::process::id())
            || pid != std::process::id() && segments(pid).iter().any(|id| ours.contains(id))
    };
    let is_meant = |&candidate: &u32| goes_by(candidate, pid) && is_ours(candidate);
    let [found] = running.iter().map(|process| process.age.1).filter(is_meant).collect::<Vec<_>>()[..] else {
        return false;
    };
    // Orphans become our children too, but are younger.
    let children = running.iter().filter(|process| process.parent == std::process::id());
    let is_root = root.or(children.map(|child| child.age).min().map(|(_, pid)| pid)) == Some(found);
    if !is_root {
        _ = kill(Pid::from_raw(found as i32), Signal::SIGKILL);
    }
    is_root
}
