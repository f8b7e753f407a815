//! The contract between the rewriter and librace.so.
//!
//! An *image* is a copy of some of a module's functions, with calls to [`Hook`]s added. `race` leaves it in the user's
//! cache. librace.so maps the whole file near the module, and then patches the module to jump to it.

use core::ops::Range;
use core::sync::atomic::{AtomicU8, AtomicU64};

use crate::vocabulary::numbered;

numbered! {
    /// What a module is rewritten for.
    Purpose {
        /// The order that its loads and stores give, if it synchronises by itself.
        Library = 0,
        /// The same for the C++ library, most of which is modelled already.
        CxxRuntime = 1,
        /// What the compiler left out of an instrumented module.
        Instrumented = 2,
        /// Every access and every call.
        Binary = 3,
    }
}

numbered! {
    /// Each takes an address in `rdi`, whose old value is just above the return address, and changes no register or flag.
    Hook {
        Read = 0,
        Write = 1,
        /// A string instruction, with its count in `rcx`.
        RepeatedRead = 2,
        RepeatedWrite = 3,
        AtomicLoad = 4,
        AtomicStore = 5,
        AtomicUpdate = 6,
        /// A function starts, with its return address above the old `rdi`. The address is where its calls will put theirs.
        Enter = 7,
        /// The functions whose calls put their return address below this one have ended.
        Leave = 8,
        /// Takes the image's address. Replaces the target above the old `rdi` with its copy, if it has one.
        Jump = 9,
        /// The same, and a target with no copy is a tail call.
        JumpOrLeave = 10,
        /// A library has loaded from the address.
        Loaded = 11,
        /// A library is about to store there.
        Storing = 12,
        /// The same with a locked instruction.
        Updating = 13,
        /// A library is asked to order what follows after a load that its caller made.
        Consume = 14,
        /// Follows a read of the cycle counter, and may change the result.
        Cycles = 15,
    }
}

/// The largest access that one hook takes.
pub const WIDEST_ACCESS: u64 = 32;
pub const HOOK_SLOTS: usize = 16 * 8;

impl Hook {
    /// Its place in the table after the header. `size` is a power of two, and 1 for a hook that has none.
    pub const fn slot(self, size: u64) -> usize {
        self as usize * 8 + size.ilog2() as usize
    }
}

/// Starts an image. Addresses are those of the module's file, and parts are given by their offsets in the image.
#[derive(Clone, Default)]
#[repr(C)]
pub struct Header {
    /// Where the image works with no fix-ups.
    pub place: u64,
    /// The module's executable segment, and its [`digest`].
    pub text: [u64; 2],
    pub digest: u64,
    /// Not zero if the code uses AVX-512's registers.
    pub uses_avx512: u64,
    /// For each 32 bytes of the text, two `u32`: a bit for each instruction that has a copy, and how many came before.
    pub blocks: [u64; 2],
    /// A `u32` for each of those instructions: where its copy is. They ascend.
    pub copies: [u64; 2],
    /// Pairs of `u32`: an offset in the text, and where a jump there is to lead. See [`SHORT_JUMP`].
    pub patches: [u64; 2],
    /// A `u32` for each displacement that leads from the image into the module.
    pub fix_ups: [u64; 2],
    /// A `u64` for each static variable that is known to be atomic.
    pub atomics: [u64; 2],
    /// What the user should know, a line each.
    pub notes: [u64; 2],
}

/// Marks a patch as a jump of two bytes to another offset in the text. Any other has five, and leads into the image.
pub const SHORT_JUMP: u32 = 1 << 31;
pub const BLOCK: u64 = 32;
pub const HOOKS_OFFSET: usize = 256;
pub const CODE_OFFSET: usize = 4096;

const _: () = assert!(size_of::<Header>() <= HOOKS_OFFSET && HOOKS_OFFSET + 8 * HOOK_SLOTS <= CODE_OFFSET);

impl Header {
    /// As it lies in memory.
    pub fn words(&self) -> impl Iterator<Item = u64> {
        let parts = [self.blocks, self.copies, self.patches, self.fix_ups, self.atomics, self.notes];
        let first = [self.place, self.text[0], self.text[1], self.digest, self.uses_avx512];
        first.into_iter().chain(parts.into_iter().flatten())
    }

    pub fn text(&self) -> Range<u64> {
        self.text[0]..self.text[1]
    }
}

/// Leads from an instruction to its copy, and back.
#[derive(Clone, Copy)]
pub struct Index<'a> {
    pub blocks: &'a [[u32; 2]],
    pub copies: &'a [u32],
}

impl Index<'_> {
    /// Takes an offset in the text, and gives one in the image.
    pub fn copy_of(self, offset: u64) -> Option<u32> {
        let (&[bits, before], bit) = (self.blocks.get((offset / BLOCK) as usize)?, 1 << (offset % BLOCK));
        let number = before + (bits & (bit - 1)).count_ones();
        self.copies.get(number as usize).copied().filter(|_| bits & bit != 0)
    }

    /// The instruction whose copy, with its hooks, has this offset in the image.
    pub fn original_of(self, offset: u64) -> Option<u64> {
        let number = self.copies.partition_point(|&copy| u64::from(copy) <= offset).checked_sub(1)? as u32;
        let block = self.blocks.partition_point(|&[_, before]| before <= number).checked_sub(1)?;
        let [bits, before] = self.blocks[block];
        let rest = (before..number).fold(bits, |bits, _| bits & bits.wrapping_sub(1));
        Some(block as u64 * BLOCK + u64::from(rest.trailing_zeros()))
    }
}

/// Shows whether the code in memory is what was rewritten. It is meant for accidents, not attacks.
pub fn digest(bytes: &[u8]) -> u64 {
    let (mut lanes, (chunks, rest)) = ([0; 4], bytes.as_chunks::<32>());
    for chunk in chunks {
        for (lane, word) in lanes.iter_mut().zip(chunk.as_chunks::<8>().0) {
            *lane = mix(*lane, u64::from_le_bytes(*word));
        }
    }
    lanes.into_iter().chain(rest.iter().map(|&byte| byte.into())).fold(bytes.len() as u64, mix)
}

#[inline(always)]
fn mix(hash: u64, word: u64) -> u64 {
    (hash ^ word).wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(29)
}

/// The name of an image in the cache. `file` is the module's device, inode, size, and time of change in two parts.
pub fn entry_name(version: u64, purpose: Purpose, file: [u64; 5]) -> [u8; 16] {
    let key = file.into_iter().chain([purpose as u64, 0]).fold(version, mix);
    core::array::from_fn(|index| b"0123456789abcdef"[(key >> (4 * index)) as usize % 16])
}

/// The session's part. Texts end with a zero.
#[repr(C)]
pub struct Rewriting {
    /// Differs between builds of the rewriter.
    pub version: AtomicU64,
    pub cache: [AtomicU8; 1024],
    /// The names after `--binary=`, with commas between them.
    pub libraries: [AtomicU8; 1024],
    /// Bit N is set once a process has loaded the library with name N.
    pub found: AtomicU64,
}
