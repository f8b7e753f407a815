//! Recording plain accesses. Those of one site that keep a stride grow a single record in place.

use core::hint::select_unpredictable;
use core::sync::atomic::Ordering::Relaxed;

use librace_events::record::{MAX_ACCESS_SIZE, ONE_MORE, Record};
use librace_events::shared::mode;
use librace_events::{AccessKind, Object, Op};

use super::filter::Line;
use super::local::local;
use super::stack::{Run, Site, extend};
use super::{Event, Gate, Thread, record};
use crate::loader::modules;
use crate::process;
use crate::steer::{self, Pending};

/// Longer ranges skip the filter, and runs with wider strides save the analyzer nothing.
const NEAR: u64 = 256;
const ADDRESS_LIMIT: u64 = 1 << 47;

/// Where an access hook goes when the filter does not have its bytes. It leaves only by tail calls.
pub extern "C" fn missed<const SIZE: u64, const WRITES: bool>(address: u64, code: u64, line: &Line) {
    if (address & 63) + SIZE > 64 {
        return straddling::<SIZE, WRITES>(address, code);
    }
    record_new::<SIZE, WRITES>(address, code, |thread| {
        let evicted =
            line.mark(local().hot.key(address), (u64::MAX >> (64 - SIZE)) << (address & 63), WRITES);
        thread.evictions.set(thread.evictions.get() + u64::from(evicted));
    });
}

/// The hooks look at one line only, so every access that spans two comes here.
#[inline(never)]
extern "C" fn straddling<const SIZE: u64, const WRITES: bool>(address: u64, code: u64) {
    if !local().hot.has_range(address, SIZE, WRITES) {
        record_new::<SIZE, WRITES>(address, code, |_| local().hot.mark_two_lines(address, SIZE, WRITES));
    }
}

#[inline(always)]
fn record_new<const SIZE: u64, const WRITES: bool>(address: u64, code: u64, mark: impl FnOnce(&Thread)) {
    let kind = if WRITES { AccessKind::Write } else { AccessKind::Read };
    let hot = &local().hot;
    let thread = hot.thread();
    if thread.gate.get() != Gate::Open {
        return unusual(address, code, SIZE, kind);
    }
    thread.enter();
    let key = extend(hot.context.get(), code);
    let home = thread.sites.home(key);
    let index = home ^ u16::from(thread.sites.at(home).key.get() != key);
    let site = thread.sites.at(index);
    if site.key.get() != key || !thread.ring.has_room() {
        return unprepared(address, code, SIZE, kind);
    }
    mark(thread);
    thread.append::<true>(site, Record::access(kind, address, SIZE, index));
    thread.leave();
}

#[inline(never)]
extern "C" fn unusual(address: u64, code: u64, size: u64, kind: AccessKind) {
    record(|thread| thread.access(Pending { kind, address, size, code }, || thread.site(code, 0)));
}

#[cold]
#[inline(never)]
extern "C" fn unprepared(address: u64, code: u64, size: u64, kind: AccessKind) {
    local().hot.thread().leave();
    unusual(address, code, size, kind);
}

/// Records a range that a hook or an interposer was told of.
#[inline(always)]
pub fn touch(kind: AccessKind, address: u64, size: u64, caller: u64) {
    if size.wrapping_sub(1) >= 64 || !local().hot.has_range(address, size, kind.writes()) {
        touch_new(kind, address, size, caller);
    }
}

#[inline(never)]
fn touch_new(kind: AccessKind, address: u64, size: u64, caller: u64) {
    // A wild range is about to crash the program, and would take for ever to record.
    if size == 0 || address.saturating_add(size) > ADDRESS_LIMIT || local().in_allocator.get() != 0 {
        return;
    }
    let variant = 1 + kind as u64;
    record(|thread| {
        let site = || {
            if modules::is_in_program(caller) {
                thread.site(caller, variant)
            } else {
                thread.library_site(caller, variant)
            }
        };
        thread.access(Pending { kind, address, size, code: caller }, site);
    });
}

impl Thread {
    #[inline(always)]
    fn access(&self, access: Pending, site: impl FnOnce() -> u16) {
        let (Pending { kind, address, size, .. }, careful) = (access, self.is_careful());
        if careful && steer::is_steering() {
            return steer::at_access(self, access);
        }
        if careful && !self.prepare_access() {
            return;
        }
        let filtered = size <= NEAR && !(careful && process::has_mode(mode::NO_FILTER));
        if filtered && !local().hot.mark_range(address, size, kind.writes()) {
            return;
        }
        let site = site();
        self.keep_exact_order();
        let mut offset = 0;
        while offset < size {
            self.reserve();
            self.append::<false>(
                self.sites.at(site),
                Record::access(kind, address + offset, (size - offset).min(MAX_ACCESS_SIZE), site),
            );
            offset += MAX_ACCESS_SIZE;
        }
        self.keep_exact_order();
    }

    /// Says whether the access is to be recorded.
    #[cold]
    fn prepare_access(&self) -> bool {
        let owed = self.owed_acquire.replace(0);
        if owed != 0 {
            self.choose_path();
            self.sync(Event::new(Op::Acquire, Object::Token, owed), 0);
        }
        self.sites.notice_unloads();
        self.ignoring_accesses.get() == 0
    }

    /// Needs room in the ring. `FIXED` promises that the site always has the same kind and size.
    #[inline(always)]
    fn append<const FIXED: bool>(&self, site: &Site, access: Record) {
        let Run { next, position, record } = site.run.get();
        let run = Record { low: access.low, high: record };
        let stride = i64::from(run.stride());
        if access.low == next
            && self.ring.is_open(position)
            && (FIXED || record as u32 == access.high as u32)
            && let Some(record) = record.checked_add(ONE_MORE)
        {
            site.run.set(Run { next: next.wrapping_add_signed(stride), position, record });
            return self.ring.slot(position).high.store(record, Relaxed);
        }
        // Only a distance seen twice starts a run: a pair made by chance costs more than two records.
        let distance = (access.low.wrapping_sub(next) as i64).wrapping_add(stride);
        let is_near = distance.wrapping_add(NEAR as i64) as u64 <= 2 * NEAR;
        let stride = select_unpredictable(is_near & (run.count() == 1), distance, stride);
        let (next, record) = (access.low.wrapping_add_signed(stride), access.with_stride(stride as i16).high);
        site.run.set(Run { next, position: self.ring.head(), record });
        self.ring.put(access);
    }
}
