//! A long list of rows of numbers, in order of time. All but the latest are packed, which takes few bits where
//! neighbouring rows are alike. Prediction keeps a million events this way.

mod chunk;

use std::collections::VecDeque;
use std::marker::PhantomData;
use std::ops::Range;

use librace_os::with_best_instructions;

use super::coverage::{Case, reach};
use super::thresholds::thresholds;
use chunk::Chunk;

/// The first field is a time. None may have more than [`chunk::MOST_BITS`].
pub trait Row<const FIELDS: usize>: Copy {
    fn fields(self) -> [u64; FIELDS];
    fn from_fields(fields: [u64; FIELDS]) -> Self;
}

pub struct Packed<T, const FIELDS: usize> {
    chunks: VecDeque<Chunk<FIELDS>>,
    latest: Vec<[u64; FIELDS]>,
    /// How many at the start of the first chunk have been forgotten.
    forgotten: usize,
    /// How long `latest` was when chunks were last unpacked. Waiting for as many rows again pays for that.
    unpacked: usize,
    rows: PhantomData<T>,
}

impl<T: Row<FIELDS>, const FIELDS: usize> Default for Packed<T, FIELDS> {
    fn default() -> Self {
        Self::new()
    }
}

#[inline(always)]
fn chunk_length() -> usize {
    thresholds().rows_in_a_chunk
}

impl<T: Row<FIELDS>, const FIELDS: usize> Packed<T, FIELDS> {
    pub const fn new() -> Self {
        Self { chunks: VecDeque::new(), latest: Vec::new(), forgotten: 0, unpacked: 0, rows: PhantomData }
    }

    pub fn len(&self) -> usize {
        self.packed() + self.latest.len()
    }

    /// How many are in chunks.
    #[inline(always)]
    fn packed(&self) -> usize {
        self.chunks.len() * chunk_length() - self.forgotten
    }

    #[inline(always)]
    pub fn get(&self, index: usize) -> Option<T> {
        let place = index + self.forgotten;
        let fields = match self.chunks.get(place / chunk_length()) {
            Some(chunk) => chunk.get(place % chunk_length()),
            None => *self.latest.get(index - self.packed())?,
        };
        Some(T::from_fields(fields))
    }

    #[inline(always)]
    pub fn range(&self, indices: Range<usize>) -> impl Iterator<Item = T> {
        indices.map_while(|index| self.get(index))
    }

    /// Those after a time.
    pub fn after(&self, time: u64) -> impl Iterator<Item = T> {
        self.range(self.count_until(time)..self.len())
    }

    /// How many are at or before this time.
    #[inline]
    pub fn count_until(&self, time: u64) -> usize {
        if self.latest.first().is_some_and(|first| first[0] <= time) {
            return self.packed() + self.latest.partition_point(|row| row[0] <= time);
        }
        let Some(last) = self.chunks.partition_point(|chunk| chunk.first_time() <= time).checked_sub(1)
        else {
            return 0;
        };
        let (chunk, mut count, mut half) = (&self.chunks[last], 1, chunk_length() / 2);
        while half != 0 {
            count += half * usize::from(chunk.get(count + half - 1)[0] <= time);
            half /= 2;
        }
        (last * chunk_length() + count).saturating_sub(self.forgotten)
    }

    #[inline(always)]
    pub fn push(&mut self, row: T) {
        // Some stay unpacked, since those are the ones that change.
        if self.latest.len() >= 2 * self.unpacked + chunk_length() * 5 / 4 {
            self.pack();
        }
        self.latest.push(row.fields());
    }

    #[inline(never)]
    fn pack(&mut self) {
        let count = self.latest.len() / chunk_length() * chunk_length();
        with_best_instructions(
            #[inline(always)]
            || {
                for rows in self.latest[..count].chunks(chunk_length()) {
                    self.chunks.push_back(Chunk::new(rows));
                }
            },
        );
        self.latest.drain(..count);
        self.latest.shrink_to(2 * chunk_length());
        self.unpacked = 0;
    }

