//! Finds another thread's access that fell between two of a preempted thread's steps, where no serial order gives the same.

use std::cmp::Reverse;

use librace_trace::{Access, Op, StackId, Step, ThreadId};
use rustc_hash::FxHashMap;

/// Past this many locations it starts again.
const MOST_LOCATIONS: usize = 1 << 18;
const MOST_IN_A_RUN: usize = 64;
/// Accesses belong together only if their thread synchronised no more often than this between them.
const FARTHEST: u64 = 12;

#[derive(Clone, Copy)]
pub struct Touch {
    pub thread: ThreadId,
    pub writes: bool,
    pub stack: StackId,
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
    /// Lower is better.
    rank: (u64, Reverse<u32>, u64),
}

/// A thread's last access to a location, and the first read and write by others since.
type LastTouch = (Touch, [Option<Touch>; 2]);

#[derive(Default)]
pub struct Interleavings {
    locations: FxHashMap<u64, Vec<LastTouch>>,
    pasts: FxHashMap<ThreadId, Past>,
    preemptions: u32,
    best: Option<Interleaving>,
}

impl Interleavings {
    pub fn preempt(&mut self, thread: ThreadId, stack: StackId) {
        let past = self.pasts.entry(thread).or_default();
        self.preemptions += 1;
        (past.preemption, past.preempted_at) = (self.preemptions, stack);
    }

    pub fn best(&self) -> Option<&Interleaving> {
        self.best.as_ref()
    }

    pub fn add(&mut self, step: &Step, accesses: &[Access]) {
        let past = self.pasts.entry(step.thread).or_default();
        let own = *past;
        let is_atomic = matches!(step.op, Op::AtomicLoad | Op::AtomicStore | Op::AtomicUpdate);
        past.synchronisations +=
            u64::from(is_atomic || matches!(step.op, Op::Lock | Op::Unlock | Op::Fork | Op::Join));
        let touch = |writes, stack| Touch { thread: step.thread, writes, stack, own };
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

    fn touch(&mut self, address: u64, now: Touch) {
        if self.locations.len() > MOST_LOCATIONS {
            self.locations.clear();
        }
        let mut threads = self.locations.remove(&address).unwrap_or_default();
        if let Some(index) = threads.iter().position(|(own, _)| own.thread == now.thread) {
            let (before, [read, write]) = threads.swap_remove(index);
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

    /// The closest pair wins. With no pair, the access nearest to the last preemption does. Of equals the first wins, since
    /// the later only follow from it.
    fn consider(&mut self, address: u64, before: Touch, between: Touch, after: Option<Touch>) {
        let then = after.map_or(self.pasts[&before.thread], |after| after.own);
        let distance = then.synchronisations - before.own.synchronisations;
        let rank = (after.map_or(u64::MAX, |_| distance), Reverse(then.preemption), distance);
        let is_best = self.best.as_ref().is_none_or(|best| rank < best.rank);
        if then.preemption != before.own.preemption && distance <= FARTHEST && is_best {
            self.best =
                Some(Interleaving { address, before, between, after, preempted_at: then.preempted_at, rank });
        }
    }
}
