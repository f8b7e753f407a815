//! The rewritten copies of modules that are in use. `librace_events::image` has their layout.

mod install;
mod wanted;

use core::ops::Range;
use core::sync::atomic::Ordering::{Acquire, Relaxed};
use core::sync::atomic::{AtomicU64, AtomicUsize};

use librace_events::image::{HOOKS_OFFSET, Header, Index};

pub use wanted::{Progress, purpose_by_symbols, rewrite_new_modules};

/// Where an image keeps its module's load bias, once it is mapped.
pub const BIAS_OFFSET: usize = HOOKS_OFFSET - 8;

const _: () = assert!(size_of::<Header>() <= BIAS_OFFSET);

/// An address of zero marks a free entry.
struct Entry {
    address: AtomicU64,
    size: AtomicU64,
}

static IMAGES: [Entry; 1024] =
    [const { Entry { address: AtomicU64::new(0), size: AtomicU64::new(0) } }; 1024];
static COUNT: AtomicUsize = AtomicUsize::new(0);

/// A mapped image.
#[derive(Clone, Copy)]
struct Image {
    address: u64,
    size: u64,
}

impl Image {
    fn header(&self) -> &Header {
        // SAFETY: an image starts with its header.
        unsafe { &*(self.address as *const Header) }
    }

    fn part<T>(&self, [start, end]: [u64; 2]) -> &[T] {
        // SAFETY: the rewriter aligns its parts, and gives each the type that is asked for.
        unsafe {
            core::slice::from_raw_parts(
                (self.address + start) as *const T,
                (end - start) as usize / size_of::<T>(),
            )
        }
    }

    fn index(&self) -> Index<'_> {
        Index { blocks: self.part(self.header().blocks), copies: self.part(self.header().copies) }
    }

    /// Where the module's text is in memory.
    fn text(&self) -> Range<u64> {
        let (bias, text) =
            (self.part::<u64>([BIAS_OFFSET as u64, HOOKS_OFFSET as u64])[0], self.header().text());
        bias + text.start..bias + text.end
    }
}

fn images() -> impl Iterator<Item = (&'static Entry, Image)> {
    let entries = IMAGES.iter().take(COUNT.load(Acquire));
    let images = entries
        .map(|entry| (entry, Image { address: entry.address.load(Acquire), size: entry.size.load(Relaxed) }));
    images.filter(|(_, image)| image.address != 0)
}

#[inline(always)]
pub fn any() -> bool {
    COUNT.load(Relaxed) != 0
}

/// The instruction whose copy has this address.
pub fn original_instruction(code: u64) -> Option<u64> {
    let (_, image) = images().find(|(_, image)| code.wrapping_sub(image.address) < image.size)?;
    Some(image.text().start + image.index().original_of(code - image.address)?)
}

/// Turns a hook's return address in an image into one just inside the original instruction. Any other stays as it is.
#[inline]
pub fn original(code: u64) -> u64 {
    original_instruction(code).map_or(code, |instruction| instruction + 1)
}

pub fn copy_of(instruction: u64) -> Option<u64> {
    let (_, image) = images().find(|(_, image)| image.text().contains(&instruction))?;
    Some(image.address + u64::from(image.index().copy_of(instruction - image.text().start)?))
}

/// For a module that has been unloaded.
pub fn forget(module: &Range<u64>) {
    for (entry, image) in images().filter(|(_, image)| module.contains(&image.text().start)) {
        entry.address.store(0, Relaxed);
        entry.size.store(0, Relaxed);
        // Another thread may be looking at the header, which stays.
        crate::sys::unmap(image.address + 4096, image.size - 4096);
    }
}
