//! Fibers. Each is a thread of its own, with its own ring, that borrows a kernel thread to run on.

use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::Relaxed;

use librace_events::{Flags, Object, Op};

use super::export_with_caller;
use crate::interpose::{acquire, name_thread, release};
use crate::process::pool;
use crate::record::local::local;
use crate::record::{Event, Gate, Thread, record};
use crate::sys;

const SWITCH_WITHOUT_SYNC: u64 = 1;
/// Stands for every fiber when nothing is being recorded.
const NO_FIBER: u64 = 1;

static IS_USED: AtomicBool = AtomicBool::new(false);

pub fn switches_fibers() -> bool {
    IS_USED.load(Relaxed)
}

export_with_caller! {
    __tsan_get_current_fiber => |_| record(handle).unwrap_or(NO_FIBER);
    __tsan_create_fiber => |caller| create(caller).map_or(NO_FIBER, handle);
    __tsan_switch_to_fiber => |caller, fiber, flags| {
        if let Some(fiber) = state(fiber) {
            switch(fiber, flags as u32 as u64 & SWITCH_WITHOUT_SYNC == 0, caller);
        }
    };
    __tsan_destroy_fiber => |_, fiber| {
        if let Some(fiber) = state(fiber) {
            sys::without_signals(|| pool::give_back(fiber));
        }
    };
    __tsan_set_fiber_name => |_, fiber, name| {
        if let Some(fiber) = state(fiber) {
            // SAFETY: the annotation takes a C string.
            unsafe { name_thread(fiber.number.get(), name) };
        }
    };
}

fn handle(thread: &'static Thread) -> u64 {
    core::ptr::from_ref(thread) as u64
}

/// A fiber made before a fork has no state in the child.
fn state(fiber: u64) -> Option<&'static Thread> {
    // SAFETY: the program got the handle from this file, and states are never unmapped.
    (fiber > NO_FIBER)
        .then(|| unsafe { &*(fiber as *const Thread) })
        .filter(|fiber| fiber.gate.get() != Gate::Shut)
}

fn create(caller: u64) -> Option<&'static Thread> {
    IS_USED.store(true, Relaxed);
    let fiber = sys::without_signals(|| record(|_| pool::take()))??;
    record(|creator| {
        creator.sync(
            Event::new(Op::Fork, Object::None, 0).flags(Flags::DETACHED).value(fiber.number.get()),
            caller,
        );
        fiber.sync(Event::new(Op::Begin, Object::None, 0), 0);
    });
    Some(fiber)
}

fn switch(fiber: &'static Thread, synchronise: bool, caller: u64) {
    if synchronise {
        release(handle(fiber), caller);
    }
    let hot = &local().hot;
    if record(|_| ()).is_some() && handle(hot.thread()) != handle(fiber) {
        // A parked thread's gate stays busy, so a signal in mid-switch waits for the end of it.
        hot.thread().enter();
        hot.thread().ring.seal();
        hot.thread().parked.copy_from(hot);
        hot.copy_from(&fiber.parked);
        fiber.leave();
    }
    if synchronise {
        acquire(handle(fiber), 0);
    }
}
