//! The ways to try to close a cycle of locks: each thread is held between its two acquires.

use std::time::Duration;

use librace_report::findings::{Access, Finding};
use librace_trace::Frame;
use librace_tracer::{Delay, MOST_DELAYS};

/// In a longer cycle, only this many threads get a turn at going first.
const MOST_LEADERS: usize = 4;

/// How a rerun tells the acquires of the cycle from the others.
#[derive(Clone, Copy)]
struct Likeness {
    same_thread: bool,
    /// Otherwise the lock is at the same place in its page.
    same_code: bool,
}

impl Likeness {
    fn delay(self, access: &Access, stack: &[Frame], lock: u64, is_nested: bool, length: Duration) -> Delay {
        Delay {
            thread: self.same_thread.then_some(access.thread.id.0.into()),
            code: stack.first().and_then(|frame| frame.offset).filter(|_| self.same_code),
            page_offset: (!self.same_code).then_some(lock % 4096),
            is_nested,
            length,
        }
    }
}

/// One list for each rerun, the likeliest first.
pub fn attempts(deadlock: &Finding, hold: Duration) -> Vec<Vec<Delay>> {
    let sides = deadlock.cycle.len();
    let likenesses = [(true, true), (true, false), (false, false), (false, true)]
        .map(|(same_thread, same_code)| Likeness { same_thread, same_code });
    let leaders = [None].into_iter().chain((0..sides.min(MOST_LEADERS)).map(Some));
    let mut attempts = Vec::new();
    for leader in leaders.filter(|_| (2..=MOST_DELAYS / 2).contains(&sides)) {
        for delays in likenesses.map(|likeness| attempt(deadlock, likeness, leader, hold)) {
            if !attempts.contains(&delays) {
                attempts.push(delays);
            }
        }
    }
    attempts
}

/// A held thread's first lock may be one that the `leader` needs on its way. So the others wait before they take it, and
/// also give up sooner, in case they were held at the wrong visit.
fn attempt(deadlock: &Finding, likeness: Likeness, leader: Option<usize>, hold: Duration) -> Vec<Delay> {
    let (mut inner, mut outer) = (Vec::new(), Vec::new());
    for (side, (access, &[held, wanted])) in deadlock.accesses.iter().zip(&deadlock.cycle).enumerate() {
        let follows = leader.is_some_and(|leader| leader != side);
        inner.push(likeness.delay(access, &access.stack, wanted, true, hold * if follows { 2 } else { 4 }));
        let taken = access.locks.iter().find(|lock| !lock.stack.is_empty()).filter(|_| follows);
        outer.extend(taken.map(|lock| likeness.delay(access, &lock.stack, held, false, hold)));
    }
    [inner, outer].concat()
}
