//! Accesses as the bytes that they touch in each 64-byte line.

use std::ops::Range;

use librace_trace::Access;

pub const LINE: u64 = 64;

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
    Lines {
        at: address,
        end: address + size,
        size: LINE,
        step: LINE,
        phase: 0,
        pattern: u64::MAX,
        shifts: false,
    }
}

/// The same for a whole run, once for each line however many of its accesses fall there.
#[inline(always)]
pub fn of_run(access: &Access) -> Lines {
    let (size, step) = (u64::from(access.size), u64::from(access.stride.unsigned_abs()));
    let Range { start: lowest, end } = extent(access);
    let range = of_range(lowest, end - lowest);
    if step <= size || access.count == 1 {
        return range;
    }
    let phase = (step - lowest % LINE % step) % step;
    Lines {
        size,
        step,
        phase,
        pattern: pattern(size, step, phase),
        shifts: !LINE.is_multiple_of(step),
        ..range
    }
}

/// The bytes of a line that starts `phase` bytes after one of a run's accesses does.
#[inline(always)]
fn pattern(size: u64, step: u64, phase: u64) -> u64 {
    let mut pattern = if phase < size { bytes(0, (size - phase).min(LINE)) } else { 0 };
    let mut start = step - phase;
    while start < LINE {
        pattern |= bytes(start, (start + size).min(LINE));
        start += step;
    }
    pattern
}

pub struct Lines {
    at: u64,
    end: u64,
    size: u64,
    step: u64,
    phase: u64,
    pattern: u64,
    /// A step that divides the line gives every line the same pattern.
    shifts: bool,
}

impl Lines {
    /// The next line, its bytes, and how many lines in a row are touched in the same bytes, without passing a multiple
    /// of `boundary`.
    #[inline(always)]
    pub fn next_alike(&mut self, boundary: u64) -> Option<(u64, u64, usize)> {
        let (line, bytes) = self.next()?;
        let end = self.end.min(self.at.next_multiple_of(boundary));
        let more = if self.shifts || bytes != self.pattern { 0 } else { end.saturating_sub(self.at) / LINE };
        self.at += more * LINE;
        Some((line, bytes, 1 + more as usize))
    }
}

impl Iterator for Lines {
    type Item = (u64, u64);

    #[inline(always)]
    fn next(&mut self) -> Option<(u64, u64)> {
        while self.at < self.end {
            let line = self.at & !(LINE - 1);
            let touched = self.pattern & bytes(self.at - line, (self.end - line).min(LINE));
            self.at = line + LINE;
            if self.shifts {
                self.phase = u64::from((self.phase + LINE) as u32 % self.step as u32);
                self.pattern = pattern(self.size, self.step, self.phase);
            }
            if touched != 0 {
                return Some((line, touched));
            }
        }
        None
    }
}
