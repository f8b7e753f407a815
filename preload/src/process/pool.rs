//! Rings and thread states, made on demand and reused once their thread is really gone.
//! Callers block signals: a handler on a new thread would come back in here.

use core::cell::Cell;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicBool, AtomicPtr};

use librace_events::shared::{Cause, LAYOUT, Slab};

use super::connection::{TRACER_USER, is_being_read, is_session_visible, session, wake_tracer};
use super::failure::note_failure;
use super::unforked::{UNFORKED, first_slab};
use crate::record::Thread;
use crate::sys;

/// Rings and records in each ring, for the first slab and the later ones. Large rings let a few busy
/// threads run a whole time slice; small ones let thousands fit an address-space limit.
const FIRST_SLAB: (usize, usize) = (8, 1 << 15);
const LATER_SLAB: (usize, usize) = (64, 1 << 13);

pub struct Pool {
    locked: AtomicBool,
    free: Cell<Option<&'static Thread>>,
    /// Threads that were exiting when last looked at, oldest first.
    exiting: Cell<Option<(&'static Thread, &'static Thread)>>,
    slab: Cell<Option<&'static Slab>>,
    slab_shape: Cell<(usize, usize)>,
    slab_used: Cell<usize>,
    threads: Cell<u64>,
    newest: AtomicPtr<Thread>,
}

// SAFETY: every cell is used only under `locked`.
unsafe impl Sync for Pool {}

fn with_pool<T>(work: impl FnOnce(&Pool) -> T) -> T {
    let pool = &UNFORKED.pool;
    sys::wait_until(|| !pool.locked.swap(true, Acquire));
    let result = work(pool);
    pool.locked.store(false, Release);
    result
}

/// A state for a new thread, with its gate busy.
pub fn take() -> Option<&'static Thread> {
    let taken = with_pool(|pool| {
        let thread = pool.pop_free().or_else(|| pool.reap()).or_else(|| pool.create())?;
        Some((thread, pool.threads.replace(pool.threads.get() + 1)))
    });
    let Some((thread, number)) = taken else {
        note_failure(if is_session_visible() { Cause::NoMemory } else { Cause::OtherIpcNamespace });
        return None;
    };
    thread.assign(number);
    Some(thread)
}

/// Takes back a state that no thread is using.
pub fn give_back(thread: &'static Thread) {
    with_pool(|pool| thread.next.set(pool.free.replace(Some(thread))));
}

/// Takes back the calling thread's state once the kernel no longer knows the thread. Until then key
/// destructors and signal handlers may still record.
pub fn give_back_at_exit(thread: &'static Thread) {
    thread.tid.set(sys::tid());
    with_pool(|pool| pool.push_exiting(thread));
}

/// Every state that has been made, in use or not. It takes no lock, which in a forked child may be held for ever.
pub fn states() -> impl Iterator<Item = &'static Thread> {
    // SAFETY: null, or a state, which is never unmapped.
    core::iter::successors(unsafe { UNFORKED.pool.newest.load(Acquire).as_ref() }, |state| state.older.get())
}

impl Pool {
    pub const fn new() -> Self {
        Self {
            locked: AtomicBool::new(false),
            free: Cell::new(None),
            exiting: Cell::new(None),
            slab: Cell::new(None),
            slab_shape: Cell::new((0, 0)),
            slab_used: Cell::new(0),
            threads: Cell::new(0),
            newest: AtomicPtr::new(core::ptr::null_mut()),
        }
    }

