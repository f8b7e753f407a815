//! Atomic operations and fences.

use core::sync::atomic::{Ordering, fence};

use librace_events::shared::mode;
use librace_events::{AccessKind, Flags, Object, Op};
use librace_hooks::atomic::{Effect, Observer, Order, Target};

use super::export_with_caller;
use crate::loader::images;
use crate::process;
use crate::record::local::{local, thread_pointer};
use crate::record::schedule::Pending;
use crate::record::{Care, Event, Thread, lines, record, record_sync, record_usual};
use crate::steer;

struct Recorded;

impl Observer for Recorded {
    #[inline(always)]
    fn load<T>(target: Target, order: Order, load: impl Fn() -> T + Copy) -> T {
        let result = observe::<_, false>(
            target,
            #[inline(always)]
            move |thread, target, site, care| thread.atomic_load(target, site, care, order, load),
            move |thread| thread.load_if_idle(target.address, order, load),
            load,
        );
        follow_library(target.address);
        result
    }

    #[inline(always)]
    fn modify<T>(target: Target, operation: impl Fn() -> (T, Effect) + Copy) -> T {
        if images::any() {
            lines::mark_atomic(target.address);
        }
        let result = observe::<_, true>(
            target,
            #[inline(always)]
            move |thread, target, site, care| thread.atomic(target, site, care, operation),
            |_| None,
            move || operation().0,
        );
        follow_library(target.address);
        result
    }
}

/// A header may have one half of a lock, and a rewritten library the other.
#[inline(always)]
fn follow_library(address: u64) {
    #[cold]
    #[inline(never)]
    fn follow(address: u64) {
        record_sync(|thread| thread.follow_library(address));
    }
    let is_new = |line: &lines::Line| local().hot.thread().stamps.is_new(line.stamp.load(Ordering::Acquire));
    if images::any() && lines::find(address).is_some_and(is_new) {
        follow(address);
    }
}

/// `idle` runs the operation only if there is nothing to record.
#[inline(always)]
fn observe<T, const WRITES: bool>(
    target: Target,
    recorded: impl Fn(&Thread, Target, u16, Care) -> T + Copy,
    idle: impl Fn(&Thread) -> Option<T>,
    unrecorded: impl Fn() -> T,
) -> T {
    let usual = record_usual(
        target.caller,
        #[inline(always)]
        |thread, site| recorded(thread, target, site, Care::USUAL),
    );
    match usual {
        Some(result) => result,
        None => observe_carefully(target, WRITES, recorded, idle, unrecorded),
    }
}

#[cold]
#[inline(never)]
fn observe_carefully<T>(
    target: Target,
    writes: bool,
    recorded: impl Fn(&Thread, Target, u16, Care) -> T,
    idle: impl Fn(&Thread) -> Option<T>,
    unrecorded: impl Fn() -> T,
) -> T {
    let Target { address, size, caller } = target;
    if steer::turns::is_on() {
        steer::turns::access_point(address, size, writes, caller);
    }
    if process::has_mode(mode::STEER | mode::NOISE) {
        steer::perturb();
        // A compare-and-exchange may turn out only to read, so a read is all that a meeting can be sure of.
        record(|thread| {
            steer::at_access(thread, Pending { kind: AccessKind::AtomicRead, address, size, code: caller })
        });
    }
    let record =
        |thread: &Thread| thread.carefully(caller, |site, care| recorded(thread, target, site, care));
    record_sync(|thread| idle(thread).unwrap_or_else(|| record(thread))).unwrap_or_else(unrecorded)
}

librace_hooks::export_atomics!(Recorded);

export_with_caller! {
    __tsan_atomic_thread_fence => |caller, order| thread_fence(Order(order as u32), caller);
}

fn thread_fence(order: Order, caller: u64) {
    if order.is_sequential() {
        fence(Ordering::SeqCst);
    }
    let flags = Flags::ACQUIRE.when(order.acquires()).with(Flags::RELEASE.when(order.releases()));
    if flags != Flags::NONE {
        // The address only picks a stripe that other threads are unlikely to want.
        Event::new(Op::Fence, Object::None, thread_pointer()).flags(flags).emit(caller);
    }
}
