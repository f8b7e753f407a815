//! Finds another thread's access that fell between two of a preempted thread's, where no serial order gives the same.

use librace_trace::{Access, Op, StackId, Step, ThreadId};
use rustc_hash::FxHashMap;

/// Past this many locations it starts again.
const MOST_LOCATIONS: usize = 1 << 18;
const MOST_IN_A_RUN: usize = 64;

#[derive(Clone, Copy)]
pub struct Touch {
    pub thread: ThreadId,
    pub writes: bool,
    pub stack: StackId,
    /// How often its thread had been preempted.
    preemptions: u32,
}

pub struct Interleaving {
    pub address: u64,
    pub accesses: [Touch; 3],
}

/// A thread's last access to a location, and the first read and write by others since.
type LastTouch = (Touch, [Option<Touch>; 2]);

#[derive(Default)]
pub struct Interleavings {
    locations: FxHashMap<u64, Vec<LastTouch>>,
    preemptions: FxHashMap<ThreadId, u32>,
    latest: Option<Interleaving>,
    /// The thread and the preemption that `latest` is of.
    explained: Option<(ThreadId, u32)>,
}

impl Interleavings {
    pub fn preempt(&mut self, thread: ThreadId) {
        *self.preemptions.entry(thread).or_default() += 1;
    }

    pub fn latest(&self) -> Option<&Interleaving> {
        self.latest.as_ref()
    }

    pub fn add(&mut self, step: &Step, accesses: &[Access]) {
        let preemptions = self.preemptions.get(&step.thread).copied().unwrap_or(0);
        let touch = |writes, stack| Touch { thread: step.thread, writes, stack, preemptions };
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
        let threads = self.locations.entry(address).or_default();
        if let Some(index) = threads.iter().position(|(own, _)| own.thread == now.thread) {
            let (before, [read, write]) = threads.swap_remove(index);
            let between = if before.writes && now.writes { read } else { write };
            let preemption = Some((now.thread, now.preemptions));
            // Later ones after the same preemption only follow from the first.
            if let Some(between) =
                between.filter(|_| before.preemptions != now.preemptions && self.explained != preemption)
            {
                (self.latest, self.explained) =
                    (Some(Interleaving { address, accesses: [before, between, now] }), preemption);
            }
        }
        threads.iter_mut().for_each(|(_, since)| _ = since[usize::from(now.writes)].get_or_insert(now));
        threads.push((now, [None; 2]));
    }
}
