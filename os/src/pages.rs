//! The analyzer's allocator.

use std::alloc::{GlobalAlloc, Layout, System};
use std::ptr::null_mut;

const PAGE: usize = 4096;

/// The system allocator, asking for huge pages under large blocks that grow. Shadow memory is read at
/// random, so with small pages most accesses would miss the TLB too.
pub struct HugePages;

/// A large table that starts as zeros and may be little used. At this alignment it gets a mapping of its own, so the
/// pages that are never touched cost nothing.
#[derive(bytemuck::Zeroable)]
#[repr(C, align(64))]
pub struct Table<T, const LENGTH: usize>(pub [T; LENGTH]);

impl<T, const LENGTH: usize> std::ops::Deref for Table<T, LENGTH> {
    type Target = [T; LENGTH];

    #[inline(always)]
    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

impl<T, const LENGTH: usize> std::ops::DerefMut for Table<T, LENGTH> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.0
    }
}

/// `malloc` can grow a block without copying it, but only at its own alignment. And once it has freed a large block, it
/// keeps others of up to 32 MiB in its heap, where growing leaves holes.
fn has_own_mapping(layout: Layout) -> bool {
    layout.align() <= PAGE && layout.size() >= if layout.align() >= 32 { 64 << 10 } else { 2 << 20 }
}

fn checked(mapping: *mut libc::c_void) -> *mut u8 {
    if mapping == libc::MAP_FAILED { null_mut() } else { mapping.cast() }
}

fn map(size: usize) -> *mut u8 {
    let (access, sharing) = (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS);
    // SAFETY: the kernel chooses the address.
    checked(unsafe { libc::mmap(null_mut(), size, access, sharing, -1, 0) })
}

fn advise(block: *mut u8, size: usize) -> *mut u8 {
    if size >= 128 << 20 && !block.is_null() {
        let start = block as usize / PAGE * PAGE;
        let end = (block as usize + size).next_multiple_of(PAGE);
        // SAFETY: the advice changes no contents. It covers the whole mapping, which keeps that in one
        // piece for `mremap` to grow.
        unsafe { libc::madvise(start as *mut _, end - start, libc::MADV_HUGEPAGE) };
    }
    block
}

// SAFETY: a block's layout says which of the two made it, and a mapping is zeroed and aligned to a page.
unsafe impl GlobalAlloc for HugePages {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promises are the system allocator's.
        if has_own_mapping(layout) { map(layout.size()) } else { unsafe { System.alloc(layout) } }
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: as above.
        if has_own_mapping(layout) { map(layout.size()) } else { unsafe { System.alloc_zeroed(layout) } }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller promises a block of this layout, and a size that is valid for its alignment.
        unsafe {
            let wanted = Layout::from_size_align_unchecked(size, layout.align());
            let moved = match (has_own_mapping(layout), has_own_mapping(wanted)) {
                (false, false) => System.realloc(block, layout, size),
                (true, true) => {
                    checked(libc::mremap(block.cast(), layout.size(), size, libc::MREMAP_MAYMOVE))
                }
                _ => {
                    let new = self.alloc(wanted);
                    if !new.is_null() {
                        new.copy_from_nonoverlapping(block, layout.size().min(size));
                        self.dealloc(block, layout);
                    }
                    new
                }
            };
            advise(moved, size)
        }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller promises a block of this layout.
        unsafe {
            if has_own_mapping(layout) {
                libc::munmap(block.cast(), layout.size());
            } else {
                System.dealloc(block, layout);
            }
        }
    }
}
