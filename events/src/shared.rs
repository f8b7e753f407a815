//! The layout of shared memory.
//!
//! All of it is System V memory marked for removal as soon as it is made. That needs no descriptor
//! for a host to close, leaves nothing behind, and its count of attachments tells the tracer when a
//! process has died or called `exec`. Every field is atomic because either side may change it at any
//! time; the tracer trusts none of them.

use core::sync::atomic::Ordering::{Acquire, Relaxed};
use core::sync::atomic::{AtomicU8, AtomicU32, AtomicU64};

use crate::image::Rewriting;
use crate::plan::Plan;
use crate::record::Record;
use crate::vocabulary::numbered;

/// Names the session to the program as `SEGMENT:COOKIE`, in decimal.
pub const SESSION_VARIABLE: &str = "RACE_SESSION";
/// An empty library beside librace.so, which answers to the name of gcc 11's ThreadSanitizer runtime.
pub const OLD_RUNTIME_STAND_IN: &str = "librace_tsan0.so";
/// Changes whenever this layout or [`Record`] does. Trace files have a version of their own.
pub const LAYOUT: u64 = u64::from_le_bytes(*b"racerng5");
pub const PAGE: usize = 4096;
/// Makes the root process act on the verdict at once.
pub const HALT_SIGNAL: i32 = 64;
/// SIGHUP, SIGINT, SIGQUIT and SIGTERM.
pub const FORWARDED_SIGNALS: [i32; 4] = [1, 2, 3, 15];

/// One for each run, made by the tracer.
#[repr(C)]
pub struct Session {
    pub layout: AtomicU64,
    /// Tells this session from a later one that got the same segment number.
    pub cookie: AtomicU64,
    /// A robust `pthread_mutex_t` that the tracer holds. The kernel marks its first word when the
    /// tracer dies.
    pub tracer_mutex: [AtomicU64; 5],
    /// A futex: 1 while the tracer sleeps.
    pub tracer_asleep: AtomicU32,
    /// The processor that the tracer last ran on, if writers are to give way to it there.
    pub tracer_processor: AtomicU32,
    /// Bits of [`mode`].
    pub mode: AtomicU32,
    /// The process that started the analyzer itself and asks for a verdict when it exits.
    pub root: AtomicU32,
    /// A futex: a value of [`verdict`].
    pub verdict: AtomicU32,
    /// Set by whoever first tells the user that checking stopped, so that it is said once.
    pub stop_announced: AtomicU32,
    /// The tracer's process, as it sees itself.
    pub tracer_pid: AtomicU32,
    /// How many processes of other users have joined.
    pub guests: AtomicU32,
    pub notices: [Notice; 4],
    /// Bit N is set when a process handles signal N, one of those that a launcher passes on.
    pub signals_handled: AtomicU32,
    /// Futexes: a new slab's segment number plus one, until the tracer has attached it.
    pub mailbox: [AtomicU32; 64],
    pub noise_seed: AtomicU64,
    pub plan: Plan,
    pub rewriting: Rewriting,
    /// A futex: a value of [`fork_server`].
    pub fork_server: AtomicU32,
    /// How the server's last child ended, as `wait` gives it.
    pub forked_status: AtomicU32,
}

/// How a process says something that its rings cannot carry. It waits until the tracer has freed the notice.
#[repr(C)]
pub struct Notice {
    /// A futex; see [`notice`].
    pub state: AtomicU32,
    /// A [`Cause`].
    pub cause: AtomicU32,
    /// With [`Cause::Rewrite`], a [`Purpose`](crate::image::Purpose).
    pub purpose: AtomicU32,
    /// The sender's effective user.
    pub user: AtomicU32,
    /// The path of the program concerned, ended by a zero.
    pub program: [AtomicU8; 1024],
}

impl Notice {
    pub fn is_posted(&self) -> bool {
        self.state.load(Acquire) % notice::CYCLE == notice::POSTED
    }
}

/// A notice's state only counts up, so that its sender cannot take the next sender's for its own.
pub mod notice {
    pub const FREE: u32 = 0;
    pub const POSTED: u32 = 2;
    /// The state modulo this is one of the above, or lies between them while the sender writes.
    pub const CYCLE: u32 = 4;
}

numbered! {
    /// Why a process posts a notice. All but the last say why it goes unchecked.
    Cause {
        NoMemory = 0,
        TooManyLibraries = 1,
        OtherIpcNamespace = 2,
        /// The rest are of a program that is about to be started.
        Privileged = 3,
        /// Its file may be static, or for another machine.
        Unloadable = 4,
        LibraryOutOfReach = 5,
        SessionOutOfReach = 6,
        /// It has another user, and can join while the tracer lends that user the session's segment.
        OtherUser = 7,
        /// It waits for the image of this module to be in the cache.
        Rewrite = 8,
    }
}

