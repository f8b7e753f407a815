//! Finds another thread's access that fell between two of a preempted thread's steps, where no serial order gives the same.

use std::cmp::Reverse;

use librace_trace::{Access, Op, StackId, Step, ThreadId};
use rustc_hash::FxHashMap;

/// Past this many locations it starts again.
const MOST_LOCATIONS: usize = 1 << 18;
const KEPT_CANDIDATES: usize = 32;
const MOST_IN_A_RUN: usize = 64;
/// Accesses belong together only if their thread synchronised no more often than this between them.
const FARTHEST: u64 = 12;

#[derive(Clone, Copy)]
pub struct Touch {
    pub thread: ThreadId,
    pub writes: bool,
    pub stack: StackId,
    /// It is a write that its thread read first, with no synchronisation between, as in `x++`.
    completes_update: bool,
    own: Past,
}

/// What a thread has done so far.
#[derive(Clone, Copy, Default)]
struct Past {
    synchronisations: u64,
    /// The number of its last preemption, among those of all threads.
    preemption: u32,
    preempted_at: StackId,
}

pub struct Interleaving {
    pub address: u64,
    pub before: Touch,
    pub between: Touch,
    /// None if the thread went on to something else, such as a wait or a second variable, or never went on.
    pub after: Option<Touch>,
    pub preempted_at: StackId,
    preemption: u32,
    /// In the thread's synchronisations.
    distance: u64,
}

impl Interleaving {
    /// A loop that reads again is looking for a change, and two whole updates do not depend on each other.
    fn is_telling(&self) -> bool {
        let is_second_look =
            |after: Touch| !self.before.writes && !after.writes && self.before.stack == after.stack;
        let are_updates = self.before.completes_update && self.after.unwrap_or(self.between).completes_update;
        !are_updates && !self.after.is_some_and(is_second_look)
    }

    /// Lower is better. The closest pair wins, but a second read counts for less, since it may be a check that nothing
    /// has changed. With no pair, the access nearest to the last preemption does.
    fn rank(&self) -> (u64, Reverse<u32>, u64) {
        let of_pair = |after: Touch| if after.writes { self.distance } else { 2 * self.distance };
        (self.after.map_or(u64::MAX, of_pair), Reverse(self.preemption), self.distance)
    }
}

/// A thread's last access to a location, and the first read and write by others since.
type LastTouch = (Touch, [Option<Touch>; 2]);

#[derive(Default)]
pub struct Interleavings {
    locations: FxHashMap<u64, Vec<LastTouch>>,
    pasts: FxHashMap<ThreadId, Past>,
    preemptions: u32,
    /// More than the best is kept, since a read may yet turn out to start an update.
    candidates: Vec<Interleaving>,
}

impl Interleavings {
    pub fn preempt(&mut self, thread: ThreadId, stack: StackId) {
        let past = self.pasts.entry(thread).or_default();
        self.preemptions += 1;
        (past.preemption, past.preempted_at) = (self.preemptions, stack);
    }

    pub fn best(&self) -> Option<&Interleaving> {
        // Of equals the first wins, since the later only follow from it.
        self.candidates.iter().filter(|found| found.is_telling()).min_by_key(|found| found.rank())
    }

    pub fn add(&mut self, step: &Step, accesses: &[Access]) {
        let past = self.pasts.entry(step.thread).or_default();
        let own = *past;
        let is_atomic = matches!(step.op, Op::AtomicLoad | Op::AtomicStore | Op::AtomicUpdate);
        past.synchronisations +=
            u64::from(is_atomic || matches!(step.op, Op::Lock | Op::Unlock | Op::Fork | Op::Join));
        let touch =
            |writes, stack| Touch { thread: step.thread, writes, stack, completes_update: false, own };
        for access in accesses {
            access
                .addresses()
                .take(MOST_IN_A_RUN)
                .for_each(|at| self.touch(at, touch(access.kind.writes(), access.stack)));
        }
        // An update reads first.
        if matches!(step.op, Op::AtomicLoad | Op::AtomicUpdate) {
            self.touch(step.address, touch(false, step.stack));
        }
        if matches!(step.op, Op::AtomicStore | Op::AtomicUpdate) {
            self.touch(step.address, touch(true, step.stack));
        }
    }

    fn touch(&mut self, address: u64, mut now: Touch) {
        if self.locations.len() > MOST_LOCATIONS {
            self.locations.clear();
        }
        let mut threads = self.locations.remove(&address).unwrap_or_default();
        if let Some(index) = threads.iter().position(|(own, _)| own.thread == now.thread) {
            let (before, [read, write]) = threads.swap_remove(index);
            now.completes_update =
                now.writes && !before.writes && before.own.synchronisations == now.own.synchronisations;
            if now.completes_update {
                self.complete_update(address, now);
            }
            let between = if before.writes && now.writes { read } else { write };
            between.inspect(|&between| self.consider(address, before, between, Some(now)));
        }
        for (before, since) in &mut threads {
            since[usize::from(now.writes)].get_or_insert(now);
            if before.writes || now.writes {
                self.consider(address, *before, now, None);
            }
        }
        threads.push((now, [None; 2]));
        self.locations.insert(address, threads);
    }

    /// The write takes the place of the read that started the update.
    fn complete_update(&mut self, address: u64, write: Touch) {
        for found in self.candidates.iter_mut().filter(|found| found.address == address) {
            let last = found.after.as_mut().unwrap_or(&mut found.between);
            if (last.thread, last.own.synchronisations) == (write.thread, write.own.synchronisations) {
                *last = write;
            }
        }
    }

    fn consider(&mut self, address: u64, before: Touch, between: Touch, after: Option<Touch>) {
        let Past { synchronisations, preemption, preempted_at } =
            after.map_or(self.pasts[&before.thread], |after| after.own);
        let distance = synchronisations - before.own.synchronisations;
        if preemption == before.own.preemption || distance > FARTHEST {
            return;
        }
        if self.candidates.len() == 2 * KEPT_CANDIDATES {
            self.candidates.retain(Interleaving::is_telling);
            self.candidates.sort_by_key(Interleaving::rank);
            self.candidates.truncate(KEPT_CANDIDATES);
        }
        self.candidates.push(Interleaving {
            address,
            before,
            between,
            after,
            preempted_at,
            preemption,
            distance,
        });
    }
}
