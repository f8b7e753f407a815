//! Accesses as the bytes that they touch in each 64-byte line.

use std::ops::Range;

use librace_trace::Access;

pub const LINE: u64 = 64;

/// Every byte of a line, every second, every fourth, and so on.
const COMBS: [u64; 6] = [
    !0,
    0x5555_5555_5555_5555,
    0x1111_1111_1111_1111,
    0x0101_0101_0101_0101,
    0x0001_0001_0001_0001,
    0x0000_0001_0000_0001,
];

/// The bytes `start..end` of a line, where `start < end <= 64`.
#[inline(always)]
pub fn bytes(start: u64, end: u64) -> u64 {
    (u64::MAX >> (LINE - (end - start))) << start
}

/// From a run's lowest byte to its highest.
#[inline(always)]
pub fn extent(access: &Access) -> Range<u64> {
    let last = access.address.wrapping_add_signed(i64::from(access.stride) * (i64::from(access.count) - 1));
    access.address.min(last)..access.address.max(last) + u64::from(access.size)
}

/// Each line's address, and the range's bytes in it.
#[inline(always)]
pub fn of_range(address: u64, size: u64) -> Lines {
    Lines { at: address, piece_end: address + size, end: address + size, size, step: size }
}

/// The same for a whole run, once for each line however many of its accesses fall there.
#[inline(always)]
pub fn of_run(access: &Access) -> Lines {
    let (size, step) = (u64::from(access.size), u64::from(access.stride.unsigned_abs()));
    let Range { start, end } = extent(access);
    if step <= size {
        of_range(start, end - start)
    } else {
        Lines { at: start, piece_end: start + size, end, size, step }
    }
}

/// Walks *pieces* of equal size that start `step` apart. What is left of the current one is `at..piece_end`.
#[derive(Clone)]
pub struct Lines {
    at: u64,
    piece_end: u64,
    end: u64,
    size: u64,
    step: u64,
}

impl Lines {
    /// The next line, its bytes, and how many lines in a row are touched in the same bytes, without passing a multiple
    /// of `boundary`.
    #[inline(always)]
    pub fn next_alike(&mut self, boundary: u64) -> Option<(u64, u64, usize)> {
        let (at, piece_end) = (self.at, self.piece_end);
        let (line, bytes) = self.next()?;
        let is_in_one_piece = self.piece_end == piece_end;
        // If the walk is where it was, but one line on, it will go on like that.
        let repeats = self.at == at + LINE && (is_in_one_piece || self.piece_end == piece_end + LINE);
        if !repeats {
            return Some((line, bytes, 1));
        }
        let end = if is_in_one_piece { self.piece_end } else { self.end }
            .min((line + 1).next_multiple_of(boundary));
        let more = end.saturating_sub(line + LINE) / LINE;
        self.at += more * LINE;
        if !is_in_one_piece {
            self.piece_end += more * LINE;
        } else if self.at == self.piece_end {
            self.start_next_piece();
        }
        Some((line, bytes, 1 + more as usize))
    }

    #[inline(always)]
    fn start_next_piece(&mut self) {
        self.piece_end += self.step;
        self.at = self.piece_end - self.size;
    }
}

impl Iterator for Lines {
    type Item = (u64, u64);

    #[inline(always)]
    fn next(&mut self) -> Option<(u64, u64)> {
        let (line, mut touched) = (self.at / LINE * LINE, 0);
        let stop = self.end.min(line + LINE);
        if self.step.is_power_of_two()
            && self.step < LINE
            && self.at + self.size == self.piece_end
            && self.piece_end + self.step <= stop
        {
            // Multiplying by a bit for each piece that is wholly in the line takes them all at once.
            let span = (stop - self.piece_end + self.step) & !(self.step - 1);
            let starts = COMBS[self.step.ilog2() as usize] & bytes(0, span.min(LINE));
            touched = starts.wrapping_mul(bytes(0, self.size)) << (self.at - line);
            (self.at, self.piece_end) = (self.at + span, self.piece_end + span);
        }
        while self.at < stop {
            touched |= bytes(self.at - line, (self.piece_end - line).min(LINE));
            if self.piece_end > line + LINE {
                self.at = line + LINE;
            } else {
                self.start_next_piece();
            }
        }
        (touched != 0).then_some((line, touched))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use librace_trace::{AccessKind, StackId};

    use super::*;

    #[test]
    fn a_run_has_the_bytes_of_its_accesses() {
        let random = &mut fastrand::Rng::with_seed(1);
        for _ in 0..20_000 {
            let size = random.choice([1, 4, 8, 16, 24, 64, 100, 200]).unwrap();
            let stride = random.choice([0, 2, 4, 8, 16, 32, 48, 64, 128, 255, 256]).unwrap()
                * random.choice([1, -1]).unwrap();
            let single = Access::single(
                AccessKind::Read,
                1 << 20 | random.u64(..64) << random.u8(..4),
                size,
                StackId::EMPTY,
            );
            let run = Access { stride, count: random.u16(1..40), ..single };
            let mut expected = BTreeMap::<u64, u64>::new();
            for byte in run.addresses().flat_map(|start| start..start + u64::from(size)) {
                *expected.entry(byte / LINE * LINE).or_default() |= 1 << (byte % LINE);
            }
            let (mut lines, mut found) = (of_run(&run), Vec::new());
            while let Some((line, bytes, alike)) = lines.next_alike(512) {
                assert!(line % 512 + alike as u64 * LINE <= 512, "{run:?}");
                found.extend((0..alike as u64).map(|index| (line + index * LINE, bytes)));
            }
            assert_eq!(found, Vec::from_iter(expected), "{run:?}");
            assert_eq!(found, Vec::from_iter(of_run(&run)), "{run:?}");
        }
    }
}
