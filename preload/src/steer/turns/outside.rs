//! What the scheduler does not run, and may yet end a thread's wait. Time must not jump past it.

use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicBool, AtomicU64};

use librace_events::turns::lapse;

use super::alarms;
use super::calls::Outcome;
use super::seat::Seat;
use crate::interpose::shim::Call;
use crate::process;
use crate::sys::{self, File, Text};

/// A timer or asynchronous I/O.
static HAS_KERNEL_WORK: AtomicBool = AtomicBool::new(false);
static HAS_CONNECTED: AtomicBool = AtomicBool::new(false);
static HAS_LISTENED: AtomicBool = AtomicBool::new(false);
static HAS_ACCEPTED: AtomicBool = AtomicBool::new(false);
static HAS_AWAITED_INPUT: AtomicBool = AtomicBool::new(false);
/// A bit for each descriptor that has been written to, and may be a TCP socket.
static WRITTEN: [AtomicU64; 16] = [const { AtomicU64::new(0) }; 16];

pub fn connect(_: &'static Seat, _: &mut Call) -> Outcome {
    HAS_CONNECTED.store(true, Relaxed);
    None
}

pub fn listen(_: Option<&'static Seat>, _: &mut Call) -> Outcome {
    HAS_LISTENED.store(true, Relaxed);
    None
}

/// Says that the call is to be made.
pub fn start_kernel_work() -> Outcome {
    HAS_KERNEL_WORK.store(true, Relaxed);
    None
}

pub fn note_client() {
    HAS_ACCEPTED.store(true, Relaxed);
    if has_peer() {
        super::lapse(lapse::REAL_TIME);
    }
}

pub fn note_wait(fd: i32) {
    HAS_AWAITED_INPUT.fetch_or(fd == libc::STDIN_FILENO, Relaxed);
}

pub fn note_write(fd: i32) {
    WRITTEN.get(fd as usize / 64).inspect(|bits| _ = bits.fetch_or(1 << (fd % 64), Relaxed));
}

/// Whether the kernel or another process may end a wait.
pub fn may_act(is_any_polling: bool) -> bool {
    HAS_KERNEL_WORK.load(Relaxed)
        || is_any_polling && has_peer()
        || alarms::is_about_to_kill()
        || has_children()
}

/// A process that both listens and connects is taken to talk to itself.
pub fn has_peer() -> bool {
    match (HAS_LISTENED.load(Relaxed), HAS_CONNECTED.load(Relaxed)) {
        (false, true) => true,
        (true, false) => HAS_ACCEPTED.load(Relaxed) || process::has_company(),
        _ => HAS_AWAITED_INPUT.load(Relaxed),
    }
}

/// TCP holds small messages back for some milliseconds, even on the loopback interface.
pub fn has_unsent_data() -> bool {
    const UNSENT_BYTES: u64 = 0x894b;
    let has_some = |fd: &usize| {
        let mut bytes = 0u32;
        // SAFETY: the kernel writes one `int`.
        if unsafe { sys::syscall(libc::SYS_ioctl, [*fd as u64, UNSENT_BYTES, &raw mut bytes as u64]) } != 0
            || bytes == 0
        {
            WRITTEN[fd / 64].fetch_and(!(1 << (fd % 64)), Relaxed);
        }
        bytes != 0
    };
    (0..64 * WRITTEN.len())
        .filter(|fd| WRITTEN[fd / 64].load(Relaxed) >> (fd % 64) & 1 != 0)
        .any(|fd| has_some(&fd))
}

pub fn has_children() -> bool {
    let mut info = [0u64; 16];
    let options = libc::WEXITED | libc::WNOHANG | libc::WNOWAIT;
    // SAFETY: the kernel writes one `siginfo_t`, whose third word starts with the child's number if it has ended.
    let result = unsafe {
        sys::syscall(libc::SYS_waitid, [libc::P_ALL.into(), 0, info.as_mut_ptr() as u64, options as u64])
    };
    result == 0 && info[2] as u32 == 0
}

/// Under `/proc`.
pub fn file_of_thread(tid: u32, name: &[u8]) -> Option<File> {
    let mut path = Text::<64>::of(&[b"/proc/self/task/"]);
    path.push_number(tid.into());
    path.push(b"/");
    path.push(name);
    File::open(&path)
}

/// Whether the thread is in a sleep that no signal ends, as for a disk. No other thread has to run for that to end.
pub fn awaits_disk(tid: u32) -> bool {
    let mut buffer = [0; 64];
    let status = file_of_thread(tid, b"stat").map_or(&[][..], |file| file.read_at(0, &mut buffer));
    // The state follows the thread's name, which is in brackets and may have any in it.
    status.rsplit(|&byte| byte == b')').next().is_some_and(|rest| rest.starts_with(b" D"))
}

/// A system call that a thread is blocked in.
pub struct BlockingCall {
    pub number: u32,
    arguments: [u64; 4],
}

impl BlockingCall {
    pub fn of(tid: u32) -> Option<Self> {
        let mut buffer = [0; 128];
        let mut words = file_of_thread(tid, b"syscall")?.read_at(0, &mut buffer).split(|&byte| byte == b' ');
        let mut next = |radix| {
            u64::from_str_radix(core::str::from_utf8(words.next()?).ok()?.trim_start_matches("0x"), radix)
                .ok()
        };
        Some(Self { number: next(10)? as u32, arguments: [(); 4].map(|()| next(16).unwrap_or(0)) })
    }

    /// Whether it has no time-out, and is of a kind that another thread of the process ends.
    pub fn awaits_thread(&self) -> bool {
        match i64::from(self.number) {
            libc::SYS_futex => {
                self.arguments[1] as i32 & libc::FUTEX_PRIVATE_FLAG != 0 && self.arguments[3] == 0
            }
            libc::SYS_rt_sigtimedwait if self.arguments[2] != 0 => false,
            libc::SYS_rt_sigtimedwait | libc::SYS_pause | libc::SYS_rt_sigsuspend => !process::has_company(),
            _ => false,
        }
    }
}
