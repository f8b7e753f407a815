//! Events in, findings out.
//!
//! The caller's batches are packed into [`parcel`]s. Each parcel goes through every [`stage`] in turn, and each stage
//! adds to it what later ones need, so data flows one way. [`layout`] says which thread runs which stages, and
//! [`workers`] moves the parcels between them. They come back in the order in which they left, so nothing that the
//! [`Analysis`] makes of them depends on the number of threads.
#![forbid(unsafe_code)]

mod analysis;
mod intake;
mod layout;
mod parcel;
mod settings;
mod stage;
mod workers;

pub use analysis::Analysis;
pub use layout::{MOST_JOBS, default_jobs};
pub use settings::Settings;
