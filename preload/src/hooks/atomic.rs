//! Atomic operations and fences.

use core::sync::atomic::{Ordering, fence};

use librace_events::shared::mode;
use librace_events::{AccessKind, Flags, Object, Op};
use librace_hooks::atomic::{Effect, Observer, Order, Target};

use super::export_with_caller;
use crate::process;
use crate::record::local::thread_pointer;
use crate::record::{Event, record, record_sync};
use crate::steer::{self, Pending};

struct Recorded;

impl Observer for Recorded {
    #[inline(always)]
    fn load<T>(target: Target, order: Order, load: impl Fn() -> T) -> T {
        prepare(target);
        record_sync(|thread| thread.atomic_load(target, order, &load)).unwrap_or_else(&load)
    }

    #[inline(always)]
    fn modify<T>(target: Target, operation: impl Fn() -> (T, Effect)) -> T {
        prepare(target);
        record_sync(|thread| thread.atomic(target, &operation)).unwrap_or_else(|| operation().0)
    }
}

/// A compare-and-exchange may turn out only to read, so a read is all that a meeting can be sure of.
#[inline(always)]
fn prepare(Target { address, size, caller }: Target) {
    if process::has_mode(mode::STEER | mode::NOISE) {
        steer::perturb();
        record(|thread| {
            steer::at_access(thread, Pending { kind: AccessKind::AtomicRead, address, size, code: caller })
        });
    }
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
