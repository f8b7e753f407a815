//! Searching four words at a time, with AVX2 where the processor has it.

use std::arch::x86_64::{
    __m256i, _mm256_and_si256, _mm256_castsi256_pd, _mm256_cmpeq_epi64, _mm256_loadu_si256,
    _mm256_movemask_pd, _mm256_set1_epi64x,
};

pub trait Scanner: Copy + 'static {
    /// A bit for each word that equals `wanted` in the bits of `mask`.
    fn matches(self, words: &[u64; 4], mask: u64, wanted: u64) -> u64;

    /// Runs `work` as a function of its own, compiled for this scanner's instructions. Mark the closure
    /// `#[inline(always)]`, or it is compiled without them.
    fn run<T>(self, work: impl FnOnce() -> T) -> T;
}

#[derive(Clone, Copy)]
pub struct Portable;

impl Scanner for Portable {
    #[inline(always)]
    fn matches(self, words: &[u64; 4], mask: u64, wanted: u64) -> u64 {
        words.iter().rfold(0, |bits, word| bits << 1 | u64::from(word & mask == wanted))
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
}

impl Scanner for Avx2 {
    #[inline(always)]
    fn matches(self, words: &[u64; 4], mask: u64, wanted: u64) -> u64 {
        // SAFETY: `self` proves AVX2, and the load is of the four words.
        unsafe {
            let masked = _mm256_and_si256(
                _mm256_loadu_si256(words.as_ptr().cast::<__m256i>()),
                _mm256_set1_epi64x(mask as i64),
            );
            _mm256_movemask_pd(_mm256_castsi256_pd(_mm256_cmpeq_epi64(
                masked,
                _mm256_set1_epi64x(wanted as i64),
            ))) as u32 as u64
        }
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