    /// Makes sure that a row is in `latest`, and returns its place there.
    fn unpack(&mut self, index: usize) -> usize {
        if index < self.packed() {
            reach(Case::RowsUnpacked);
            // Each time goes at least twice as far back, so that `latest` is moved only a few times.
            let kept = (index.min(self.packed().saturating_sub(self.latest.len())) + self.forgotten)
                / chunk_length();
            let rows = self
                .chunks
                .drain(kept..)
                .flat_map(|chunk| (0..chunk_length()).map(move |index| chunk.get(index)));
            let forgotten = if kept == 0 { std::mem::take(&mut self.forgotten) } else { 0 };
            self.latest.splice(..0, rows.skip(forgotten));
            self.unpacked = self.latest.len();
        }
        index - self.packed()
    }

    pub fn insert(&mut self, index: usize, row: T) {
        let place = self.unpack(index);
        self.latest.insert(place, row.fields());
    }

    pub fn set(&mut self, index: usize, row: T) {
        let place = self.unpack(index);
        self.latest[place] = row.fields();
    }

    /// Says whether there was one.
    #[inline]
    pub fn remove_last(&mut self, is_wanted: impl Fn(T) -> bool) -> bool {
        let mut indices = 0..self.len();
        let Some(index) = indices.rfind(|&index| self.get(index).is_some_and(&is_wanted)) else {
            return false;
        };
        let place = self.unpack(index);
        self.latest.remove(place);
        true
    }

    /// Drops those up to a time, and shows each to `last_look`.
    pub fn forget_until(&mut self, time: u64, last_look: impl FnMut(T)) {
        let count = self.count_until(time);
        self.range(0..count).for_each(last_look);
        if let Some(unpacked) = count.checked_sub(self.packed()) {
            self.latest.drain(..unpacked);
            self.latest.shrink_to(2 * self.latest.len());
            (self.chunks, self.forgotten) = Default::default();
            self.unpacked = self.unpacked.min(self.latest.len());
        } else {
            self.chunks.drain(..(self.forgotten + count) / chunk_length());
            self.forgotten = (self.forgotten + count) % chunk_length();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::super::thresholds::{CURRENT, Thresholds};
    use super::*;

    impl Row<3> for [u64; 3] {
        fn fields(self) -> Self {
            self
        }

        fn from_fields(fields: Self) -> Self {
            fields
        }
    }

    #[test]
    fn agrees_with_a_vector_under_random_operations() {
        const LARGEST: u64 = (1 << chunk::MOST_BITS) - 1;
        for seed in 0..300 {
            let random = &mut fastrand::Rng::with_seed(seed);
            CURRENT.set(Thresholds { rows_in_a_chunk: 1 << (seed % 5), ..Thresholds::RELEASE });
            let (mut packed, mut plain, mut now) = (Packed::new(), Vec::<[u64; 3]>::new(), 0);
            for round in 0..400 {
                now += if round == 200 && seed % 2 == 0 { LARGEST - 1000 } else { random.u64(..3) };
                let time = now.saturating_sub(random.u64(..200));
                let [one, other] = [(); 2].map(|()| random.choice([0, 1, 300, LARGEST]).unwrap());
                let count = plain.partition_point(|row| row[0] <= time);
                assert_eq!(packed.count_until(time), count, "seed {seed}");
                match random.u8(..60) {
                    0 => {
                        packed.insert(count, [time, one, other]);
                        plain.insert(count, [time, one, other]);
                    }
                    1 if count < plain.len() => {
                        plain[count][1] = one;
                        packed.set(count, plain[count]);
                    }
                    2 => {
                        let is_wanted = |row: [u64; 3]| row[1..] == [one, other];
                        let removed =
                            plain.iter().copied().rposition(is_wanted).map(|index| plain.remove(index));
                        assert_eq!(packed.remove_last(is_wanted), removed.is_some(), "seed {seed}");
                    }
                    3 => {
                        let mut seen = Vec::new();
                        packed.forget_until(time, |row| seen.push(row));
                        assert_eq!(seen, Vec::from_iter(plain.drain(..count)), "seed {seed}");
                    }
                    _ => {
                        packed.push([now, one, other]);
                        plain.push([now, one, other]);
                    }
                }
                assert_eq!(Vec::from_iter(packed.range(0..packed.len())), plain, "seed {seed}");
            }
        }
    }
}
