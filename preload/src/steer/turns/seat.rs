//! What the scheduler knows of one thread.

use core::cell::Cell;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicBool, AtomicU8, AtomicU32};

use librace_events::turns::{Reason, StepKind};

use super::choice::Table;
use super::descriptors::Polled;
use super::spins::Spin;
use super::{End, Step, clock};
use crate::record::local::local;

#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u8)]
pub enum State {
    Free = 0,
    Ready,
    Waiting,
    /// It blocked or ran on out of the scheduler's sight, and lost its turn.
    Loose,
}

/// All zeros is `Never`, since a fork wipes the table.
#[derive(Clone, Copy)]
#[repr(u8)]
pub enum Until {
    Never,
    /// Another thread wakes those that wait on this address.
    Woken(u64),
    /// The word at the address no longer has the value.
    Changed(u64, u32),
    /// The thread with this number has left this seat.
    Left(&'static Seat, u32),
    Ready(Polled),
    Said(&'static dyn Fn() -> bool),
}

impl Until {
    /// The thread with the turn asks the function, with the table locked. The result is only for passing to `wait`.
    pub fn said(is_over: &dyn Fn() -> bool) -> Self {
        // SAFETY: it is asked only while its thread waits.
        Self::Said(unsafe { core::mem::transmute::<&dyn Fn() -> bool, &'static dyn Fn() -> bool>(is_over) })
    }
}

/// The cells are used only under the table's lock.
pub struct Seat {
    state: Cell<State>,
    /// A futex.
    pub has_turn: AtomicU32,
    /// An [`End`] plus one, from whoever ended the wait. A signal handler may set it, and takes no lock.
    pub ended: AtomicU8,
    /// A handler without `SA_RESTART` has run during the wait.
    pub is_broken_off: AtomicBool,
    pub number: Cell<u32>,
    pub tid: AtomicU32,
    /// Its `pthread_t`, which its creator is given only later.
    pub handle: Cell<u64>,
    pub until: Cell<Until>,
    pub reason: Cell<u8>,
    pub deadline: Cell<Option<u64>>,
    /// The table's count of points when it began to wait, and the time.
    pub since: Cell<(u64, u64)>,
    pub points: Cell<u32>,
    /// Of the step that it is about to take.
    pub address: Cell<u64>,
    pub place: Cell<u32>,
    pub kind: Cell<StepKind>,
    pub is_quiet: Cell<bool>,
    /// Those at places that are not quiet.
    pub counted_steps: Cell<u32>,
    /// The step's position, if it is an anchor, and the position below which the thread has none left.
    pub anchor: Cell<Option<u32>>,
    pub anchors_passed: Cell<u32>,
    pub priority: Cell<u64>,
    /// The effort that went to others while it could have run, since it last did.
    pub passed_over: Cell<u64>,
    /// How many times over it has called `flockfile`.
    pub stream_locks: Cell<u32>,
    /// The rwlock that it is waiting to write under, or zero.
    pub awaited_write: Cell<u64>,
    /// Which wakes of a futex are for it.
    pub futex_bits: Cell<u32>,
    pub spin: Spin,
}

impl Seat {
    pub const fn new() -> Self {
        // SAFETY: zeros are valid for every field.
        unsafe { core::mem::zeroed() }
    }

    pub fn state(&self) -> State {
        self.state.get()
    }

    pub fn set_state(&self, state: State) {
        self.state.set(state);
    }

    pub fn occupy(&self, number: u32) {
        // SAFETY: no one uses a free seat, and all of one is in cells or atomic.
        unsafe { core::ptr::from_ref(self).cast_mut().write_volatile(Self::new()) };
        self.number.set(number);
        self.state.set(State::Ready);
    }

    /// Threads usually follow each other by number, round and round.
    pub fn distance_from(&self, own: &Seat) -> u32 {
        self.number.get().wrapping_sub(own.number.get() + 1)
    }

    fn come_to_point(&self, table: &Table, kind: StepKind, address: u64, caller: u64) {
        self.kind.set(kind);
        self.address.set(address);
        self.place.set(local().hot.portable_hash(caller));
        table.note_step(self);
    }

    /// Says whether the step is a point.
    pub fn arrive(&self, table: &Table, step: Step, address: u64, caller: u64) -> bool {
        let is_point = self.spin.note(step, (address, caller), self.points.get(), table.progress.get());
        if !is_point && table.has_turn(self) {
            return false;
        }
        let kind = match step {
            Step::Load(_) => StepKind::Load,
            Step::Store(_) => StepKind::Store,
            Step::Unlock => StepKind::Unlock,
            Step::Yield | Step::Other => StepKind::Other,
        };
        self.come_to_point(table, kind, address, caller);
        self.state.set(State::Ready);
        true
    }

    /// The thread is about to take its step.
    pub fn go_on(&self, table: &Table, step: Step) {
        if matches!(step, Step::Store(_) | Step::Unlock | Step::Other) && !self.spin.is_repeating() {
            table.progress.set(table.progress.get() + 1);
        }
    }

    pub fn is_spinning(&self, table: &Table) -> bool {
        self.spin.is_stuck(table.progress.get())
    }

    /// Zero unless its step is an atomic one.
    pub fn spins_on(&self) -> u64 {
        if matches!(self.kind.get(), StepKind::Load | StepKind::Store) { self.address.get() } else { 0 }
    }

    pub fn start_waiting(
        &self,
        table: &Table,
        until: Until,
        reason: Reason,
        deadline: Option<u64>,
        caller: u64,
    ) {
        self.come_to_point(table, StepKind::Resume, self.address.get(), caller);
        self.is_broken_off.store(false, Relaxed);
        self.ended.store(0, Release);
        self.until.set(until);
        self.reason.set(reason as u8);
        self.deadline.set(deadline);
        self.since.set((table.points.get(), clock::now()));
        self.spin.end(&table.persistences);
        self.state.set(State::Waiting);
        table.pace.note_wait();
    }

    pub fn end_wait(&self, end: End) {
        _ = self.ended.compare_exchange(0, end as u8 + 1, Release, Relaxed);
    }

    /// Whether the kernel would take up a read, a write or a wait on a semaphore again, now that it has been interrupted.
    pub fn restarts(&self) -> bool {
        self.deadline.get().is_none() && !self.is_broken_off.load(Relaxed)
    }

    fn end(&self) -> Option<End> {
        let ends = [End::Happened, End::TimedOut, End::Interrupted, End::Cancelled];
        let has_happened = || match self.until.get() {
            Until::Never | Until::Woken(_) => false,
            // SAFETY: the thread could be reading the same word in libc.
            Until::Changed(address, value) => (unsafe { (address as *const u32).read_volatile() }) != value,
            Until::Left(seat, number) => seat.state() == State::Free || seat.number.get() != number,
            Until::Ready(polled) => polled.is_ready(),
            Until::Said(is_over) => is_over(),
        };
        let told = self.ended.load(Acquire).checked_sub(1).map(|end| ends[usize::from(end)]);
        let is_late = || self.deadline.get().is_some_and(|deadline| deadline <= clock::now());
        told.or_else(|| has_happened().then_some(End::Happened))
            .or_else(|| is_late().then_some(End::TimedOut))
    }

    pub fn can_run(&self) -> bool {
        match self.state() {
            State::Ready => true,
            State::Waiting => self.end().is_some(),
            State::Free | State::Loose => false,
        }
    }

    pub fn stop_waiting(&self, table: &Table) -> End {
        let end = self.end().unwrap_or(End::Happened);
        self.state.set(State::Ready);
        table.progress.set(table.progress.get() + 1);
        end
    }

    pub fn waits_for(&self, reason: Reason) -> bool {
        self.state() == State::Waiting && self.reason.get() == reason as u8
    }

    /// When its wait times out.
    pub fn wake_time(&self) -> Option<u64> {
        self.deadline.get().filter(|_| self.state() == State::Waiting)
    }

    /// It is in a wait that was to end at once, or nearly.
    pub fn only_pauses(&self) -> bool {
        self.wake_time().is_some_and(|time| time <= self.since.get().1 + clock::SHORTEST_WAIT)
    }

    pub fn waits_on(&self, address: u64) -> bool {
        self.state() == State::Waiting
            && matches!(self.until.get(), Until::Woken(own) if own == address)
            && self.ended.load(Acquire) == 0
    }
}
