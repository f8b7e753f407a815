//! What each thread of a freely running process was last seen to do, if they have all stopped.

use std::time::{Duration, Instant};

use librace_events::turns::Reason;
use librace_trace::{Object, Op, StackId, Step, ThreadId};

const LOCKS: usize = 1 << 10;
/// A process that has recorded nothing for this long has stopped, even if a thread is in no wait that was recorded.
const SILENCE: Duration = Duration::from_millis(300);
/// What happened longer ago than this is not what the run was stopped for.
pub const LATELY: Duration = Duration::from_secs(10);
/// SIGINT and SIGTERM. A signal's arrival acquires the kernel's object with its number.
const STOPPING_SIGNALS: [u64; 2] = [2, 15];

#[derive(Clone, Copy, Default)]
enum Last {
    #[default]
    Ended,
    Running(StackId),
    Waiting(Reason, Step),
}

#[derive(Clone, Copy)]
pub struct Halt {
    pub thread: ThreadId,
    pub stack: StackId,
    /// With the address that it waits on.
    pub wait: Option<(Reason, u64)>,
}

/// It sees every step of a run, so it does little with each.
#[derive(Default)]
pub struct Standstill {
    threads: Vec<Last>,
    last_heard: Option<Instant>,
    /// As things stood when a handler of the program's got a signal to stop.
    before_signal: Option<(Instant, Vec<Halt>)>,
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
            if (step.op, step.object) == (Op::Acquire, Object::Kernel)
                && STOPPING_SIGNALS.contains(&step.address)
            {
                self.before_signal =
                    Some((Instant::now(), self.waits())).filter(|(_, halts)| !halts.is_empty());
            }
            let running = Last::Running(step.stack);
            if step.thread.index() >= self.threads.len() {
                self.threads.resize(step.thread.index() + 1, Last::Ended);
            }
            let last = &mut self.threads[step.thread.index()];
            match (step.op, &*last) {
                (Op::Exit | Op::Gone, _) => *last = Last::Ended,
                (Op::Begin, _) => *last = running,
                // Key destructors run after a thread has ended, and a wait on a condition unlocks its mutex.
                (_, Last::Ended) | (Op::Unlock, Last::Waiting(Reason::Condition, _)) => {}
                (Op::Blocked, _) => *last = Last::Waiting(Reason::Lock, *step),
                (Op::Wait, _) => *last = Last::Waiting(Reason::Condition, *step),
                (Op::Release, _) if step.object == Object::Barrier => {
                    *last = Last::Waiting(Reason::Barrier, *step)
                }
                (Op::Turn, _) => {
                    *last = Reason::from_number(step.value as u8)
                        .map_or(running, |reason| Last::Waiting(reason, *step))
                }
                (Op::Lock, _) => {
                    (*last, self.takers[place(step.address)]) = (running, (step.address, step.thread))
                }
                (Op::None, Last::Running(_)) => {}
                _ => *last = running,
            }
        }
        if steps.iter().any(|step| step.op != Op::None) {
            self.last_heard = Some(Instant::now());
        }
    }

    /// Each thread that has not ended. Empty unless all are waiting, or some are and the rest have fallen silent.
    pub fn waits(&self) -> Vec<Halt> {
        if let Some((_, halts)) = self.before_signal.as_ref().filter(|(time, _)| time.elapsed() < LATELY) {
            return halts.clone();
        }
        let halts = (0..).map(ThreadId).zip(&self.threads).filter_map(|(thread, last)| match *last {
            Last::Ended => None,
            Last::Running(stack) => Some(Halt { thread, stack, wait: None }),
            Last::Waiting(reason, step) => {
                Some(Halt { thread, stack: step.stack, wait: Some((reason, step.address)) })
            }
        });
        let halts: Vec<Halt> = halts.collect();
        let waiting = halts.iter().filter(|halt| halt.wait.is_some()).count();
        let is_silent = self.last_heard.is_some_and(|time| time.elapsed() >= SILENCE);
        let is_idle = |halt: &Halt| matches!(halt.wait, None | Some((Reason::Sleep | Reason::Child, _)));
        if !halts.iter().all(is_idle) && (waiting == halts.len() || is_silent) { halts } else { Vec::new() }
    }

    /// The thread, and whether it has ended.
    pub fn last_taker(&self, lock: u64) -> Option<(ThreadId, bool)> {
        let &(_, thread) = self.takers.get(place(lock)).filter(|(known, _)| *known == lock)?;
        Some((thread, matches!(self.threads[thread.index()], Last::Ended)))
    }
}
