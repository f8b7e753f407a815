//! `shb`: schedulable happens-before (Mathur, Kini and Viswanathan, 2018), which is happens-before plus
//! an edge from each write to the reads that see it. A read is checked before its own edge is added.
//!
//! Accesses are kept as epochs, not clocks. An atomic write may be an update, so it counts as a read too.
//! On an exact trace every warning is a race that some valid reordering shows.

use super::memory::Cell;
use super::pairwise::{Epochs, sweep};
use super::rule::{Check, Rule, Sides, describe_sides};
use super::snapshots::Snapshot;
use crate::detectors::Names;
use crate::detectors::clock::Clock;
use crate::detectors::order::HappensBefore;
use crate::model::Turn;
use crate::warning::Side;

/// The edges from last writes to the current access, which wait until all its bytes have been checked.
#[derive(Default)]
pub struct ReadsFrom(Vec<Snapshot>);

impl ReadsFrom {
    #[inline(always)]
    pub fn visit(&mut self, last_write: &mut Snapshot, access: &Side, clock: &Clock) {
        let reads = !access.kind.writes() || access.kind.is_atomic();
        if reads && last_write.thread != access.thread && last_write.position > clock.get(last_write.thread) {
            self.0.push(last_write.clone());
        }
        if access.kind.writes() {
            (last_write.thread, last_write.position) = (access.thread, access.position);
            last_write.clock.assign(clock);
            // An update comes after what it read, and so do its readers.
            if reads {
                self.0.iter().for_each(|seen| seen.add_to(&mut last_write.clock));
            }
        }
    }

    #[inline(always)]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn add_to(&mut self, clock: &mut Clock) {
        self.0.drain(..).for_each(|write| write.add_to(clock));
    }
}

#[derive(Clone, Default)]
pub struct History {
    pub sides: Sides,
    pub last_write: Snapshot,
}

impl History {
    pub fn describe(&self, locks: bool, names: &dyn Names) -> String {
        let sides = describe_sides(self.sides.iter(), locks, names);
        match self.last_write.position {
            0 => sides,
            position => format!("{sides} last write {}@{position}", names.thread(self.last_write.thread)),
        }
    }
}

impl Cell for History {
    fn is_like(&self, other: &Self) -> bool {
        self.last_write.position == other.last_write.position && self.sides == other.sides
    }
}

#[derive(Default)]
pub struct Shb {
    order: HappensBefore,
    reads_from: ReadsFrom,
}

impl Rule for Shb {
    type Cell = History;
    const ORDER_SENSITIVE: bool = true;

    #[inline(always)]
    fn synchronise(&mut self, turn: &Turn) {
        self.order.apply(turn);
    }

    #[inline(always)]
    fn access(&mut self, cell: &mut History, access: &Side, check: &mut Check) {
        let clock = self.order.clock(access.thread);
        sweep::<Epochs>(&mut cell.sides, access, clock, check);
        self.reads_from.visit(&mut cell.last_write, access, clock);
    }

    #[inline(always)]
    fn after(&mut self, access: &Side) {
        if !self.reads_from.is_empty() {
            self.reads_from.add_to(self.order.clock(access.thread));
        }
    }

    fn describe(&self, cell: &History, names: &dyn Names) -> String {
        cell.describe(false, names)
    }
}
