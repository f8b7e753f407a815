//! The words that lists and grids are made of, handed out in a few sizes.

use std::ops::{Deref, DerefMut};

use super::entry::Entry;

/// A search may read this far past the start of a list, whatever its length.
const PADDING: usize = 48;
const LARGEST_BLOCK: usize = 144;

pub struct Arena {
    words: Vec<u64>,
    /// By half their size, since all sizes are even.
    free: Vec<Vec<u32>>,
}

impl Default for Arena {
    fn default() -> Self {
        Self { words: vec![0; PADDING], free: vec![Vec::new(); LARGEST_BLOCK / 2 + 1] }
    }
}

impl Deref for Arena {
    type Target = [u64];

    #[inline(always)]
    fn deref(&self) -> &[u64] {
        &self.words
    }
}

impl DerefMut for Arena {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut [u64] {
        &mut self.words
    }
}

impl Arena {
    /// The block's words are stale.
    pub fn allocate(&mut self, size: usize) -> u32 {
        self.free[size.div_ceil(2)].pop().unwrap_or_else(|| {
            let start = self.words.len() - PADDING;
            self.words.resize(start + size.next_multiple_of(2) + PADDING, 0);
            u32::try_from(start / 2).expect("shadow memory is limited to 64 GiB")
        })
    }

    #[inline]
    pub fn release(&mut self, block: u32, size: usize) {
        if size != 0 {
            self.free[size.div_ceil(2)].push(block);
        }
    }
}

/// Where an entry's `when` and `what` are.
#[derive(Clone, Copy)]
pub struct Place {
    pub when: usize,
    pub what: usize,
}

impl Place {
    #[inline(always)]
    pub fn restamp(self, words: &mut [u64], access: &Entry) {
        (words[self.when], words[self.what]) = (access.when, access.what);
    }
}

/// The index of a block's first word.
#[inline(always)]
pub fn first_word(block: u32) -> usize {
    block as usize * 2
}

/// The indices of a word's set bits.
#[inline(always)]
pub fn bits(mut word: u64) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let index = (word != 0).then(|| word.trailing_zeros() as usize)?;
        word &= word - 1;
        Some(index)
    })
}
