//! Finds where each critical section ends, and a track on which it can be drawn. The slices of one track must
//! nest, and sections need not: hand-over-hand locking releases the outer lock first.

use librace_analyzer::model::{Action, LockId, Position};
use librace_trace::{ProcessId, ThreadId};
use rustc_hash::FxHashMap;

use crate::traces::walk::{Event, Visitor, World};

#[derive(Clone, Copy, Default)]
pub struct Section {
    /// The position after its last event.
    pub end: Position,
    /// 0 is the thread's own.
    pub track: u32,
}

struct Open {
    lock: LockId,
    index: usize,
    /// The tracks of the sections that it began in and has outlasted.
    barred: Vec<u32>,
}

#[derive(Default)]
struct Holder {
    /// Oldest first.
    open: Vec<Open>,
    /// For each track, where its last section ended.
    ends: Vec<Position>,
}

impl Holder {
    fn close(&mut self, at: usize, end: Position, sections: &mut [Section]) {
        let Open { index, barred, .. } = self.open.remove(at);
        let track = (0..).find(|track| !barred.contains(track)).unwrap_or_default();
        for inner in self.open[at..].iter_mut().filter(|inner| !inner.barred.contains(&track)) {
            inner.barred.push(track);
        }
        self.ends.resize(self.ends.len().max(track as usize + 1), 0);
        self.ends[track as usize] = end;
        sections[index] = Section { end, track };
    }
}

#[derive(Default)]
pub struct Sections {
    /// In the order in which they begin.
    pub all: Vec<Section>,
    holders: FxHashMap<ProcessId, FxHashMap<ThreadId, Holder>>,
}

impl Visitor for Sections {
    fn event(&mut self, event: &Event) -> anyhow::Result<()> {
        for turn in event.script.turns {
            let (Action::Lock { lock, .. } | Action::Unlock { lock, .. }) = turn.action else { continue };
            let holder = self.holders.entry(event.process).or_default().entry(turn.thread).or_default();
            if matches!(turn.action, Action::Lock { .. }) {
                // One event can end a section and begin another.
                let barred = (0..).zip(&holder.ends).filter(|&(_, &end)| end > event.position);
                let barred = barred.map(|(track, _)| track).collect();
                holder.open.push(Open { lock, index: self.all.len(), barred });
                // It keeps this length only if the trace is damaged before its process ends.
                self.all.push(Section { end: event.position + 1, track: 0 });
            } else if let Some(at) = holder.open.iter().rposition(|open| open.lock == lock) {
                holder.close(at, event.position + 1, &mut self.all);
            }
        }
        Ok(())
    }

    fn end(&mut self, process: ProcessId, world: &World) -> anyhow::Result<()> {
        for mut holder in self.holders.remove(&process).unwrap_or_default().into_values() {
            (0..holder.open.len())
                .rev()
                .for_each(|at| holder.close(at, world.interpreter.inventory.events + 1, &mut self.all));
        }
        Ok(())
    }
}
