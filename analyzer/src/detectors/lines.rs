//! Accesses as the bytes that they touch in each 64-byte line.

use librace_trace::Access;

pub const LINE: u64 = 64;

/// The bytes `start..end` of a line, where `start < end <= 64`.
#[inline(always)]
pub fn bytes(start: u64, end: u64) -> u64 {
    (u64::MAX >> (LINE - (end - start))) << start
}

/// Calls `visit` with each line's address and the range's bytes in it.
#[inline(always)]
pub fn of_range(address: u64, size: u64, mut visit: impl FnMut(u64, u64)) {
    let (mut at, end) = (address, address + size);
    while at < end {
        let line = at & !(LINE - 1);
        visit(line, bytes(at - line, (end - line).min(LINE)));
        at = line + LINE;
    }
}

/// The same for a whole run, once for each line however many of its accesses fall there.
#[inline(always)]
pub fn of_run(access: &Access, mut visit: impl FnMut(u64, u64)) {
    let (size, step, count) =
        (u64::from(access.size), u64::from(access.stride.unsigned_abs()), u64::from(access.count));
    let lowest = if access.stride < 0 { access.address - step * (count - 1) } else { access.address };
    if step <= size {
        return of_range(lowest, step * (count - 1) + size, visit);
    }
    let (mut current, mut gathered) = (lowest & !(LINE - 1), 0);
    for index in 0..count {
        of_range(lowest + index * step, size, |line, bytes| {
            if line != current {
                visit(current, gathered);
                (current, gathered) = (line, 0);
            }
            gathered |= bytes;
        });
    }
    visit(current, gathered);
}
