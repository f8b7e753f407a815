//! Every access, with the critical sections and the call that it is in.

use librace_trace::{AccessKind, StackId, ThreadId};
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use crate::detectors::clock::Clock;
use crate::detectors::grown;
use crate::detectors::order::HardOrder;
use crate::model::{Action, LockId, Position, Script, Turn};
use crate::warning::Side;

pub const MOST_ACCESSES: usize = 4_000_000;

/// An address, and when its heap block was allocated.
pub type Location = (u64, Position);

#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Section {
    pub thread: ThreadId,
    pub lock: LockId,
    /// Counts the thread's sections on that lock.
    pub number: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Call {
    Unknown,
    /// In a text trace, the position of the outermost `begin`.
    Marked(Position),
    /// In a recorded run, the stack of the function's callers.
    From(StackId),
}

pub struct Entry {
    pub side: Side,
    pub location: Location,
    pub sections: SmallVec<[Section; 1]>,
    pub call: Call,
    /// An index in `Log::clocks`.
    clock: u32,
}

#[derive(Default)]
struct Thread {
    sections: SmallVec<[Section; 1]>,
    /// How deep in `begin`s it is, and where the outermost was.
    marks: (u32, Position),
    clock: Option<u32>,
}

#[derive(Default)]
pub struct Log {
    pub entries: Vec<Entry>,
    clocks: Vec<Clock>,
    order: HardOrder,
    threads: Vec<Thread>,
    section_counts: FxHashMap<(ThreadId, LockId), u64>,
}

impl Log {
    pub fn is_full(&self) -> bool {
        self.entries.len() > MOST_ACCESSES
    }

    /// How far the entry comes after another thread in hard order.
    pub fn known(&self, entry: &Entry, thread: ThreadId) -> Position {
        self.clocks[entry.clock as usize].get(thread)
    }

    /// Each list is in the order of the trace.
    pub fn by_location(&self) -> impl Iterator<Item = Vec<&Entry>> {
        let mut lists: FxHashMap<Location, Vec<&Entry>> = FxHashMap::default();
        self.entries.iter().for_each(|entry| lists.entry(entry.location).or_default().push(entry));
        lists.into_values().filter(|list| list.iter().any(|entry| entry.side.thread != list[0].side.thread))
    }

    pub fn add(&mut self, script: Script) {
        for (turn, accesses) in script.turns() {
            let Turn { thread, locks, .. } = *turn;
            for (access, side) in Side::of_each(turn, accesses) {
                access.addresses().for_each(|address| self.access(script, address, side));
            }
            match turn.action {
                Action::Touch {
                    address,
                    size,
                    kind: kind @ (AccessKind::AtomicRead | AccessKind::AtomicWrite),
                } => self.access(
                    script,
                    address,
                    Side { thread, position: turn.position, stack: turn.stack, locks, kind, size },
                ),
                _ => self.act(turn),
            }
        }
    }

    fn access(&mut self, script: Script, address: u64, side: Side) {
        if self.is_full() {
            return;
        }
        let thread = grown(&mut self.threads, side.thread.0);
        let clock = *thread.clock.get_or_insert_with(|| {
            self.clocks.push(self.order.past(side.thread).clone());
            self.clocks.len() as u32 - 1
        });
        let call = match (thread.marks, script.callers.get((side.stack.0 as usize).wrapping_sub(1))) {
            ((1.., begin), _) => Call::Marked(begin),
            (_, Some(&callers)) if callers != StackId::EMPTY => Call::From(callers),
            _ => Call::Unknown,
        };
        let block = script.heap.find(address, side.position).map_or(0, |(_, block)| block.position);
        self.entries.push(Entry {
            side,
            location: (address, block),
            sections: thread.sections.clone(),
            call,
            clock,
        });
    }

    fn act(&mut self, turn: &Turn) {
        let thread = grown(&mut self.threads, turn.thread.0);
        match turn.action {
            Action::Lock { lock, .. } => {
                let count = self.section_counts.entry((turn.thread, lock)).or_default();
                *count += 1;
                thread.sections.push(Section { thread: turn.thread, lock, number: *count });
            }
            Action::Unlock { lock, .. } => thread.sections.retain(|section| section.lock != lock),
            Action::Begin if thread.marks.0 == 0 => thread.marks = (1, turn.position),
            Action::Begin => thread.marks.0 += 1,
            Action::End => thread.marks.0 = thread.marks.0.saturating_sub(1),
            _ => {
                _ = self
                    .order
                    .apply(&turn.hardened())
                    .inspect(|changed| grown(&mut self.threads, changed.0).clock = None)
            }
        }
    }
}
