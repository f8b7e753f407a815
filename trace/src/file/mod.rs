//! The binary trace file. `docs/trace-format.md` specifies it.

mod block;
mod codec;
mod reader;
mod writer;

pub use reader::{OpenError, Reader};
pub use writer::Writer;

/// The first byte is not text, and the line endings show a transfer that changed them.
pub const MAGIC: [u8; 8] = *b"\x89RACE\r\n\x1a";
pub const VERSION: u32 = 2;
