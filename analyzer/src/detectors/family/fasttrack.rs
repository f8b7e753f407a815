//! `fasttrack` (Flanagan and Freund, 2009): the last write, and a read epoch that widens to a clock.
//!
//! Unlike the paper's, the clock stays wide, and an access in the same epoch as the last is still checked.
//! Atomic writes do not race with each other, so they get a clock too. It never warns where `hb` does not
//! and finds each location's first race, but may miss later ones there.

use super::djit::{AccessClock, warn_of_unordered};
use super::memory::Cell;
use super::pairwise::{exceeded_list, precedes};
use super::rule::{Check, Rule, describe_sides};
use crate::detectors::Names;
use crate::detectors::order::HappensBefore;
use crate::model::Turn;
use crate::warning::Side;

#[derive(Clone, Default, PartialEq)]
enum Reads {
    #[default]
    None,
    Epoch(Side),
    Wide(AccessClock),
}

impl Reads {
    fn sides(&self) -> &[Side] {
        match self {
            Self::None => &[],
            Self::Epoch(side) => std::slice::from_ref(side),
            Self::Wide(clock) => &clock.0,
        }
    }
}

#[derive(Clone, Default, PartialEq)]
pub struct Epochs {
    write: Option<Side>,
    atomic_writes: AccessClock,
    reads: Reads,
}

impl Cell for Epochs {
    fn is_like(&self, other: &Self) -> bool {
        self == other
    }
}

#[derive(Default)]
pub struct FastTrack {
    order: HappensBefore,
    longest: usize,
}

impl Rule for FastTrack {
    type Cell = Epochs;

    fn synchronise(&mut self, turn: &Turn) {
        self.order.apply(turn);
    }

    fn access(&mut self, cell: &mut Epochs, access: &Side, check: &mut Check) {
        let clock = self.order.clock(access.thread);
        self.longest = self.longest.max(cell.reads.sides().len() + cell.atomic_writes.0.len());
        warn_of_unordered(cell.write.iter().chain(&cell.atomic_writes.0), access, clock, check);
        if access.kind.writes() {
            warn_of_unordered(cell.reads.sides(), access, clock, check);
            return if access.kind.is_atomic() {
                cell.atomic_writes.set(access)
            } else {
                cell.write = Some(*access)
            };
        }
        match &mut cell.reads {
            Reads::Wide(reads) => reads.set(access),
            Reads::Epoch(read) if !(precedes(read, access, clock) && access.kind.covers(read.kind)) => {
                let mut reads = AccessClock(vec![*read]);
                reads.set(access);
                cell.reads = Reads::Wide(reads);
            }
            narrow => *narrow = Reads::Epoch(*access),
        }
    }

    fn exceeded(&self) -> Option<&'static str> {
        exceeded_list(self.longest)
    }

    fn describe(&self, cell: &Epochs, names: &dyn Names) -> String {
        let sides = cell.write.iter().chain(&cell.atomic_writes.0).chain(cell.reads.sides());
        describe_sides(sides, false, names) + if matches!(cell.reads, Reads::Wide(_)) { " wide" } else { "" }
    }
}
