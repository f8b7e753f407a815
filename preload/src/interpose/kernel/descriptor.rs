//! What a descriptor is, and so who may see what is written to it.
//!
//! That gets asked at each call. A table would go stale whenever libc closed or opened one behind the
//! interposers' backs, and a missed edge is a false alarm.

use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::Relaxed;

use librace_events::Op;

use super::{ANY_EVENT, ANY_SOCKET, Space, TERMINAL_INPUT, TERMINAL_OUTPUT, asynchronous, emit, key, names};
use crate::{process, sys};

/// A socket's inode, and its pair's key. Never evicted: an edge needs both ends to see the same key.
static PAIRS: [(AtomicU64, AtomicU64); 4096] = [const { (AtomicU64::new(0), AtomicU64::new(0)) }; 4096];

#[derive(Clone, Copy)]
pub struct Descriptor {
    pub number: u32,
    /// None if it is not open, or nothing is being recorded.
    status: Option<Status>,
}

#[derive(Clone, Copy)]
struct Status {
    kind: u32,
    inode: u64,
    device: u64,
    /// The device that a special file stands for.
    special: u64,
}

impl Descriptor {
    pub fn new(number: u64) -> Self {
        let number = number as u32;
        let status = process::is_recording().then(|| sys::status_of(number)).flatten().map(|status| Status {
            kind: status.st_mode & libc::S_IFMT,
            inode: status.st_ino,
            device: status.st_dev,
            special: status.st_rdev,
        });
        Self { number, status }
    }

    /// The same for every descriptor of one file.
    pub(super) fn key_in(&self, space: Space) -> Option<u64> {
        self.status.map(|status| key(space, status.inode ^ status.device.rotate_left(32)))
    }

    /// The keys of what is written and of what is read. Other devices carry nothing between threads.
    fn keys(&self) -> Option<[u64; 2]> {
        const TERMINAL_MASTER: u64 = libc::makedev(5, 2);
        let status = self.status?;
        let key = match status.kind {
            libc::S_IFREG | libc::S_IFIFO => self.key_in(Space::Inode)?,
            libc::S_IFSOCK => pair_slots(status.inode)
                .find(|slot| slot.0.load(Relaxed) == status.inode)
                .map_or(ANY_SOCKET, |slot| slot.1.load(Relaxed)),
            libc::S_IFCHR if status.special == TERMINAL_MASTER => {
                return Some([TERMINAL_INPUT, TERMINAL_OUTPUT]);
            }
            libc::S_IFCHR if matches!(libc::major(status.special), 136..=143) => {
                return Some([TERMINAL_OUTPUT, TERMINAL_INPUT]);
            }
            0 => ANY_EVENT,
            _ => return None,
        };
        // Some kernels give eventfds and their kin the mode of a file, but still a single inode.
        Some([if Some(key) == event_key() { ANY_EVENT } else { key }; 2])
    }

    pub(super) fn is_file(&self) -> bool {
        self.status.is_some_and(|status| status.kind == libc::S_IFREG) && self.keys() != Some([ANY_EVENT; 2])
    }

    /// Orders this thread before whoever gets what it is about to write.
    pub fn send(&self, caller: u64) {
        let Some([key, _]) = self.keys() else { return };
        // Logging must not order a thread before every event loop, or every reader of a socket.
        let is_log = LOGS.iter().any(|log| Some(log.load(Relaxed)) == self.key_in(Space::Inode));
        if !(is_log && key == ANY_SOCKET) {
            emit(Op::Release, key, caller);
        }
        if is_log {
            return;
        }
        if self.is_file() {
            names::file_changed(caller);
        }
        if !self.is_file() || asynchronous::is_in_use() {
            asynchronous::sent(caller);
        }
    }

    /// For [`Descriptor::received`] to use after the call, when the descriptor may have been closed.
    pub(super) fn source(&self) -> u64 {
        self.keys().map_or(0, |[_, key]| key)
    }

    pub(super) fn received(source: u64, caller: u64) {
        if source != 0 {
            emit(Op::Acquire, source, caller);
            asynchronous::received(caller);
        }
    }

    pub(super) fn receive(&self, caller: u64) {
        Self::received(self.source(), caller);
    }

    /// Gives the two ends of a `socketpair` a key of their own.
    pub(super) fn pair_with(&self, other: &Self) -> Option<()> {
        let claim = |end: &Self| {
            let inode = end.status?.inode;
            pair_slots(inode)
                .find(|slot| slot.0.compare_exchange(0, inode, Relaxed, Relaxed).is_ok())
                .inspect(|slot| slot.1.store(ANY_SOCKET, Relaxed))
        };
        let (slots, key) = ([claim(self)?, claim(other)?], self.key_in(Space::Inode)?);
        slots.iter().for_each(|slot| slot.1.store(key, Relaxed));
        Some(())
    }

    pub(super) fn note_logs() {
        let keys = [libc::STDOUT_FILENO, libc::STDERR_FILENO]
            .map(|number| Self::new(number as u64).key_in(Space::Inode));
        LOGS.iter().zip(keys).for_each(|(log, key)| log.store(key.unwrap_or(0), Relaxed));
    }

    /// The descriptor is one of the kind that [`ANY_EVENT`] stands for.
    pub(super) fn note_event_inode(number: u64) {
        if event_key().is_none() {
            EVENT_KEY.store(Self::new(number).key_in(Space::Inode).unwrap_or(0), Relaxed);
        }
    }
}

/// The files that standard output and error were when checking began.
static LOGS: [AtomicU64; 2] = [AtomicU64::new(0), AtomicU64::new(0)];
static EVENT_KEY: AtomicU64 = AtomicU64::new(0);

fn event_key() -> Option<u64> {
    Some(EVENT_KEY.load(Relaxed)).filter(|&key| key != 0)
}

fn pair_slots(inode: u64) -> impl Iterator<Item = &'static (AtomicU64, AtomicU64)> {
    (0..8).map(move |probe| &PAIRS[(inode as usize).wrapping_add(probe) % PAIRS.len()])
}
