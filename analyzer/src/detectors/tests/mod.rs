//! The tuned detectors against the reference. Nothing here but the thresholds depends on how they work.

mod comparison;
mod lanes;
mod programs;
mod random;
mod scenario;
mod shortcuts;
