//! The specification of `hb`, `lockset` and `predict` on native programs. It keeps every event with its
//! vector clocks and every byte's whole history, and shares nothing with the shadow memory but the script.
//!
//! [`order`] says what precedes what, [`races`] what `hb` and `lockset` may and must report, and
//! [`prediction`] the same for `predict`.

mod order;
pub mod prediction;
pub mod races;

use std::fmt;

use librace_trace::{AccessKind, ThreadId};
use rustc_hash::FxHashMap;

use crate::model::{Action, Position, Script, Turn};
use crate::warning::Side;
pub use order::Order;
use order::{Clock, Clocks};

/// An index into the events. It is finer than a position, at which there can be several actions.
pub type EventId = usize;

/// An access or an action.
pub struct Event {
    pub thread: ThreadId,
    pub position: Position,
    pub action: Action,
    pub access: Option<Access>,
    /// By [`Order`].
    clocks: [Clock; 3],
}

pub struct Access {
    pub side: Side,
    /// In rising order.
    pub bytes: Vec<u64>,
    /// Whether it is known not to have read what it overwrites.
    pub is_blind: bool,
    /// The earlier accesses in the history of each of its bytes that conflict with it, or are frees.
    pub conflicts: Vec<(u64, EventId)>,
}

#[derive(Default)]
pub struct Reference {
    pub events: Vec<Event>,
    clocks: Clocks,
    /// The accesses to each byte since it was last allocated, freed or mapped.
    histories: FxHashMap<u64, Vec<EventId>>,
    /// No two accesses have the same position.
    by_position: FxHashMap<Position, EventId>,
}

impl Reference {
    pub fn analyze(&mut self, script: Script) {
        for (turn, accesses) in script.turns() {
            let Turn { thread, locks, stack, position, action, .. } = *turn;
            for (position, access) in (turn.first_position()..).zip(accesses) {
                let (stack, kind, size) = (access.stack, access.kind, access.size.into());
                let bytes = access.addresses().flat_map(|start| start..start + size).collect();
                self.add_access(script, Side { thread, position, stack, locks, kind, size }, bytes);
            }
            match action {
                Action::None => {}
                Action::Touch { address, size, kind } => {
                    let bytes = (address..address + size).collect();
                    self.add_access(script, Side { thread, position, stack, locks, kind, size }, bytes);
                }
                Action::Fresh { address, size } => {
                    self.histories.retain(|byte, _| !(address..address + size).contains(byte))
                }
                _ => self.add(thread, position, action, None),
            }
        }
    }

    fn add(&mut self, thread: ThreadId, position: Position, action: Action, access: Option<Access>) {
        let clocks = self.clocks.step(self.events.len(), thread, action);
        self.events.push(Event { thread, position, action, access, clocks });
    }

    /// An allocation starts its bytes' history. So does a free, once it has been checked against the old one.
    fn add_access(&mut self, script: Script, side: Side, mut bytes: Vec<u64>) {
        bytes.sort_unstable();
        bytes.dedup();
        let (id, mut conflicts) = (self.events.len(), Vec::new());
        for &byte in &bytes {
            let history = self.histories.entry(byte).or_default();
            for &earlier in history.iter().filter(|_| side.kind != AccessKind::Allocate) {
                let Side { thread, kind, .. } = self.events[earlier].access().side;
                if kind == AccessKind::Free || thread != side.thread && kind.conflicts_with(side.kind) {
                    conflicts.push((byte, earlier));
                }
            }
            if matches!(side.kind, AccessKind::Allocate | AccessKind::Free) {
                history.clear();
            }
            history.push(id);
        }
        let is_blind = script.records_every_read.get((side.stack.0 as usize).wrapping_sub(1)) == Some(&true);
        self.by_position.insert(side.position, id);
        self.add(side.thread, side.position, Action::None, Some(Access { side, bytes, is_blind, conflicts }));
    }

    pub fn access(&self, id: EventId) -> &Access {
        self.events[id].access()
    }

    pub fn history(&self, byte: u64) -> &[EventId] {
        self.histories.get(&byte).map_or(&[], Vec::as_slice)
    }

    pub fn access_at(&self, position: Position) -> Option<EventId> {
        self.by_position.get(&position).copied()
    }

    pub fn accesses(&self) -> impl Iterator<Item = EventId> {
        (0..self.events.len()).filter(|&id| self.events[id].access.is_some())
    }

    /// Every event precedes itself.
    pub fn precedes(&self, order: Order, earlier: EventId, later: EventId) -> bool {
        self.events[later].clocks[order as usize].has(self.events[earlier].thread, earlier)
    }
}

/// The events, one to a line.
impl fmt::Display for Reference {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        self.events.iter().try_for_each(|Event { thread, position, action, access, .. }| match access {
            Some(Access { side: Side { kind, size, stack, .. }, bytes, .. }) => {
                writeln!(out, "{position} T{} {kind:?} {}+{size} {stack:?}", thread.0, bytes[0])
            }
            None => writeln!(out, "{position} T{} {action:?}", thread.0),
        })
    }
}

impl Event {
    fn access(&self) -> &Access {
        self.access.as_ref().expect("the event is an access")
    }
}
