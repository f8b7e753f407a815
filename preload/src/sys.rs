//! System calls made directly, so that they neither change `errno` nor reach an interposer.

use core::arch::asm;
use core::ffi::CStr;
use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::Relaxed;

/// Returns the kernel's answer: a negated error number on failure.
///
/// # Safety
/// The arguments must be valid for the call.
pub unsafe fn syscall<const N: usize>(number: i64, arguments: [u64; N]) -> i64 {
    let argument = |index: usize| arguments.get(index).copied().unwrap_or(0);
    let result;
    // SAFETY: the caller vouches for the arguments.
    unsafe {
        asm!("syscall", inout("rax") number => result, in("rdi") argument(0), in("rsi") argument(1),
            in("rdx") argument(2), in("r10") argument(3), in("r8") argument(4), in("r9") argument(5),
            out("rcx") _, out("r11") _, options(nostack));
    }
    result
}

/// A call that takes only numbers and changes no memory.
pub fn call<const N: usize>(number: i64, arguments: [u64; N]) -> i64 {
    // SAFETY: callers pass no pointers.
    unsafe { syscall(number, arguments) }
}

pub fn pid() -> u32 {
    call(libc::SYS_getpid, []) as u32
}

pub fn user() -> u32 {
    call(libc::SYS_geteuid, []) as u32
}

/// Whether the real user may use the file with this terminated name.
pub fn can_access(path: *const u8, how: i32) -> bool {
    // SAFETY: the kernel only reads the name, and refuses a bad pointer.
    unsafe { syscall(libc::SYS_access, [path as u64, how as u64]) == 0 }
}

pub fn tid() -> u32 {
    call(libc::SYS_gettid, []) as u32
}

/// Zeroed private memory that costs nothing until it is touched.
pub fn map(size: usize) -> Option<*mut u8> {
    let protection = (libc::PROT_READ | libc::PROT_WRITE) as u64;
    let flags = (libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE) as u64;
    let address = call(libc::SYS_mmap, [0, size as u64, protection, flags, u64::MAX, 0]);
    (address > 0).then_some(address as *mut u8)
}

/// For memory that this library mapped, and no longer uses.
pub fn unmap(address: u64, size: u64) {
    // SAFETY: see above.
    unsafe { syscall(libc::SYS_munmap, [address, size]) };
}

/// `madvise`, for memory that this library owns.
pub fn advise<T>(address: *const T, size: usize, advice: i32) -> bool {
    // SAFETY: the memory stays mapped, and zeros are valid for whatever is discarded.
    unsafe { syscall(libc::SYS_madvise, [address as u64, size as u64, advice as u64]) == 0 }
}

pub fn attach_segment(id: u64) -> Option<*mut u8> {
    let address = call(libc::SYS_shmat, [id, 0, 0]);
    (address > 0).then_some(address as *mut u8)
}

pub fn segment_status(id: u64) -> Option<libc::shmid_ds> {
    let mut status = core::mem::MaybeUninit::<libc::shmid_ds>::uninit();
    let arguments = [id as u32 as u64, libc::IPC_STAT as u64, status.as_mut_ptr() as u64];
    // SAFETY: the kernel fills the structure when the call succeeds.
    unsafe { (syscall(libc::SYS_shmctl, arguments) == 0).then(|| status.assume_init()) }
}

pub fn status_of(descriptor: u32) -> Option<libc::stat> {
    let mut status = core::mem::MaybeUninit::<libc::stat>::uninit();
    // SAFETY: the kernel fills the structure when the call succeeds.
    unsafe {
        (syscall(libc::SYS_fstat, [descriptor.into(), status.as_mut_ptr() as u64]) == 0)
            .then(|| status.assume_init())
    }
}

/// Of the file with this terminated name, or else the error's number.
pub fn status_at(directory: u64, path: u64) -> Result<libc::stat, i32> {
    let mut status = core::mem::MaybeUninit::<libc::stat>::uninit();
    // SAFETY: the kernel refuses a bad name, and fills the structure when the call succeeds.
    unsafe {
        match syscall(libc::SYS_newfstatat, [directory, path, status.as_mut_ptr() as u64, 0]) {
            0 => Ok(status.assume_init()),
            error => Err(-error as i32),
        }
    }
}

/// A descriptor that is closed when this is dropped.
pub struct File(pub u64);

