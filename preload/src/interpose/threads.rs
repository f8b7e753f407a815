//! Creating, joining and detaching threads, POSIX and C11.

use core::sync::atomic::Ordering::{Acquire, Release};

use librace_events::record::Message;
use librace_events::turns::Reason;
use librace_events::{Flags, Object, Op};

use super::shim::{Call, Then, around, before, callback, interpose};
use crate::loader::images;
use crate::process::{self, lifetime, pool};
use crate::record::local::{local, local_of};
use crate::record::{Event, Thread, record};
use crate::{real, steer, sys};

/// No real mask blocks SIGKILL.
const KEEP_MASK: u64 = u64::MAX;

interpose! {
    pthread_create => around(|call| start_creating(call, call.arguments[1], 2), end_creating);
    thrd_create => around(|call| start_creating(call, 0, 1), end_creating);
    pthread_join thrd_join => around(start_joining, |call| succeeded(call, Op::Join));
    pthread_tryjoin_np pthread_timedjoin_np pthread_clockjoin_np
        => around(identify, |call| succeeded(call, Op::Join));
    pthread_detach thrd_detach => around(identify, |call| succeeded(call, Op::Detach));
    pthread_setname_np => before(|call| {
        if let Some(number) = number_of(call.arguments[0]) {
            // SAFETY: the function takes a C string.
            unsafe { name_thread(number, call.arguments[1]) };
        }
        Then::Leave
    });
    pthread_cancel => before(|call| {
        if number_of(call.arguments[0]).is_some() {
            // SAFETY: the thread exists, or the program could not cancel it.
            unsafe { (*local_of(call.arguments[0])).cancelled.as_ptr().write_volatile(1) };
        }
        Then::Leave
    });
}

callback! {
    start_routine => before(begin_thread);
}

fn start_creating(call: &mut Call, attributes: u64, routine: usize) -> Then {
    if local().in_allocator.get() != 0 || process::adopt().is_none() {
        return Then::Leave;
    }
    process::notice_modules_unless_forked();
    // The child inherits this mask, so no handler runs on it before it has its state.
    let mask = sys::block_signals();
    let Some(child) = pool::take() else {
        sys::mask_signals(libc::SIG_SETMASK, mask);
        return Then::Leave;
    };
    let childs_mask = if sets_own_mask(attributes) { KEEP_MASK } else { mask };
    child.start.set([call.arguments[routine], call.arguments[routine + 1], childs_mask]);
    call.arguments[routine] = start_routine as *const () as u64;
    call.arguments[routine + 1] = core::ptr::from_ref(child) as u64;
    call.scratch[..2].copy_from_slice(&[mask, core::ptr::from_ref(child) as u64]);
    steer::turns::prepare_creation(child);
    process::unborn_threads().fetch_add(1, Release);
    process::live_threads().fetch_add(1, Release);
    let fork = Event::new(Op::Fork, Object::None, 0)
        .flags(Flags::DETACHED.when(is_detached(attributes)).with(super::unseen(call.caller())));
    record(|thread| {
        thread.sync(fork.value(child.number.get()), call.caller());
        if images::any() {
            child.stamps.start(Some(&thread.stamps));
        }
    });
    Then::Wrap
}

fn end_creating(call: &mut Call) {
    if steer::turns::is_on() {
        let handle = if call.status() == 0 { super::peek(call.arguments[0]) } else { 0 };
        // SAFETY: the state that `start_creating` took, whose thread has not had a turn.
        steer::turns::finish_creation(unsafe { &*(call.scratch[1] as *const Thread) }, handle);
    }
    if call.status() != 0 {
        process::unborn_threads().fetch_sub(1, Release);
        process::live_threads().fetch_sub(1, Release);
        // SAFETY: the state that `start_creating` took, which no thread got.
        pool::give_back(unsafe { &*(call.scratch[1] as *const Thread) });
    }
    sys::mask_signals(libc::SIG_SETMASK, call.scratch[0]);
    steer::perturb();
}

fn is_detached(attributes: u64) -> bool {
    let mut state = 0i32;
    // SAFETY: the program's attributes, and a place for the answer.
    attributes != 0
        && unsafe { real!(pthread_attr_getdetachstate).call([attributes, &raw mut state as u64]) } as i32 == 0
        && state == libc::PTHREAD_CREATE_DETACHED
}

fn sets_own_mask(attributes: u64) -> bool {
    let (get_mask, mut mask) = (real!(pthread_attr_getsigmask_np), [0u64; 16]);
    // SAFETY: the program's attributes, and a place for the answer.
    attributes != 0
        && get_mask.if_present().is_some()
        && unsafe { get_mask.call([attributes, mask.as_mut_ptr() as u64]) } as i32 == 0
}

fn begin_thread(call: &mut Call) -> Then {
    // SAFETY: the state that the creator passed as the argument.
    let thread = unsafe { &*(call.arguments[0] as *const Thread) };
    let [routine, argument, mask] = thread.start.get();
    // A joiner looks for the number, and may have the turn.
    local().number.set(thread.number.get() + 1);
    process::unborn_threads().fetch_sub(1, Release);
    steer::turns::begin(thread);
    lifetime::begin(thread, Flags::NONE);
    thread.leave();
    if mask != KEEP_MASK {
        sys::mask_signals(libc::SIG_SETMASK, mask);
    }
    steer::perturb();
    call.target = routine;
    call.arguments[0] = argument;
    Then::Leave
}

/// Read before a join: afterwards the handle may already belong to a new thread.
fn number_of(handle: u64) -> Option<u64> {
    if handle == 0 || !process::is_recording() {
        return None;
    }
    // SAFETY: the thread's descriptor and TLS last until it is joined.
    let number = || unsafe { (*local_of(handle)).number.as_ptr().read_volatile() }.checked_sub(1);
    sys::wait_until(|| number().is_some() || process::unborn_threads().load(Acquire) == 0);
    number()
}

fn identify(call: &mut Call) -> Then {
    number_of(call.arguments[0]).map_or(Then::Leave, |number| {
        call.scratch[0] = number;
        Then::Wrap
    })
}

fn start_joining(call: &mut Call) -> Then {
    let then = identify(call);
    if then == Then::Wrap {
        super::note_wait(Reason::Join, call.scratch[0], call.caller());
    }
    then
}

fn succeeded(call: &Call, op: Op) {
    if call.status() == 0 {
        record(|thread| thread.sync(Event::new(op, Object::None, 0).value(call.scratch[0]), call.caller()));
    }
}

/// # Safety
/// `name` is null or a C string.
pub unsafe fn name_thread(number: u64, name: u64) {
    // SAFETY: the caller vouches for the string.
    let name = unsafe { sys::c_text(name as _) };
    record(|thread| {
        thread.message(Message::ThreadName, &[&number.to_le_bytes(), &name[..name.len().min(120)]])
    });
}
