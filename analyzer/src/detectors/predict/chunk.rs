//! Steps that are packed together, in about five bytes each. Any one can be read without the others.

use super::step::{Fields, Time};

pub struct Chunk {
    /// Each field is stored as its excess over the least in the chunk, in as many bits as the largest needs.
    least: Fields,
    bits: [u8; 4],
    /// The bytes of a step, which are at most sixteen.
    size: u8,
    /// With spare bytes at the end, so that each step can be read as a `u128`.
    bytes: Box<[u8]>,
}

impl Chunk {
    #[inline(always)]
    pub fn new(steps: &[Fields]) -> Self {
        let (mut least, mut most) = ([i64::MAX; 4], [0; 4]);
        for step in steps {
            // Vector instructions compare signed numbers.
            least = std::array::from_fn(|field| least[field].min(step[field] as i64));
            most = std::array::from_fn(|field| most[field].max(step[field] as i64));
        }
        let bits = std::array::from_fn(|field| (i64::BITS - (most[field] - least[field]).leading_zeros()) as u8);
        let (least, size) = (least.map(|least| least as u64), bits.iter().sum::<u8>().div_ceil(8));
        let mut bytes = vec![0; steps.len() * usize::from(size) + size_of::<u128>()].into_boxed_slice();
        for (index, step) in steps.iter().enumerate() {
            let excess = |field: usize| step[field] - least[field];
            let (low, high) = (excess(0) | excess(1) << bits[0], u128::from(excess(2)) | u128::from(excess(3)) << (bits[2] % 64));
            let packed = u128::from(low) | high << ((bits[0] + bits[1]) % 64);
            bytes[index * usize::from(size)..][..size_of::<u128>()].copy_from_slice(&packed.to_le_bytes());
        }
        Self { least, bits, size, bytes }
    }

    #[inline(always)]
    pub fn get(&self, index: usize) -> Fields {
        let bytes = self.bytes[index * usize::from(self.size)..].first_chunk().expect("there are spare bytes");
        let mut packed = u128::from_le_bytes(*bytes);
        std::array::from_fn(|field| {
            let excess = packed as u64 & ((1 << self.bits[field]) - 1);
            packed >>= self.bits[field] % 64;
            self.least[field] + excess
        })
    }

    pub fn first_time(&self) -> Time {
        self.least[0]
    }
}
