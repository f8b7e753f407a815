//! Launches and follows programs, drains their rings, and merges them into one stream for each process.

mod follow;
mod loan;
mod member;
mod merge;
mod program;
mod repeat;
mod rewriting;
mod session;
mod session_memory;
mod shm;
mod signals;
mod steer;
mod stuck;
mod turns;
mod unchecked;
mod watch;

pub use follow::{Consumer, Ending, Exit, Launch, Wish, launch, serve};
pub use librace_events::plan::{MOST_DELAYS, MOST_SUSPECTS, strategy};
pub use program::{LaunchError, Program};
pub use repeat::Repeater;
pub use rewriting::{Rewriter, Scope};
pub use session::{Recording, Session};
pub use steer::{Delay, Holds, Steering, Target};
pub use turns::{Ground, Schedule, Scheduler, Taken, fix_addresses, was_interrupted};
pub use watch::{Watch, WatchError};
