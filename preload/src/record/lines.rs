//! What rewritten code needs to know of each 64-byte line of memory: who last stored to it inside a library, and which of
//! its bytes start an atomic. The table has two levels, and costs nothing until a line is noted.

use core::ptr::null_mut;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, SeqCst};
use core::sync::atomic::{AtomicPtr, AtomicU64};

use librace_events::shared::mode;

use crate::{process, sys};

#[repr(C)]
pub struct Line {
    /// See [`soft`](super::soft).
    pub stamp: AtomicU64,
    atomics: AtomicU64,
}

pub const LEAF_SHIFT: u32 = 28;
pub const LEAF_COUNT: usize = 1 << (47 - LEAF_SHIFT);
const LINES_IN_LEAF: usize = 1 << (LEAF_SHIFT - 6);

/// With `--binary`, each line has a second word this far on: a bit for each byte at which a library's store has started.
pub const STORED_OFFSET: usize = LINES_IN_LEAF * size_of::<Line>();

pub static LEAVES: [AtomicPtr<Line>; LEAF_COUNT] = [const { AtomicPtr::new(null_mut()) }; LEAF_COUNT];

const _: () = assert!(size_of::<Line>() == 16 && core::mem::offset_of!(Line, atomics) == 8);

fn leaf_of(address: u64) -> &'static AtomicPtr<Line> {
    &LEAVES[(address >> LEAF_SHIFT) as usize % LEAF_COUNT]
}

#[inline]
pub fn find(address: u64) -> Option<&'static Line> {
    let leaf = leaf_of(address).load(Acquire);
    // SAFETY: a leaf has that many lines and is never unmapped.
    (!leaf.is_null()).then(|| unsafe { &*leaf.add((address / 64) as usize % LINES_IN_LEAF) })
}

#[inline]
pub fn find_or_add(address: u64) -> Option<&'static Line> {
    #[cold]
    fn add(address: u64) -> Option<&'static Line> {
        let size = STORED_OFFSET << u32::from(process::has_mode(mode::BINARY));
        let Some(leaf) = sys::map(size) else {
            process::note_lost_event();
            return None;
        };
        // Few of its pages are ever touched.
        sys::advise(leaf, size, libc::MADV_NOHUGEPAGE);
        if leaf_of(address).compare_exchange(null_mut(), leaf.cast(), AcqRel, Acquire).is_err() {
            sys::unmap(leaf as u64, size as u64);
        }
        find(address)
    }
    find(address).or_else(|| add(address))
}

impl Line {
    pub fn stored(&self) -> Option<&AtomicU64> {
        let word = core::ptr::from_ref(self).wrapping_byte_add(STORED_OFFSET).cast();
        // SAFETY: in this mode a leaf has that second half.
        process::has_mode(mode::BINARY).then(|| unsafe { &*word })
    }

    #[inline]
    pub fn is_atomic(&self, address: u64) -> bool {
        self.atomics.load(Relaxed) >> (address % 64) & 1 != 0
    }
}

/// Says whether it is news.
#[inline]
pub fn mark_atomic(address: u64) -> bool {
    let unmarked = find_or_add(address).filter(|line| !line.is_atomic(address));
    unmarked.is_some_and(|line| line.atomics.fetch_or(1 << (address % 64), SeqCst) >> (address % 64) & 1 == 0)
}

/// For memory that starts a new life.
pub fn forget_atomics(mut address: u64, size: u64) {
    /// The memory that one page of a leaf stands for.
    const PAGEFUL: u64 = 4096 / size_of::<Line>() as u64 * 64;
    let end = address.saturating_add(size).min(1 << 47);
    while address < end {
        let in_leaf = end.min((address | ((1 << LEAF_SHIFT) - 1)) + 1) - address;
        address += match find(address) {
            None => in_leaf,
            Some(line) if address.is_multiple_of(PAGEFUL) && in_leaf >= 16 * PAGEFUL => {
                sys::advise(line, (in_leaf / PAGEFUL * 4096) as usize, libc::MADV_DONTNEED);
                in_leaf / PAGEFUL * PAGEFUL
            }
            Some(line) => {
                let count = in_leaf.min(64 - address % 64);
                let bytes = u64::MAX >> (64 - count) << (address % 64);
                if line.atomics.load(Relaxed) & bytes != 0 {
                    line.atomics.fetch_and(!bytes, Relaxed);
                }
                count
            }
        };
    }
}
