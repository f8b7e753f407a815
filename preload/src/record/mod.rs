//! Turning what a thread does into records in its ring.

mod access;
mod atomic;
pub mod filter;
pub mod lines;
pub mod local;
mod missed;
mod moves;
mod ops;
mod put_back;
mod resume;
pub mod ring;
mod run;
pub mod schedule;
pub mod soft;
pub mod stack;
mod stripe;
pub mod table;
mod thread;

pub use access::{is_filtered_out, kind_of, touch};
pub use atomic::Care;
pub use missed::missed;
pub use ops::Event;
pub use ring::Ring;
pub use stripe::Stripe;
pub use thread::{Gate, Thread, pause_if_owed, record, record_sync, record_usual};
