//! The stages that one thread runs, for every process.

use std::any::Any;
use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};

use librace_report::symbols::Binaries;
use librace_trace::ProcessId;
use rustc_hash::FxHashMap;

use crate::parcel::Parcel;
use crate::stage::{Stage, Start};

pub struct Station {
    start: Start,
    /// None for a process that has had a spoilt parcel.
    legs: FxHashMap<ProcessId, Option<Vec<Box<dyn Stage>>>>,
    binaries: Binaries,
}

impl Station {
    pub fn new(start: Start) -> Self {
        Self { start, legs: FxHashMap::default(), binaries: Binaries::default() }
    }

    /// A stage that panics spoils the parcel, which goes on its way like any other. So no one waits for it in vain.
    pub fn run(&mut self, numbers: Range<usize>, parcel: &mut Parcel) {
        let id = parcel.setup.id;
        let mut leg = self.legs.remove(&id).unwrap_or_else(|| {
            guarded(parcel, |parcel| {
                numbers.filter_map(|number| (self.start)(number, &parcel.setup)).collect()
            })
        });
        parcel.is_spoilt |= leg.is_none();
        for stage in leg.iter_mut().flatten() {
            if !parcel.is_spoilt {
                guarded(parcel, |parcel| stage.run(parcel, &mut self.binaries));
            }
            if parcel.is_spoilt {
                guarded(parcel, |parcel| stage.abandon(parcel));
            }
        }
        let ended = leg.take_if(|_| parcel.is_last || parcel.is_spoilt);
        guarded(parcel, |_| drop(ended));
        if !parcel.is_last {
            self.legs.insert(id, leg);
        }
    }
}

fn guarded<T>(parcel: &mut Parcel, work: impl FnOnce(&mut Parcel) -> T) -> Option<T> {
    // Whatever a panic leaves half done is used only to hand over what was found before it.
    let result = catch_unwind(AssertUnwindSafe(|| work(parcel)));
    let pid = parcel.setup.process.pid;
    let describe = |panic: Box<dyn Any + Send>| {
        let message = panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref().copied());
        format!(
            "an internal error stopped the checking of process {pid}: {}",
            message.unwrap_or("no reason given")
        )
    };
    result.map_err(|panic| parcel.spoil(describe(panic))).ok()
}
