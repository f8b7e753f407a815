//! An access to one line, and how earlier ones stand to it.

use super::dispatch::{Context, Shape, Task};
use super::entry::{Entry, Epoch, Site};
use crate::detectors::clock::Snapshot;
use crate::model::Locksets;

/// What all of a batch's visits share.
pub struct Batch<'a> {
    pub contexts: &'a [Context],
    pub clocks: &'a [Snapshot],
    pub locksets: &'a Locksets,
}

/// One access to one of its lines.
#[derive(Clone, Copy)]
pub struct Visit<'a> {
    pub line: u64,
    pub bytes: u64,
    pub task: &'a Task,
    pub batch: &'a Batch<'a>,
}

impl<'a> Visit<'a> {
    /// For a task within one line.
    #[inline(always)]
    pub fn of(task: &'a Task, batch: &'a Batch) -> Self {
        Self { line: task.address, bytes: task.entry.bytes, task, batch }
    }

    #[inline(always)]
    pub fn epoch(self) -> Epoch {
        self.task.entry.epoch
    }

    #[inline(always)]
    pub fn context(self) -> &'a Context {
        &self.batch.contexts[self.task.context as usize]
    }

    #[inline(always)]
    pub fn site(self) -> Site {
        self.task.entry.site
    }

    #[inline(always)]
    pub fn entry(self) -> Entry {
        Entry { bytes: self.bytes, ..self.task.entry }
    }

    /// Whether the thread is new to a line whose `last` access is this, and will probably want the rest of it: in a long
    /// segment, in a run, or when it has been handed the line.
    #[inline(always)]
    pub fn is_likely_to_stay(self, last: Epoch) -> bool {
        let context = self.context();
        let is_handed = || self.site().locks().is_empty() && self.standing(last) == Standing::OrderedByLocks;
        !(context.segment.0..=self.epoch().0).contains(&last.0)
            && (context.is_long || self.task.shape == Shape::Run || is_handed())
    }

    #[inline(always)]
    fn knows(self, clock: u32, earlier: Epoch) -> bool {
        earlier.position() <= self.batch.clocks[clock as usize].get(earlier.thread())
    }

    /// Whether an earlier access is before this one in every order that is checked.
    #[inline(always)]
    pub fn follows(self, earlier: Epoch) -> bool {
        earlier.thread() == self.epoch().thread() || self.knows(self.context().strictest_order, earlier)
    }

    #[inline(always)]
    pub fn standing(self, earlier: Epoch) -> Standing {
        if self.follows(earlier) {
            Standing::Ordered
        } else if self.knows(self.context().happens_before, earlier) {
            Standing::OrderedByLocks
        } else {
            Standing::Unordered
        }
    }
}

/// How an earlier entry stands to an access.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Standing {
    /// It is before the access in every order that is checked.
    Ordered,
    /// It is before it only by the order in which locks happened to be taken.
    OrderedByLocks,
    Unordered,
}
