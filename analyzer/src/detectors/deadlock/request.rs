//! A thread's request for a lock while it holds others, and the warning for a cycle of them.

use librace_trace::StackId;

use crate::detectors::clock::Clock;
use crate::model::{Hold, Lock, Locksets};
use crate::warning::{Cycle, Detectors, Evidence, Kind, Proof, Side, Wait, Warning};

#[derive(Clone)]
pub struct Request {
    pub side: Side,
    pub wants: Hold,
    pub held: Vec<(Hold, StackId)>,
    /// Its thread's past in hard order, and how many of the thread's events had added to that or published it.
    pub clock: Clock,
    pub stretch: u64,
}

impl Request {
    /// The hold with which this request keeps another waiting.
    pub fn blocks(&self, other: &Request) -> Option<(Hold, StackId)> {
        self.held.iter().copied().find(|(hold, _)| hold.excludes(other.wants))
    }

    pub fn can_stand_with(&self, other: &Request, locksets: &Locksets) -> bool {
        let precedes = |one: &Request, other: &Request| one.side.position <= other.clock.get(one.side.thread);
        self.side.thread != other.side.thread
            && !precedes(self, other)
            && !precedes(other, self)
            && !locksets.exclude(self.side.locks, other.side.locks)
    }
}

/// Each request of the cycle waits for the next.
pub fn waits(cycle: &[&Request]) -> Vec<Wait> {
    let waiters = cycle.iter().cycle().skip(cycle.len() - 1);
    let waits = cycle.iter().zip(waiters).filter_map(|(request, waiter)| {
        let (hold, held_since) = request.blocks(waiter)?;
        let Request { side: acquire, wants, .. } = **request;
        Some(Wait { acquire, wants: wants.lock, holds: hold.lock, held_since })
    });
    waits.collect()
}

/// The warning is at the latest acquire, which closes the cycle.
pub fn warning(label: Detectors, evidence: Evidence, mut cycle: Cycle, locks: &[Lock]) -> Option<Warning> {
    let (latest, &closing) = cycle.iter().enumerate().max_by_key(|(_, wait)| wait.acquire.position)?;
    cycle.waits.rotate_left(latest + 1);
    let earlier = cycle.len().checked_sub(2).map(|index| cycle[index].acquire);
    let address = locks[closing.wants.0 as usize].address;
    let warning = Warning::race(label, evidence, address, earlier, closing.acquire);
    Some(Warning { kind: Kind::Deadlock, proof: Some(Box::new(Proof::Cycle(cycle))), ..warning })
}
