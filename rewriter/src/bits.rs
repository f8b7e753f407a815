//! A set of addresses in a module's text.

use std::ops::Range;

pub struct Bits {
    start: u64,
    words: Vec<u64>,
}

impl Bits {
    pub fn new(range: &Range<u64>) -> Self {
        Self { start: range.start, words: vec![0; (range.end - range.start).div_ceil(64) as usize] }
    }

    pub fn has(&self, address: u64) -> bool {
        let offset = address.wrapping_sub(self.start);
        self.words.get((offset / 64) as usize).is_some_and(|word| word >> (offset % 64) & 1 != 0)
    }

    pub fn set(&mut self, range: Range<u64>, value: bool) {
        for offset in range.start - self.start..range.end - self.start {
            let word = &mut self.words[(offset / 64) as usize];
            *word = *word & !(1 << (offset % 64)) | u64::from(value) << (offset % 64);
        }
    }
}
