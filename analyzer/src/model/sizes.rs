//! The size of each heap block, which a free does not record. A freed block's stays, for a second free.

use bytemuck::zeroed_box;
use rustc_hash::FxHashMap;

/// What `malloc` aligns to.
const GRANULE: u64 = 16;
const PAGE: u64 = 4096;
/// In a page's table: look in `Sizes::others`.
const OTHER: u16 = u16::MAX;

#[derive(Default)]
pub struct Sizes {
    /// For each granule of a page, one more than the size of the block that starts there, or zero.
    pages: FxHashMap<u64, Box<[u16; (PAGE / GRANULE) as usize]>>,
    /// Blocks that are large or not aligned.
    others: FxHashMap<u64, u64>,
}

impl Sizes {
    #[inline(always)]
    pub fn set(&mut self, address: u64, size: u64) {
        let small = u16::try_from(size + 1).unwrap_or(OTHER);
        if address.is_multiple_of(GRANULE) {
            self.pages.entry(address / PAGE).or_insert_with(zeroed_box)
                [(address % PAGE / GRANULE) as usize] = small;
        }
        if small == OTHER || !address.is_multiple_of(GRANULE) {
            self.others.insert(address, size);
        }
    }

    #[inline(always)]
    pub fn get(&self, address: u64) -> Option<u64> {
        let small = match address.is_multiple_of(GRANULE) {
            true => self.pages.get(&(address / PAGE))?[(address % PAGE / GRANULE) as usize],
            false => OTHER,
        };
        if small == OTHER { self.others.get(&address).copied() } else { u64::from(small).checked_sub(1) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_size_is_kept_at_every_alignment() {
        let mut sizes = Sizes::default();
        for address in [PAGE, PAGE + 8, PAGE + 1, 2 * PAGE - GRANULE] {
            assert_eq!(sizes.get(address), None);
            for size in [0, 1, 65_533, 65_534, 65_535, 1 << 40, 7] {
                sizes.set(address, size);
                assert_eq!(sizes.get(address), Some(size));
            }
        }
    }
}
