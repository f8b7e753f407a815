//! Text traces, and text as people really save it. `docs/trace-tools.md` specifies the format.

mod builder;
mod encoding;
mod names;
mod reader;
mod syntax;

pub use encoding::decoded;
pub use reader::{Error, Reader};
