//! Recording everything that takes a ticket.

use librace_events::record::{
    Control, GLOBAL_STRIPE, MAX_INLINE_VALUE, MAX_MESSAGE, Message, REGION_SHIFT, REGION_STRIPES, ROOT_SITE,
    Record, object_stripe, region_stripe, stripe_of,
};
use librace_events::shared::mode;
use librace_events::{AccessKind, Flags, Object, Op};
use librace_hooks::atomic::{Effect, Order, Target};

use super::local::local;
use super::{Stripe, Thread};
use crate::process;
use crate::steer::{self, Pending};

#[derive(Clone, Copy)]
pub struct Event {
    op: Op,
    object: Object,
    flags: Flags,
    address: u64,
    value: u64,
}

impl Event {
    #[inline(always)]
    pub const fn new(op: Op, object: Object, address: u64) -> Self {
        Self { op, object, flags: Flags::NONE, address, value: 0 }
    }

    #[inline(always)]
    pub const fn flags(self, flags: Flags) -> Self {
        Self { flags, ..self }
    }

    #[inline(always)]
    pub const fn value(self, value: u64) -> Self {
        Self { value, ..self }
    }

    /// Records the event for the calling thread, as synchronisation.
    #[inline(never)]
    pub fn emit(self, caller: u64) {
        self.emit_in_line(caller);
    }

    /// The same, compiled for one op.
    #[inline(always)]
    pub fn emit_in_line(self, caller: u64) {
        steer::perturb();
        super::record_sync(
            #[inline(always)]
            |thread| thread.sync(self, caller),
        );
    }

