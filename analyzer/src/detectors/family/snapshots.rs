//! Happens-before from whole vector clocks (Mattern, 1989; Fidge, 1988): one access precedes another when
//! its clock is nowhere later.
//!
//! `hb-pairs` keeps every access and reports every unordered pair, at quadratic cost. `hb-sets` keeps the
//! mutually concurrent ones. Both warn exactly where `hb` does. Entries are positions, not counters.

use librace_trace::ThreadId;

use super::memory::Cell;
use super::rule::{Check, Rule, conflict};
use crate::detectors::Names;
use crate::detectors::clock::Clock;
use crate::detectors::order::HappensBefore;
use crate::model::{Position, Turn};
use crate::warning::Side;

/// An access and its thread's clock just then.
#[derive(Clone, Default)]
pub struct Snapshot {
    pub thread: ThreadId,
    pub position: Position,
    /// Its entry for `thread` is not kept up.
    pub clock: Clock,
}

impl Snapshot {
    pub fn of(access: &Side, clock: &Clock) -> Self {
        Self { thread: access.thread, position: access.position, clock: clock.clone() }
    }

    pub fn get(&self, thread: ThreadId) -> Position {
        if thread == self.thread { self.position } else { self.clock.get(thread) }
    }

    pub fn add_to(&self, clock: &mut Clock) {
        clock.join(&self.clock);
        clock.raise(self.thread, self.position);
    }
}

impl Cell for Vec<(Side, Snapshot)> {}

#[derive(Default)]
pub struct Snapshots<const KEEPS_ALL: bool> {
    order: HappensBefore,
    threads: u32,
    accesses: u64,
    comparisons: u64,
    pairs: u64,
}

impl<const KEEPS_ALL: bool> Rule for Snapshots<KEEPS_ALL> {
    type Cell = Vec<(Side, Snapshot)>;

    fn synchronise(&mut self, turn: &Turn) {
        self.order.apply(turn);
    }

    fn access(&mut self, cell: &mut Self::Cell, access: &Side, check: &mut Check) {
        self.threads = self.threads.max(access.thread.0 + 1);
        self.accesses += 1;
        self.comparisons += cell.len() as u64;
        let now = Snapshot::of(access, self.order.clock(access.thread));
        cell.retain(|(earlier, then)| {
            let (conflicts, covered) =
                (conflict(earlier, access), !KEEPS_ALL && access.kind.covers(earlier.kind));
            if !conflicts && !covered {
                return true;
            }
            let ordered = (0..self.threads).map(ThreadId).all(|thread| then.get(thread) <= now.get(thread));
            if conflicts && !ordered {
                self.pairs += 1;
                check.warn(Some(earlier), access);
            }
            !(covered && ordered)
        });
        cell.push((*access, now));
    }

    fn exceeded(&self) -> Option<&'static str> {
        let limits = [
            (self.threads > 4096, "4,096 threads"),
            (KEEPS_ALL && self.accesses > 4_000_000, "4 million accesses"),
            (KEEPS_ALL && self.comparisons > 100_000_000, "100 million pairs of accesses to one location"),
            (KEEPS_ALL && self.pairs > 1_000_000, "a million racing pairs"),
        ];
        limits.into_iter().find_map(|(passed, limit)| passed.then_some(limit))
    }

    fn describe(&self, cell: &Self::Cell, _: &dyn Names) -> String {
        let one = |(side, then): &(Side, Snapshot)| {
            let entries: Vec<_> =
                (0..self.threads).map(|thread| then.get(ThreadId(thread)).to_string()).collect();
            format!("{}[{}]", if side.kind.writes() { 'W' } else { 'R' }, entries.join(","))
        };
        cell.iter().map(one).collect::<Vec<_>>().join(" ")
    }
}
