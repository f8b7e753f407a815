//! Atomics in a program that was not rebuilt. Their hooks come before the instruction, which they cannot run themselves.
//! So a release is recorded at once, and an acquire is left owing until the thread's next record.
//!
//! Once a location is known to be atomic, every move on it is. Other threads may have used it before that, and are then put
//! right: see [`Thread::reveal_atomic`].

use core::ptr::null_mut;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use core::sync::atomic::{AtomicPtr, AtomicU32, AtomicU64};

use librace_events::{Flags, Object, Op};
use librace_hooks::atomic::{Order, Target};

use super::local::{Hot, local};
use super::{Event, Thread, lines};
use crate::process::{self, pool};
use crate::sys;

/// What other threads may look at and change.
#[repr(C)]
pub struct Onlooked {
    /// Null unless the thread's storage is sure to exist.
    hot: AtomicPtr<Hot>,
    /// Atomics that the thread has read as plain memory, and must acquire before its next record. Zero for none.
    polled: [AtomicU64; 4],
    turn: AtomicU32,
}

impl Onlooked {
    pub fn open(&self) {
        self.polled.iter().for_each(|address| address.store(0, Relaxed));
        self.hot.store(core::ptr::from_ref(&local().hot).cast_mut(), Release);
    }

    pub fn close(&self) {
        self.hot.store(null_mut(), SeqCst);
        sys::wait_until(|| process::onlookers().load(SeqCst) == 0);
    }

    pub fn has_polled(&self) -> bool {
        self.polled.iter().any(|address| address.load(Relaxed) != 0)
    }
}

impl Thread {
    pub fn atomic_move(&self, target: Target, op: Op) {
        const ACQUIRE: Order = Order(2);
        self.pay_acquires();
        let is_private = local().hot.touches(target.address) == Some(true);
        let is_news = lines::mark_atomic(target.address) && !is_private;
        // A later move on it must not be filtered out.
        local().hot.forget_range(target.address, target.size);
        self.follow_library(target.address);
        if is_news {
            self.follow_plain_stores(target.address);
        }
        match op {
            Op::AtomicLoad if self.load_if_idle(target.address, ACQUIRE, || ()).is_some() => {
                self.count_idle_load()
            }
            Op::AtomicLoad => self
                .carefully(target.caller, |site, care| self.atomic_load(target, site, care, ACQUIRE, || ())),
            // Until the store is made, a load can still read the one before it, so that one's release must stay too.
            _ => {
                let order = Flags::RELEASE.with(Flags::ACQUIRE.when(op == Op::AtomicUpdate));
                let flags = order.with(Flags::UNSEEN.when(!self.care().is_seen));
                let update = Event::new(Op::AtomicUpdate, Object::Token, target.address).value(target.size);
                let version = self.op(update.flags(flags), target.caller);
                local().hot.start_segment();
                if op == Op::AtomicUpdate {
                    self.has_acquired(target.address, version);
                }
            }
        }
        if is_news {
            self.warn_pollers(target.address);
        }
        if op != Op::AtomicStore {
            self.owe_acquire(target.address);
        }
    }

    /// For a location that code elsewhere has just released or is about to, such as the guard of a static variable.
    pub fn reveal_atomic(&self, address: u64) {
        if lines::mark_atomic(address) {
            local().hot.forget_range(address, 1);
            self.warn_pollers(address);
        }
    }

    /// A thread that has the location in its filter may be about to load it, or may go on doing so unseen.
    fn warn_pollers(&self, address: u64) {
        self.look_on(address, |other, hot, _| {
            let Onlooked { polled, turn, .. } = &other.onlooked;
            polled[turn.fetch_add(1, Relaxed) as usize % polled.len()].store(address, SeqCst);
            hot.drop_lines(address);
            other.demand_care();
        });
    }

    /// A thread that has written the location since its last release may have meant that store as one. It can no longer
    /// be asked to record it, so this thread follows all that has been delivered once the other's ring has been.
    fn follow_plain_stores(&self, address: u64) {
        let mut writer = None;
        self.look_on(address, |other, _, has_written| writer = writer.or(has_written.then_some(other)));
        if let Some(writer) = writer {
            self.ring.seal();
            writer.ring.wait_from_outside();
            self.sync(Event::new(Op::FenceEveryone, Object::None, 0).flags(Flags::ACQUIRE), 0);
        }
    }

    /// Visits each other thread that has touched the address in its current segment, and says whether it wrote.
    fn look_on(&self, address: u64, mut visit: impl FnMut(&'static Thread, &Hot, bool)) {
        process::onlookers().fetch_add(1, SeqCst);
        for other in pool::states().filter(|&other| !core::ptr::eq(other, self)) {
            // SAFETY: a thread does not exit while anyone looks on.
            let hot = unsafe { other.onlooked.hot.load(SeqCst).as_ref() };
            if let Some((hot, has_written)) = hot.and_then(|hot| Some((hot, hot.touches(address)?))) {
                visit(other, hot, has_written);
            }
        }
        process::onlookers().fetch_sub(1, Release);
    }

    /// Puts off acquiring a token until the thread next records something. Zero forgives what is owed.
    pub fn owe_acquire(&self, token: u64) {
        self.owed_acquire.set(token);
        self.stamps.outdate();
        self.choose_path();
    }

    #[inline(always)]
    pub fn pay_acquires(&self) {
        #[cold]
        fn pay(thread: &Thread) {
            let polled = thread.onlooked.polled.each_ref().map(|address| match address.load(Acquire) {
                0 => 0,
                _ => address.swap(0, Acquire),
            });
            let owed = thread.owed_acquire.replace(0);
            thread.choose_path();
            for token in polled.into_iter().chain([owed]).filter(|&token| token != 0) {
                thread.acquire_if_changed(token, 0);
                thread.follow_library(token);
            }
        }
        if self.is_careful() && (self.owed_acquire.get() != 0 || self.onlooked.has_polled()) {
            pay(self);
        }
    }
}
