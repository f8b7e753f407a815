//! Recording everything that takes a ticket.

use librace_events::record::{
    Control, GLOBAL_STRIPE, MAX_INLINE_VALUE, MAX_MESSAGE, Message, REGION_SHIFT, REGION_STRIPES, ROOT_SITE,
    Record, region_stripe, stripe_of,
};
use librace_events::shared::mode;
use librace_events::{AccessKind, Flags, Object, Op};

use super::local::local;
use super::schedule::{self, Pending};
use super::{Stripe, Thread, lines, record_usual};
use crate::process;

#[derive(Clone, Copy)]
pub struct Event {
    op: Op,
    pub(super) object: Object,
    pub(super) flags: Flags,
    pub(super) address: u64,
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
        if process::has_mode(mode::NOISE) {
            schedule::before_sync();
        }
        super::record_sync(|thread| thread.sync(self, caller));
    }

    /// The same, unless [`record_usual`] refuses. The value must fit in the record.
    #[inline(always)]
    pub fn emit_usual(self, caller: u64) -> bool {
        let emitted = record_usual(
            caller,
            #[inline(always)]
            |thread, site| thread.follow_up(self, thread.op_in_room(self, site)),
        );
        emitted.is_some()
    }

    #[inline(always)]
    pub(super) fn record(self, site: u16) -> Record {
        Record::op(self.op, self.object, self.flags, self.address, self.value as u16, site)
    }
}

impl Thread {
    #[inline(always)]
    pub(super) fn lock(&self, stripe: &'static Stripe) {
        self.head_at_lock.set(self.ring.head());
        self.stripe.set(Some(stripe));
        stripe.lock(self);
    }

    /// Runs `operation` and publishes its record as one step for the stripe. Returns the stripe's version too.
    /// It needs room: waiting for that with the stripe held would stall the very records that the tracer needs.
    #[inline(always)]
    pub(super) fn ticketed<T>(
        &self,
        stripe: usize,
        operation: impl FnOnce() -> (T, Record, bool),
    ) -> (T, u64) {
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
        self.reserve();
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
    #[inline(never)]
    pub(super) fn op(&self, event: Event, caller: u64) -> u64 {
        self.pay_acquires();
        let site = if caller == 0 { ROOT_SITE } else { self.sites.index_of(self.caller_site(caller)) };
        self.keep_exact_order();
        if event.value > MAX_INLINE_VALUE {
            self.push(Record::word(Control::Operand, event.value));
        }
        self.reserve();
        let version = self.op_in_room(event, site);
        self.keep_exact_order();
        version
    }

    #[inline(always)]
    fn op_in_room(&self, event: Event, site: u16) -> u64 {
        let (publishes, stripe) = (event.op != Op::Acquire, stripe_of(event.op, event.address));
        let may_resume = event.op == Op::Lock && !event.flags.has(Flags::SHARED);
        let added = if may_resume { self.resume_segment(event, stripe) } else { Flags::NONE };
        let record = event.flags(event.flags.with(added)).record(site);
        self.ticketed(
            stripe,
            #[inline(always)]
            move || ((), record, publishes),
        )
        .1
    }

    /// Records synchronisation.
    pub fn sync(&self, event: Event, caller: u64) {
        self.follow_up(event, self.op(event, caller));
    }

    /// Taking a lock does not end the segment: an access before it races with
    /// all that the same access after it would. It may even resume the one that its unlock ended.
    #[inline(always)]
    fn follow_up(&self, event: Event, version: u64) {
        let change = i32::from(event.op == Op::Lock) - i32::from(event.op == Op::Unlock);
        if change != 0 {
            self.locks_held.set(self.locks_held.get().saturating_add_signed(change));
        }
        match event.op {
            Op::Lock | Op::Blocked | Op::Wait => {}
            Op::Unlock => self.end_segment_at_unlock(event.address, version),
            _ => local().hot.start_segment(),
        }
    }

    /// Records the start of a range's history.
    #[inline(always)]
    pub fn memory(&self, event: Event, caller: u64) {
        self.order_regions(event.address, event.value, 1);
        if matches!(event.op, Op::Allocate | Op::Fresh) && process::has_mode(mode::BINARY) {
            lines::forget_atomics(event.address, event.value);
        }
        self.op(event, caller);
        if event.op != Op::Allocate {
            local().hot.forget_range(event.address, event.value);
        }
    }

    /// Records an allocation or a free, if the block is small and within one region and [`record_usual`] agrees.
    #[inline(always)]
    pub fn usual_block(op: Op, address: u64, size: u64, caller: u64) -> bool {
        let event = Event::new(op, Object::None, address).value(if op == Op::Free { 0 } else { size });
        let is_small =
            size <= MAX_INLINE_VALUE && (address ^ address.wrapping_add(size)) >> REGION_SHIFT == 0;
        is_small
            && record_usual(
                caller,
                #[inline(always)]
                |thread, site| {
                    thread.op_in_room(event, site);
                    if op == Op::Free {
                        local().hot.forget_range(address, size);
                    } else if process::has_mode(mode::BINARY) {
                        lines::forget_atomics(address, size);
                    }
                },
            )
            .is_some()
    }

    /// Records the end of a block, before the allocator can hand it to another thread.
    #[inline(always)]
    pub fn free(&self, address: u64, size: u64, flags: Flags, caller: u64) {
        if process::has_mode(mode::STEER | mode::RACY_POINTS) && !flags.has(Flags::UNSEEN) {
            schedule::at_access(self, Pending { kind: AccessKind::Free, address, size, code: caller });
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

    pub fn message(&self, kind: Message, parts: &[&[u8]]) {
        let (mut word, mut length) = (0, 0u64);
        for &byte in parts.iter().copied().flatten().take(MAX_MESSAGE) {
            word |= u64::from(byte) << (length % 8 * 8);
            length += 1;
            if length.is_multiple_of(8) {
                self.push(Record::word(Control::Bytes, core::mem::take(&mut word)));
            }
        }
        if !length.is_multiple_of(8) {
            self.push(Record::word(Control::Bytes, word));
        }
        self.push(Record::control(Control::Message, length, 0, kind as u16));
        self.order(GLOBAL_STRIPE);
    }
}
