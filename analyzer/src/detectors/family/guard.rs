//! The seven guard locksets, from Eraser (Savage et al., 1997) and Mincheva, *Sound Thread Local Analysis
//! for Lockset-Based Dynamic Data Race Detection* (2017).
//!
//! Beyond those, a read lock guards only reads, and a location that only atomics have touched is not
//! warned of. None misses a location on which `hb` warns, unless a handoff passes through a read lock:
//! two readers can hold that at once. Any may be false.

use super::memory::Cell;
use super::rule::{Check, Rule};
use crate::detectors::Names;
use crate::model::{Hold, LocksetId, Locksets};
use crate::warning::Side;

#[derive(Clone, Copy)]
enum Next {
    Common,
    Held,
    Unchanged,
}

use Next::{Common, Held, Unchanged};

#[derive(Clone, Copy)]
pub struct Policy {
    /// Whether the owner's own accesses are never warned at.
    spares_owner: bool,
    /// The new guard for another thread and for the owner, when some lock is common and when none is.
    guarded: [Next; 2],
    unguarded: [Next; 2],
}

pub const LS: Policy = Policy { spares_owner: false, guarded: [Common; 2], unguarded: [Common; 2] };
pub const LH: Policy = Policy { spares_owner: false, guarded: [Held; 2], unguarded: [Held; 2] };
pub const LI_PS: Policy = Policy { spares_owner: true, ..LS };
pub const LH_PS: Policy = Policy { spares_owner: true, guarded: [Held; 2], unguarded: [Unchanged, Common] };
pub const LI_PR: Policy = Policy { spares_owner: true, guarded: [Common; 2], unguarded: [Held; 2] };
pub const LI_PH: Policy = Policy { spares_owner: true, guarded: [Common, Held], unguarded: [Common, Held] };
pub const LH_PH: Policy = Policy { spares_owner: true, ..LH };

/// The locks that protect an access.
#[inline(always)]
pub fn protecting(access: &Side, locksets: &Locksets) -> LocksetId {
    if access.locks.is_empty() || !access.kind.writes() {
        return access.locks;
    }
    locksets.filter(access.locks, |hold: Hold| (!hold.shared).then_some(hold))
}

/// What a report needs beside a guard: someone else's access to show.
#[derive(Clone, Copy, PartialEq)]
pub struct Visitors {
    pub last: Side,
    /// The latest access by another thread than `last`'s.
    pub other: Option<Side>,
    any_plain: bool,
}

impl Visitors {
    pub fn first(access: &Side) -> Self {
        Self { last: *access, other: None, any_plain: false }
    }

    #[inline(always)]
    pub fn add(&mut self, access: &Side) {
        if self.last.thread != access.thread {
            self.other = Some(self.last);
        }
        self.last = *access;
        self.any_plain |= !access.kind.is_atomic();
    }

    /// Warns at the last access.
    #[inline(always)]
    pub fn warn(&self, check: &mut Check) {
        if self.any_plain {
            check.warn(self.other.as_ref(), &self.last);
        }
    }
}

impl Cell for Option<(LocksetId, Visitors)> {
    fn is_like(&self, other: &Self) -> bool {
        self == other
    }
}

pub struct Guarded(pub Policy);

impl Rule for Guarded {
    type Cell = Option<(LocksetId, Visitors)>;
    const ORDER_SENSITIVE: bool = true;

    #[inline(always)]
    fn access(&mut self, cell: &mut Self::Cell, access: &Side, check: &mut Check) {
        let held = protecting(access, check.locksets);
        let (guard, visitors) = cell.get_or_insert_with(|| (held, Visitors::first(access)));
        let is_owner = visitors.last.thread == access.thread;
        let common = check.locksets.common(*guard, held);
        visitors.add(access);
        if common.is_empty() && !(is_owner && self.0.spares_owner) {
            visitors.warn(check);
        }
        let choices = if common.is_empty() { self.0.unguarded } else { self.0.guarded };
        match choices[usize::from(is_owner)] {
            Common => *guard = common,
            Held => *guard = held,
            Unchanged => {}
        }
    }

    fn describe(&self, cell: &Self::Cell, names: &dyn Names) -> String {
        let describe = |(guard, visitors): (LocksetId, Visitors)| {
            format!("guard {} owner {}", names.lockset(guard), names.thread(visitors.last.thread))
        };
        cell.map(describe).unwrap_or_default()
    }
}
