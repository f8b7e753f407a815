//! Allocators: where a block's history starts and ends.

use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::Relaxed;

use librace_events::{Object, Op};

use super::shim::{Call, Hooks, Then, after, around, interpose};
use super::{handlers, peek};
use crate::loader::{self, modules};
use crate::real;
use crate::record::local::local;
use crate::record::{Event, Thread, record};

/// Whether the allocator has an `operator new` of its own, which does not call `malloc`.
static OWN_NEW: AtomicBool = AtomicBool::new(false);
static KNOWS_USABLE_SIZE: AtomicBool = AtomicBool::new(false);

const NEW: Hooks = around(start_new, end_new).even_if_unwound();
const DELETE: Hooks = around(start_delete, end_delete).even_if_unwound();

interpose! {
    // A program's own `malloc` often wraps the `__libc_` names.
    malloc valloc __libc_malloc => around(enter, |call| allocated(call, call.result, call.arguments[0]));
    pvalloc => around(enter, |call| allocated(call, call.result, call.arguments[0].next_multiple_of(4096)));
    calloc __libc_calloc => around(enter, |call| allocated(call, call.result, call.arguments[0].wrapping_mul(call.arguments[1])));
    memalign aligned_alloc __libc_memalign => around(enter, |call| allocated(call, call.result, call.arguments[1]));
    posix_memalign => around(enter, |call| {
        allocated(call, if call.status() == 0 { peek(call.arguments[0]) } else { 0 }, call.arguments[2]);
    });
    realloc __libc_realloc => around(start_freeing, |call| reallocated(call, call.arguments[1]));
    reallocarray => around(start_freeing, |call| reallocated(call, call.arguments[1].saturating_mul(call.arguments[2])));
    free __libc_free => around(start_freeing, |_| leave());
    malloc_usable_size => after(|call| {
        if call.result != 0 && is_watching() {
            record(|thread| thread.memory(Event::new(Op::Grow, Object::None, call.arguments[0]).value(call.result), 0));
        }
    });

    _Znwm _Znam _ZnwmRKSt9nothrow_t _ZnamRKSt9nothrow_t _ZnwmSt11align_val_t _ZnamSt11align_val_t
        _ZnwmSt11align_val_tRKSt9nothrow_t _ZnamSt11align_val_tRKSt9nothrow_t => NEW;
    _ZdlPv _ZdaPv _ZdlPvm _ZdaPvm _ZdlPvRKSt9nothrow_t _ZdaPvRKSt9nothrow_t _ZdlPvSt11align_val_t
        _ZdaPvSt11align_val_t _ZdlPvmSt11align_val_t _ZdaPvmSt11align_val_t
        _ZdlPvSt11align_val_tRKSt9nothrow_t _ZdaPvSt11align_val_tRKSt9nothrow_t => DELETE;
}

/// Works out what the allocator is, once the program is known to be instrumented.
pub fn check_allocator() {
    KNOWS_USABLE_SIZE.store(real!(malloc).shares_module_with(real!(malloc_usable_size)), Relaxed);
    OWN_NEW.store(real!(malloc).shares_module_with(real!(_Znwm)), Relaxed);
    let Some((malloc, false)) = loader::find_anywhere(c"malloc") else { return };
    // An instrumented allocator shows its own synchronisation, which orders every reuse.
    if !modules::is_in_program(malloc) {
        let caveat =
            b"malloc comes from code that is neither instrumented nor loaded after librace.so, so reused \
            blocks may be reported as races; instrument the allocator, or put librace.so first in LD_PRELOAD";
        crate::process::caveat(caveat);
    }
}

#[inline(always)]
pub fn is_watching() -> bool {
    modules::any_instrumented() && local().in_allocator.get() == 0
}

#[inline(always)]
fn enter(call: &mut Call) -> Then {
    call.scratch[0] = u64::from(is_watching());
    if call.scratch[0] != 0 {
        handlers::unsafe_call(|| {
            true_caller(call, if local().in_delete.get() != 0 { &local().in_delete } else { &local().in_new })
        });
    }
    local().in_allocator.set(local().in_allocator.get() + 1);
    Then::Wrap
}

#[inline(always)]
fn leave() {
    local().in_allocator.set(local().in_allocator.get() - 1);
}

#[inline(always)]
fn allocated(call: &Call, block: u64, size: u64) {
    leave();
    if call.scratch[0] == 0 || block == 0 {
        return;
    }
    record_allocation(block, size, true_caller(call, &local().in_new));
}

/// What the C++ library's `new` or `delete` asks of the allocator is recorded as their caller's doing.
#[inline(always)]
fn true_caller(call: &Call, lent: &core::cell::Cell<u64>) -> u64 {
    if lent.get() == 0 || call.is_checked() { call.caller() } else { lent.get() }
}

#[inline(always)]
fn record_allocation(block: u64, size: u64, caller: u64) {
    #[inline(never)]
    fn carefully(block: u64, size: u64, caller: u64) {
        let event = Event::new(Op::Allocate, Object::None, block).flags(super::unseen(caller)).value(size);
        record(|thread| thread.memory(event, caller));
    }
    if !Thread::usual_block(Op::Allocate, block, size, caller) {
        carefully(block, size, caller);
    }
}

#[inline(always)]
fn usable_size(block: u64) -> u64 {
    const UNKNOWN: u64 = 1 << 20;
    // SAFETY: the program is about to free the block, so the allocator would read the same header.
    if KNOWS_USABLE_SIZE.load(Relaxed) { unsafe { real!(malloc_usable_size).call([block]) } } else { UNKNOWN }
}

#[inline(always)]
fn record_free(call: &Call, caller: u64) -> u64 {
    #[inline(never)]
    fn carefully(block: u64, size: u64, caller: u64) {
        record(|thread| thread.free(block, size, super::unseen(caller), caller));
    }
    let (block, size) = (call.arguments[0], usable_size(call.arguments[0]));
    if !Thread::usual_block(Op::Free, block, size, caller) {
        carefully(block, size, caller);
    }
    size
}

#[inline(always)]
fn start_freeing(call: &mut Call) -> Then {
    if call.arguments[0] != 0 && is_watching() {
        call.scratch[1] = record_free(call, true_caller(call, &local().in_delete));
    }
    enter(call)
}

fn reallocated(call: &Call, size: u64) {
    // A failed call leaves the old block alive.
    let failed = call.result == 0 && size != 0;
    if failed {
        allocated(call, call.arguments[0], call.scratch[1])
    } else {
        allocated(call, call.result, size)
    }
}

fn start_new(call: &mut Call) -> Then {
    // One form of `new` may call another, or the program's own.
    if !is_watching() || local().in_new.get() != 0 {
        return Then::Leave;
    }
    local().in_new.set(call.caller());
    call.scratch[0] = u64::from(OWN_NEW.load(Relaxed));
    local().in_allocator.set(call.scratch[0]);
    Then::Wrap
}

fn end_new(call: &mut Call) {
    local().in_allocator.set(0);
    local().in_new.set(0);
    if call.scratch[0] != 0 && call.result != 0 {
        record_allocation(call.result, call.arguments[0], call.caller());
    }
}

fn start_delete(call: &mut Call) -> Then {
    if call.arguments[0] == 0 || !is_watching() || local().in_delete.get() != 0 {
        return Then::Leave;
    }
    local().in_delete.set(call.caller());
    if OWN_NEW.load(Relaxed) {
        record_free(call, call.caller());
        local().in_allocator.set(1);
    }
    Then::Wrap
}

fn end_delete(_: &mut Call) {
    local().in_allocator.set(0);
    local().in_delete.set(0);
}
