//! The few things that the analyzer needs and safe Rust cannot say.

mod pages;
mod simd;

use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, FromRawFd};

pub use memmap2::Mmap as MappedFile;
pub use pages::{HugePages, Table};
pub use simd::{Avx2, Portable, Simd, with_best_instructions};

/// Maps a file for reading. The mapping outlives the file's name, so a deleted program keeps its symbols.
pub fn map_file(file: &File) -> io::Result<MappedFile> {
    // SAFETY: linkers replace a binary rather than rewrite it, and the bytes are only ever parsed with
    // bounds checks.
    unsafe { MappedFile::map(file) }
}

/// Takes over one inherited descriptor and lets go of every other but standard error, so that a helper
/// process keeps none of its parent's pipes open. Call it before opening anything.
pub fn inherit(descriptor: i32) -> io::Result<File> {
    // SAFETY: nothing in the process owns a descriptor yet, and the standard ones stay open.
    unsafe {
        let own = libc::fcntl(descriptor, libc::F_DUPFD_CLOEXEC, 3);
        if own < 0 {
            return Err(io::Error::last_os_error());
        }
        let names: Vec<_> =
            std::fs::read_dir("/proc/self/fd")?.flatten().map(|entry| entry.file_name()).collect();
        let open = names.iter().filter_map(|name| name.to_str()?.parse::<i32>().ok());
        open.filter(|&other| other > 2 && other != own).for_each(|other| _ = libc::close(other));
        let nothing = File::options().read(true).write(true).open("/dev/null")?;
        [0, 1, descriptor]
            .into_iter()
            .filter(|&standard| standard <= 2)
            .for_each(|standard| _ = libc::dup2(nothing.as_raw_fd(), standard));
        Ok(File::from_raw_fd(own))
    }
}

/// Starts loading `items[index]` into the cache. An index out of range does no harm.
#[inline(always)]
pub fn prefetch<T>(items: &[T], index: usize) {
    use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
    // SAFETY: a prefetch never faults, and SSE is part of x86-64.
    unsafe { _mm_prefetch::<_MM_HINT_T0>(items.as_ptr().wrapping_add(index).cast()) };
}

/// The same for every cache line of an item, and the word before it, where a reference count may be.
#[inline(always)]
pub fn prefetch_whole<T>(item: &T) {
    use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
    let start = std::ptr::from_ref(item).cast::<i8>().wrapping_sub(8);
    for offset in (0..size_of::<T>() + 8 + 63).step_by(64) {
        // SAFETY: as above.
        unsafe { _mm_prefetch::<_MM_HINT_T0>(start.wrapping_add(offset.min(size_of::<T>() + 7))) };
    }
}

/// The same for one of two items, with no branch to mispredict.
#[inline(always)]
pub fn prefetch_either<A, B>(is_first: bool, first: &[A], second: &[B], index: usize) {
    use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
    let (first, second) =
        (first.as_ptr().wrapping_add(index).cast(), second.as_ptr().wrapping_add(index).cast());
    // SAFETY: as above.
    unsafe { _mm_prefetch::<_MM_HINT_T0>(std::hint::select_unpredictable(is_first, first, second)) };
}

/// Keeps the compiler from unrolling the loop that it is called in, which for a few rounds costs more than it saves.
#[inline(always)]
pub fn keep_rolled() {
    // SAFETY: there are no instructions.
    unsafe { std::arch::asm!("", options(nomem, nostack, preserves_flags)) };
}
