//! The first and last events of a thread.

use core::ffi::c_void;
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicU32, AtomicU64};

use librace_events::record::STRIPES;
use librace_events::{Flags, Object, Op};

use super::pool;
use super::unforked::live_threads;
use crate::record::local::{local, thread_pointer};
use crate::record::{Event, Thread, record};
use crate::sys;

static EXIT_KEY: AtomicU32 = AtomicU32::new(0);
/// How far below the thread pointer the static TLS reaches.
static TLS_SIZE: AtomicU64 = AtomicU64::new(0);

unsafe extern "C" {
    static __libc_stack_end: u64;
}

pub fn prepare() {
    extern "C" fn measure(info: *mut libc::dl_phdr_info, _: usize, _: *mut c_void) -> i32 {
        /// A block further away than this was allocated for a library loaded later.
        const FARTHEST: u64 = 1 << 28;
        // SAFETY: the loader passes a valid record.
        let below = thread_pointer().wrapping_sub(unsafe { (*info).dlpi_tls_data } as u64);
        TLS_SIZE.fetch_max(if below < FARTHEST { below } else { 0 }, Relaxed);
        0
    }
    // SAFETY: the key outlives the call, and the callback needs no data.
    unsafe {
        libc::pthread_key_create(EXIT_KEY.as_ptr(), Some(exiting));
        libc::dl_iterate_phdr(Some(measure), core::ptr::null_mut());
    }
}

/// Makes `thread`, whose gate is busy, the calling thread's state.
pub fn begin(thread: &'static Thread, flags: Flags) {
    local().hot.copy_from(&thread.parked);
    thread.onlooked.open();
    local().number.set(thread.number.get() + 1);
    thread.ring.header().writer.0.tid.store(sys::tid(), Relaxed);
    let (low, high) = own_stack().unwrap_or_else(main_stack);
    thread.stack.set((low, high));
    // The stack may have been another thread's, or heap.
    thread.order_regions(low, high - low, 0);
    if flags.has(Flags::FOREIGN) {
        // It is taken to follow all that has happened, so what its requester did must be merged first.
        (0..STRIPES).for_each(|stripe| thread.order(stripe));
    }
    thread.sync(Event::new(Op::Begin, Object::None, low).flags(flags).value(high - low), 0);
    let tls_size = TLS_SIZE.load(Relaxed);
    thread.sync(Event::new(Op::Tls, Object::None, thread_pointer() - tls_size).value(tls_size), 0);
    // SAFETY: one of the first keys, so this only stores a pointer.
    unsafe { libc::pthread_setspecific(EXIT_KEY.load(Relaxed), core::ptr::from_ref(thread).cast()) };
}

/// The block that holds the stack, the TLS and glibc's thread descriptor. `pthread_getattr_np` would
/// call `malloc` and give every thread an arena, so this finds the start and size in the descriptor.
fn own_stack() -> Option<(u64, u64)> {
    const DESCRIPTOR_WORDS: usize = 256;
    const MOST_ABOVE_DESCRIPTOR: u64 = 1 << 16;
    let descriptor = thread_pointer();
    let here = &raw const descriptor as u64;
    // SAFETY: glibc's descriptor has been longer than this in every version.
    let words = unsafe { core::slice::from_raw_parts(descriptor as *const u64, DESCRIPTOR_WORDS) };
    let blocks = words.windows(2).map(|pair| (pair[0], pair[0].wrapping_add(pair[1])));
    let fits = |&(low, high): &(u64, u64)| {
        low < here && here < descriptor && high.wrapping_sub(descriptor + 1) < MOST_ABOVE_DESCRIPTOR
    };
    // A small number followed by a pointer into the descriptor fits too, but starts far lower.
    blocks.filter(fits).max().filter(|&(low, _)| low > MOST_ABOVE_DESCRIPTOR)
}

pub fn main_stack() -> (u64, u64) {
    const LARGEST: u64 = 1 << 30;
    if sys::tid() != sys::pid() {
        return (0, 0);
    }
    let mut limit = [0u64; 2];
    // SAFETY: the kernel writes two words; the loader set the other before any code ran.
    let top = unsafe {
        sys::syscall(libc::SYS_getrlimit, [libc::RLIMIT_STACK.into(), limit.as_mut_ptr() as u64]);
        __libc_stack_end
    };
    (top - limit[0].min(LARGEST), top)
}

/// Runs among the key destructors, however the thread ends.
extern "C" fn exiting(_: *mut c_void) {
    let exited = record(|thread| {
        // Whatever the remaining destructors do must reach the analyzer before the join does.
        thread.global_tickets_left.set(u64::MAX);
        thread.choose_path();
        thread.sync(Event::new(Op::Exit, Object::None, 0), 0);
        let (low, high) = thread.stack.get();
        thread.order_regions(low, high - low, 0);
        thread
    });
    if let Some(thread) = exited {
        thread.onlooked.close();
        live_threads().fetch_sub(1, Relaxed);
        sys::without_signals(|| pool::give_back_at_exit(thread));
    }
}
