//! The state that a forked child must not inherit; see [`forks`](super::forks).

use core::ptr::null_mut;
use core::sync::atomic::Ordering::{Acquire, Relaxed};
use core::sync::atomic::{AtomicBool, AtomicPtr, AtomicU32};

use librace_events::record::STRIPES;
use librace_events::shared::Slab;

use super::pool;
use crate::interpose::{Lifetimes, Loading};
use crate::record::Stripe;
use crate::{steer, sys};

#[repr(C, align(4096))]
pub(super) struct Unforked {
    stripes: [Stripe; STRIPES],
    pub pool: pool::Pool,
    steering_room: steer::Room,
    turns: steer::turns::Table,
    pub first_slab: AtomicPtr<Slab>,
    /// Set only during start-up, when no lock can have been taken unseen.
    pub starting: AtomicBool,
    /// A `Cause` plus one, once the process has given up recording.
    pub failure: AtomicU32,
    pub is_failure_told: AtomicBool,
    /// Set at start-up, so false in a forked child.
    pub is_original: AtomicBool,
    unborn_threads: AtomicU32,
    live_threads: AtomicU32,
    onlookers: AtomicU32,
    pid: AtomicU32,
    loading: Loading,
    descriptor_lifetimes: Lifetimes,
}

pub(super) static UNFORKED: Unforked = Unforked {
    stripes: [const { Stripe::new() }; STRIPES],
    pool: pool::Pool::new(),
    steering_room: steer::Room::new(),
    turns: steer::turns::Table::new(),
    first_slab: AtomicPtr::new(null_mut()),
    starting: AtomicBool::new(false),
    failure: AtomicU32::new(0),
    is_failure_told: AtomicBool::new(false),
    is_original: AtomicBool::new(false),
    unborn_threads: AtomicU32::new(0),
    live_threads: AtomicU32::new(0),
    onlookers: AtomicU32::new(0),
    pid: AtomicU32::new(0),
    loading: Loading::new(),
    descriptor_lifetimes: Lifetimes::new(),
};

/// Counts threads that have been created and have not yet put their number where a joiner looks for it.
pub fn unborn_threads() -> &'static AtomicU32 {
    &UNFORKED.unborn_threads
}

/// Counts threads, with the main one, from their creation until they begin to exit.
pub fn live_threads() -> &'static AtomicU32 {
    &UNFORKED.live_threads
}

/// Counts the threads that are looking into other threads' filters.
pub fn onlookers() -> &'static AtomicU32 {
    &UNFORKED.onlookers
}

pub fn loading() -> &'static Loading {
    &UNFORKED.loading
}

pub fn descriptor_lifetimes() -> &'static Lifetimes {
    &UNFORKED.descriptor_lifetimes
}

/// Never zero, and not what it was before a fork.
pub fn generation() -> u32 {
    if UNFORKED.pid.load(Relaxed) == 0 {
        UNFORKED.pid.store(sys::pid(), Relaxed);
    }
    UNFORKED.pid.load(Relaxed)
}

pub(super) fn first_slab() -> Option<&'static Slab> {
    // SAFETY: slabs stay attached.
    unsafe { UNFORKED.first_slab.load(Acquire).as_ref() }
}

/// Whether the process has rings.
#[inline]
pub fn is_recording() -> bool {
    first_slab().is_some()
}

#[inline(always)]
pub fn stripe(index: usize) -> &'static Stripe {
    &UNFORKED.stripes[index]
}

pub fn steering_room() -> &'static steer::Room {
    &UNFORKED.steering_room
}

pub fn turns() -> &'static steer::turns::Table {
    &UNFORKED.turns
}