pub mod mode {
    /// Record every access, not only the first to each byte in a segment.
    pub const NO_FILTER: u32 = 1;
    /// Give every event a global ticket.
    pub const EXACT: u32 = 2;
    /// The first finding ends the program, by [`HALT_SIGNAL`](super::HALT_SIGNAL).
    pub const HALT: u32 = 8;
    /// Nothing more will be read; never wait for the tracer.
    pub const CLOSED: u32 = 4;
    /// Follow the plan, and record no accesses.
    pub const STEER: u32 = 16;
    /// Add random delays around synchronisation.
    pub const NOISE: u32 = 32;
    /// Record synchronisation from the start, though no code is instrumented.
    pub const WATCH: u32 = 64;
    /// No one will ask what another schedule would have done.
    pub const OBSERVED_ORDER: u32 = 128;
    /// Give a thread's first events no global tickets.
    pub const FAST_FROM_START: u32 = 256;
    /// A long series of one thread's critical sections on a mutex may be taken for one.
    pub const JOIN_SECTIONS: u32 = 512;
    /// Rewrite the libraries of an instrumented process, and what its compiler left out.
    pub const REWRITE: u32 = 1024;
    /// Rewrite the whole of the program, and of the libraries that the session names.
    pub const BINARY: u32 = 2048;
    /// Run one thread at a time, as the session's [`Turns`](crate::turns::Turns) say.
    pub const TURNS: u32 = 4096;
    /// The plan's racy places are chances to switch too.
    pub const RACY_POINTS: u32 = 8192;
    /// Any way of changing the schedule.
    pub const SCHEDULED: u32 = STEER | NOISE | TURNS;
}

/// A program that is run many times can load once, and fork a copy of itself for each run.
pub mod fork_server {
    pub const ABSENT: u32 = 0;
    /// The next process to join may become the server.
    pub const WANTED: u32 = 1;
    /// Set by the tracer for each run but the first.
    pub const RUNNING: u32 = 2;
    pub const IDLE: u32 = 3;
}

pub mod verdict {
    pub const WANTED: u32 = 1;
    pub const KEEP_STATUS: u32 = 2;
    pub const ABORT: u32 = 3;
    /// Or-ed with the status to exit with.
    pub const EXIT: u32 = 0x100;
}

impl Session {
    /// With [`mode::TURNS`] the segment goes on, and has a [`Turns`](crate::turns::Turns) here.
    pub const TURNS_OFFSET: usize = size_of::<Self>().next_multiple_of(PAGE);

    pub fn tracer_is_alive(&self) -> bool {
        const OWNER: u64 = 0x3fff_ffff;
        self.tracer_mutex[0].load(Relaxed) & OWNER != 0
    }
}

/// The first page of a segment of rings. `rings` rings follow, each a [`RingHeader`] and then
/// `capacity` [`Slot`]s.
#[repr(C)]
pub struct Slab {
    pub layout: AtomicU64,
    /// The segment number of the process's first slab, whose header speaks for the process.
    pub first: AtomicU32,
    pub rings: AtomicU32,
    pub capacity: AtomicU32,
    /// Events that a thread could not record.
    pub lost: AtomicU32,
    /// Set by either side when nothing more will be read from this process.
    pub abandoned: AtomicU32,
    /// Rings handed to threads so far.
    pub used: AtomicU32,
}

impl Slab {
    pub const fn ring_offset(index: usize, capacity: usize) -> usize {
        PAGE + index * (size_of::<RingHeader>() + capacity * size_of::<Slot>())
    }
}

/// A value with a cache line, and that line's prefetch partner, to itself.
#[repr(C, align(128))]
pub struct Alone<T>(pub T);

/// A single-producer ring. Positions count records from the start and never wrap.
#[repr(C)]
pub struct RingHeader {
    pub writer: Alone<Writer>,
    /// Records before this are final. Those from here to `head` are runs that may still grow.
    pub sealed: Alone<AtomicU64>,
    pub reader: Alone<Reader>,
}

#[repr(C)]
pub struct Writer {
    pub head: AtomicU64,
    /// The kernel's number for the thread.
    pub tid: AtomicU32,
}

#[repr(C)]
pub struct Reader {
    /// Records before this may be overwritten.
    pub tail: AtomicU64,
    /// A futex: 1 while the writer waits for `tail` to move.
    pub writer_waits: AtomicU32,
}

#[repr(C)]
pub struct Slot {
    pub low: AtomicU64,
    pub high: AtomicU64,
}

impl Slot {
    #[inline]
    pub fn load(&self) -> Record {
        Record { low: self.low.load(Relaxed), high: self.high.load(Relaxed) }
    }

    #[inline]
    pub fn store(&self, record: Record) {
        self.low.store(record.low, Relaxed);
        self.high.store(record.high, Relaxed);
    }
}

const _: () = assert!(size_of::<Slab>() <= PAGE && size_of::<Slot>() == 16);