impl File {
    pub fn open<const N: usize>(path: &Text<N>) -> Option<Self> {
        let flags = libc::O_RDONLY | libc::O_CLOEXEC | libc::O_NONBLOCK | libc::O_NOCTTY;
        // SAFETY: the path is terminated.
        u64::try_from(unsafe { syscall(libc::SYS_open, [path.as_ptr() as u64, flags as u64]) }).ok().map(Self)
    }

    /// The part of the buffer that was filled.
    pub fn read_at<'a>(&self, offset: u64, buffer: &'a mut [u8]) -> &'a [u8] {
        // SAFETY: the kernel writes at most the buffer's length.
        let length = unsafe {
            syscall(libc::SYS_pread64, [self.0, buffer.as_mut_ptr() as u64, buffer.len() as u64, offset])
        };
        &buffer[..length.max(0) as usize]
    }
}

impl Drop for File {
    fn drop(&mut self) {
        call(libc::SYS_close, [self.0]);
    }
}

pub fn errno() -> i32 {
    // SAFETY: this thread's `errno`.
    unsafe { *libc::__errno_location() }
}

pub fn now_micros(clock: libc::clockid_t) -> u64 {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: the pointer outlives the call.
    unsafe { syscall(libc::SYS_clock_gettime, [clock as u64, &raw mut time as u64]) };
    time.tv_sec as u64 * 1_000_000 + time.tv_nsec as u64 / 1000
}

static WAITING_FOR_TRACER: AtomicU32 = AtomicU32::new(0);

/// Waits while `word` holds `value`, for a tenth of a second at most.
pub fn wait_briefly(word: &AtomicU32, value: u32) {
    WAITING_FOR_TRACER.fetch_add(1, Relaxed);
    wait_for(word, value, 100_000);
    WAITING_FOR_TRACER.fetch_sub(1, Relaxed);
}

/// Whether a thread is in [`wait_briefly`], which is librace's doing and not the program's.
pub fn is_any_waiting_for_tracer() -> bool {
    WAITING_FOR_TRACER.load(Relaxed) != 0
}

/// The time must be under a second.
pub fn wait_for(word: &AtomicU32, value: u32, micros: u64) -> i64 {
    let limit = libc::timespec { tv_sec: 0, tv_nsec: micros as i64 * 1000 };
    let arguments = [word.as_ptr() as u64, libc::FUTEX_WAIT as u64, value.into(), &raw const limit as u64];
    // SAFETY: both pointers outlive the call.
    unsafe { syscall(libc::SYS_futex, arguments) }
}

pub fn wake(word: &AtomicU32) {
    // SAFETY: the pointer outlives the call.
    unsafe { syscall(libc::SYS_futex, [word.as_ptr() as u64, libc::FUTEX_WAKE as u64, i32::MAX as u64]) };
}

/// Waits for another thread to finish something short.
#[cold]
pub fn wait_until(mut done: impl FnMut() -> bool) {
    let mut tries = 0u32;
    while !done() {
        tries = tries.saturating_add(1);
        match tries {
            ..64 => core::hint::spin_loop(),
            64..256 => _ = call(libc::SYS_sched_yield, []),
            // Yielding never lets a thread of lower real-time priority run.
            _ => sleep_micros(50),
        }
    }
}

pub fn sleep_micros(micros: u64) {
    let time =
        libc::timespec { tv_sec: (micros / 1_000_000) as i64, tv_nsec: (micros % 1_000_000) as i64 * 1000 };
    // SAFETY: the pointer outlives the call.
    unsafe { syscall(libc::SYS_nanosleep, [&raw const time as u64, 0]) };
}

/// Changes the thread's signal mask and returns the old one. Bit N-1 is signal N.
pub fn mask_signals(how: i32, mask: u64) -> u64 {
    let mut old = 0u64;
    // SAFETY: both pointers outlive the call.
    unsafe {
        syscall(libc::SYS_rt_sigprocmask, [how as u64, &raw const mask as u64, &raw mut old as u64, 8])
    };
    old
}

/// Blocks every signal but the two that glibc needs for cancellation and `setuid`.
pub fn block_signals() -> u64 {
    mask_signals(libc::SIG_BLOCK, !(3 << 31))
}

pub fn without_signals<T>(work: impl FnOnce() -> T) -> T {
    let old = block_signals();
    let result = work();
    mask_signals(libc::SIG_SETMASK, old);
    result
}

