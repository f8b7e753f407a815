//! System calls made directly, so that they neither change `errno` nor reach an interposer.

use core::arch::asm;
use core::ffi::CStr;
use core::sync::atomic::AtomicU32;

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

/// Says what a forked child gets of memory that this library owns.
pub fn on_fork<T>(address: *const T, size: usize, advice: i32) -> bool {
    // SAFETY: advice about forks changes nothing in this process.
    unsafe { syscall(libc::SYS_madvise, [address as u64, size as u64, advice as u64]) == 0 }
}

pub fn attach_segment(id: u64) -> Option<*mut u8> {
    let address = call(libc::SYS_shmat, [id, 0, 0]);
    (address > 0).then_some(address as *mut u8)
}

/// Waits while `word` holds `value`, for a tenth of a second at most.
pub fn wait_briefly(word: &AtomicU32, value: u32) {
    let limit = libc::timespec { tv_sec: 0, tv_nsec: 100_000_000 };
    let arguments = [word.as_ptr() as u64, libc::FUTEX_WAIT as u64, value.into(), &raw const limit as u64];
    // SAFETY: both pointers outlive the call.
    unsafe { syscall(libc::SYS_futex, arguments) };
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

    /// Appends a path, after the working directory if it is relative. An empty one means the program.
    pub fn push_absolute(&mut self, path: &[u8]) {
        let (end, room) = (self.buffer[self.length..].as_mut_ptr() as u64, (N - 1 - self.length) as u64);
        if path.is_empty() {
            // SAFETY: the kernel writes at most `room` bytes.
            let length =
                unsafe { syscall(libc::SYS_readlink, [c"/proc/thread-self/exe".as_ptr() as u64, end, room]) };
            self.length += length.max(0) as usize;
        } else if path[0] != b'/' {
            // SAFETY: as above.
            let length = unsafe { syscall(libc::SYS_getcwd, [end, room]) };
            self.length += length.max(1) as usize - 1;
            self.push(b"/");
        }
        self.push(path);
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
