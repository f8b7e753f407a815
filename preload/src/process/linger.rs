//! When a thread exits the process, threads that can still run get a bounded time to do so. Otherwise a
//! short program could end before they had made their side of a race.
//!
//! This comes before the exit handlers and destructors, so the threads find the program as they left it.

use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicU32, AtomicU64};

use librace_events::turns::Reason;

use super::connection::is_session_open;
use super::unforked::live_threads;
use crate::loader::modules;
use crate::record::local::local;
use crate::sys::{self, File, Text};

static LIMIT_MICROS: AtomicU64 = AtomicU64::new(1_000_000);
/// The process and the thread that are waiting, or zeros. A forked child is another process.
static WAITING: [AtomicU32; 2] = [AtomicU32::new(0), AtomicU32::new(0)];

/// Takes `atexit_sleep_ms` from a text in the form of `TSAN_OPTIONS`.
pub fn configure(options: &[u8]) {
    let values = options
        .split(|byte| b" ,:\t\r\n".contains(byte))
        .filter_map(|option| option.strip_prefix(b"atexit_sleep_ms="));
    let number = |value| core::str::from_utf8(value).ok()?.trim_matches(['"', '\'']).parse::<i64>().ok();
    if let Some(milliseconds) = values.filter_map(number).next_back() {
        LIMIT_MICROS.store(milliseconds.clamp(0, i32::MAX.into()) as u64 * 1000, Relaxed);
    }
}

/// A thread that would end the process only because it was given more time must not replace the exit status.
pub fn stop_if_exiting() {
    /// A destructor may be waiting to join this thread, so it goes on in the end.
    const PATIENCE_MICROS: u64 = 2_000_000;
    if WAITING[0].load(Acquire) == sys::pid() && WAITING[1].load(Relaxed) != sys::tid() {
        sys::without_signals(|| sys::sleep_micros(LIMIT_MICROS.load(Relaxed) + PATIENCE_MICROS));
    }
}

pub fn wait_for_threads() {
    if !modules::any_instrumented() || !is_session_open() || local().in_vfork_child.get() != 0 {
        return;
    }
    // The others run until they block, or have had a few thousand steps.
    if crate::steer::turns::sleep_until(Reason::Exits, LIMIT_MICROS.load(Relaxed).min(500), 0, &|| false) {
        return;
    }
    let end = sys::now_micros(libc::CLOCK_MONOTONIC) + LIMIT_MICROS.load(Relaxed);
    let (mut quiet_looks, mut pause) = (0, 50);
    WAITING[1].store(sys::tid(), Relaxed);
    WAITING[0].store(sys::pid(), Release);
    // One look is not enough: a thread may wake one that has been looked at, and then block.
    while quiet_looks < 2 && live_threads().load(Acquire) > 1 {
        let Some(left) = end.checked_sub(sys::now_micros(libc::CLOCK_MONOTONIC)) else { break };
        // Without `/proc` there is no telling.
        if any_can_run_within(left).unwrap_or(true) {
            sys::sleep_micros(pause.min(left));
            (quiet_looks, pause) = (0, (2 * pause).min(10_000));
        } else {
            quiet_looks += 1;
        }
    }
    WAITING[0].store(0, Release);
}

fn any_can_run_within(micros: u64) -> Option<bool> {
    /// Of `d_reclen` and `d_name` in a `linux_dirent64`.
    const LENGTH: usize = 16;
    const NAME: usize = 19;
    let (directory, mut own) = (File::open(&Text::<32>::of(&[b"/proc/self/task"]))?, Text::<64>::new());
    own.push_link(c"/proc/thread-self".as_ptr().cast());
    let own = own.bytes().rsplit(|&byte| byte == b'/').next()?;
    let mut buffer = [0u8; 1024];
    loop {
        // SAFETY: the kernel writes at most the buffer's length.
        let filled = unsafe {
            sys::syscall(libc::SYS_getdents64, [directory.0, buffer.as_mut_ptr() as u64, buffer.len() as u64])
        };
        let mut entries = &buffer[..usize::try_from(filled).ok()?];
        if entries.is_empty() {
            return Some(false);
        }
        while let Some(&length) = entries.get(LENGTH) {
            let name =
                entries.split_off(..usize::from(length))?.get(NAME..)?.split(|&byte| byte == 0).next()?;
            if name != own && !name.starts_with(b".") && can_run_within(name, micros) {
                return Some(true);
            }
        }
    }
}

