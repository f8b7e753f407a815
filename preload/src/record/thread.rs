//! A thread's recording state, and the gate that keeps signal handlers out of it.

use core::cell::Cell;
use core::sync::atomic::Ordering::SeqCst;
use core::sync::atomic::{AtomicU8, compiler_fence};

use librace_events::record::{Control, Record};
use librace_events::shared::{PAGE, RingHeader, mode};

use super::atomic::Observed;
use super::local::{Hot, Local, local};
use super::moves::Onlooked;
use super::put_back::PutBack;
use super::resume::Unlocks;
use super::schedule::Progress;
use super::soft::Stamps;
use super::stack::{FIRST_SITES, Frame, MAX_DEPTH, Site, Sites, Variant};
use super::table::{FIRST_LINES, Home, Line};
use super::{Ring, Stripe};
use crate::loader::images;
use crate::{process, sys};

/// A thread's first events all take a global ticket. That costs little, and shows short programs in
/// their true order: which of a free and an unordered use came first, for one.
const FIRST_GLOBAL_TICKETS: u64 = 2048;

#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u8)]
pub enum Gate {
    /// The thread has no ring. Zero, so that a fork, which wipes the state, shuts the gate.
    Shut = 0,
    Open,
    /// Open, but events need more than the fast paths do.
    Careful,
    /// A record is being written.
    Busy,
}

/// All zeros is a valid state. Only its own thread uses one, except while the pool holds it.
#[repr(C)]
pub struct Thread {
    pub gate: Cell<Gate>,
    /// What the gate returns to.
    resting: Cell<Gate>,
    /// A thread that made way for the tracer with a lock held would hold up the others too, so it does so
    /// before it next takes one.
    owes_pause: Cell<bool>,
    pub locks_held: Cell<u32>,
    pub ring: Ring,
    pub sites: Sites,
    filter_homes: [Home; 2],
    pub global_tickets_left: Cell<u64>,
    pub ignoring_accesses: Cell<u32>,
    pub ignoring_sync: Cell<u32>,
    /// The stripe being locked, and the ring's head at that time.
    pub stripe: Cell<Option<&'static Stripe>>,
    pub head_at_lock: Cell<u64>,
    /// A token to acquire before the next record.
    pub owed_acquire: Cell<u64>,
    pub observed: [Cell<Observed>; 16],
    /// Counts the atomic loads that recorded nothing.
    pub idle_loads: Cell<u32>,
    /// Where the ring was at the last check for a busy wait.
    pub head_at_spin: Cell<u64>,
    pub unlocks: Unlocks,
    pub annotated_locks: [Cell<(u64, u32)>; 16],
    pub put_back: PutBack,
    pub number: Cell<u64>,
    pub stack: Cell<(u64, u64)>,
    /// The start routine, its argument and the signal mask, from creator to child.
    pub start: Cell<[u64; 3]>,
    /// The hooks' state while no kernel thread runs this one.
    pub parked: Hot,
    /// The kernel's number for a thread that is exiting, and the next state in the pool's list.
    pub tid: Cell<u32>,
    pub next: Cell<Option<&'static Thread>>,
    /// The state that was made before this one.
    pub older: Cell<Option<&'static Thread>>,
    pub onlooked: Onlooked,
    pub stamps: Stamps,
    pub progress: Progress,
}

#[repr(C)]
struct Tables {
    lines: [[Line; FIRST_LINES]; 2],
    sites: [Site; FIRST_SITES],
    frames: [Frame; MAX_DEPTH + 1],
}

const ROOM: usize = size_of::<Thread>().next_multiple_of(PAGE);

