//! Turning what a thread does into records in its ring.

mod access;
pub mod filter;
pub mod local;
mod ops;
mod resume;
mod ring;
pub mod stack;
mod stripe;
mod thread;

pub use access::{is_filtered_out, missed, touch};
pub use ops::Event;
pub use ring::Ring;
pub use stripe::Stripe;
pub use thread::{Gate, Thread, record, record_sync};
