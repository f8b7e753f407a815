//! Launches and follows programs, drains their rings, and merges them into one stream for each process.

mod follow;
mod merge;
mod program;
mod session;
mod shm;
mod signals;

pub use follow::{Consumer, Ending, Wish, launch, serve};
pub use program::{LaunchError, Program};
pub use session::{Recording, Session};
