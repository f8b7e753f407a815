//! The default detectors against the reference. Nothing here but the thresholds depends on how they work.

mod comparison;
mod forgetting;
mod programs;
mod random;
mod scenario;
mod sharing;

/// As `race` has it. Every run makes large tables, which the system's allocator would fill with zeros.
#[global_allocator]
static ALLOCATOR: librace_os::HugePages = librace_os::HugePages;
