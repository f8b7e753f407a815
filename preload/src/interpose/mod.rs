//! The library functions that this library stands in front of. A release or a free is recorded before
//! the real call, and an acquire after it has succeeded, so the recorded order is one that could be true.

mod blocking;
mod callbacks;
mod containers;
mod contexts;
mod cxx;
mod exec;
mod exit;
mod format;
mod handlers;
mod heap;
mod hidden_state;
mod iostreams;
mod jumps;
mod kernel;
mod loading;
mod locks;
mod mappings;
mod openmp;
pub mod shim;
mod signals;
mod stdio;
mod strings;
mod threads;
mod waits;

use librace_events::record::Message;
use librace_events::{AccessKind, Flags, Object, Op};

pub use blocking::{PLAIN_WAITS, note_wait};
pub use heap::check_allocator;
pub use kernel::{Lifetimes, hook_stdio, locks_files, number_of_stream, without_number};
pub use loading::{Loading, notice_loaded};
use shim::{Call, Then};
pub use signals::real_action;
pub use threads::name_thread;

use crate::loader::modules;
use crate::record::local::local;
use crate::record::{Event, record, touch};

/// Orders what this thread has done before every later [`acquire`] of the same address.
pub fn release(address: u64, caller: u64) {
    Event::new(Op::Release, Object::Token, address).emit(caller);
}

pub fn acquire(address: u64, caller: u64) {
    Event::new(Op::Acquire, Object::Token, address).emit(caller);
}

/// Says what the memory of ours at this address stands for, in words for a report.
fn name_state(address: u64, name: &[u8]) {
    record(|thread| thread.message(Message::StateName, &[&address.to_le_bytes(), name]));
}

/// Marks an op whose own use of memory is not to be checked.
#[inline(always)]
fn unseen(caller: u64) -> Flags {
    Flags::UNSEEN.when(!modules::is_checked(caller) || local().hot.thread().ignoring_accesses.get() != 0)
}

impl Call {
    #[inline(always)]
    fn is_checked(&self) -> bool {
        modules::is_checked(self.caller())
    }

    /// Records an op on the object that the given argument points at.
    #[inline(always)]
    fn emit(&self, op: Op, object: Object, argument: usize, flags: Flags) -> Then {
        #[inline(never)]
        fn emit_carefully(op: Op, object: Object, address: u64, flags: Flags, caller: u64) {
            let (lent_for, lent) = local().locking_for.get();
            let caller = if lent_for == address { lent } else { caller };
            // libomp tells of the order that OpenMP gives. The locks that its threads sleep on give more, by chance.
            if !modules::is_in_libomp(caller) {
                Event::new(op, object, address).flags(flags.with(unseen(caller))).emit(caller);
            }
        }
        let (address, is_frequent) =
            (self.arguments[argument], matches!(op, Op::Lock | Op::Unlock | Op::Release));
        if !(is_frequent && Event::new(op, object, address).flags(flags).emit_usual(self.caller())) {
            emit_carefully(op, object, address, flags, self.caller());
        }
        Then::Leave
    }

    #[inline(always)]
    fn reads(&self, address: u64, size: u64) {
        touch(AccessKind::Read, address, size, self.caller());
    }

    #[inline(always)]
    fn writes(&self, address: u64, size: u64) {
        touch(AccessKind::Write, address, size, self.caller());
    }
}

/// The first hook of a function that only touches memory, and says how much by its result.
#[inline(always)]
fn if_checked(call: &mut Call) -> Then {
    if call.is_checked() { Then::Wrap } else { Then::Leave }
}

/// Reads a value that the program pointed a library function at.
///
/// The function is about to read or has just written the same memory, so this can fail only where the
/// program would have.
#[inline(always)]
pub fn peek<T: Copy>(address: u64) -> T {
    // SAFETY: see above.
    unsafe { (address as *const T).read_unaligned() }
}

/// Whether a pointer may be followed before the kernel has looked at it. The kernel refuses a bad one where
/// [`peek`] would crash, so the usual ones are left alone.
pub fn is_plausible(address: u64) -> bool {
    (4096..1 << 47).contains(&address)
}

/// Writes where a library function would; the same holds as for [`peek`].
#[inline(always)]
fn poke<T>(address: u64, value: T) {
    // SAFETY: see `peek`.
    unsafe { (address as *mut T).write_unaligned(value) }
}

/// The length of the program's C string, looking at `limit` bytes at most.
fn length_within(text: u64, limit: u64) -> u64 {
    // SAFETY: see `peek`.
    unsafe { crate::real!(strnlen).call([text, limit]) }
}

/// The size of the program's C string with its terminator.
fn size_of_text(text: u64) -> u64 {
    // SAFETY: see `peek`.
    unsafe { crate::real!(strlen).call([text]) + 1 }
}
