//! Putting a signal back, to be delivered when a record is done.
//!
//! The kernel queues it behind any others of its number, and real-time signals must arrive in the order sent.
//! So its description is kept here and only a *marker* is queued. Each signal that arrives before the marker
//! trades descriptions with the one kept, and the marker takes the last.

use core::cell::Cell;

use crate::sys;

const FIRST_REAL_TIME: u32 = 32;
const MARKER: u32 = u32::from_le_bytes(*b"race");
/// All that the kernel keeps of a `siginfo_t`: the signal, an error number, a code and their details.
type Description = [u32; 12];

/// By real-time signal. Zeros where nothing is kept.
#[repr(C)]
pub struct PutBack {
    kept: [Cell<Description>; 33],
    /// Bits of the signals whose marker found the queue full.
    owed_markers: Cell<u64>,
}

fn queue(description: Description) -> bool {
    let mut info = [0u32; 32];
    info[..description.len()].copy_from_slice(&description);
    let arguments = [sys::pid().into(), sys::tid().into(), description[0].into(), info.as_ptr() as u64];
    // SAFETY: the description outlives the call.
    unsafe { sys::syscall(libc::SYS_rt_tgsigqueueinfo, arguments) == 0 }
}

impl PutBack {
    fn place(&self, signal: u32) -> Option<&Cell<Description>> {
        self.kept.get(signal.checked_sub(FIRST_REAL_TIME)? as usize)
    }

    pub fn clear(&self) {
        self.kept.iter().for_each(|place| place.set([0; _]));
        self.owed_markers.set(0);
    }

    /// The signal must be blocked.
    pub fn add(&self, signal: u32, description: Description) {
        match self.place(signal).filter(|place| place.get()[0] == 0) {
            Some(place) => {
                place.set(description);
                self.queue_marker(signal, description);
            }
            None => _ = queue(description),
        }
    }

    fn queue_marker(&self, signal: u32, mut description: Description) {
        description[1] = MARKER;
        if !queue(description) {
            self.owed_markers.set(self.owed_markers.get() | 1 << (signal - FIRST_REAL_TIME));
        }
    }

    /// For when the signals have been unblocked, and so the queue has room.
    pub fn queue_owed_markers(&self) {
        if self.owed_markers.get() != 0 {
            let owed = self.owed_markers.replace(0);
            let places = (0..).zip(&self.kept).filter(|(index, _)| owed >> index & 1 != 0);
            places.for_each(|(index, place)| self.queue_marker(FIRST_REAL_TIME + index, place.get()));
        }
    }

    /// Makes the `siginfo_t` at `info` that of the oldest signal not yet handled. False if there is none.
    pub fn take_oldest(&self, signal: u32, info: u64) -> bool {
        let Some(place) = self.place(signal) else { return true };
        // SAFETY: the kernel's description of the signal, on this thread's stack.
        let arrived = unsafe { &mut *(info as *mut Description) };
        let is_marker = arrived[1] == MARKER;
        if place.get()[0] == 0 {
            return !is_marker;
        }
        *arrived = place.replace(if is_marker { [0; _] } else { *arrived });
        true
    }
}
