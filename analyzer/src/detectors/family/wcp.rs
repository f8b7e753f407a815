//! `wcp`: weak causal precedence (Kini, Mathur and Viswanathan, 2017). A release precedes (a) an access in
//! a later section on that lock that conflicts with its own section, and (b) a later release of that lock
//! if its section precedes it at all. The relation composes with happens-before on both sides.
//!
//! Fork, join and all other hard edges count as edges of the relation. Rule (b) looks sections up instead
//! of queueing them for each thread. It warns wherever `hb` does; only its first warning is guaranteed,
//! and then as a race or a deadlock.

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::edges::{Edge, Node, edges};
use super::memory::Cell;
use super::pairwise::{Epochs, sweep};
use super::rule::{Check, Rule, Sides, describe_sides};
use super::sections::{SectionId, Sections};
use crate::detectors::Names;
use crate::detectors::clock::Clock;
use crate::detectors::order::HappensBefore;
use crate::model::{Action, Hold, Turn};
use crate::warning::Side;

#[derive(Clone, Default, PartialEq)]
pub struct History {
    sides: Sides,
    /// For each thread, hold and kind of access, the latest section that made one here.
    sections: SmallVec<[(SectionId, librace_trace::AccessKind); 2]>,
}

impl Cell for History {
    fn is_like(&self, other: &Self) -> bool {
        self == other
    }
}

#[derive(Default)]
pub struct Wcp {
    happens_before: HappensBefore,
    /// What strictly precedes each node. A thread's own entry counts too, for rule (b).
    preceding: FxHashMap<Node, Clock>,
    sections: Sections,
    longest: usize,
}

impl Rule for Wcp {
    type Cell = History;
    const ORDER_SENSITIVE: bool = true;

    fn synchronise(&mut self, turn: &Turn) {
        if let Action::Unlock { lock, shared } = turn.action {
            let clock = self.preceding.entry(Node::Thread(turn.thread)).or_default();
            self.sections.close(clock, |section, _| section.excludes(Hold { lock, shared }));
        }
        for edge in edges(turn) {
            match edge {
                Edge::Clear(node) => _ = self.preceding.remove(&node),
                Edge::Flow(Node::Thread(from), to @ (Node::Thread(_) | Node::Relay(_))) => {
                    let clock = self.preceding.entry(to).or_default();
                    clock.join(self.happens_before.clock(from));
                    clock.raise(from, turn.position);
                }
                Edge::Flow(from, to) => {
                    if let Some(from) = self.preceding.get(&from).cloned() {
                        self.preceding.entry(to).or_default().join(&from);
                    }
                }
            }
        }
        self.happens_before.apply(turn);
        self.sections.apply(turn, self.happens_before.clock(turn.thread));
    }

    fn access(&mut self, cell: &mut History, access: &Side, check: &mut Check) {
        let clock = self.preceding.entry(Node::Thread(access.thread)).or_default();
        for &own in self.sections.held(access.thread) {
            let hold = self.sections.get(own).hold;
            cell.sections.retain(|&mut (id, kind)| {
                let section = self.sections.get(id);
                if section.thread == access.thread {
                    return (section.hold, kind) != (hold, access.kind);
                }
                let conflicts = section.excludes(hold) && kind.conflicts_with(access.kind);
                if let Some(release) = section.release.as_ref().filter(|_| conflicts) {
                    release.add_to(clock);
                }
                true
            });
            cell.sections.push((own, access.kind));
        }
        self.longest = self.longest.max(cell.sections.len());
        sweep::<Epochs>(&mut cell.sides, access, clock, check);
    }

    fn exceeded(&self) -> Option<&'static str> {
        self.sections.exceeded().or(super::pairwise::exceeded_list(self.longest))
    }

    fn describe(&self, cell: &History, names: &dyn Names) -> String {
        describe_sides(cell.sides.iter(), false, names)
    }
}
