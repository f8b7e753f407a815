//! Finds out on which of their many visits two lines touch the same bytes, for the next rerun to hold
//! the threads at just those.

use core::cell::Cell;
use core::sync::atomic::Ordering::Relaxed;

use librace_events::plan::{MOST_SUSPECTS, Suspect, Visit};

use crate::record::schedule::Pending;
use crate::{process, sys};

const SLOT_BITS: u32 = 22;
const MOST_WORDS: usize = 512;

/// The latest visit of one side of one suspect to a word. A collision only loses a chance.
#[repr(C)]
pub struct Slot {
    key: Cell<u64>,
    bytes: Cell<u8>,
    visit: Cell<Visit>,
}

pub fn note(suspect: &Suspect, index: usize, side: usize, visit: Visit, access: Pending) {
    process::steering_room().locked(|room| {
        if room.visits.get().is_null() {
            room.visits.set(sys::map(size_of::<Slot>() << SLOT_BITS)?.cast());
        }
        let end = access.address + access.size;
        for word in (access.address / 8..end.div_ceil(8)).take(MOST_WORDS) {
            let bytes = (0..8)
                .filter(|byte| (access.address..end).contains(&(word * 8 + byte)))
                .fold(0, |bytes, byte| bytes | 1 << byte);
            let slot_of = |side: usize| {
                let key = word << (MOST_SUSPECTS.ilog2() + 1) | (index as u64) << 1 | side as u64;
                // SAFETY: the index has as many bits as the table, which is never unmapped.
                (key, unsafe {
                    &*room
                        .visits
                        .get()
                        .add((key.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - SLOT_BITS)) as usize)
                })
            };
            let (key, other) = slot_of(1 - side);
            if other.key.get() == key
                && other.bytes.get() & bytes != 0
                && other.visit.get().thread != visit.thread
            {
                suspect.sides[side].set_visit(visit);
                suspect.sides[1 - side].set_visit(other.visit.get());
                suspect.learnt.store(1, Relaxed);
                break;
            }
            let (key, own) = slot_of(side);
            own.key.set(key);
            own.bytes.set(bytes);
            own.visit.set(visit);
        }
        Some(())
    });
}
