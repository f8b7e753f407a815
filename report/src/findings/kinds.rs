//! What each kind of finding is called.

use librace_analyzer::warning::Kind;

pub struct Names {
    pub kind: Kind,
    /// For machines. Fingerprints depend on it.
    pub rule: &'static str,
    pub title: &'static str,
    /// In a count of one, and of any other number.
    pub counted: [&'static str; 2],
    /// ThreadSanitizer's title.
    pub tsan: &'static str,
    pub meaning: &'static str,
}

pub const KINDS: [Names; 14] = [
    Names {
        kind: Kind::Race,
        rule: "data-race",
        title: "data race",
        counted: ["race", "races"],
        tsan: "data race",
        meaning: "Two threads access the same memory, one of them writes, and nothing orders them.",
    },
    Names {
        kind: Kind::UseAfterFree,
        rule: "use-after-free",
        title: "use after free",
        counted: ["use after free", "uses after free"],
        tsan: "heap-use-after-free",
        meaning: "A thread uses a heap block that has been freed.",
    },
    Names {
        kind: Kind::BadUnlock,
        rule: "bad-unlock",
        title: "unlock of a lock that is not held",
        counted: ["bad unlock", "bad unlocks"],
        tsan: "unlock of an unlocked mutex (or by a wrong thread)",
        meaning: "A thread unlocks a lock that it does not hold.",
    },
    Names {
        kind: Kind::DestroyLocked,
        rule: "destroy-locked",
        title: "destruction of a held lock",
        counted: ["held lock destroyed", "held locks destroyed"],
        tsan: "destroy of a locked mutex",
        meaning: "A lock is destroyed while a thread holds it.",
    },
    Names {
        kind: Kind::Deadlock,
        rule: "deadlock",
        title: "deadlock",
        counted: ["deadlock", "deadlocks"],
        tsan: "lock-order-inversion (potential deadlock)",
        meaning: "Threads take the same locks in orders that form a cycle.",
    },
    Names {
        kind: Kind::DoubleLock,
        rule: "double-lock",
        title: "double lock",
        counted: ["double lock", "double locks"],
        tsan: "double lock of a mutex",
        meaning: "A lock is taken while it is held in a way that excludes that.",
    },
    Names {
        kind: Kind::DestroyedLock,
        rule: "destroyed-lock",
        title: "use of a destroyed lock",
        counted: ["use of a destroyed lock", "uses of destroyed locks"],
        tsan: "use of an invalid mutex (e.g. uninitialized or destroyed)",
        meaning: "A thread uses a lock that has been destroyed, or was never initialised.",
    },
    Names {
        kind: Kind::WrongModeUnlock,
        rule: "wrong-mode-unlock",
        title: "unlock in the wrong mode",
        counted: ["unlock in the wrong mode", "unlocks in the wrong mode"],
        tsan: "read unlock of a write locked mutex",
        meaning: "A lock held for reading is unlocked as if held for writing, or the reverse.",
    },
    Names {
        kind: Kind::ThreadLeak,
        rule: "thread-leak",
        title: "thread leak",
        counted: ["thread leak", "thread leaks"],
        tsan: "thread leak",
        meaning: "A thread ended, and no one joined or detached it.",
    },
    Names {
        kind: Kind::SignalUnsafeCall,
        rule: "signal-unsafe-call",
        title: "unsafe call in a signal handler",
        counted: ["unsafe call in a signal handler", "unsafe calls in signal handlers"],
        tsan: "signal-unsafe call inside of a signal",
        meaning: "A signal handler calls a function that is not async-signal-safe.",
    },
    Names {
        kind: Kind::SpoiledErrno,
        rule: "spoiled-errno",
        title: "signal handler that spoils errno",
        counted: ["signal handler that spoils errno", "signal handlers that spoil errno"],
        tsan: "signal handler spoils errno",
        meaning: "A signal handler changes errno under the code that it interrupted.",
    },
    Names {
        kind: Kind::Atomicity,
        rule: "atomicity",
        title: "atomicity violation",
        counted: ["atomicity violation", "atomicity violations"],
        tsan: "atomicity violation",
        meaning: "Accesses that seem to belong in one critical section are in two, and another thread can come between.",
    },
    Names {
        kind: Kind::Failure,
        rule: "failure",
        title: "failure",
        counted: ["failure", "failures"],
        tsan: "failure",
        meaning: "Under some schedule, the program is killed by a signal or exits with a status other than 0.",
    },
    Names {
        kind: Kind::Hang,
        rule: "hang",
        title: "hang",
        counted: ["hang", "hangs"],
        tsan: "hang",
        meaning: "Under some schedule, no thread can make progress.",
    },
];

pub fn names(kind: Kind) -> &'static Names {
    KINDS.iter().find(|names| names.kind == kind).expect("every kind has its row")
}