    fn pop_free(&self) -> Option<&'static Thread> {
        self.free.get().inspect(|thread| self.free.set(thread.next.get()))
    }

    fn push_exiting(&self, thread: &'static Thread) {
        thread.next.set(None);
        let first = self.exiting.get().map_or(thread, |(first, last)| {
            last.next.set(Some(thread));
            first
        });
        self.exiting.set(Some((first, thread)));
    }

    fn reap(&self) -> Option<&'static Thread> {
        const TRIES: usize = 4;
        for _ in 0..TRIES {
            let (first, last) = self.exiting.get()?;
            self.exiting.set(first.next.get().map(|second| (second, last)));
            if sys::call(libc::SYS_tgkill, [sys::pid().into(), first.tid.get().into(), 0])
                == -i64::from(libc::ESRCH)
            {
                return Some(first);
            }
            self.push_exiting(first);
        }
        None
    }

    fn create(&self) -> Option<&'static Thread> {
        if self.slab_used.get() == self.slab_shape.get().0 {
            let shape = if self.slab.get().is_none() { FIRST_SLAB } else { LATER_SLAB };
            self.slab.set(Some(new_slab(shape)?));
            self.slab_shape.set(shape);
            self.slab_used.set(0);
        }
        let (slab, index, capacity) = (self.slab.get()?, self.slab_used.get(), self.slab_shape.get().1);
        let header = core::ptr::from_ref(slab).wrapping_byte_add(Slab::ring_offset(index, capacity));
        let thread = Thread::create(header.cast(), capacity as u64)?;
        thread.older.set(states().next());
        self.newest.store(core::ptr::from_ref(thread).cast_mut(), Release);
        self.slab_used.set(index + 1);
        slab.used.store(index as u32 + 1, Release);
        Some(thread)
    }
}

fn new_slab((rings, capacity): (usize, usize)) -> Option<&'static Slab> {
    is_session_visible().then_some(())?;
    let size = Slab::ring_offset(rings, capacity);
    let flags = libc::IPC_CREAT | libc::SHM_NORESERVE | 0o600;
    let segment =
        u64::try_from(sys::call(libc::SYS_shmget, [libc::IPC_PRIVATE as u64, size as u64, flags as u64]))
            .ok()?;
    let memory = sys::attach_segment(segment);
    share_with_tracer(segment);
    sys::call(libc::SYS_shmctl, [segment, libc::IPC_RMID as u64, 0]);
    sys::advise(memory?, size, libc::MADV_DONTFORK);
    // SAFETY: the segment is zeroed, large enough and never detached.
    let slab = unsafe { &*memory?.cast::<Slab>() };
    slab.first.store(first_slab().map_or(segment as u32, |first| first.first.load(Relaxed)), Relaxed);
    slab.rings.store(rings as u32, Relaxed);
    slab.capacity.store(capacity as u32, Relaxed);
    slab.layout.store(LAYOUT, Release);
    hand_over(segment as u32 + 1)?;
    _ = UNFORKED.first_slab.compare_exchange(core::ptr::null_mut(), memory?.cast(), Release, Relaxed);
    Some(slab)
}

/// After `setuid` the segment would be another user's, which even root cannot attach without `CAP_IPC_OWNER`.
/// Its creator keeps every right to it.
fn share_with_tracer(segment: u64) -> Option<()> {
    let user = Some(TRACER_USER.load(Relaxed)).filter(|&user| user != sys::user())?;
    let mut status = sys::segment_status(segment)?;
    status.shm_perm.uid = user;
    // SAFETY: the structure outlives the call.
    unsafe { sys::syscall(libc::SYS_shmctl, [segment, libc::IPC_SET as u64, &raw const status as u64]) };
    Some(())
}

/// Waits until the tracer has attached the segment, which would otherwise vanish with this process.
fn hand_over(posting: u32) -> Option<()> {
    let mailbox = &session()?.mailbox;
    let mut slot = None;
    sys::wait_until(|| {
        slot = mailbox.iter().find(|slot| slot.compare_exchange(0, posting, Release, Relaxed).is_ok());
        slot.is_some() || !is_being_read()
    });
    while let Some(slot) = slot.filter(|slot| slot.load(Acquire) == posting && is_being_read()) {
        wake_tracer();
        sys::wait_briefly(slot, posting);
    }
    Some(())
}
