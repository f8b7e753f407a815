//! The few words of thread-local storage. `thread_local!` would go through `__tls_get_addr`, which is
//! slow and can call `malloc`, so they are defined in assembly with the initial-exec model.

use core::arch::{asm, global_asm};
use core::cell::Cell;
use core::mem::offset_of;
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::Relaxed;

use super::Thread;
use super::filter::{Bytes, Words};
use super::stack::{Frame, ROOT_CONTEXT};

/// What the assembly hooks read. It follows a fiber from thread to thread.
#[derive(Clone)]
#[repr(C)]
pub struct Hot {
    /// Marks the filter's lines as this segment's.
    pub tag: Cell<u64>,
    pub bytes: Bytes,
    pub words: Words,
    /// Never null: a thread that does not record points at a state whose gate is shut.
    pub thread: Cell<*const Thread>,
    /// A hash of the call stack.
    pub context: Cell<u64>,
    pub depth: Cell<usize>,
    /// There is one more frame than this, for the point where a deep stack overflowed.
    pub capacity: Cell<usize>,
    pub frames: Cell<*const Frame>,
    pub newest_tag: Cell<u64>,
}

#[repr(C)]
pub struct Local {
    pub hot: Hot,
    /// Signals that arrived while the thread was recording, and stay blocked until it has finished.
    pub deferred_signals: Cell<u64>,
    /// The allocator's own locks and mappings are not the program's synchronisation.
    pub in_allocator: Cell<u64>,
    /// The callers of the `operator delete` and `operator new` in progress.
    pub in_delete: Cell<u64>,
    pub in_new: Cell<u64>,
    /// The innermost `pthread_once` call.
    pub once: Cell<u64>,
    /// The OpenMP task that the thread is running.
    pub task: Cell<u64>,
    /// The wrapper's call, while a signal handler runs.
    pub handler: Cell<u64>,
    pub in_vfork_child: Cell<u64>,
    /// How many calls into the loader the thread is inside.
    pub in_loader: Cell<u64>,
    /// The mutex that libc++ is locking, and the program's call that asked it to.
    pub locking_for: Cell<(u64, u64)>,
    /// The thread's number plus one. Other threads read this and set `cancelled`.
    pub number: Cell<u64>,
    pub cancelled: Cell<u64>,
}

pub const TAG: usize = offset_of!(Hot, tag);
pub const BYTES: usize = offset_of!(Hot, bytes);
pub const WORDS: usize = offset_of!(Hot, words);
pub const THREAD: usize = offset_of!(Hot, thread);
pub const DEFERRED_SIGNALS: usize = offset_of!(Local, deferred_signals);
pub const CONTEXT: usize = offset_of!(Hot, context);
pub const DEPTH: usize = offset_of!(Hot, depth);
pub const CAPACITY: usize = offset_of!(Hot, capacity);
pub const FRAMES: usize = offset_of!(Hot, frames);

// Until a thread records, its pointers lead to zeros: a line that matches no address, a shut gate and
// one frame.
global_asm!(
    ".macro librace_unrecorded",
    ".quad -1, 0, librace_zeros, 0, librace_zeros, librace_zeros, {root}, 0, 0, librace_zeros, 0",
    ".endm",
    ".section .bss.librace_zeros, \"aw\", @nobits",
    ".p2align 6",
    "librace_zeros: .zero {thread_size}",
    ".section .tdata, \"awT\", @progbits",
    ".p2align 3",
    ".globl librace_local",
    ".hidden librace_local",
    ".type librace_local, @tls_object",
    "librace_local: librace_unrecorded",
    ".zero {rest}",
    ".section .data.rel.ro.librace_first_hot, \"aw\"",
    ".p2align 3",
    ".globl librace_first_hot",
    ".hidden librace_first_hot",
    "librace_first_hot: librace_unrecorded",
    // The loader calls this symbol's "resolver" as soon as it has relocated this library.
    ".quad librace_relocated",
    ".text",
    ".type librace_relocated, @gnu_indirect_function",
    "librace_relocated: jmp {relocated}",
    relocated = sym relocated,
    thread_size = const size_of::<Thread>(),
    root = const ROOT_CONTEXT,
    rest = const size_of::<Local>() - size_of::<Hot>(),
);

unsafe extern "C" {
    static librace_first_hot: [u64; size_of::<Hot>() / 8];
}

/// Until this is set, no hook can run. It is read with no need of a relocation.
pub static IS_RELOCATED: AtomicBool = AtomicBool::new(false);

/// The program's IFUNC resolvers are instrumented like any function, and run before the loader has filled
/// in thread-local storage. So that is done here, which comes earlier.
extern "C" fn relocated() -> u64 {
    // SAFETY: both are a `Hot`, and no hook has run.
    unsafe { local().hot.copy_from(&*(&raw const librace_first_hot).cast()) };
    IS_RELOCATED.store(true, Relaxed);
    0
}

/// The calling thread's storage. It is not `Sync`, so the reference cannot leave the thread.
#[inline(always)]
pub fn local() -> &'static Local {
    // SAFETY: the thread pointer is this thread's.
    unsafe { &*local_of(thread_pointer()) }
}

/// Another thread's storage. In glibc on x86-64 a `pthread_t` is the thread pointer.
#[inline(always)]
pub fn local_of(handle: u64) -> *const Local {
    let offset: u64;
    // SAFETY: reads a constant from the global offset table.
    unsafe {
        asm!("mov {}, [rip + librace_local@GOTTPOFF]", out(reg) offset, options(pure, nomem, nostack, preserves_flags))
    };
    handle.wrapping_add(offset) as *const Local
}

#[inline(always)]
pub fn thread_pointer() -> u64 {
    let pointer;
    // SAFETY: the first word of the thread control block points at itself.
    unsafe { asm!("mov {}, fs:0", out(reg) pointer, options(pure, nomem, nostack, preserves_flags)) };
    pointer
}

impl Hot {
    #[inline(always)]
    pub fn thread(&self) -> &'static Thread {
        // SAFETY: thread states are never unmapped, and all zeros is a valid one.
        unsafe { &*self.thread.get() }
    }

    pub fn copy_from(&self, other: &Hot) {
        self.tag.set(other.tag.get());
        self.newest_tag.set(other.newest_tag.get());
        self.bytes.copy_from(&other.bytes);
        self.words.copy_from(&other.words);
        self.context.set(other.context.get());
        self.depth.set(other.depth.get());
        self.capacity.set(other.capacity.get());
        self.frames.set(other.frames.get());
        self.thread.set(other.thread.get());
    }
}
