//! STD's variables have no size, so memory is cut wherever any access starts or ends. Two accesses then
//! share a variable exactly when they share a byte.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::ensure;
use librace_analyzer::model::Action;
use librace_trace::{Access, ProcessId};
use rustc_hash::FxHashMap;

use crate::traces::walk::{Event, Visitor};

const MOST_CUTS: usize = 50_000_000;

/// The address ranges of an access, a dense run being one.
pub fn ranges(access: &Access) -> impl Iterator<Item = (u64, u64)> {
    let (size, step) = (u64::from(access.size), u64::from(access.stride.unsigned_abs()));
    let span = step * (u64::from(access.count) - 1);
    let lowest = if access.stride < 0 { access.address - span } else { access.address };
    let (count, size) = if step <= size { (1, span + size) } else { (u64::from(access.count), size) };
    (0..count).map(move |index| (lowest + index * step, size))
}

#[derive(Default)]
pub struct Boundaries {
    /// Of the locations that a text trace gives as numbers.
    pub highest_location: u32,
    pub cuts: FxHashMap<ProcessId, BTreeSet<u64>>,
}

impl Visitor for Boundaries {
    fn event(&mut self, event: &Event) -> anyhow::Result<()> {
        if event.world.process.text {
            self.highest_location = self.highest_location.max(event.step.stack.number().unwrap_or(0));
            return Ok(());
        }
        let touched = event.script.turns.iter().filter_map(|turn| match turn.action {
            Action::Touch { address, size, .. } | Action::Fresh { address, size } => Some((address, size)),
            _ => None,
        });
        let cuts = self.cuts.entry(event.process).or_default();
        for (address, size) in event.access.into_iter().flat_map(ranges).chain(touched) {
            cuts.extend([address, address + size]);
        }
        ensure!(cuts.len() <= MOST_CUTS, "the trace passes the limit of 50 million variables for STD");
        Ok(())
    }
}

/// Reused memory has no history, so each reuse of an address is a new variable.
#[derive(Default)]
pub struct Variables {
    pub cuts: BTreeSet<u64>,
    /// The pieces that have been accessed since their history last ended, with their reuse numbers.
    live: BTreeMap<u64, u32>,
    uses: FxHashMap<u64, u32>,
}

impl Variables {
    /// Each piece's address and reuse number.
    pub fn access(&mut self, address: u64, size: u64) -> impl Iterator<Item = (u64, u32)> {
        self.cuts.range(address..address + size).map(|&start| {
            (start, *self.live.entry(start).or_insert_with(|| self.uses.get(&start).copied().unwrap_or(0)))
        })
    }

    pub fn known(&self, address: u64, size: u64) -> Vec<(u64, u32)> {
        self.live.range(address..address + size).map(|(&start, &reuse)| (start, reuse)).collect()
    }

    pub fn forget(&mut self, address: u64, size: u64) {
        for (start, reuse) in self.known(address, size) {
            self.live.remove(&start);
            self.uses.insert(start, reuse + 1);
        }
    }
}
