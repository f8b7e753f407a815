//! The line that says how a search is going.

use std::io::IsTerminal;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use indicatif::ProgressBar;

use crate::output::say;

/// Between lines of progress, where they cannot overwrite each other.
const BETWEEN_LINES: Duration = Duration::from_secs(10);

pub struct Progress {
    bar: Option<ProgressBar>,
    /// When the search began, unless nothing may be said.
    start: Option<Instant>,
    lines: AtomicU64,
}

impl Progress {
    pub fn new(is_wanted: bool) -> Self {
        let bar = std::io::stderr().is_terminal().then(ProgressBar::new_spinner);
        Self { bar, start: is_wanted.then(Instant::now), lines: AtomicU64::new(0) }
    }

    pub fn show(&self, runs: u64) {
        let message = || format!("{runs} schedules tried, and none has failed");
        let due = self.start.map_or(0, |start| start.elapsed().as_secs() / BETWEEN_LINES.as_secs());
        match &self.bar {
            Some(bar) => bar.set_message(message()),
            None if self.lines.fetch_max(due, Relaxed) < due => say(&message()),
            None => {}
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.bar.iter().for_each(ProgressBar::finish_and_clear);
    }
}