    #[inline(always)]
    fn record(self, site: u16) -> Record {
        Record::op(self.op, self.object, self.flags, self.address, self.value as u16, site)
    }
}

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
    #[inline(always)]
    pub(super) fn lock(&self, stripe: &'static Stripe) {
        self.head_at_lock.set(self.ring.head());
        self.stripe.set(Some(stripe));
        stripe.lock(self);
    }

    /// Runs `operation` and publishes its record as one step for the stripe. Returns the stripe's version too.
    #[inline(always)]
    fn ticketed<T>(&self, stripe: usize, operation: impl FnOnce() -> (T, Record, bool)) -> (T, u64) {
        // Waiting for room with the stripe held would stall the very records that the tracer needs.
        self.reserve();
        let stripe = process::stripe(stripe);
        self.lock(stripe);
        let (result, record, publishes) = operation();
        core::sync::atomic::compiler_fence(core::sync::atomic::Ordering::SeqCst);
        let ticket = stripe.ticket();
        self.ring.put(record.with_ticket(ticket));
        self.ring.seal();
        let version = stripe.advance(ticket, publishes);
        stripe.unlock();
        (result, version)
    }

    /// Fixes this point of the thread in one stripe's order.
    #[inline(never)]
    pub fn order(&self, stripe: usize) {
        self.ticketed(stripe, || ((), Record::control(Control::Order, 0, 0, stripe as u16), false));
    }

    /// Called before and after each event, so that no other thread's can pass it in either direction.
    #[inline(always)]
    pub(super) fn keep_exact_order(&self) {
        #[cold]
        fn take_global_ticket(thread: &Thread) {
            thread.order(GLOBAL_STRIPE);
            thread.global_tickets_left.set(thread.global_tickets_left.get() - 1);
            thread.choose_path();
        }
        if self.global_tickets_left.get() != 0 {
            take_global_ticket(self);
        }
    }

    /// A `caller` of zero records no stack.
    #[inline(always)]
    fn op(&self, event: Event, caller: u64) -> u64 {
        let site = if caller == 0 { ROOT_SITE } else { self.caller_site(caller) };
        self.keep_exact_order();
        if event.value > MAX_INLINE_VALUE {
            self.push(Record::word(Control::Operand, event.value));
        }
        let publishes = event.op != Op::Acquire;
        let ((), version) =
            self.ticketed(stripe_of(event.op, event.address), || ((), event.record(site), publishes));
        self.keep_exact_order();
        version
    }

    /// Records synchronisation. Taking a lock does not end the segment: an access before it races with
    /// all that the same access after it would. It may even resume the one that its unlock ended.
    #[inline(always)]
    pub fn sync(&self, event: Event, caller: u64) {
        let version = self.op(event, caller);
        match event.op {
            Op::Lock if !event.flags.has(Flags::SHARED) => self.resume_segment(event.address, version),
            Op::Lock | Op::Blocked | Op::Wait => {}
            Op::Unlock => self.end_segment_at_unlock(event.address, version),
            _ => local().hot.start_segment(),
        }
    }

    /// Acquires a token that is read far more often than it is released.
    pub fn acquire_if_changed(&self, address: u64, caller: u64) {
        if self.unchanged(address, true).is_none() {
            let version = self.op(Event::new(Op::Acquire, Object::Token, address), caller);
            local().hot.start_segment();
            self.observation(address).set(Observed { address, version, segment: 0, acquired: true });
        }
    }

    /// Records the start of a range's history.
    #[inline(always)]
    pub fn memory(&self, event: Event, caller: u64) {
        self.order_regions(event.address, event.value, 1);
        self.op(event, caller);
        if event.op != Op::Allocate {
            local().hot.forget_range(event.address, event.value);
        }
    }

    /// Records the end of a block, before the allocator can hand it to another thread.
    #[inline(always)]
    pub fn free(&self, address: u64, size: u64, flags: Flags, caller: u64) {
        if steer::is_steering() && !flags.has(Flags::UNSEEN) {
            steer::at_access(self, Pending { kind: AccessKind::Free, address, size, code: caller });
        }
        self.op(Event::new(Op::Free, Object::None, address).flags(flags), caller);
        self.order_regions(address, size, 1);
        local().hot.forget_range(address, size);
    }

    /// Takes a ticket in each region that a range reaches, but for the first `skip`.
    #[inline(always)]
    pub fn order_regions(&self, address: u64, size: u64, skip: u64) {
        let last = address.saturating_add(size) >> REGION_SHIFT;
        if (address >> REGION_SHIFT) + skip <= last {
            self.order_each_region((address >> REGION_SHIFT) + skip..last + 1);
        }
    }

    #[inline(never)]
    fn order_each_region(&self, regions: core::ops::Range<u64>) {
        regions.take(REGION_STRIPES).for_each(|region| self.order(region_stripe(region << REGION_SHIFT)));
    }

    pub fn message(&self, kind: Message, bytes: &[u8]) {
        let bytes = &bytes[..bytes.len().min(MAX_MESSAGE)];
        for chunk in bytes.chunks(8) {
            self.push(Record::word(
                Control::Bytes,
                chunk.iter().rfold(0, |word, &byte| word << 8 | u64::from(byte)),
            ));
        }
        self.push(Record::control(Control::Message, bytes.len() as u64, 0, kind as u16));
        self.order(GLOBAL_STRIPE);
    }

    #[inline(always)]
    fn observation(&self, address: u64) -> &core::cell::Cell<Observed> {
        &self.observed[object_stripe(address) % self.observed.len()]
    }

    #[inline(always)]
    fn unchanged(&self, address: u64, acquires: bool) -> Option<Observed> {
        let last = self.observation(address).get();
        let repeats = last.address == address && (last.acquired || !acquires);
        let filtered = !self.is_careful() || !process::has_mode(mode::NO_FILTER);
        (repeats && filtered && process::stripe(object_stripe(address)).is_still_at(last.version))
            .then_some(last)
    }

    #[inline(always)]
    pub fn atomic_load<T>(&self, target: Target, order: Order, load: impl Fn() -> T) -> T {
        let value = load();
        let Some(last) = self.unchanged(target.address, order.acquires()) else {
            return self.atomic(target, || (load(), Effect::Load(order)));
        };
        // It orders nothing new, but it can still race with a plain write.
        let segment = local().hot.tag.get();
        if last.segment != segment && self.ignoring_accesses.get() == 0 {
            self.observation(target.address).set(Observed { segment, ..last });
            let site = self.site(target.caller, 0);
            self.keep_exact_order();
            self.push(Record::access(AccessKind::AtomicRead, target.address, target.size, site));
            self.keep_exact_order();
        }
        value
    }

    #[inline(always)]
    pub fn atomic<T>(&self, target: Target, operation: impl FnOnce() -> (T, Effect)) -> T {
        let site = self.site(target.caller, 0);
        self.keep_exact_order();
        let ((result, event), version) = self.ticketed(object_stripe(target.address), || {
            let (result, effect) = operation();
            let (op, acquires, releases) = match effect {
                Effect::Load(order) => (Op::AtomicLoad, order.acquires(), false),
                Effect::Store(order) => (Op::AtomicStore, false, order.releases()),
                Effect::Update(order) => (Op::AtomicUpdate, order.acquires(), order.releases()),
            };
            let flags = Flags::ACQUIRE
                .when(acquires)
                .with(Flags::RELEASE.when(releases))
                .with(Flags::UNSEEN.when(self.ignoring_accesses.get() != 0));
            let event = Event::new(op, Object::Token, target.address).flags(flags).value(target.size);
            ((result, event), event.record(site), op != Op::AtomicLoad)
        });
        self.keep_exact_order();
        let hot = &local().hot;
        if event.flags.has(Flags::ACQUIRE.with(Flags::RELEASE)) {
            hot.start_segment();
        }
        if event.op == Op::AtomicLoad {
            let acquired = event.flags.has(Flags::ACQUIRE);
            self.observation(target.address).set(Observed {
                address: target.address,
                version,
                segment: hot.tag.get(),
                acquired,
            });
        }
        result
    }
}
