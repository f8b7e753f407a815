//! Shows how much of a trace has been read, on a terminal, once that has taken a while.

use std::io::{self, Read};
use std::time::Duration;

use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};

const PATIENCE: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub struct Progress(ProgressBar);

struct Counting<R> {
    input: R,
    bar: ProgressBar,
    is_due: bool,
}

impl Progress {
    pub fn new(size: Option<u64>) -> Self {
        let template = if size.is_some() {
            "race: {bar:30} {percent}% of {total_bytes}, {eta} left"
        } else {
            "race: {bytes} read"
        };
        let style = ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar());
        let bar = ProgressBar::with_draw_target(size, ProgressDrawTarget::hidden());
        Self(bar.with_style(style).with_finish(indicatif::ProgressFinish::AndClear))
    }

    pub fn counting<R: Read>(&self, input: R) -> impl Read + use<R> {
        Counting { input, bar: self.0.clone(), is_due: false }
    }

    pub fn is_shown(&self) -> bool {
        !self.0.is_hidden()
    }

    /// Takes the bar off the screen while something else prints.
    pub fn suspend(&self, print: impl FnOnce()) {
        self.0.suspend(print);
    }

    pub fn finish(&self) {
        self.0.finish_and_clear();
    }
}

impl<R: Read> Read for Counting<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.input.read(buffer)?;
        if !self.is_due && self.bar.elapsed() >= PATIENCE && !self.bar.is_finished() {
            self.is_due = true;
            // This target stays hidden unless standard error is a terminal.
            self.bar.set_draw_target(ProgressDrawTarget::stderr_with_hz(5));
        }
        self.bar.inc(count as u64);
        Ok(count)
    }
}
