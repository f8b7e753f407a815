//! Whether every thread of a freely running process was last seen starting to wait.

use librace_events::turns::Reason;
use librace_trace::{Object, Op, Step, ThreadId};

const LOCKS: usize = 1 << 10;

#[derive(Clone, Copy, Default)]
enum Last {
    #[default]
    Ended,
    Running,
    Waiting(Reason, Step),
}

/// It sees every step of a run, so it does little with each.
#[derive(Default)]
pub struct Standstill {
    threads: Vec<Last>,
    /// Who last took the locks that were taken most recently, by a hash of the address.
    takers: Vec<(u64, ThreadId)>,
}

fn place(lock: u64) -> usize {
    (lock.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - LOCKS.ilog2())) as usize
}

impl Standstill {
    pub fn add(&mut self, steps: &[Step]) {
        self.takers.resize(LOCKS, Default::default());
        for step in steps {
            if step.thread.index() >= self.threads.len() {
                self.threads.resize(step.thread.index() + 1, Last::Ended);
            }
            let last = &mut self.threads[step.thread.index()];
            match (step.op, &*last) {
                (Op::Exit | Op::Gone, _) => *last = Last::Ended,
                (Op::Begin, _) => *last = Last::Running,
                // Key destructors run after a thread has ended, and a wait on a condition unlocks its mutex.
                (_, Last::Ended) | (Op::Unlock, Last::Waiting(Reason::Condition, _)) => {}
                (Op::Blocked, _) => *last = Last::Waiting(Reason::Lock, *step),
                (Op::Wait, _) => *last = Last::Waiting(Reason::Condition, *step),
                (Op::Release, _) if step.object == Object::Barrier => {
                    *last = Last::Waiting(Reason::Barrier, *step)
                }
                (Op::Turn, _) => {
                    *last = Reason::from_number(step.value as u8)
                        .map_or(Last::Running, |reason| Last::Waiting(reason, *step))
                }
                (Op::Lock, _) => {
                    (*last, self.takers[place(step.address)]) = (Last::Running, (step.address, step.thread))
                }
                _ => *last = Last::Running,
            }
        }
    }

    /// Empty unless every thread that has not ended is waiting.
    pub fn waits(&self) -> Vec<(Reason, Step)> {
        let waits = self.threads.iter().filter_map(|last| match *last {
            Last::Ended => None,
            Last::Running => Some(None),
            Last::Waiting(reason, step) => Some(Some((reason, step))),
        });
        waits.collect::<Option<_>>().unwrap_or_default()
    }

    /// The thread, and whether it has ended.
    pub fn last_taker(&self, lock: u64) -> Option<(ThreadId, bool)> {
        let &(_, thread) = self.takers.get(place(lock)).filter(|(known, _)| *known == lock)?;
        Some((thread, matches!(self.threads[thread.index()], Last::Ended)))
    }
}
