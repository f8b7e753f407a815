//! Recording atomic operations, and leaving out the loads that can order nothing new.

use librace_events::record::{Record, object_stripe};
use librace_events::shared::mode;
use librace_events::{AccessKind, Flags, Object, Op};
use librace_hooks::atomic::{Effect, Order, Target};

use super::local::local;
use super::{Event, Thread};
use crate::{process, sys};

/// This many loads that record nothing, with no other record among them, are taken for a busy wait.
const LOADS_IN_A_SPIN: u32 = 1 << 11;

/// The last time that the thread read a token. Until its stripe changes, reading it again orders nothing.
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub struct Observed {
    address: u64,
    version: u64,
    /// The filter's tag when the read was last recorded.
    segment: u64,
    acquired: bool,
}

impl Thread {
    /// Acquires a token that is read far more often than it is released.
    pub fn acquire_if_changed(&self, address: u64, caller: u64) {
        self.acquire_as(address, Event::new(Op::Acquire, Object::Token, address), caller);
    }

    pub fn acquire_softly_if_changed(&self, address: u64) {
        /// Keeps a soft acquire and a load from standing for each other. Stripes ignore it.
        const SOFT: u64 = 1 << 63;
        self.acquire_as(
            address | SOFT,
            Event::new(Op::Acquire, Object::Token, address).flags(Flags::SOFT),
            0,
        );
    }

    fn acquire_as(&self, address: u64, acquire: Event, caller: u64) {
        if self.unchanged(address, true, self.care()).is_none() {
            let version = self.op(acquire, caller);
            local().hot.start_segment();
            self.has_acquired(address, version);
        }
    }

    /// For a thread that has just made an acquiring update of the atomic, at this version of its stripe.
    pub(super) fn has_acquired(&self, address: u64, version: u64) {
        self.observation(address).set(Observed { address, version, segment: 0, acquired: true });
    }

    pub(super) fn care(&self) -> Care {
        Care { is_seen: self.ignoring_accesses.get() == 0, filters: !process::has_mode(mode::NO_FILTER) }
    }

    #[inline(always)]
    fn observation(&self, address: u64) -> &core::cell::Cell<Observed> {
        &self.observed[object_stripe(address) % self.observed.len()]
    }

    #[inline(always)]
    fn unchanged(&self, address: u64, acquires: bool, care: Care) -> Option<Observed> {
        let last = self.observation(address).get();
        let repeats = care.filters && last.address == address && (last.acquired || !acquires);
        (repeats && process::stripe(object_stripe(address)).is_still_at(last.version)).then_some(last)
    }

    /// Runs `work`, which may write one record, as [`super::record_usual`] would if it could.
    #[inline(always)]
    pub fn carefully<T>(&self, caller: u64, work: impl FnOnce(u16, Care) -> T) -> T {
        self.pay_acquires();
        let site = self.sites.index_of(self.op_site(caller));
        self.keep_exact_order();
        self.reserve();
        let result = work(site, self.care());
        self.keep_exact_order();
        result
    }

    /// A loop that waits for an atomic must not use up global tickets.
    pub fn load_if_idle<T>(&self, address: u64, order: Order, load: impl Fn() -> T) -> Option<T> {
        let value = load();
        let last = self.unchanged(address, order.acquires(), self.care())?;
        (last.segment == local().hot.tag.get()).then_some(value)
    }

    /// Needs room in the ring.
    #[inline(always)]
    pub fn atomic_load<T>(
        &self,
        target: Target,
        site: u16,
        care: Care,
        order: Order,
        load: impl Fn() -> T,
    ) -> T {
        let value = load();
        let Some(last) = self.unchanged(target.address, order.acquires(), care) else {
            return self.atomic(target, site, care, || (load(), Effect::Load(order)));
        };
        // It orders nothing new, but it can still race with a plain write.
        let segment = local().hot.tag.get();
        if last.segment != segment && care.is_seen {
            self.observation(target.address).set(Observed { segment, ..last });
            self.ring.put(Record::access(AccessKind::AtomicRead, target.address, target.size, site));
        } else {
            self.count_idle_load();
        }
        value
    }

    #[inline(always)]
    pub(super) fn count_idle_load(&self) {
        self.idle_loads.set(self.idle_loads.get().wrapping_add(1));
        if self.idle_loads.get().is_multiple_of(LOADS_IN_A_SPIN) {
            self.give_way_if_spinning();
        }
    }

    /// A thread that only waits for an atomic to change takes a core from the thread that is to change it, and from the
    /// analyzer, for which that one may be waiting.
    #[cold]
    #[inline(never)]
    fn give_way_if_spinning(&self) {
        if self.head_at_spin.replace(self.ring.head()) == self.ring.head() {
            sys::call(libc::SYS_sched_yield, []);
        }
    }

    /// Needs room in the ring.
    #[inline(always)]
    pub fn atomic<T>(
        &self,
        target: Target,
        site: u16,
        care: Care,
        operation: impl FnOnce() -> (T, Effect),
    ) -> T {
        let ((result, op, flags), version) = self.ticketed(
            object_stripe(target.address),
            #[inline(always)]
            || {
                let (result, effect) = operation();
                let (op, acquires, releases) = match effect {
                    Effect::Load(order) => (Op::AtomicLoad, order.acquires(), false),
                    Effect::Store(order) => (Op::AtomicStore, false, order.releases()),
                    Effect::Update(order) => (Op::AtomicUpdate, order.acquires(), order.releases()),
                };
                let flags = Flags::ACQUIRE
                    .when(acquires)
                    .with(Flags::RELEASE.when(releases))
                    .with(Flags::UNSEEN.when(!care.is_seen));
                let event = Event::new(op, Object::Token, target.address).flags(flags).value(target.size);
                ((result, op, flags), event.record(site), op != Op::AtomicLoad)
            },
        );
        let hot = &local().hot;
        if flags.has(Flags::ACQUIRE.with(Flags::RELEASE)) {
            hot.start_segment();
        }
        if op == Op::AtomicLoad {
            let (address, segment, acquired) = (target.address, hot.tag.get(), flags.has(Flags::ACQUIRE));
            self.observation(address).set(Observed { address, version, segment, acquired });
        }
        result
    }
}

/// What can be unusual about an atomic operation.
#[derive(Clone, Copy)]
pub struct Care {
    pub(super) is_seen: bool,
    filters: bool,
}

impl Care {
    pub const USUAL: Self = Self { is_seen: true, filters: true };
}
