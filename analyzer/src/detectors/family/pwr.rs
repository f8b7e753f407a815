//! `pwr` (Sulzmann and Stadtmüller, 2020): program order, last write to read, and: if anything in one
//! section precedes an event of a later section on that lock, so does its release. It warns of unordered
//! pairs with no common lock.
//!
//! The paper bounds its histories and loses pairs; this keeps every section, and drops an access only for
//! one that will be warned of in its place. Hard edges are part of the order. On an exact trace it misses
//! no predictable race; it may be false.

use librace_trace::ThreadId;

use super::pairwise::{Complete, exceeded_list, sweep};
use super::rule::{Check, Rule};
use super::sections::Sections;
use super::shb::{History, ReadsFrom};
use crate::detectors::Names;
use crate::detectors::order::HardOrder;
use crate::model::{Action, Turn};
use crate::warning::Side;

#[derive(Default)]
pub struct Pwr {
    order: HardOrder,
    reads_from: ReadsFrom,
    sections: Sections,
    longest: usize,
}

impl Pwr {
    fn order_releases(&mut self, thread: ThreadId) {
        let (sections, held) = (&self.sections, self.sections.held(thread));
        if !held.is_empty() {
            sections.close(self.order.clock(thread), |section, _| {
                section.thread != thread && held.iter().any(|&own| section.excludes(sections.get(own).hold))
            });
        }
    }
}

impl Rule for Pwr {
    type Cell = History;
    const ORDER_SENSITIVE: bool = true;

    fn synchronise(&mut self, turn: &Turn) {
        let turn = &turn.hardened();
        self.order.apply(turn);
        self.sections.apply(turn, self.order.clock(turn.thread));
        if matches!(turn.action, Action::Lock { .. } | Action::Join(_) | Action::Observe(_)) {
            self.order_releases(turn.thread);
        }
    }

    fn access(&mut self, cell: &mut History, access: &Side, check: &mut Check) {
        let clock = self.order.clock(access.thread);
        sweep::<Complete>(&mut cell.sides, access, clock, check);
        self.longest = self.longest.max(cell.sides.len());
        self.reads_from.visit(&mut cell.last_write, access, clock);
    }

    fn after(&mut self, access: &Side) {
        if !self.reads_from.is_empty() {
            self.reads_from.add_to(self.order.clock(access.thread));
            self.order_releases(access.thread);
        }
    }

    fn exceeded(&self) -> Option<&'static str> {
        self.sections.exceeded().or(exceeded_list(self.longest))
    }

    fn describe(&self, cell: &History, names: &dyn Names) -> String {
        cell.describe(true, names)
    }
}