/// Writes one line to standard error.
pub fn complain(parts: &[&[u8]]) {
    let mut line = Text::<512>::new();
    line.push(b"race: ");
    parts.iter().for_each(|part| line.push(part));
    line.push(b"\n");
    // SAFETY: the buffer outlives the call.
    unsafe { syscall(libc::SYS_write, [2, line.bytes().as_ptr() as u64, line.bytes().len() as u64]) };
}

pub fn fail(parts: &[&[u8]]) -> ! {
    complain(parts);
    exit(2)
}

pub fn exit(status: u32) -> ! {
    loop {
        call(libc::SYS_exit_group, [status.into()]);
    }
}

/// A C string on the stack. What does not fit is cut off.
pub struct Text<const N: usize> {
    buffer: [u8; N],
    length: usize,
}

impl<const N: usize> Text<N> {
    pub const fn new() -> Self {
        Self { buffer: [0; N], length: 0 }
    }

    pub fn clear(&mut self) {
        self.buffer[..self.length].iter_mut().for_each(|byte| *byte = 0);
        self.length = 0;
    }

    /// Appends nothing without `/proc`.
    pub fn push_descriptor_path(&mut self, descriptor: u64) {
        let mut link = Text::<48>::of(&[b"/proc/thread-self/fd/"]);
        link.push_number(u64::from(descriptor as u32));
        self.push_link(link.as_ptr());
    }

    pub fn of(parts: &[&[u8]]) -> Self {
        let mut text = Self::new();
        parts.iter().for_each(|part| text.push(part));
        text
    }

    pub fn push(&mut self, bytes: &[u8]) {
        for &byte in bytes.iter().take(N - 1 - self.length) {
            self.buffer[self.length] = byte;
            self.length += 1;
        }
    }

    pub fn push_number(&mut self, number: u64) {
        if number >= 10 {
            self.push_number(number / 10);
        }
        self.push(&[b'0' + (number % 10) as u8]);
    }

    /// Appends a path, after the working directory if it is relative.
    pub fn push_absolute(&mut self, path: &[u8]) {
        if !path.starts_with(b"/") {
            let (end, room) = self.rest();
            // SAFETY: the kernel writes at most `room` bytes.
            let length = unsafe { syscall(libc::SYS_getcwd, [end, room]) };
            self.length += length.max(1) as usize - 1;
            self.push(b"/");
        }
        self.push(path);
    }

    /// Appends what the symbolic link with this terminated name leads to.
    pub fn push_link(&mut self, link: *const u8) {
        let (end, room) = self.rest();
        // SAFETY: the kernel writes at most `room` bytes, and refuses a bad name.
        self.length += unsafe { syscall(libc::SYS_readlink, [link as u64, end, room]) }.max(0) as usize;
    }

    fn rest(&mut self) -> (u64, u64) {
        (self.buffer[self.length..].as_mut_ptr() as u64, (N - 1 - self.length) as u64)
    }

    pub fn bytes(&self) -> &[u8] {
        &self.buffer[..self.length]
    }

    pub fn as_ptr(&self) -> *const u8 {
        self.buffer.as_ptr()
    }
}

/// The bytes of a C string; none for a null pointer.
///
/// # Safety
/// `text` is null or a C string that outlives the result.
pub unsafe fn c_text<'a>(text: *const u8) -> &'a [u8] {
    // SAFETY: the caller vouches for the string.
    if text.is_null() { &[] } else { unsafe { CStr::from_ptr(text.cast()) }.to_bytes() }
}

/// Starts taking a cache line from the core that last used it.
#[inline(always)]
pub fn prefetch_to_write<T>(address: *const T) {
    // SAFETY: a prefetch never faults, and this one is a no-op where it is not supported.
    unsafe { asm!("prefetchw [{}]", in(reg) address, options(readonly, nostack, preserves_flags)) };
}

/// The one that this thread is on. Linux keeps its number as a segment's limit, which takes no system call to read.
pub fn processor() -> u32 {
    const SEGMENT: u32 = 0x7b;
    let mut limit = u32::MAX;
    // SAFETY: changes nothing, and cannot fault.
    unsafe { asm!("lsl {:e}, {:e}", inout(reg) limit, in(reg) SEGMENT, options(nomem, nostack)) };
    limit & 0xfff
}
