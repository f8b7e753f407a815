//! The detectors, behind one interface. A detector returns warnings as data and never prints.

mod adaptive;
mod catalogue;
mod clock;
mod lines;
mod order;
mod warning;

pub use catalogue::{CATALOGUE, Choice, ChoiceError};
pub use warning::{Detectors, Evidence, Kind, Side, Warning};

use crate::model::Script;

/// Analyses one process.
pub trait Detector {
    /// Takes the next stretch of events.
    fn analyze(&mut self, script: Script, warnings: &mut Vec<Warning>);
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
