//! The merged event stream. The tracer and the file readers produce it and everything else consumes it,
//! so live and post-mortem analysis are the same code.
#![forbid(unsafe_code)]

mod batch;
mod definition;
pub mod file;
pub mod text;

pub use batch::{Access, Batch, CodeId, ProcessId, Sink, StackId, Step, ThreadId};
pub use definition::{Code, Definition, Field, Frame, Global, Layouts, Module, Process, Shape};
pub use librace_events::{AccessKind, Flags, Object, Op};
