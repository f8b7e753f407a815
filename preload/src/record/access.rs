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

const fn kind_of(writes: bool) -> AccessKind {
    if writes { AccessKind::Write } else { AccessKind::Read }
}

/// Where an access hook goes when the filter does not have its bytes. Like the functions that it goes
/// on to, it leaves only by tail calls, and so needs no registers saved.
pub extern "C" fn missed<const SIZE: u64, const WRITES: bool>(address: u64, code: u64, line: &Line) {
    if (address & 63) + SIZE > 64 {
        return straddling::<SIZE, WRITES>(address, code);
    }
    let thread = local().hot.thread();
    if thread.gate.get() != Gate::Open {
        return unusual(address, code, SIZE, kind_of(WRITES));
    }
    thread.enter();
    line.mark(local().hot.key(address), (u64::MAX >> (64 - SIZE)) << (address & 63), WRITES);
    record_marked::<SIZE, WRITES>(address, code, thread);
}

/// The hooks look at one line only, so every access that spans two comes here.
#[inline(never)]
extern "C" fn straddling<const SIZE: u64, const WRITES: bool>(address: u64, code: u64) {
    let hot = &local().hot;
    if hot.has_range(address, SIZE, WRITES) {
        return;
    }
    let thread = hot.thread();
    if thread.gate.get() != Gate::Open {
        return unusual(address, code, SIZE, kind_of(WRITES));
    }
    thread.enter();
    hot.mark_short_range(address, SIZE, WRITES);
    record_marked::<SIZE, WRITES>(address, code, thread);
}

#[inline(always)]
fn record_marked<const SIZE: u64, const WRITES: bool>(address: u64, code: u64, thread: &Thread) {
    let Some(site) =
        thread.sites.find(extend(local().hot.context.get(), code)).map(|index| thread.sites.at(index))
    else {
        return at_new_site(address, code, SIZE, kind_of(WRITES));
    };
    if !thread.lengthen_run(site, address) {
        return start_run::<SIZE, WRITES>(address, site, thread);
    }
    thread.leave_open();
}

#[inline(never)]
extern "C" fn start_run<const SIZE: u64, const WRITES: bool>(address: u64, site: &Site, thread: &Thread) {
    if !thread.ring.has_room() {
        return in_next_window(address, site, SIZE, kind_of(WRITES));
    }
    thread.start_run(site, kind_of(WRITES), address, SIZE);
    thread.leave_open();
}

#[cold]
#[inline(never)]
extern "C" fn at_new_site(address: u64, code: u64, size: u64, kind: AccessKind) {
    let thread = local().hot.thread();
    in_next_window(address, thread.sites.at(thread.site(code, 0)), size, kind);
}

#[cold]
#[inline(never)]
extern "C" fn in_next_window(address: u64, site: &Site, size: u64, kind: AccessKind) {
    let thread = local().hot.thread();
    thread.append(site, kind, address, size);
    thread.leave();
}

#[inline(never)]
extern "C" fn unusual(address: u64, code: u64, size: u64, kind: AccessKind) {
    record(|thread| thread.access(Pending { kind, address, size, code }, || thread.site(code, 0)));
}

/// Whether there is sure to be no need to [`touch`] a range.
#[inline(always)]
pub fn is_filtered_out(kind: AccessKind, address: u64, size: u64) -> bool {
    // An IFUNC resolver can call `memcpy` before the loader has filled in thread-local storage.
    size.wrapping_sub(1) < 64
        && modules::any_instrumented()
        && local().hot.has_range(address, size, kind.writes())
}

/// Records a range that a hook or an interposer was told of.
#[inline(always)]
pub fn touch(kind: AccessKind, address: u64, size: u64, caller: u64) {
    if size.wrapping_sub(1) >= 64 {
        touch_carefully(kind, address, size, caller);
    } else if !local().hot.has_range(address, size, kind.writes()) {
        touch_short(kind, address, size, caller);
    }
}

#[inline(never)]
fn touch_short(kind: AccessKind, address: u64, size: u64, caller: u64) {
    let thread = local().hot.thread();
    if thread.gate.get() != Gate::Open || address > ADDRESS_LIMIT - 64 || local().in_allocator.get() != 0 {
        return touch_carefully(kind, address, size, caller);
    }
    thread.enter();
    local().hot.mark_short_range(address, size, kind.writes());
    thread.append(thread.sites.at(thread.range_site(kind, caller)), kind, address, size);
    thread.leave_open();
}

#[inline(never)]
fn touch_carefully(kind: AccessKind, address: u64, size: u64, caller: u64) {
    // A wild range is about to crash the program, and would take for ever to record.
    if size == 0 || address.saturating_add(size) > ADDRESS_LIMIT || local().in_allocator.get() != 0 {
        return;
    }
    record(|thread| {
        thread.access(Pending { kind, address, size, code: caller }, || thread.range_site(kind, caller))
    });
}

impl Thread {
    #[inline(always)]
    fn range_site(&self, kind: AccessKind, caller: u64) -> u16 {
        let variant = 1 + kind as u64;
        if modules::is_in_program(caller) {
            self.site(caller, variant)
        } else {
            self.library_site(caller, variant)
        }
    }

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
        let site = self.sites.at(site());
        self.keep_exact_order();
        let mut offset = 0;
        while offset < size {
            self.append(site, kind, address + offset, (size - offset).min(MAX_ACCESS_SIZE));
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

    #[inline(always)]
    fn append(&self, site: &Site, kind: AccessKind, address: u64, size: u64) {
        let is_alike = site.run.get().record as u32 == Record::access(kind, address, size, 0).high as u32;
        if !(is_alike && self.lengthen_run(site, address)) {
            self.reserve();
            self.start_run(site, kind, address, size);
        }
    }

    /// The access must be of the run's kind and size.
    #[inline(always)]
    fn lengthen_run(&self, site: &Site, address: u64) -> bool {
        let Run { next, position, record } = site.run.get();
        if address == next
            && self.ring.is_open(position)
            && let Some(record) = record.checked_add(ONE_MORE)
        {
            let next = next.wrapping_add_signed(Record { low: 0, high: record }.stride().into());
            site.run.set(Run { next, position, record });
            self.ring.slot(position).high.store(record, Relaxed);
            return true;
        }
        false
    }

    /// Needs room in the ring.
    #[inline(always)]
    fn start_run(&self, site: &Site, kind: AccessKind, address: u64, size: u64) {
        let Run { next, record, .. } = site.run.get();
        let run = Record { low: 0, high: record };
        let stride = i64::from(run.stride());
        // Only a distance seen twice starts a run: a pair made by chance costs more than two records.
        let distance = (address.wrapping_sub(next) as i64).wrapping_add(stride);
        let is_near = distance.wrapping_add(NEAR as i64) as u64 <= 2 * NEAR;
        let stride = select_unpredictable(is_near & (run.count() == 1), distance, stride);
        let access = Record::access(kind, address, size, self.sites.index_of(site));
        let (next, record) = (address.wrapping_add_signed(stride), access.with_stride(stride as i16).high);
        site.run.set(Run { next, position: self.ring.head(), record });
        self.ring.put(access);
    }
}
