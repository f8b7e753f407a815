//! The one contract between the traced program and the tracer: what an event is, and how events
//! lie in shared memory.
#![no_std]
#![forbid(unsafe_code)]

pub mod image;
pub mod list;
pub mod plan;
pub mod record;
pub mod shared;
pub mod turns;
mod vocabulary;

pub use vocabulary::{AccessKind, Flags, Misuse, Object, Op};
