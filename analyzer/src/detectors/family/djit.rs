//! `djit`: DJIT+ (Pozniansky and Schuster, 2003). A location has a read clock and a write clock, holding
//! each thread's last such access. Here the clocks are sparse, and atomic accesses have entries of their
//! own. It warns exactly where `hb` does.

use super::memory::Cell;
use super::pairwise::{exceeded_list, precedes};
use super::rule::{Check, Rule, conflict, describe_sides};
use crate::detectors::Names;
use crate::detectors::clock::Clock;
use crate::detectors::order::HappensBefore;
use crate::model::Turn;
use crate::warning::Side;

/// A vector clock whose entries remember the accesses that set them, sorted by thread.
#[derive(Clone, Default, PartialEq)]
pub struct AccessClock(pub Vec<Side>);

impl AccessClock {
    pub fn set(&mut self, access: &Side) {
        let key = |side: &Side| (side.thread, side.kind.is_atomic());
        match self.0.binary_search_by_key(&key(access), key) {
            Ok(index) => self.0[index] = *access,
            Err(index) => {
                // Most locations only ever see one or two threads.
                self.0.reserve_exact(1);
                self.0.insert(index, *access);
            }
        }
    }
}

pub fn warn_of_unordered<'a>(
    earlier: impl IntoIterator<Item = &'a Side>,
    access: &Side,
    clock: &Clock,
    check: &mut Check,
) {
    for earlier in earlier {
        if conflict(earlier, access) && !precedes(earlier, access, clock) {
            check.warn(Some(earlier), access);
        }
    }
}

#[derive(Clone, Default, PartialEq)]
pub struct Clocks {
    reads: AccessClock,
    writes: AccessClock,
}

impl Cell for Clocks {
    fn is_like(&self, other: &Self) -> bool {
        self == other
    }
}

#[derive(Default)]
pub struct Djit {
    order: HappensBefore,
    longest: usize,
}

impl Djit {
    /// Without `warns`, the access is only recorded.
    pub fn visit(&mut self, cell: &mut Clocks, access: &Side, warns: bool, check: &mut Check) {
        if warns {
            let reads = if access.kind.writes() { &cell.reads.0[..] } else { &[] };
            warn_of_unordered(
                cell.writes.0.iter().chain(reads),
                access,
                self.order.clock(access.thread),
                check,
            );
        }
        let clock = if access.kind.writes() { &mut cell.writes } else { &mut cell.reads };
        clock.set(access);
        self.longest = self.longest.max(clock.0.len());
    }
}

impl Rule for Djit {
    type Cell = Clocks;

    fn synchronise(&mut self, turn: &Turn) {
        self.order.apply(turn);
    }

    fn access(&mut self, cell: &mut Clocks, access: &Side, check: &mut Check) {
        self.visit(cell, access, true, check);
    }

    fn exceeded(&self) -> Option<&'static str> {
        exceeded_list(self.longest)
    }

    fn describe(&self, cell: &Clocks, names: &dyn Names) -> String {
        describe_sides(cell.writes.0.iter().chain(&cell.reads.0), false, names)
    }
}
