//! Noticing that a deadlock has stopped a whole process for good.

use std::time::{Duration, Instant};

/// Long enough for a process that is merely between two steps to show it.
const GRACE: Duration = Duration::from_secs(2);
const BETWEEN_LOOKS: Duration = Duration::from_millis(250);

/// Whether every thread waits on a futex, with no time-out.
fn is_waiting_on_itself(pid: u32) -> bool {
    let waits_for_ever = |call: &str| {
        let words: Vec<&str> = call.split_whitespace().collect();
        matches!(words[..], [number, _, _, _, "0x0", ..] if number.parse() == Ok(libc::SYS_futex))
    };
    let Ok(mut threads) = std::fs::read_dir(format!("/proc/{pid}/task")) else { return false };
    threads.all(|thread| {
        thread
            .and_then(|thread| std::fs::read_to_string(thread.path().join("syscall")))
            .is_ok_and(|call| waits_for_ever(&call))
    })
}

#[derive(Default)]
pub struct Stuck {
    last_look: Option<Instant>,
    since: Vec<(u32, Instant)>,
}

impl Stuck {
    /// A process that has done nothing but wait for a while. `is_quiet` says that no events have come.
    pub fn find(&mut self, pids: impl Iterator<Item = u32>, is_quiet: bool) -> Option<u32> {
        if !is_quiet {
            self.since.clear();
        }
        if self.last_look.is_some_and(|look| look.elapsed() < BETWEEN_LOOKS) {
            return None;
        }
        let now = *self.last_look.insert(Instant::now());
        let since = |pid| self.since.iter().find(|known| known.0 == pid).copied().unwrap_or((pid, now));
        self.since = pids.filter(|&pid| pid != 0 && is_waiting_on_itself(pid)).map(since).collect();
        let index = self.since.iter().position(|(_, since)| since.elapsed() >= GRACE)?;
        Some(self.since.remove(index).0)
    }
}
