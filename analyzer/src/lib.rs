//! Events in, warnings out.
//!
//! The [`model`] lowers each batch of events to a script in a small vocabulary, and the [`detectors`] run
//! the script and return each [`warning`] as data.
#![forbid(unsafe_code)]

pub mod detectors;
pub mod model;
pub mod warning;
