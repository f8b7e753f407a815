//! A forked child must not inherit the recording state. The kernel zeroes it there, however the child was
//! made. A sandbox such as gVisor cannot, and then each way of forking that libc offers does.

use core::sync::atomic::AtomicU8;
use core::sync::atomic::Ordering::Relaxed;

use super::pool;
use super::unforked::{UNFORKED, Unforked};
use crate::interpose::shim::{Call, Then, around, before, callback, interpose_system_calls};
use crate::{real, sys};

const UNDECIDED: u8 = 0;
const BY_KERNEL: u8 = 1;
const BY_HAND: u8 = 2;
static WIPING: AtomicU8 = AtomicU8::new(UNDECIDED);

interpose_system_calls! {
    _Fork [SYS_fork] => around(|_| if_by_hand(true), forked);
    // A child with a stack of its own does not return to the shim.
    [SYS_clone] => around(|call| if_by_hand(copies_memory(call.arguments[0]) && call.arguments[1] == 0), forked);
    clone [] => before(|call| {
        let [function, stack, flags, argument, ..] = call.arguments;
        if if_by_hand(copies_memory(flags) && stack != 0 && function != 0) == Then::Wrap {
            let passed = (stack & !15) - 16;
            // SAFETY: the top of the child's stack, where `clone` is about to put the same two words.
            unsafe { (passed as *mut [u64; 2]).write([function, argument]) };
            call.arguments[..4].copy_from_slice(&[cloned as *const () as u64, passed, flags, passed]);
        }
        Then::Leave
    });
}

callback! {
    cloned => before(|call| {
        wipe();
        // SAFETY: written by the hook of `clone`.
        [call.target, call.arguments[0]] = unsafe { *(call.arguments[0] as *const [u64; 2]) };
        Then::Leave
    });
}

pub fn prepare() {
    if WIPING.load(Relaxed) == UNDECIDED {
        let is_possible = sys::advise(&raw const UNFORKED, size_of::<Unforked>(), libc::MADV_WIPEONFORK);
        if WIPING.swap(if is_possible { BY_KERNEL } else { BY_HAND }, Relaxed) == UNDECIDED && !is_possible {
            // SAFETY: the handler lasts as long as the process.
            unsafe { real!(__register_atfork).call([0, 0, wipe as *const () as u64, 0]) };
        }
    }
}

/// For a thread's state, which [`wipe`] finds by itself.
pub fn wipe_in_child(state: *const u8, size: usize) {
    sys::advise(state, size, libc::MADV_WIPEONFORK);
}

fn copies_memory(flags: u64) -> bool {
    flags as i32 & libc::CLONE_VM == 0
}

fn if_by_hand(forks: bool) -> Then {
    if forks && WIPING.load(Relaxed) == BY_HAND { Then::Wrap } else { Then::Leave }
}

fn forked(call: &mut Call) {
    if call.status() == 0 {
        wipe();
    }
}

/// Discarding private anonymous memory zeroes it.
extern "C" fn wipe() {
    // The iterator has read each state's successor before it gives the state.
    pool::states().for_each(|state| _ = sys::advise(state, size_of_val(state), libc::MADV_DONTNEED));
    sys::advise(&raw const UNFORKED, size_of::<Unforked>(), libc::MADV_DONTNEED);
}
