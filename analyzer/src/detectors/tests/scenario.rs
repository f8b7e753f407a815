//! Builds short programs by hand, for sequences that random ones seldom reach.

use librace_trace::{Access, AccessKind, Batch, Flags, Object, Op, StackId, Step, ThreadId};

use super::comparison::{DEFAULT, Program, Run};
use crate::detectors::thresholds::Thresholds;
use crate::model::Position;

pub const X: u64 = 1 << 20;
pub const Y: u64 = X + 16;
pub const Z: u64 = X + 32;
pub const ELSEWHERE: u64 = 2 << 20;

#[derive(Default)]
pub struct Scenario {
    pub batches: Vec<Batch>,
    events: Position,
}

impl Scenario {
    /// The accesses are one turn. Those of one kind have one stack.
    pub fn turn(&mut self, thread: u32, accesses: &[(AccessKind, u64)]) -> &mut Self {
        let access =
            |&(kind, address): &(AccessKind, u64)| Access::single(kind, address, 4, StackId(1 + kind as u32));
        let steps = vec![Step { accesses: accesses.len() as u32, ..Step::new(ThreadId(thread), Op::None) }];
        self.batches.push(Batch {
            accesses: accesses.iter().map(access).collect(),
            steps,
            ..Batch::default()
        });
        self.events += accesses.len() as u64;
        self
    }

    pub fn op(&mut self, thread: u32, op: Op, address: u64) -> &mut Self {
        let (object, value) = match op {
            Op::Lock | Op::Unlock => (Object::OtherLock, 0),
            Op::Join => (Object::None, address),
            Op::Allocate => (Object::None, 4),
            Op::AtomicLoad | Op::AtomicUpdate => (Object::Token, 4),
            _ => (Object::Token, 0),
        };
        let steps = vec![Step { object, address, value, ..Step::new(ThreadId(thread), op) }];
        self.batches.push(Batch { steps, ..Batch::default() });
        self.events += 1;
        self
    }

    /// Takes a lock again, as a mutex whose critical section goes on.
    pub fn resume(&mut self, thread: u32, lock: u64) -> &mut Self {
        let step = &mut self.op(thread, Op::Lock, lock).batches.last_mut().unwrap().steps[0];
        (step.object, step.flags) = (Object::Mutex, Flags::RESUMED);
        self
    }

    pub fn order(&mut self, before: u32, after: u32) -> &mut Self {
        self.op(before, Op::Release, before.into()).op(after, Op::Acquire, before.into())
    }

    /// Also checks every warning against the reference.
    pub fn run(&self, detectors: &str) -> Run {
        let program = Program { batches: self.batches.clone(), records_every_read: Vec::new() };
        let thresholds = Thresholds { busy_from: 0, ..Thresholds::RELEASE };
        let run = Run::new(&program, detectors, thresholds);
        run.check_races();
        run
    }

    pub fn warnings_at_last_event(&self, detectors: &str) -> usize {
        self.run(detectors).warnings.iter().filter(|warning| warning.later.position == self.events).count()
    }

    /// The same by default, where it must be as it is with the detectors named.
    pub fn suspects_and_predictions(&self) -> usize {
        let count = self.warnings_at_last_event(DEFAULT);
        assert_eq!(count, self.warnings_at_last_event("hb,lockset,predict"));
        count
    }

    pub fn section(&mut self, thread: u32, lock: u64, accesses: &[(AccessKind, u64)]) -> &mut Self {
        self.op(thread, Op::Lock, lock).turn(thread, accesses).op(thread, Op::Unlock, lock)
    }

    pub fn ends_in_a_race(&self) -> bool {
        ["hb", "hb,lockset", DEFAULT].map(|detectors| self.warnings_at_last_event(detectors)) == [1; 3]
    }
}
