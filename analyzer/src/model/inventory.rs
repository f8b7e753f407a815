//! Where each thread, lock and heap block came from. The model has moved on by the time that a warning is
//! described, so it sends each [`Fact`] along with its script, and the last stage keeps them here.

use std::ops::Range;
use std::sync::Arc;

use librace_trace::{Batch, CodeId, Object, StackId, ThreadId};

use super::{Block, Heap, Locksets, Lowered, Position, Script};

#[derive(Clone, Debug)]
pub enum Fact {
    Allocated(u64, Block),
    Grown {
        address: u64,
        size: u64,
    },
    Freed(u64),
    /// It has the next number.
    Lock(Lock),
    Forked {
        child: ThreadId,
        parent: ThreadId,
        stack: StackId,
    },
    Began {
        thread: ThreadId,
        position: Position,
        stack: Range<u64>,
    },
    Tls(ThreadId, Range<u64>),
    Benign(Range<u64>),
}

#[derive(Clone, Copy, Debug)]
pub struct Lock {
    pub address: u64,
    pub object: Object,
    /// When it was made, or first used.
    pub position: Position,
}

#[derive(Default)]
pub struct Thread {
    pub creator: Option<(ThreadId, StackId)>,
    pub began: Position,
    pub stack: Range<u64>,
    /// It ends at the thread pointer.
    pub tls: Range<u64>,
}

#[derive(Default)]
pub struct Inventory {
    pub threads: Vec<Thread>,
    pub locks: Vec<Lock>,
    pub locksets: Arc<Locksets>,
    pub heap: Heap,
    /// Ranges on which the program declared races harmless.
    pub benign: Vec<Range<u64>>,
    /// Whether the code of stack N, at index N-1, is known to call a hook for every read.
    pub records_every_read: Vec<bool>,
    /// The innermost code of stack N, at index N-1.
    pub codes: Vec<CodeId>,
    pub callers: Vec<StackId>,
    /// The position of the last event.
    pub events: Position,
}

impl Inventory {
    pub fn learn(&mut self, lowered: &Lowered) {
        self.heap.start_batch();
        self.threads.resize_with(lowered.threads, Thread::default);
        self.events = lowered.events;
        for fact in &lowered.facts {
            match fact.clone() {
                Fact::Allocated(address, block) => self.heap.allocate(address, block),
                Fact::Grown { address, size } => {
                    self.heap
                        .get(address)
                        .inspect(|&block| self.heap.allocate(address, Block { size, ..block }));
                }
                Fact::Freed(address) => self.heap.free(address),
                Fact::Lock(lock) => self.locks.push(lock),
                Fact::Forked { child, parent, stack } => {
                    self.threads[child.index()].creator = Some((parent, stack))
                }
                Fact::Began { thread, position, stack } => {
                    let thread = &mut self.threads[thread.index()];
                    (thread.began, thread.stack) = (position, stack);
                }
                Fact::Tls(thread, range) => self.threads[thread.index()].tls = range,
                Fact::Benign(range) => self.benign.push(range),
            }
        }
    }

    /// The inventory must have learnt the batch last.
    pub fn script<'a>(&'a self, batch: &'a Batch, lowered: &'a Lowered) -> Script<'a> {
        Script {
            turns: &lowered.turns,
            accesses: &batch.accesses,
            locksets: &self.locksets,
            locks: &self.locks,
            heap: &self.heap,
            records_every_read: &self.records_every_read,
            codes: &self.codes,
            callers: &self.callers,
            events: self.events,
        }
    }
}