impl Thread {
    pub fn create(header: *const RingHeader, capacity: u64) -> Option<&'static Thread> {
        let memory = sys::map(ROOM + size_of::<Tables>())?;
        process::forks::wipe_in_child(memory, ROOM);
        // SAFETY: both lie in the new mapping, which is never unmapped, and zeros are valid for them.
        let (thread, tables) = unsafe { (&*memory.cast::<Thread>(), &*memory.add(ROOM).cast::<Tables>()) };
        thread.ring.connect(header, capacity);
        thread.sites.start(tables.sites.as_ptr());
        thread
            .filter_homes
            .iter()
            .zip(&tables.lines)
            .for_each(|(home, lines)| home.first.set(lines.as_ptr()));
        thread.parked.frames.set(tables.frames.as_ptr());
        thread.parked.capacity.set(MAX_DEPTH);
        thread.parked.thread.set(thread);
        Some(thread)
    }

    /// Readies a new or reused state for the thread with this number. Leaves the gate busy.
    pub fn assign(&self, number: u64) {
        self.gate.set(Gate::Busy);
        self.number.set(number);
        self.parked.clear_stack();
        self.parked.start_filter(&self.filter_homes);
        self.ignoring_accesses.set(0);
        self.ignoring_sync.set(0);
        self.locks_held.set(0);
        self.owed_acquire.set(0);
        self.stack.set((0, 0));
        if images::any() {
            self.stamps.start(None);
        }
        self.progress.restart();
        self.put_back.clear();
        self.annotated_locks.iter().for_each(|lock| lock.set((0, 0)));
        self.global_tickets_left.set(if process::has_mode(mode::EXACT) {
            u64::MAX
        } else if process::has_mode(mode::FAST_FROM_START) {
            0
        } else {
            FIRST_GLOBAL_TICKETS
        });
        self.choose_path();
        self.ring.make_room();
        self.ring.put(Record::word(Control::Thread, number));
    }

    /// The filter's tags are about to be used again.
    pub(super) fn forget_tags(&self) {
        self.unlocks.clear();
        self.observed.iter().for_each(|observed| observed.set(Observed::default()));
    }

    /// Sends events down the fast paths unless something needs them looked at.
    pub fn choose_path(&self) {
        let careful = self.global_tickets_left.get() > 0
            || self.ignoring_accesses.get() > 0
            || self.ignoring_sync.get() > 0
            || self.owed_acquire.get() != 0
            || self.onlooked.has_polled()
            || process::has_mode(mode::NO_FILTER);
        self.resting.set(if careful { Gate::Careful } else { Gate::Open });
    }

    /// The one change that another thread may make to the gate. It can be lost, but only to a thread that is recording.
    pub(super) fn demand_care(&self) {
        // SAFETY: a gate is one byte, which x86-64 loads and stores whole.
        let [resting, gate] =
            [&self.resting, &self.gate].map(|gate| unsafe { AtomicU8::from_ptr(gate.as_ptr().cast()) });
        resting.store(Gate::Careful as u8, SeqCst);
        _ = gate.compare_exchange(Gate::Open as u8, Gate::Careful as u8, SeqCst, SeqCst);
    }

    #[inline(always)]
    pub fn is_careful(&self) -> bool {
        self.resting.get() == Gate::Careful
    }

    #[inline(always)]
    pub fn enter(&self) {
        self.gate.set(Gate::Busy);
        compiler_fence(SeqCst);
    }

    #[inline(always)]
    pub fn leave(&self) {
        self.leave_as(self.resting.get(), local());
    }

    /// For a record that found the gate open, and cannot have changed what it returns to.
    #[inline(always)]
    pub fn leave_open(&self, local: &Local) {
        self.leave_as(Gate::Open, local);
    }

    #[inline(always)]
    fn leave_as(&self, gate: Gate, local: &Local) {
        compiler_fence(SeqCst);
        self.gate.set(gate);
        compiler_fence(SeqCst);
        if local.deferred_signals.get() != 0 {
            deliver_deferred_signals();
        }
    }

    #[inline(always)]
    pub fn reserve(&self) {
        if !self.ring.has_room() {
            self.next_window();
        }
    }

    #[cold]
    fn next_window(&self) {
        self.ring.make_room();
        let is_holding = self.locks_held.get() != 0;
        self.owes_pause.set(is_holding && self.ring.is_ahead());
        if !is_holding {
            self.ring.pause();
        }
        local().hot.grow_filter(self.ring.head(), &self.filter_homes);
    }

    #[inline(always)]
    pub fn push(&self, record: Record) {
        self.reserve();
        self.ring.put(record);
    }

    /// Lets go of a record that a fault or an asynchronous cancellation cut short, since control may
    /// never return to it. Returns the stripe that `resume` must take again if it does.
    pub fn suspend(&self) -> Option<&'static Stripe> {
        let held = self.stripe.get().filter(|stripe| stripe.is_held_by(self));
        if let Some(stripe) = held {
            if self.ring.head() != self.head_at_lock.get() {
                self.ring.seal();
                stripe.advance(self.ring.slot(self.head_at_lock.get()).load().ticket(), true);
            }
            stripe.unlock();
        }
        self.leave();
        held
    }

    pub fn resume(&self, stripe: Option<&'static Stripe>) {
        self.enter();
        self.reserve();
        if let Some(stripe) = stripe {
            self.lock(stripe);
        }
    }
}

