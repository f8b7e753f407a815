//! Events in, findings out.
#![forbid(unsafe_code)]

mod analysis;

pub use analysis::{Analysis, Settings};
