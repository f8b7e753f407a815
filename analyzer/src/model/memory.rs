//! Where memory's history starts and ends.

use librace_trace::{AccessKind, Flags, Step};

use super::{Action, Block, Fact, Model};
use crate::warning::{Detectors, Evidence, Side, Warning};

/// A larger block is a reservation, and marking it as written would cost more than the program pays.
const LARGEST_MARKED: u64 = 1 << 36;

/// glibc gives a large block a mapping of its own, and anything may be mapped there once it is freed.
fn has_own_mapping(address: u64, size: u64) -> bool {
    size >= 64 << 10 && matches!(address % 4096, 0 | 16 | 32 | 64)
}

impl Model {
    /// Ends the synchronisation objects in a range.
    #[inline(always)]
    fn vacate(&mut self, step: &Step, address: u64, size: u64) {
        if self.objects.may_be_in(address, size) {
            self.discard_range(step, address, size);
        }
    }

    fn discard_range(&mut self, step: &Step, address: u64, size: u64) {
        self.objects.remove_range(address, size, &mut self.removed);
        while let Some((family, number)) = self.removed.pop() {
            self.discard(step, family, number);
        }
    }

    pub(super) fn refresh(&mut self, step: &Step, address: u64, size: u64) {
        self.vacate(step, address, size);
        self.act(step, Action::Fresh { address, size });
    }

    #[inline]
    pub(super) fn allocate(&mut self, step: &Step) {
        let (address, size) = (step.address, step.value);
        let block =
            Block { size, position: self.events, thread: step.thread, stack: step.stack, freed: false };
        self.sizes.set(address, size);
        self.lowered.facts.push(Fact::Allocated(address, block));
        if step.flags.has(Flags::UNSEEN) || size > LARGEST_MARKED {
            return self.refresh(step, address, size);
        }
        self.vacate(step, address, size);
        self.act(step, Action::Touch { address, size, kind: AccessKind::Allocate });
    }

    /// Two threads stood at conflicting accesses at once, and each says so.
    pub(super) fn meet_at_access(&mut self, step: &Step) {
        let kind = AccessKind::from_number(step.flags.0).unwrap_or(AccessKind::Write);
        let (meeting, side) =
            (step.value >> 32, Side { size: step.value & u64::from(u32::MAX), ..self.side(step, kind) });
        match self.meetings.remove(&meeting) {
            Some((address, first)) => self.lowered.warnings.push(Warning::race(
                Detectors::NONE,
                Evidence::Confirmed,
                address.max(step.address),
                Some(first),
                side,
            )),
            None => _ = self.meetings.insert(meeting, (step.address, side)),
        }
    }

    pub(super) fn grow(&mut self, step: &Step) {
        let (address, size) = (step.address, step.value);
        let Some(old_size) = self.sizes.get(address).filter(|&old_size| old_size < size) else { return };
        self.sizes.set(address, size);
        self.lowered.facts.push(Fact::Grown { address, size });
        self.refresh(step, address + old_size, size - old_size);
    }

    #[inline]
    pub(super) fn free(&mut self, step: &Step) {
        let (address, Some(size)) = (step.address, self.sizes.get(step.address)) else { return };
        self.lowered.facts.push(Fact::Freed(address));
        let is_checked = !step.flags.has(Flags::UNSEEN) && size <= LARGEST_MARKED;
        if is_checked {
            self.act(step, Action::Touch { address, size, kind: AccessKind::Free });
        }
        if is_checked && !has_own_mapping(address, size) {
            self.vacate(step, address, size)
        } else {
            self.refresh(step, address, size)
        }
    }
}
