//! Detectors that keep a list of earlier accesses and test each against the new one.
//!
//! - `hb-epochs` keeps the mutually concurrent accesses as epochs, and warns exactly where `hb` does. A
//!   read never removes a write, since a later reader may still race with it.
//! - `lockset-pairs` warns of any conflicting pair with no common lock. It misses no race.
//! - `lockset-recent` is the hybrid of ThreadSanitizer v1 (Serebryany and Iskhodzhanov, 2009). It forgets
//!   an access that precedes a later one whatever their locks, so it misses races that `lockset` finds.
//! - `acculock` (Xie and Xue, 2011) keeps one write and a read a thread. Unlike the paper it does not
//!   intersect the locksets of concurrent writes, so each of its warnings is a pair that `lockset` has.

use super::rule::{Check, Rule, Sides, conflict, describe_sides};
use crate::detectors::Names;
use crate::detectors::clock::Clock;
use crate::detectors::order::Order;
use crate::model::{Locksets, Turn};
use crate::warning::Side;

pub trait Policy: 'static {
    /// Whether a common lock excuses a pair.
    const LOCKS: bool = true;
    /// Whether order does.
    const ORDER: bool = true;

    fn forgets(earlier: &Side, access: &Side, ordered: bool, locksets: &Locksets) -> bool;
}

pub struct Epochs;
pub struct Unordered;
pub struct Recent;
pub struct AccuLock;
/// Forgets an access only for one that will be warned of in its place: the `lockset` rule.
pub struct Complete;

impl Policy for Epochs {
    const LOCKS: bool = false;

    #[inline(always)]
    fn forgets(earlier: &Side, access: &Side, ordered: bool, _: &Locksets) -> bool {
        ordered && access.kind.covers(earlier.kind)
    }
}

impl Policy for Unordered {
    const ORDER: bool = false;

    fn forgets(earlier: &Side, access: &Side, ordered: bool, locksets: &Locksets) -> bool {
        Complete::forgets(earlier, access, ordered, locksets)
    }
}

impl Policy for Recent {
    fn forgets(earlier: &Side, access: &Side, ordered: bool, locksets: &Locksets) -> bool {
        Epochs::forgets(earlier, access, ordered, locksets)
    }
}

impl Policy for AccuLock {
    fn forgets(earlier: &Side, access: &Side, ordered: bool, _: &Locksets) -> bool {
        match (earlier.kind.writes(), access.kind.writes()) {
            (true, writes) => writes,
            (false, true) => ordered,
            (false, false) => earlier.thread == access.thread,
        }
    }
}

impl Policy for Complete {
    fn forgets(earlier: &Side, access: &Side, ordered: bool, locksets: &Locksets) -> bool {
        ordered && access.kind.covers(earlier.kind) && locksets.is_within(access.locks, earlier.locks)
    }
}

#[inline(always)]
pub fn precedes(earlier: &Side, access: &Side, clock: &Clock) -> bool {
    earlier.thread == access.thread || earlier.position <= clock.get(earlier.thread)
}

/// Checks an access, whose thread has this clock, against a list and adds it.
#[inline(always)]
pub fn sweep<P: Policy>(sides: &mut Sides, access: &Side, clock: &Clock, check: &mut Check) {
    let (list, mut kept) = (&mut sides[..], 0);
    for index in 0..list.len() {
        let earlier = &list[index];
        let ordered = precedes(earlier, access, clock);
        if !ordered && conflict(earlier, access) && !(P::LOCKS && check.share_a_lock(earlier, access)) {
            check.warn(Some(earlier), access);
        }
        if !P::forgets(earlier, access, ordered, check.locksets) {
            if kept != index {
                list[kept] = list[index];
            }
            kept += 1;
        }
    }
    if let Some(free) = list.get_mut(kept) {
        *free = *access;
        sides.truncate(kept + 1);
    } else {
        sides.push(*access);
    }
}

/// With `LOCK_EDGES` the order is happens-before; without, hard order.
pub struct Pairwise<const LOCK_EDGES: bool, P> {
    order: Order<LOCK_EDGES>,
    longest: usize,
    _policy: P,
}

/// Each access scans its location's list, so a list that keeps growing would take quadratic time.
pub fn exceeded_list(longest: usize) -> Option<&'static str> {
    (longest > 1 << 14).then_some("16,384 distinct threads and locksets for one location")
}

impl<const LOCK_EDGES: bool, P: Policy> Pairwise<LOCK_EDGES, P> {
    pub fn new(policy: P) -> Self {
        Self { order: Order::default(), longest: 0, _policy: policy }
    }
}

impl<const LOCK_EDGES: bool, P: Policy> Rule for Pairwise<LOCK_EDGES, P> {
    type Cell = Sides;

    fn synchronise(&mut self, turn: &Turn) {
        if P::ORDER {
            self.order.apply(turn);
        }
    }

    #[inline(always)]
    fn access(&mut self, sides: &mut Sides, access: &Side, check: &mut Check) {
        sweep::<P>(sides, access, self.order.clock(access.thread), check);
        self.longest = self.longest.max(sides.len());
    }

    fn exceeded(&self) -> Option<&'static str> {
        exceeded_list(self.longest)
    }

    fn describe(&self, sides: &Sides, names: &dyn Names) -> String {
        describe_sides(sides.iter(), P::LOCKS, names)
    }
}
