//! Operations on four 64-bit words at a time, with AVX2 where the processor has it.

use std::arch::x86_64::{
    __m256i, _mm256_and_si256, _mm256_andnot_si256, _mm256_castsi256_pd, _mm256_cmpeq_epi64,
    _mm256_cmpgt_epi64, _mm256_movemask_pd, _mm256_or_si256, _mm256_set1_epi64x,
};
use std::mem::transmute;

/// A comparison gives all ones in each lane where it holds, and zero in the others.
pub trait Simd: Copy + Send + 'static {
    type Vector: Copy;

    fn load(self, words: [u64; 4]) -> Self::Vector;
    fn store(self, vector: Self::Vector) -> [u64; 4];
    fn splat(self, word: u64) -> Self::Vector;
    fn and(self, one: Self::Vector, other: Self::Vector) -> Self::Vector;
    fn or(self, one: Self::Vector, other: Self::Vector) -> Self::Vector;
    /// The bits of `one` that `other` lacks.
    fn without(self, one: Self::Vector, other: Self::Vector) -> Self::Vector;
    fn equal(self, one: Self::Vector, other: Self::Vector) -> Self::Vector;
    /// Compares signed numbers.
    fn greater(self, one: Self::Vector, other: Self::Vector) -> Self::Vector;
    /// The top bit of each lane.
    fn bits(self, vector: Self::Vector) -> u64;

    /// Runs `work` as a function of its own, compiled for these instructions. Mark the closure
    /// `#[inline(always)]`, or it is compiled without them.
    fn run<T>(self, work: impl FnOnce() -> T) -> T;
}

#[derive(Clone, Copy)]
pub struct Portable;

macro_rules! lane_by_lane {
    ($($name:ident: $operation:expr,)*) => {$(
        #[inline(always)]
        fn $name(self, one: [u64; 4], other: [u64; 4]) -> [u64; 4] {
            let operation: fn(u64, u64) -> u64 = $operation;
            [0, 1, 2, 3].map(|lane| operation(one[lane], other[lane]))
        }
    )*};
}

impl Simd for Portable {
    type Vector = [u64; 4];

    lane_by_lane! {
        and: |one, other| one & other,
        or: |one, other| one | other,
        without: |one, other| one & !other,
        equal: |one, other| u64::from(one == other).wrapping_neg(),
        greater: |one, other| u64::from(one as i64 > other as i64).wrapping_neg(),
    }

    #[inline(always)]
    fn load(self, words: [u64; 4]) -> [u64; 4] {
        words
    }

    #[inline(always)]
    fn store(self, vector: [u64; 4]) -> [u64; 4] {
        vector
    }

    #[inline(always)]
    fn splat(self, word: u64) -> [u64; 4] {
        [word; 4]
    }

    #[inline(always)]
    fn bits(self, vector: [u64; 4]) -> u64 {
        vector.iter().rfold(0, |bits, word| bits << 1 | word >> 63)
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

macro_rules! by_instruction {
    ($($name:ident: $instruction:ident,)*) => {$(
        #[inline(always)]
        fn $name(self, one: __m256i, other: __m256i) -> __m256i {
            // SAFETY: `self` proves AVX2.
            unsafe { $instruction(one, other) }
        }
    )*};
}

impl Simd for Avx2 {
    type Vector = __m256i;

    by_instruction! {
        and: _mm256_and_si256,
        or: _mm256_or_si256,
        equal: _mm256_cmpeq_epi64,
        greater: _mm256_cmpgt_epi64,
    }

    #[inline(always)]
    fn load(self, words: [u64; 4]) -> __m256i {
        // SAFETY: any 32 bytes are a value of both types.
        unsafe { transmute(words) }
    }

    #[inline(always)]
    fn store(self, vector: __m256i) -> [u64; 4] {
        // SAFETY: any 32 bytes are a value of both types.
        unsafe { transmute(vector) }
    }

    #[inline(always)]
    fn splat(self, word: u64) -> __m256i {
        // SAFETY: `self` proves AVX2.
        unsafe { _mm256_set1_epi64x(word as i64) }
    }

    #[inline(always)]
    fn without(self, one: __m256i, other: __m256i) -> __m256i {
        // SAFETY: `self` proves AVX2.
        unsafe { _mm256_andnot_si256(other, one) }
    }

    #[inline(always)]
    fn bits(self, vector: __m256i) -> u64 {
        // SAFETY: `self` proves AVX2.
        unsafe { u64::from(_mm256_movemask_pd(_mm256_castsi256_pd(vector)) as u32) }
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

/// Runs `work` as [`Simd::run`] does, for code that gains from the instructions without naming them.
#[inline(always)]
pub fn with_best_instructions<T>(work: impl FnOnce() -> T) -> T {
    match Avx2::detect() {
        Some(avx2) => avx2.run(work),
        None => Portable.run(work),
    }
}
