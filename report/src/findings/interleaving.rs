//! Finds another thread's access that fell between two of a preempted thread's steps, where no serial order gives the same.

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
    preemptions: u32,
    preempted_at: StackId,
}

pub struct Interleaving {
    pub address: u64,
    pub before: Touch,
    pub between: Touch,
    /// None if the thread went on to something else, such as a wait or a second variable, or never went on.
    pub after: Option<Touch>,
    pub preempted_at: StackId,
    distance: u64,
}

/// A thread's last access to a location, and the first read and write by others since.
type LastTouch = (Touch, [Option<Touch>; 2]);

#[derive(Default)]
pub struct Interleavings {
    locations: FxHashMap<u64, Vec<LastTouch>>,
    pasts: FxHashMap<ThreadId, Past>,
    best: Option<Interleaving>,
}

impl Interleavings {
    pub fn preempt(&mut self, thread: ThreadId, stack: StackId) {
        let past = self.pasts.entry(thread).or_default();
        (past.preemptions, past.preempted_at) = (past.preemptions + 1, stack);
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

    /// The closest pair wins, and one with both accesses before one without. Of equals the first does, since the later
    /// only follow from it.
    fn consider(&mut self, address: u64, before: Touch, between: Touch, after: Option<Touch>) {
        let then = after.map_or(self.pasts[&before.thread], |after| after.own);
        let distance = then.synchronisations - before.own.synchronisations;
        let is_better =
            |best: &Interleaving| (after.is_none(), distance) < (best.after.is_none(), best.distance);
        if then.preemptions != before.own.preemptions
            && distance <= FARTHEST
            && self.best.as_ref().is_none_or(is_better)
        {
            self.best = Some(Interleaving {
                address,
                before,
                between,
                after,
                preempted_at: then.preempted_at,
                distance,
            });
        }
    }
}
