//! Findings: warnings described for a person.

mod describe;
pub(crate) mod kinds;
mod proof;
mod timeline;
mod types;

pub use describe::Describer;
pub use librace_analyzer::warning::{Evidence, Kind};
pub use timeline::Window;
pub use types::*;
