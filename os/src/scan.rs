//! Searching and choosing sixteen tags at a time, with AVX2 where the processor has it.

use std::arch::x86_64::{
    __m256i, _mm256_and_si256, _mm256_cmpeq_epi16, _mm256_loadu_si256, _mm256_min_epu8, _mm256_movemask_epi8,
    _mm256_packs_epi16, _mm256_permute4x64_epi64, _mm256_set1_epi16, _mm256_set1_epi64x, _mm256_shuffle_epi8,
    _mm256_srli_epi16,
};

pub const LANES: usize = 16;

/// A search looks at the bits of `mask` in each tag, and sets two bits of its result for each that it finds.
pub trait Scanner: Copy + 'static {
    fn equal(self, tags: &[u16; LANES], mask: u16, wanted: u16) -> u32;

    /// Finds the tags in which neither byte is above that of `limits`.
    fn at_most(self, tags: &[u16; LANES], mask: u16, limits: u16) -> u32;

    /// All ones for each place, from 0 to 63, at which `bits` has a one.
    fn spread(self, bits: u64, places: &[u16; LANES]) -> [u16; LANES];

    /// One bit for each tag that is the wanted one. `wanted` has four, which take turns.
    fn matching(self, tags: &[[u16; LANES]; 4], wanted: u64) -> u64;

    /// Runs `work` as a function of its own, compiled for this scanner's instructions. Mark the closure
    /// `#[inline(always)]`, or it is compiled without them.
    fn run<T>(self, work: impl FnOnce() -> T) -> T;
}

#[derive(Clone, Copy)]
pub struct Portable;

#[inline(always)]
fn search(tags: &[u16; LANES], test: impl Fn(u16) -> bool) -> u32 {
    tags.iter().rfold(0, |bits, &tag| bits << 2 | (u32::from(test(tag)) * 3))
}

impl Scanner for Portable {
    #[inline(always)]
    fn equal(self, tags: &[u16; LANES], mask: u16, wanted: u16) -> u32 {
        search(tags, |tag| tag & mask == wanted)
    }

    #[inline(always)]
    fn at_most(self, tags: &[u16; LANES], mask: u16, limits: u16) -> u32 {
        search(tags, |tag| [0xff, 0xff00].iter().all(|byte| tag & mask & byte <= limits & byte))
    }

    #[inline(always)]
    fn spread(self, bits: u64, places: &[u16; LANES]) -> [u16; LANES] {
        places.map(|place| ((bits >> place) as u16 & 1).wrapping_neg())
    }

    #[inline(always)]
    fn matching(self, tags: &[[u16; LANES]; 4], wanted: u64) -> u64 {
        let is_wanted = |(index, &tag): (usize, &u16)| tag == (wanted >> (index % 4 * 16)) as u16;
        tags.as_flattened().iter().enumerate().rfold(0, |bits, tag| bits << 1 | u64::from(is_wanted(tag)))
    }

    #[inline(never)]
    fn run<T>(self, work: impl FnOnce() -> T) -> T {
        work()
    }
}

/// Proof that the processor has AVX2 and the bit instructions that came with it.
#[derive(Clone, Copy)]
pub struct Avx2(());

impl Avx2 {
    pub fn detect() -> Option<Self> {
        let has_bit_instructions = is_x86_feature_detected!("bmi1")
            && is_x86_feature_detected!("bmi2")
            && is_x86_feature_detected!("lzcnt")
            && is_x86_feature_detected!("popcnt");
        (is_x86_feature_detected!("avx2") && has_bit_instructions).then_some(Self(()))
    }

    #[inline(always)]
    fn load(self, tags: &[u16; LANES], mask: u16) -> __m256i {
        // SAFETY: `self` proves AVX2, and the load is of the sixteen tags.
        unsafe { _mm256_and_si256(_mm256_loadu_si256(tags.as_ptr().cast()), _mm256_set1_epi16(mask as i16)) }
    }
}

impl Scanner for Avx2 {
    #[inline(always)]
    fn equal(self, tags: &[u16; LANES], mask: u16, wanted: u16) -> u32 {
        // SAFETY: `self` proves AVX2.
        unsafe {
            _mm256_movemask_epi8(_mm256_cmpeq_epi16(self.load(tags, mask), _mm256_set1_epi16(wanted as i16)))
                as u32
        }
    }

    #[inline(always)]
    fn at_most(self, tags: &[u16; LANES], mask: u16, limits: u16) -> u32 {
        let tags = self.load(tags, mask);
        // SAFETY: `self` proves AVX2.
        unsafe {
            let capped = _mm256_min_epu8(tags, _mm256_set1_epi16(limits as i16));
            _mm256_movemask_epi8(_mm256_cmpeq_epi16(capped, tags)) as u32
        }
    }

    #[inline(always)]
    fn spread(self, bits: u64, places: &[u16; LANES]) -> [u16; LANES] {
        const POWERS_OF_TWO: u64 = 0x8040_2010_0804_0201;
        // SAFETY: `self` proves AVX2, and any 32 bytes are sixteen tags.
        unsafe {
            let byte_numbers = _mm256_srli_epi16::<3>(self.load(places, u16::MAX));
            let bytes = _mm256_shuffle_epi8(_mm256_set1_epi64x(bits as i64), byte_numbers);
            let powers = _mm256_shuffle_epi8(_mm256_set1_epi64x(POWERS_OF_TWO as i64), self.load(places, 7));
            let wanted = _mm256_and_si256(powers, _mm256_set1_epi16(0xff));
            std::mem::transmute::<__m256i, _>(_mm256_cmpeq_epi16(_mm256_and_si256(bytes, wanted), wanted))
        }
    }

    #[inline(always)]
    fn matching(self, tags: &[[u16; LANES]; 4], wanted: u64) -> u64 {
        let mut bits = 0;
        for (half, tags) in tags.chunks_exact(2).enumerate() {
            // SAFETY: `self` proves AVX2.
            let found = unsafe {
                let wanted = _mm256_set1_epi64x(wanted as i64);
                let low = _mm256_cmpeq_epi16(self.load(&tags[0], u16::MAX), wanted);
                let high = _mm256_cmpeq_epi16(self.load(&tags[1], u16::MAX), wanted);
                // Packing interleaves the two by eights.
                _mm256_movemask_epi8(_mm256_permute4x64_epi64::<0b11_01_10_00>(_mm256_packs_epi16(low, high)))
            };
            bits |= u64::from(found as u32) << (32 * half);
        }
        bits
    }

    #[inline(always)]
    fn run<T>(self, work: impl FnOnce() -> T) -> T {
        #[target_feature(enable = "avx2,bmi1,bmi2,lzcnt,popcnt")]
        #[inline(never)]
        fn with_features<T>(work: impl FnOnce() -> T) -> T {
            work()
        }
        // SAFETY: `self` proves the features.
        unsafe { with_features(work) }
    }
}

/// Runs `work` as [`Scanner::run`] does, for code that gains from the instructions but needs no scanner.
#[inline(always)]
pub fn with_best_instructions<T>(work: impl FnOnce() -> T) -> T {
    match Avx2::detect() {
        Some(avx2) => avx2.run(work),
        None => Portable.run(work),
    }
}
