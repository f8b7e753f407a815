//! Findings: warnings described for a person.

mod describe;
mod interleaving;
pub(crate) mod kinds;
mod proof;
mod standstill;
mod story;
mod timeline;
mod types;

pub use describe::Describer;
pub use librace_analyzer::warning::{Evidence, Kind};
pub use story::Narrator;
pub use timeline::Window;
pub use types::*;
