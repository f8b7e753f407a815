//! `race analyze`.

use std::time::{Duration, Instant};

use librace_trace::{Batch, ProcessId, Sink};

use super::AnalyzeArguments;
use super::progress::Progress;
use super::source::{Source, input_path};
use crate::live::exit_status;
use crate::reporter::Reporter;

pub fn run(arguments: &AnalyzeArguments) -> anyhow::Result<u8> {
    let source = Source::open(&arguments.file)?;
    let mut reporter = Reporter::new(&arguments.report, false, &[input_path(&arguments.file)])?;
    let progress = source.progress.clone();
    source.replay(&mut BesideProgress { reporter: &mut reporter, progress, printed: Instant::now() })?;
    reporter.finish();
    Ok(exit_status(reporter.ending(), 0))
}

/// Keeps findings from being printed over the progress bar.
struct BesideProgress<'a> {
    reporter: &'a mut Reporter,
    progress: Progress,
    printed: Instant,
}

impl Sink for BesideProgress<'_> {
    fn batch(&mut self, process: ProcessId, batch: &Batch) {
        // Redrawing the bar for every batch would make it flicker, so findings wait a moment.
        if self.progress.is_shown() && self.printed.elapsed() < Duration::from_millis(250) {
            return self.reporter.analysis.batch(process, batch);
        }
        self.progress.suspend(|| self.reporter.batch(process, batch));
        self.printed = Instant::now();
    }

    fn end(&mut self, process: ProcessId) {
        self.progress.suspend(|| self.reporter.end(process));
    }

    fn gap(&mut self, reason: &str) {
        self.progress.suspend(|| self.reporter.gap(reason));
    }
}
