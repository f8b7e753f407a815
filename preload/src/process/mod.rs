//! The process's connection to the tracer.
//!
//! Every process joins the session when it starts. It gets rings only once it has instrumented code or
//! a second thread, so the shells and compilers of a build pay almost nothing.

pub mod child;
mod connection;
pub mod environment;
mod failure;
mod fork_server;
pub mod forks;
mod launch;
pub mod lifetime;
pub mod linger;
mod notices;
mod old_runtime;
pub mod pool;
mod startup;
mod unforked;
pub mod verdict;

pub use connection::{give_way_to_tracer, has_company, has_mode, is_being_read, session, wake_tracer};
pub use failure::{note_failure, note_lost_event};
pub use notices::ask_for_image;
pub use startup::{adopt, adopt_if_instrumented, caveat, notice_modules, notice_modules_unless_forked};
pub use unforked::{
    descriptor_lifetimes, generation, is_recording, live_threads, loading, onlookers, steering_room, stripe,
    turns, unborn_threads,
};
