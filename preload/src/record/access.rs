//! Recording plain accesses that the filter does not have.

use librace_events::AccessKind;
use librace_events::record::MAX_ACCESS_SIZE;
use librace_events::shared::mode;

use super::filter::WORD_SHIFT;
use super::local::local;
use super::schedule::{self, Pending};
use super::stack::{Site, Variant};
use super::{Gate, Thread, record};
use crate::loader::modules;
use crate::process;

/// Longer ranges skip the filter.
const NEAR: u64 = 256;
const ADDRESS_LIMIT: u64 = 1 << 47;

pub const fn kind_of(writes: bool) -> AccessKind {
    if writes { AccessKind::Write } else { AccessKind::Read }
}

/// The hooks look at one line only, so every access that spans two comes here, as does a misaligned word.
/// The gate is busy already, as it is for the next two.
pub extern "C" fn awkward<const SIZE: u64, const WRITES: bool, const SHIFT: u32>(address: u64, code: u64) {
    let local = local();
    let (hot, thread) = (&local.hot, local.hot.thread());
    let is_new = if SHIFT == WORD_SHIFT && address.is_multiple_of(1 << SHIFT) {
        hot.words.add(address, SIZE >> SHIFT, hot.tag.get(), WRITES)
    } else {
        hot.bytes.add(address, SIZE, hot.tag.get(), WRITES)
    };
    if is_new {
        let site = thread.sites.find(hot.site_key(code, Variant::PLAIN));
        let Some(site) = site.filter(|_| thread.ring.has_room()) else {
            return at_new_site::<SIZE, WRITES>(address, code);
        };
        if !thread.lengthen_run(site, address) {
            thread.start_run(site, kind_of(WRITES), address, SIZE);
        }
    }
    thread.leave_open(local);
}

#[inline(never)]
pub extern "C" fn at_new_site<const SIZE: u64, const WRITES: bool>(address: u64, code: u64) {
    in_next_window::<SIZE, WRITES>(address, local().hot.thread().site(code, Variant::PLAIN));
}

pub extern "C" fn in_next_window<const SIZE: u64, const WRITES: bool>(address: u64, site: &Site) {
    append_and_leave(site, kind_of(WRITES), address, SIZE);
}

#[inline(never)]
fn append_and_leave(site: &Site, kind: AccessKind, address: u64, size: u64) {
    let thread = local().hot.thread();
    thread.append(site, kind, address, size);
    thread.leave();
}

/// For when the gate is not simply open.
pub extern "C" fn unusual<const SIZE: u64, const WRITES: bool>(address: u64, code: u64) {
    #[inline(never)]
    fn any(access: Pending) {
        record(|thread| thread.access(access, || thread.site(access.code, Variant::PLAIN)));
    }
    any(Pending { kind: kind_of(WRITES), address, size: SIZE, code });
}

/// Whether there is sure to be no need to [`touch`] these ranges.
#[inline(always)]
pub fn is_filtered_out<const N: usize>(ranges: [(AccessKind, u64); N], size: u64) -> bool {
    // An IFUNC resolver can call `memcpy` before the loader has filled in thread-local storage.
    size.wrapping_sub(1) < 64
        && modules::any_instrumented()
        && ranges.into_iter().all(|(kind, address)| local().hot.has_range(address, size, kind.writes()))
}

/// Records a range that a hook or an interposer was told of.
#[inline(always)]
pub fn touch(kind: AccessKind, address: u64, size: u64, caller: u64) {
    if size.wrapping_sub(1) >= 64 {
        touch_carefully(kind, address, size, caller);
    } else if !local().hot.has_range(address, size, kind.writes()) {
        if kind.writes() {
            touch_short::<true>(address, size, caller)
        } else {
            touch_short::<false>(address, size, caller)
        }
    }
}

#[inline(never)]
fn touch_short<const WRITES: bool>(address: u64, size: u64, caller: u64) {
    let (kind, local) = (kind_of(WRITES), local());
    let thread = local.hot.thread();
    if thread.gate.get() != Gate::Open || address > ADDRESS_LIMIT - 64 || local.in_allocator.get() != 0 {
        return touch_carefully(kind, address, size, caller);
    }
    thread.enter();
    local.hot.mark_short_range(address, size, WRITES);
    let site = thread.sites.find(local.hot.site_key(caller, Variant::range(kind)));
    let Some(site) = site.filter(|_| thread.ring.has_room()) else {
        return at_other_range_site(address, size, caller, kind);
    };
    if !thread.lengthen_alike(site, kind, address, size) {
        thread.start_run(site, kind, address, size);
    }
    thread.leave_open(local);
}

#[inline(never)]
fn at_other_range_site(address: u64, size: u64, caller: u64, kind: AccessKind) {
    append_and_leave(local().hot.thread().range_site(kind, caller), kind, address, size);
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
    fn range_site(&self, kind: AccessKind, caller: u64) -> &Site {
        let variant = Variant::range(kind);
        if modules::is_in_program(caller) {
            self.site(caller, variant)
        } else {
            self.library_site(caller, variant)
        }
    }

    #[inline(always)]
    fn access<'a>(&self, access: Pending, site: impl FnOnce() -> &'a Site) {
        let (Pending { kind, address, size, .. }, careful) = (access, self.is_careful());
        if careful && process::has_mode(mode::STEER | mode::RACY_POINTS) {
            schedule::at_access(self, access);
            if process::has_mode(mode::STEER) {
                return;
            }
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
            self.append(site, kind, address + offset, (size - offset).min(MAX_ACCESS_SIZE));
            offset += MAX_ACCESS_SIZE;
        }
        self.keep_exact_order();
    }

    /// Says whether the access is to be recorded.
    #[cold]
    fn prepare_access(&self) -> bool {
        self.pay_acquires();
        self.sites.notice_unloads();
        self.ignoring_accesses.get() == 0
    }
}
