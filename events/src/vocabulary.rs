//! What a program can be seen to do. The numbers are part of the trace file format: add, never
//! renumber.

macro_rules! numbered {
    ($(#[$doc:meta])* $name:ident { $($(#[$variant_doc:meta])* $variant:ident = $number:literal,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
        #[repr(u8)]
        pub enum $name { $($(#[$variant_doc])* $variant = $number,)* }

        impl $name {
            #[inline]
            pub const fn from_number(number: u8) -> Option<Self> {
                match number {
                    $($number => Some(Self::$variant),)*
                    _ => None,
                }
            }
        }
    };
}
pub(crate) use numbered;

numbered! {
    /// How memory was touched. Bit 0 means "writes" and bit 1 means "atomic".
    AccessKind {
        Read = 0,
        Write = 1,
        AtomicRead = 2,
        AtomicWrite = 3,
        /// Creating or destroying a synchronisation object.
        Setup = 5,
        /// Using a synchronisation object, which conflicts only with plain writes.
        Use = 6,
        Allocate = 9,
        Free = 13,
    }
}

impl AccessKind {
    #[inline]
    pub const fn writes(self) -> bool {
        self as u8 & 1 != 0
    }

    #[inline]
    pub const fn is_atomic(self) -> bool {
        self as u8 & 2 != 0
    }

    /// Whether two such accesses by different threads race when nothing orders them.
    #[inline]
    pub const fn conflicts_with(self, other: Self) -> bool {
        (self.writes() || other.writes()) && !(self.is_atomic() && other.is_atomic())
    }

    /// Whether everything that conflicts with `other` also conflicts with `self`.
    #[inline]
    pub const fn covers(self, other: Self) -> bool {
        (self.writes() || !other.writes()) && (!self.is_atomic() || other.is_atomic())
    }
}

numbered! {
    /// Every event but a plain access. Each has an `address` and a `value`, zero unless named here.
    Op {
        /// No event: the step only carries a thread's accesses.
        None = 0,
        /// `value` is the child.
        Fork = 1,
        /// A thread's first event. `address` and `value` are the start and size of its stack.
        Begin = 2,
        /// The thread is exiting. Key destructors may still follow.
        Exit = 3,
        /// `value` is the child.
        Join = 4,
        /// `value` is the thread.
        Detach = 5,
        /// The thread will have no more events.
        Gone = 6,
        /// `address` and `value` are the start and size of the thread's static TLS.
        Tls = 7,
        /// `value` is how many more levels of a recursive lock this takes at once, for `Unlock` too.
        Lock = 8,
        Unlock = 9,
        /// The thread found the lock taken, and is about to wait for it.
        Blocked = 10,
        /// `value` is a barrier's count, a semaphore's value or a channel's capacity.
        Init = 11,
        Destroy = 12,
        /// What came before is ordered before every later `Acquire` of the object. On a channel, a
        /// send; on a barrier, an arrival; on a condition variable, a signal.
        Release = 13,
        /// On a channel, a receive; on a barrier, a departure; on a condition variable, a wake-up.
        Acquire = 14,
        /// The start of a wait on a condition variable.
        Wait = 15,
        /// `value` is the size, for this and the next two.
        AtomicLoad = 16,
        AtomicStore = 17,
        AtomicUpdate = 18,
        Fence = 19,
        /// `value` is the size, for this and the next three.
        Allocate = 20,
        /// The program learnt that the block has this many usable bytes.
        Grow = 21,
        /// The range starts again with no history.
        Fresh = 22,
        /// The program declared races on the range harmless.
        Benign = 23,
        Free = 24,
        /// `begin` (0), `end` (1) or `branch` (2) of a text trace, by `value`.
        Marker = 25,
        /// A steered rerun held this thread and another at conflicting accesses. The flags are the
        /// [`AccessKind`], and `value` is the meeting's number shifted left by 32, then the size.
        Meet = 26,
        /// The recorder saw a mistake for itself. `value` is the [`Misuse`].
        Misuse = 27,
        /// `membarrier`. With [`Flags::RELEASE`], every thread follows this one from here on; with
        /// [`Flags::ACQUIRE`], this one follows every other.
        FenceEveryone = 28,
        /// The process is exiting of its own accord, and its exit handlers have run.
        ExitProcess = 29,
        /// The thread stops or starts running. `value` is a [`Reason`](crate::turns::Reason).
        Turn = 30,
    }
}

numbered! {
    /// A mistake that takes no analysis to see.
    Misuse {
        /// libc refused the lock at `address` because it had been destroyed, or never made.
        DestroyedLock = 0,
        /// A handler of the signal in `address` called a function that is not async-signal-safe.
        UnsafeInHandler = 1,
        /// A handler of the signal in `address` returned with another `errno` than it found.
        SpoiledErrno = 2,
    }
}

impl Op {
    #[inline]
    pub const fn is_atomic(self) -> bool {
        matches!(self, Self::AtomicLoad | Self::AtomicStore | Self::AtomicUpdate)
    }
}

numbered! {
    /// What lives at an op's address.
    Object {
        None = 0,
        Mutex = 1,
        RwLock = 2,
        SpinLock = 3,
        /// A lock whose memory is not ours to check: annotated, stdio's or OpenMP's.
        OtherLock = 4,
        Condition = 5,
        Barrier = 6,
        Semaphore = 7,
        /// An address that stands for an ordering: atomics, once, guards and annotations.
        Token = 8,
        /// A number that stands for a pipe, a socket or a signal; not an address.
        Kernel = 9,
        Channel = 10,
        /// The readers and the writers of an OpenMP task dependence.
        DependIn = 11,
        DependOut = 12,
    }
}

/// Details of an op. Bits are shared between ops that cannot be confused.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Flags(pub u8);

impl Flags {
    pub const NONE: Self = Self(0);
    /// Atomics and fences.
    pub const ACQUIRE: Self = Self(1);
    pub const RELEASE: Self = Self(2);
    /// Locks: taken for reading. An unlock says so only if it is [`Self::ANNOTATED`].
    pub const SHARED: Self = Self(1);
    /// Mutexes, which are never shared: the thread's last critical section goes on, and accesses that repeat those of
    /// that section are left out. No trace file has this.
    pub const RESUMED: Self = Self(1);
    /// Locks: taken by a call that would have given up rather than wait for ever.
    pub const TRIED: Self = Self(2);
    /// Mutexes: it knows its owner, so it refuses another thread's unlock, or does not make its own wait.
    pub const CHECKED: Self = Self(4);
    /// Other locks: the program's own annotation says this, so it may be impossible.
    pub const ANNOTATED: Self = Self(4);
    /// Making an annotated lock: its holder may take it again. With a `value` of 1, an `Init` only adds this
    /// flag or the next two to the lock that is there.
    pub const REENTRANT: Self = Self(1);
    /// Making or destroying an annotated lock: the linker initialised it, and it works for ever.
    pub const STATIC: Self = Self(2);
    /// The opposite. A destruction that says so counts only if the lock's creation did too.
    pub const NOT_STATIC: Self = Self(4);
    /// Acquires: a library's load may have given this order by chance, so it counts as a lock's hand-over does.
    pub const SOFT: Self = Self(1);
    /// Forks: no one will join the child.
    pub const DETACHED: Self = Self(1);
    /// Begins: the C library started this thread, so its creator is unknown.
    pub const FOREIGN: Self = Self(1);
    /// Begins: the process ran before recording did, so it may hold locks that were never seen taken.
    pub const LATE: Self = Self(2);
    /// The caller is not instrumented, so what orders its use of the memory may be invisible.
    pub const UNSEEN: Self = Self(8);

    #[inline]
    pub const fn has(self, flag: Self) -> bool {
        self.0 & flag.0 != 0
    }

    #[inline]
    pub const fn with(self, flag: Self) -> Self {
        Self(self.0 | flag.0)
    }

    #[inline]
    pub const fn when(self, condition: bool) -> Self {
        if condition { self } else { Self::NONE }
    }
}
