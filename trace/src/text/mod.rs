//! Text as people really save it.

mod encoding;

pub use encoding::decoded;
