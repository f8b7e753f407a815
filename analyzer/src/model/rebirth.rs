//! Locks that end without a call. A `std::mutex` on a stack or in a pool is neither initialised nor
//! destroyed through libc, so the only sign of a new one is its constructor's write over the old.
//!
//! Taking two locks for one matters only to the order of locks, so only those that have been nested are watched.

use std::collections::BTreeSet;

use librace_trace::{Access, AccessKind, Object, Op, Step};

use super::objects::Family;
use super::{LockId, Model};

const WORD: u64 = 8;
/// A bit of the filter stands for a word, and an element for this many bytes.
const SPAN: u64 = WORD * u64::BITS as u64;
const ELEMENTS: usize = 1 << 12;

#[derive(Default)]
pub(super) struct Watch {
    addresses: BTreeSet<u64>,
    /// The words that a watched lock may start in, by the low bits of their addresses.
    filter: Option<Box<[u64; ELEMENTS]>>,
    /// How many locks have left their bit behind.
    stale: usize,
    /// Locks that have ended, until an event comes that can carry the news.
    ended: Vec<LockId>,
}

fn element_of(address: u64) -> usize {
    (address / SPAN) as usize % ELEMENTS
}

impl Watch {
    #[inline(always)]
    pub fn is_idle(&self) -> bool {
        self.addresses.is_empty() && self.ended.is_empty()
    }

    fn mark(filter: &mut [u64; ELEMENTS], address: u64) {
        filter[element_of(address)] |= 1 << (address % SPAN / WORD);
    }

    pub fn remove(&mut self, address: u64) {
        self.stale += usize::from(self.addresses.remove(&address));
        if let Some(filter) = self.filter.as_mut().filter(|_| self.stale > self.addresses.len() + ELEMENTS) {
            filter.fill(0);
            self.addresses.iter().for_each(|&address| Self::mark(filter, address));
            self.stale = 0;
        }
    }
}

/// The first and the last byte of an access.
#[inline(always)]
fn bounds(access: &Access) -> (u64, u64) {
    let last = access.address.wrapping_add_signed(i64::from(access.stride) * (i64::from(access.count) - 1));
    (access.address.min(last), access.address.max(last) + u64::from(access.size) - 1)
}

#[inline(always)]
fn may_be_in(filter: &[u64; ELEMENTS], (first, last): (u64, u64)) -> bool {
    let from_first = filter[element_of(first)] >> (first % SPAN / WORD);
    match last / SPAN - first / SPAN {
        0 => from_first << (63 - (last / WORD - first / WORD)) != 0,
        1 => from_first | filter[element_of(last)] << (63 - last % SPAN / WORD) != 0,
        _ => true,
    }
}

impl Model {
    /// An annotated lock's own code writes to its memory, so only libc's locks can be watched.
    #[inline(always)]
    pub(super) fn watch(&mut self, lock: LockId) {
        #[cold]
        fn add(watch: &mut Watch, address: u64) {
            watch.addresses.insert(address);
            Watch::mark(watch.filter.get_or_insert_with(bytemuck::zeroed_box), address);
        }
        let state = &mut self.locks[lock.0 as usize];
        if !state.is_watched && state.object != Object::OtherLock {
            state.is_watched = true;
            add(&mut self.watch, state.address);
        }
    }

    /// Ends the locks that a step's accesses write over.
    #[inline]
    pub(super) fn end_overwritten_locks(&mut self, step: &Step, accesses: &[Access]) {
        let mut rest = accesses.iter();
        while let Some(filter) = &self.watch.filter
            && let Some(write) =
                rest.find(|access| access.kind == AccessKind::Write && may_be_in(filter, bounds(access)))
        {
            self.overwrite(write);
        }
        while step.op != Op::None
            && let Some(lock) = self.watch.ended.pop()
        {
            self.discard_lock(step, lock);
        }
    }

    #[inline(never)]
    fn overwrite(&mut self, write: &Access) {
        let ((first, last), stride) = (bounds(write), u64::from(write.stride.unsigned_abs()));
        let is_written =
            |address: &u64| write.count == 1 || (address - first) % stride.max(1) < write.size.into();
        let written: Vec<u64> =
            self.watch.addresses.range(first..=last).copied().filter(is_written).collect();
        for address in written {
            // A held lock is being copied back over itself, or raced on. Its holder will still unlock it.
            let lock =
                self.objects.get(Family::Lock, address).map(LockId).filter(|&lock| !self.is_held(lock));
            if let Some(lock) = lock {
                self.objects.remove(Family::Lock, address);
                self.stop_watching(lock);
                self.watch.ended.push(lock);
            }
        }
    }

    pub(super) fn stop_watching(&mut self, lock: LockId) {
        let state = &mut self.locks[lock.0 as usize];
        if std::mem::take(&mut state.is_watched) {
            self.watch.remove(state.address);
        }
    }
}
