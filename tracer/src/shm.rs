//! System V shared memory, and futexes in it.

use std::io;
use std::sync::atomic::AtomicU32;
use std::time::Duration;

use librace_events::shared::{RingHeader, Session, Slab, Slot};
use librace_events::turns::Turns;

/// Types made of atomics alone, for which any bytes are a valid value whoever changes them.
///
/// # Safety
/// Implement it for nothing else.
pub unsafe trait Shared {}

// SAFETY: `librace_events::shared` holds only atomics.
unsafe impl Shared for Session {}
// SAFETY: as above.
unsafe impl Shared for Turns {}
// SAFETY: as above.
unsafe impl Shared for Slab {}
// SAFETY: as above.
unsafe impl Shared for RingHeader {}
// SAFETY: as above.
unsafe impl Shared for Slot {}

pub struct Segment {
    id: i32,
    base: *mut u8,
    size: usize,
}

fn status(id: i32) -> io::Result<libc::shmid_ds> {
    let mut status = std::mem::MaybeUninit::uninit();
    // SAFETY: the kernel fills the structure when the call succeeds.
    unsafe {
        if libc::shmctl(id, libc::IPC_STAT, status.as_mut_ptr()) == 0 {
            Ok(status.assume_init())
        } else {
            Err(io::Error::last_os_error())
        }
    }
}

impl Segment {
    /// The segment disappears with its last attachment.
    pub fn create(size: usize) -> io::Result<Self> {
        // SAFETY: takes no pointers.
        let id =
            unsafe { libc::shmget(libc::IPC_PRIVATE, size, libc::IPC_CREAT | libc::SHM_NORESERVE | 0o600) };
        if id < 0 {
            return Err(io::Error::last_os_error());
        }
        let segment = Self::attach(id);
        // SAFETY: this command takes no structure.
        unsafe { libc::shmctl(id, libc::IPC_RMID, std::ptr::null_mut()) };
        segment
    }

    pub fn attach(id: i32) -> io::Result<Self> {
        // SAFETY: the kernel picks an unused address.
        let base = unsafe { libc::shmat(id, std::ptr::null(), 0) };
        if base as isize == -1 {
            return Err(io::Error::last_os_error());
        }
        let mut segment = Self { id, base: base.cast(), size: 0 };
        segment.size = status(id)?.shm_segsz;
        Ok(segment)
    }

    pub fn id(&self) -> i32 {
        self.id
    }

    /// The process that made it, by its number in our PID namespace.
    pub fn creator(&self) -> u32 {
        status(self.id).map_or(0, |status| status.shm_cpid as u32)
    }

    pub fn is_another_users(&self) -> bool {
        status(self.id).is_ok_and(|status| status.shm_perm.cuid != nix::unistd::geteuid().as_raw())
    }

    /// Makes a user its owner. Its creator keeps every right.
    pub fn give_to(&self, user: u32) {
        if let Ok(mut status) = status(self.id) {
            status.shm_perm.uid = user;
            // SAFETY: the structure outlives the call.
            unsafe { libc::shmctl(self.id, libc::IPC_SET, &raw mut status) };
        }
    }

    /// How many other mappings of the segment there are.
    pub fn other_attachments(&self) -> u64 {
        status(self.id).map_or(0, |status| status.shm_nattch.saturating_sub(1))
    }

    pub fn size(&self) -> usize {
        self.size
    }

    /// Zeroes it, and says whether it could.
    pub fn clear(&self) -> bool {
        // SAFETY: it is read only through atomics, for which zeros are valid.
        unsafe { libc::madvise(self.base.cast(), self.size, libc::MADV_REMOVE) == 0 }
    }

    #[inline]
    pub fn slice<T: Shared>(&self, offset: usize, count: usize) -> Option<&[T]> {
        let fits = count.checked_mul(size_of::<T>())?.checked_add(offset)? <= self.size
            && offset.is_multiple_of(align_of::<T>());
        // SAFETY: in bounds and aligned, and any bytes are a valid `T`.
        fits.then(|| unsafe { std::slice::from_raw_parts(self.base.add(offset).cast(), count) })
    }

    #[inline]
    pub fn at<T: Shared>(&self, offset: usize) -> Option<&T> {
        self.slice(offset, 1)?.first()
    }
}

impl Drop for Segment {
    fn drop(&mut self) {
        // SAFETY: every reference into the segment borrows `self`.
        unsafe { libc::shmdt(self.base.cast()) };
    }
}

/// Waits while `word` holds `value`, until woken, interrupted or out of time.
pub fn wait(word: &AtomicU32, value: u32, limit: Duration) {
    let limit = libc::timespec { tv_sec: limit.as_secs() as i64, tv_nsec: limit.subsec_nanos().into() };
    // SAFETY: both pointers outlive the call.
    unsafe { libc::syscall(libc::SYS_futex, word.as_ptr(), libc::FUTEX_WAIT, value, &raw const limit) };
}

pub fn wake(word: &AtomicU32) {
    // SAFETY: the pointer outlives the call.
    unsafe { libc::syscall(libc::SYS_futex, word.as_ptr(), libc::FUTEX_WAKE, i32::MAX) };
}

/// Locks a new robust mutex for as long as the calling thread lives, which must keep it mapped.
pub fn hold_for_life(mutex: &[std::sync::atomic::AtomicU64; 5]) {
    let mutex = mutex.as_ptr().cast_mut().cast();
    let mut attributes = std::mem::MaybeUninit::uninit();
    // SAFETY: the words have a mutex's size and alignment, and the attributes are initialised first.
    unsafe {
        libc::pthread_mutexattr_init(attributes.as_mut_ptr());
        libc::pthread_mutexattr_setpshared(attributes.as_mut_ptr(), libc::PTHREAD_PROCESS_SHARED);
        libc::pthread_mutexattr_setrobust(attributes.as_mut_ptr(), libc::PTHREAD_MUTEX_ROBUST);
        libc::pthread_mutex_init(mutex, attributes.as_ptr());
        libc::pthread_mutex_lock(mutex);
    }
}

/// Undoes [`hold_for_life`], on the same thread.
pub fn let_go(mutex: &[std::sync::atomic::AtomicU64; 5]) {
    // SAFETY: the words are a mutex that this thread has locked.
    unsafe { libc::pthread_mutex_unlock(mutex.as_ptr().cast_mut().cast()) };
}
