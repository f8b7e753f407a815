//! Rows that are packed together. Any one can be read without the others.

/// A field is read with one load of eight bytes, in which it can start at any bit of the first.
pub const MOST_BITS: u32 = u64::BITS - u8::BITS;

pub struct Chunk<const FIELDS: usize> {
    /// Each field is stored as its excess over the least in the chunk, in as many bits as the largest needs.
    least: [u64; FIELDS],
    bits: [u8; FIELDS],
    bits_in_a_row: u16,
    /// With spare bytes at the end, for the last load.
    bytes: Box<[u8]>,
}

impl<const FIELDS: usize> Chunk<FIELDS> {
    #[inline(always)]
    pub fn new(rows: &[[u64; FIELDS]]) -> Self {
        let (mut least, mut most) = ([i64::MAX; FIELDS], [0; FIELDS]);
        for row in rows {
            // Vector instructions compare signed numbers.
            least = std::array::from_fn(|field| least[field].min(row[field] as i64));
            most = std::array::from_fn(|field| most[field].max(row[field] as i64));
        }
        assert!(
            least.iter().chain(&most).all(|value| value >> MOST_BITS == 0),
            "a field is too large to pack"
        );
        let bits =
            std::array::from_fn(|field| (i64::BITS - (most[field] - least[field]).leading_zeros()) as u8);
        let (least, bits_in_a_row) = (least.map(|least| least as u64), bits.into_iter().map(u16::from).sum());
        let mut bytes = vec![0; rows.len() * usize::from(bits_in_a_row) / 8 + 8].into_boxed_slice();
        let (mut whole_bytes, mut pending, mut pending_bits) = (0, 0u64, 0);
        for row in rows {
            for field in 0..FIELDS {
                pending |= (row[field] - least[field]) << pending_bits;
                pending_bits += usize::from(bits[field]);
                bytes[whole_bytes..][..8].copy_from_slice(&pending.to_le_bytes());
                (whole_bytes, pending, pending_bits) =
                    (whole_bytes + pending_bits / 8, pending >> (pending_bits / 8 * 8), pending_bits % 8);
            }
        }
        Self { least, bits, bits_in_a_row, bytes }
    }

    #[inline(always)]
    pub fn get(&self, index: usize) -> [u64; FIELDS] {
        let (mut bit, mut row) = (index * usize::from(self.bits_in_a_row), self.least);
        for (field, bits) in row.iter_mut().zip(self.bits) {
            let loaded =
                u64::from_le_bytes(*self.bytes[bit / 8..].first_chunk().expect("there are spare bytes"));
            *field += loaded >> (bit % 8) & ((1 << bits) - 1);
            bit += usize::from(bits);
        }
        row
    }

    pub fn first_time(&self) -> u64 {
        self.least[0]
    }
}
