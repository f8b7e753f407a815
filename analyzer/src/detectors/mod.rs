//! The detectors, behind one interface. A detector returns warnings as data and never prints.

mod choice;
mod clock;
mod coverage;
mod deadlock;
mod defaults;
pub mod family;
mod lines;
mod order;
mod packed;
mod predict;
#[cfg(test)]
mod reference;
mod sections;
pub mod shadow;
#[cfg(test)]
mod tests;
mod thresholds;

pub use choice::{Choice, ChoiceError, Listing, Plan, catalogue};
pub use defaults::Conclusion;

use librace_trace::ThreadId;

use crate::model::{LockId, Script};
use crate::warning::Warning;

/// Analyses one process.
pub trait Detector {
    /// Takes the next stretch of events.
    fn analyze(&mut self, script: Script, warnings: &mut Vec<Warning>);

    /// There are no more events. The script is empty, and there for its locksets.
    fn finish(&mut self, _script: Script, _warnings: &mut Vec<Warning>) {}

    /// Why the detector has stopped, if it has passed a limit. The analysis is then incomplete.
    fn refusal(&self) -> Option<String> {
        None
    }

    /// What the user should know about the warnings, once there are no more.
    fn note(&self) -> Option<String> {
        None
    }

    /// What the detector remembers of the byte at an address, for `race show`.
    fn state(&self, _address: u64, _names: &dyn Names) -> String {
        String::new()
    }
}

/// What the user calls things.
pub trait Names {
    fn thread(&self, thread: ThreadId) -> String;
    fn lock(&self, lock: LockId) -> String;
    fn lockset(&self, locks: crate::model::LocksetId) -> String;
}

/// The item for a thread, lock or relay, which starts as the default.
#[inline(always)]
fn grown<T: Default>(items: &mut Vec<T>, number: u32) -> &mut T {
    #[cold]
    fn grow<T: Default>(items: &mut Vec<T>, index: usize) {
        items.resize_with(index + 1, T::default);
    }
    if number as usize >= items.len() {
        grow(items, number as usize);
    }
    &mut items[number as usize]
}
