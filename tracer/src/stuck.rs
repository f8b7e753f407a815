//! Noticing that a deadlock has stopped a whole process for good.

use std::time::{Duration, Instant};

use crate::member::Member;

/// Long enough for a process that is merely between two steps to show it.
const GRACE: Duration = Duration::from_secs(2);
const BETWEEN_LOOKS: Duration = Duration::from_millis(250);

/// Whether every thread waits on a futex, with no time-out.
fn is_waiting_on_itself(process: &Member) -> bool {
    let waits_for_ever = |call: &str| {
        let words: Vec<&str> = call.split_whitespace().collect();
        matches!(words[..], [number, _, _, _, "0x0", ..] if number.parse() == Ok(libc::SYS_futex))
    };
    let threads = process.folder().and_then(|folder| std::fs::read_dir(folder + "/task").ok());
    let Some(mut threads) = threads else { return false };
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
    pub fn find<'a>(&mut self, processes: impl Iterator<Item = &'a Member>, is_quiet: bool) -> Option<u32> {
        if !is_quiet {
            self.since.clear();
        }
        if self.last_look.is_some_and(|look| look.elapsed() < BETWEEN_LOOKS) {
            return None;
        }
        let now = *self.last_look.insert(Instant::now());
        let since = |pid| self.since.iter().find(|known| known.0 == pid).copied().unwrap_or((pid, now));
        self.since =
            processes.filter(|process| is_waiting_on_itself(process)).map(Member::pid).map(since).collect();
        let index = self.since.iter().position(|(_, since)| since.elapsed() >= GRACE)?;
        Some(self.since.remove(index).0)
    }
}