#[cold]
#[inline(never)]
pub(super) extern "C" fn deliver_deferred_signals() {
    sys::mask_signals(libc::SIG_UNBLOCK, local().deferred_signals.replace(0));
    local().hot.thread().put_back.queue_owed_markers();
}

/// For a thread that is about to ask for a lock.
#[inline(always)]
pub fn pause_if_owed() {
    #[cold]
    fn pause() {
        record(|thread| {
            thread.owes_pause.set(false);
            thread.ring.pause();
        });
    }
    let thread = local().hot.thread();
    if thread.owes_pause.get() && thread.locks_held.get() == 0 {
        pause();
    }
}

/// Runs `work` with the calling thread's state, unless the thread cannot record.
#[inline(always)]
pub fn record<T>(work: impl FnOnce(&'static Thread) -> T) -> Option<T> {
    let mut thread = local().hot.thread();
    if !matches!(thread.gate.get(), Gate::Open | Gate::Careful) {
        thread = reopen(thread)?;
    }
    thread.enter();
    let result = work(thread);
    thread.leave();
    Some(result)
}

/// The same for synchronisation, which the allocator and ignore scopes keep to themselves.
#[inline(always)]
pub fn record_sync<T>(work: impl FnOnce(&'static Thread) -> T) -> Option<T> {
    let hidden = local().in_allocator.get() != 0 || local().hot.thread().ignoring_sync.get() != 0;
    if hidden { None } else { record(work) }
}

/// Runs `work` with the thread's state and the caller's site, if the thread has recorded an op for this
/// instrumented caller before, has room for one more and has nothing else to attend to.
#[inline(always)]
pub fn record_usual<T>(caller: u64, work: impl FnOnce(&'static Thread, u16) -> T) -> Option<T> {
    let local = local();
    let thread = local.hot.thread();
    if thread.gate.get() != Gate::Open || local.in_allocator.get() != 0 {
        return None;
    }
    thread.enter();
    let site = thread.sites.find(local.hot.site_key(caller, Variant::USUAL_OP));
    let Some(site) = site.filter(|_| thread.ring.has_room() && thread.sites.knows_of_unloads()) else {
        thread.leave_open(local);
        return None;
    };
    let result = work(thread, thread.sites.index_of(site));
    thread.leave_open(local);
    Some(result)
}

#[cold]
fn reopen(thread: &'static Thread) -> Option<&'static Thread> {
    if thread.gate.get() == Gate::Shut {
        return process::adopt_if_instrumented();
    }
    if local().cancelled.get() != 0 {
        thread.suspend();
        return Some(thread);
    }
    // Only a handler installed by a raw system call can interrupt a record.
    process::note_lost_event();
    None
}
