//! The default detectors against the reference. Nothing here but the thresholds depends on how they work.

mod comparison;
mod forgetting;
mod programs;
mod random;
mod scenario;
mod sharing;
