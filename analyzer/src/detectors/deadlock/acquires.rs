//! A list of nested acquires, in a few bytes each.

use std::cell::Cell;
use std::rc::Rc;

use librace_trace::{StackId, ThreadId};

use crate::detectors::clock::Clock;
use crate::detectors::packed::{Packed, Row};
use crate::model::{LockId, LocksetId, Position};

/// A stretch of one thread in which its place in hard order does not change.
pub struct Stretch {
    pub thread: ThreadId,
    pub number: u64,
    pub clock: Clock,
    /// Where it may be in `Acquires::stretches`.
    pub index: Cell<usize>,
}

/// In the list it has the index of its stretch.
#[derive(Clone, Copy)]
pub struct Acquire<S = Rc<Stretch>> {
    pub position: Position,
    pub stretch: S,
    pub locks: LocksetId,
    pub stack: StackId,
    pub wanted: LockId,
    /// An index in `Nesting::manners`.
    pub manner: u32,
}

impl<S> Acquire<S> {
    #[inline(always)]
    pub fn with_stretch<New>(&self, stretch: New) -> Acquire<New> {
        let Self { position, locks, stack, wanted, manner, .. } = *self;
        Acquire { position, stretch, locks, stack, wanted, manner }
    }
}

impl Row<6> for Acquire<usize> {
    #[inline(always)]
    fn fields(self) -> [u64; 6] {
        let Self { position, stretch, locks, stack, wanted, manner } = self;
        [position, stretch as u64, locks.0.into(), stack.0.into(), wanted.0.into(), manner.into()]
    }

    #[inline(always)]
    fn from_fields([position, stretch, others @ ..]: [u64; 6]) -> Self {
        let [locks, stack, wanted, manner] = others.map(|field| field as u32);
        let (locks, stack, wanted) = (LocksetId(locks), StackId(stack), LockId(wanted));
        Self { position, stretch: stretch as usize, locks, stack, wanted, manner }
    }
}

/// Oldest first.
#[derive(Default)]
pub struct Acquires {
    rows: Packed<Acquire<usize>, 6>,
    stretches: Vec<Rc<Stretch>>,
}

impl Acquires {
    pub fn len(&self) -> usize {
        self.rows.len()
    }

    pub fn count_until(&self, position: Position) -> usize {
        self.rows.count_until(position)
    }

    #[inline(always)]
    pub fn push(&mut self, acquire: Acquire<&Rc<Stretch>>) {
        let stretch = acquire.stretch;
        if !self.stretches.get(stretch.index.get()).is_some_and(|known| Rc::ptr_eq(known, stretch)) {
            stretch.index.set(self.stretches.len());
            self.stretches.push(Rc::clone(stretch));
        }
        self.rows.push(acquire.with_stretch(stretch.index.get()));
    }

    #[inline(always)]
    pub fn get(&self, index: usize) -> Acquire<&Rc<Stretch>> {
        let row = self.rows.get(index).expect("the index is in range");
        row.with_stretch(&self.stretches[row.stretch])
    }

    pub fn iter(&self) -> impl Iterator<Item = Acquire<&Rc<Stretch>>> {
        (0..self.len()).map(|index| self.get(index))
    }

    /// Asks about each in turn.
    pub fn retain(&mut self, mut stays: impl FnMut(&Acquire<&Rc<Stretch>>) -> bool) {
        let old = std::mem::take(self);
        old.iter().filter(|acquire| stays(acquire)).for_each(|acquire| self.push(acquire));
    }
}
