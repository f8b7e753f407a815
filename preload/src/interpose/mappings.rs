//! Mappings and pools, whose memory starts with no history.

use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::Relaxed;

use librace_events::shared::mode;
use librace_events::{Object, Op};

use super::heap::is_watching;
use super::kernel;
use super::shim::{Call, Then, after, around, before, interpose_system_calls};
use crate::loader::modules;
use crate::record::{Event, record};
use crate::{process, sys};

interpose_system_calls! {
    mmap mmap64 [SYS_mmap] => around(replacing, |call| {
        mapped(call, call.arguments[1]);
        if call.result as i64 != -1 {
            kernel::note_if_ring(call);
        }
    });
    mremap [SYS_mremap] => around(|call| unmapping(call, call.arguments[1], Then::Wrap), |call| {
        // A mapping that stayed in place keeps the history of the part that it already had.
        let kept = if call.result == call.arguments[0] { call.arguments[1].min(call.arguments[2]) } else { 0 };
        if call.result as i64 != -1 {
            fresh(call.result + kept, call.arguments[2] - kept);
        }
    });
    mprotect pkey_mprotect [SYS_mprotect] => before(|call| {
        note_if_generated_code(call.arguments[2]);
        Then::Leave
    });
    munmap [SYS_munmap] => before(|call| unmapping(call, call.arguments[1], Then::Leave));
    // libomp keeps these blocks in pools of its own.
    omp_alloc [] => after(|call| pooled(call, call.arguments[0]));
    omp_aligned_alloc omp_realloc __kmpc_alloc [] => after(|call| pooled(call, call.arguments[1]));
    __kmpc_aligned_alloc [] => after(|call| pooled(call, call.arguments[2]));
    omp_calloc [] => after(|call| pooled(call, call.arguments[0].wrapping_mul(call.arguments[1])));
    omp_aligned_calloc [] => after(|call| pooled(call, call.arguments[1].wrapping_mul(call.arguments[2])));
    omp_free [] => before(|call| unpooling(call.arguments[0]));
    __kmpc_free [] => before(|call| unpooling(call.arguments[1]));
    sbrk [] => after(|call| mapped(call, (call.arguments[0] as i64).max(0) as u64));
    shmat [SYS_shmat] => after(|call| {
        mapped(call, sys::segment_status(call.arguments[0]).map_or(0, |status| status.shm_segsz as u64));
    });
    // The call does not say how large the segment is.
    shmdt [SYS_shmdt] => before(|call| {
        order_before_reuse(call.arguments[0], u64::MAX);
        Then::Leave
    });
}

fn fresh(address: u64, size: u64) {
    if size != 0 && is_watching() {
        record(|thread| thread.memory(Event::new(Op::Fresh, Object::None, address).value(size), 0));
    }
}

/// The kernel maps whole pages, and the program may use all of the last.
fn mapped(call: &Call, size: u64) {
    if call.result as i64 != -1 {
        let is_paged = call.result.is_multiple_of(4096);
        fresh(call.result, if is_paged { size.next_multiple_of(4096) } else { size });
    }
}

fn pooled(call: &Call, size: u64) {
    if call.result != 0 && modules::is_in_libomp(call.target) {
        fresh(call.result, size);
    }
}

fn unpooling(block: u64) -> Then {
    order_before_reuse(block, 0);
    Then::Leave
}

/// The loader maps modules with calls of its own, so any other executable memory is the program's doing.
fn note_if_generated_code(protection: u64) {
    static IS_TOLD: AtomicBool = AtomicBool::new(false);
    if protection as i32 & libc::PROT_EXEC != 0
        && process::has_mode(mode::BINARY)
        && !IS_TOLD.swap(true, Relaxed)
    {
        process::caveat(b"the program made memory executable; code that it generates there runs as it is, and goes unseen");
    }
}

fn replacing(call: &mut Call) -> Then {
    note_if_generated_code(call.arguments[2]);
    let is_fixed = call.arguments[3] as i32 & libc::MAP_FIXED != 0;
    if is_fixed { unmapping(call, call.arguments[1], Then::Wrap) } else { Then::Wrap }
}

fn unmapping(call: &Call, size: u64, then: Then) -> Then {
    kernel::forget_rings_in(call.arguments[0], size);
    order_before_reuse(call.arguments[0], size);
    then
}

/// Puts this thread's accesses to the range before whatever is mapped there next.
fn order_before_reuse(address: u64, size: u64) {
    if is_watching() {
        record(|thread| thread.order_regions(address, size, 0));
    }
}
