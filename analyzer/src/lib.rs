//! Events in, findings out.
//!
//! The [`model`] lowers each batch of events to a script in a small vocabulary, the [`detectors`] run
//! the script and return warnings, [`findings`] merges and describes those, and [`report`] prints them.
#![forbid(unsafe_code)]

mod analysis;
pub mod baseline;
pub mod detectors;
pub mod findings;
pub mod model;
pub mod process_options;
pub mod report;
mod settings_file;
pub mod suppressions;
pub mod symbols;
pub mod tsan_options;

pub use analysis::{Analysis, Settings};
pub use findings::News;
