//! What an analysis is asked to do.

use std::num::NonZeroUsize;

use librace_analyzer::detectors::Choice;
use librace_analyzer::warning::Evidence;
use librace_report::process_options::OwnOptions;
use librace_report::suppressions::Suppressions;

#[derive(Clone)]
pub struct Settings {
    pub detectors: Choice,
    /// For every process, besides its own.
    pub suppressions: Suppressions,
    pub max_per_location: u32,
    /// Weaker warnings make no findings, which saves naming their code.
    pub weakest: Evidence,
    pub own_options: OwnOptions,
    /// The programs are running, so their files can be read for symbols.
    pub live: bool,
    /// Findings get a timeline, which costs a copy of every synchronisation event.
    pub timelines: bool,
    /// The most threads to use, counting the caller's.
    pub jobs: NonZeroUsize,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            detectors: Choice::default(),
            suppressions: Suppressions::default(),
            max_per_location: 100,
            weakest: Evidence::Possible,
            own_options: OwnOptions::default(),
            live: false,
            timelines: false,
            jobs: NonZeroUsize::MIN,
        }
    }
}