/// A thread cannot if it waits in the kernel for something that only another thread or process can do.
fn can_run_within(thread: &[u8], micros: u64) -> bool {
    let mut buffer = [0u8; 256];
    let file = File::open(&Text::<64>::of(&[b"/proc/self/task/", thread, b"/syscall"]));
    let mut words =
        file.as_ref().map_or(&[][..], |file| file.read_at(0, &mut buffer)).split(u8::is_ascii_whitespace);
    let mut next = |radix| {
        u64::from_str_radix(core::str::from_utf8(words.next()?).ok()?.trim_start_matches("0x"), radix).ok()
    };
    // The file says "running" for a thread that is.
    let Some(number) = next(10) else { return true };
    let arguments = [(); 6].map(|()| next(16).unwrap_or(0));
    // How much of a relative time-out is left cannot be seen, so its whole length is compared with the whole limit.
    let is_short = |time: Option<u64>| time.is_some_and(|time| time <= LIMIT_MICROS.load(Relaxed));
    let duration = |index: usize| is_short(read_time(arguments[index], 1000));
    let milliseconds =
        |index: usize| is_short(u64::try_from(arguments[index] as i32).ok().map(|time| time * 1000));
    let deadline = |index: usize, clock| {
        read_time(arguments[index], 1000).is_some_and(|time| time <= sys::now_micros(clock) + micros)
    };
    let operation = arguments[1] as i32;
    match number as i64 {
        libc::SYS_futex if operation & libc::FUTEX_CMD_MASK == libc::FUTEX_WAIT => duration(3),
        libc::SYS_futex if operation & libc::FUTEX_CLOCK_REALTIME != 0 => deadline(3, libc::CLOCK_REALTIME),
        libc::SYS_futex => deadline(3, libc::CLOCK_MONOTONIC),
        libc::SYS_clock_nanosleep if operation & libc::TIMER_ABSTIME != 0 => deadline(2, arguments[0] as i32),
        libc::SYS_nanosleep => duration(0),
        libc::SYS_clock_nanosleep | libc::SYS_ppoll | libc::SYS_rt_sigtimedwait => duration(2),
        libc::SYS_epoll_pwait2 | libc::SYS_semtimedop => duration(3),
        libc::SYS_pselect6 => duration(4),
        libc::SYS_select => is_short(read_time(arguments[4], 1)),
        libc::SYS_poll => milliseconds(2),
        libc::SYS_epoll_wait | libc::SYS_epoll_pwait => milliseconds(3),
        libc::SYS_read
        | libc::SYS_readv
        | libc::SYS_recvfrom
        | libc::SYS_recvmsg
        | libc::SYS_recvmmsg
        | libc::SYS_accept
        | libc::SYS_accept4
        | libc::SYS_pause
        | libc::SYS_rt_sigsuspend
        | libc::SYS_semop
        | libc::SYS_msgrcv
        | libc::SYS_mq_timedreceive
        | libc::SYS_io_uring_enter
        | libc::SYS_wait4
        | libc::SYS_waitid => false,
        _ => true,
    }
}

/// Seconds and a fraction, in microseconds. The other thread may have woken and freed them, so the kernel reads.
fn read_time(address: u64, per_microsecond: u64) -> Option<u64> {
    let mut time = [0u64; 2];
    let (to, from) = ([time.as_mut_ptr() as u64, 16], [address, 16]);
    let arguments = [sys::pid().into(), to.as_ptr() as u64, 1, from.as_ptr() as u64, 1, 0];
    // SAFETY: the kernel writes at most the two words. If it refuses, the time counts as zero.
    (address != 0).then(|| unsafe { sys::syscall(libc::SYS_process_vm_readv, arguments) })?;
    Some(time[0].saturating_mul(1_000_000).saturating_add(time[1] / per_microsecond))
}
