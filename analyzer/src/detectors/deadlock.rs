//! `deadlock`: cycles in the order in which threads take locks, and deadlocks that really happen.
//!
//! Prediction follows Goodlock (Havelund, 2000; Bensalem and Havelund, 2005) for cycles of any length.
//! A cycle is reported only if its acquires are by different threads, would wait, share no gate lock and
//! are not in hard order. It may still be false where data that the threads exchange rules it out.

use librace_trace::{AccessKind, StackId, ThreadId};
use rustc_hash::{FxHashMap, FxHashSet};

use super::clock::Clock;
use super::order::HardOrder;
use super::{Detector, Detectors, Evidence, Kind, Proof, Side, Wait, Warning, grown};
use crate::model::{Action, Hold, LockId, LocksetId, Locksets, Script, Turn};

/// How many of one request's occurrences are kept, besides the first, each from another stretch of hard order.
const RECENT: usize = 3;
const MOST_REQUESTS: usize = 1 << 21;
/// A small graph is searched as soon as it changes, and a large one each time that it has doubled.
const SMALL: usize = 256;
const STEPS_IN_A_SEARCH: u64 = 20_000_000;

#[derive(Default)]
struct Thread {
    held: Vec<(Hold, StackId)>,
    /// Counts its events that bear on hard order.
    stretch: u64,
}

/// A thread asked for a lock while it held others.
#[derive(Clone)]
struct Request {
    side: Side,
    wants: Hold,
    address: u64,
    held: Vec<(Hold, StackId)>,
    clock: Clock,
    stretch: u64,
}

impl Request {
    /// The hold with which this request keeps another waiting.
    fn blocks(&self, other: &Request) -> Option<(Hold, StackId)> {
        self.held
            .iter()
            .copied()
            .find(|(hold, _)| hold.lock == other.wants.lock && !(hold.shared && other.wants.shared))
    }

    fn can_stand_with(&self, other: &Request, locksets: &Locksets) -> bool {
        let precedes = |one: &Request, other: &Request| one.side.position <= other.clock.get(one.side.thread);
        self.side.thread != other.side.thread
            && !precedes(self, other)
            && !precedes(other, self)
            && !locksets.exclude(self.side.locks, other.side.locks)
    }
}

#[derive(Default)]
pub struct Deadlocks {
    label: Detectors,
    order: HardOrder,
    threads: Vec<Thread>,
    requests: Vec<Request>,
    /// Indices in `requests`, oldest first.
    occurrences: FxHashMap<(ThreadId, LocksetId, Hold), Vec<usize>>,
    blocked: FxHashMap<ThreadId, Request>,
    changes: usize,
    changes_searched: usize,
    /// The acquires that are already in a reported cycle, with the acquire of the lock that they hold.
    reported: FxHashSet<(StackId, StackId)>,
    gave_up: bool,
}

impl Deadlocks {
    pub fn new(label: Detectors) -> Self {
        Self { label, ..Self::default() }
    }

    fn request(&mut self, turn: &Turn, wants: Hold, script: Script) -> Request {
        let Turn { thread, position, stack, locks, .. } = *turn;
        let side = Side { thread, position, stack, locks, kind: AccessKind::Use, size: 0 };
        let Thread { held, stretch } = &self.threads[thread.index()];
        Request {
            side,
            wants,
            address: script.locks[wants.lock.0 as usize].address,
            held: held.clone(),
            clock: self.order.clock(thread).clone(),
            stretch: *stretch,
        }
    }

    fn nested_acquire(&mut self, turn: &Turn, wants: Hold, script: Script) {
        let (key, stretch) = ((turn.thread, turn.locks, wants), self.threads[turn.thread.index()].stretch);
        if self
            .occurrences
            .get(&key)
            .and_then(|known| known.last())
            .is_some_and(|&last| self.requests[last].stretch == stretch)
        {
            return;
        }
        if self.requests.len() == MOST_REQUESTS {
            return self.gave_up = true;
        }
        let request = self.request(turn, wants, script);
        let known = self.occurrences.entry(key).or_default();
        if known.len() > RECENT {
            known[1..].rotate_left(1);
            self.requests[known[RECENT]] = request;
        } else {
            known.push(self.requests.len());
            self.requests.push(request);
        }
        self.changes += 1;
    }

    /// A thread is about to wait. If that closes a cycle of waiting threads, none of them will ever go on.
    fn block(&mut self, request: Request) -> Option<Warning> {
        let thread = request.side.thread;
        self.blocked.insert(thread, request);
        let (first, mut visited) = (&self.blocked[&thread], FxHashSet::default());
        let mut paths = vec![vec![first]];
        while let Some(path) = paths.pop() {
            let last = path[path.len() - 1];
            if first.blocks(last).is_some() {
                return self.warning(&path, Evidence::Observed);
            }
            let holders = self
                .blocked
                .values()
                .filter(|holder| holder.blocks(last).is_some() && visited.insert(holder.side.thread));
            paths.extend(holders.map(|holder| [&path[..], &[holder]].concat()));
        }
        None
    }

    /// Each request of the cycle waits for the next.
    fn warning(&self, cycle: &[&Request], evidence: Evidence) -> Option<Warning> {
        let waiters = cycle.iter().cycle().skip(cycle.len() - 1);
        let waits = cycle.iter().zip(waiters).map(|(request, waiter)| {
            let (hold, held_since) = request.blocks(waiter)?;
            Some(Wait { acquire: request.side, wants: request.wants.lock, holds: hold.lock, held_since })
        });
        let mut waits: Vec<Wait> = waits.collect::<Option<_>>()?;
        let (latest, closing) = cycle.iter().enumerate().max_by_key(|(_, request)| request.side.position)?;
        waits.rotate_left(latest + 1);
        let earlier = waits.len().checked_sub(2).map(|index| waits[index].acquire);
        let warning = Warning::race(self.label, evidence, closing.address, earlier, closing.side);
        Some(Warning { kind: Kind::Deadlock, proof: Some(Box::new(Proof::Cycle(waits))), ..warning })
    }

    /// The requests that hold each lock, leaving out the locks that no cycle leads to.
    fn holders(&self) -> FxHashMap<LockId, Vec<usize>> {
        let (mut holders, mut edges_in) =
            (FxHashMap::<LockId, Vec<usize>>::default(), FxHashMap::<LockId, usize>::default());
        for (index, request) in self.requests.iter().enumerate() {
            request.held.iter().for_each(|(hold, _)| holders.entry(hold.lock).or_default().push(index));
            *edges_in.entry(request.wants.lock).or_default() += request.held.len();
        }
        let mut sources: Vec<LockId> =
            holders.keys().copied().filter(|lock| !edges_in.contains_key(lock)).collect();
        while let Some(lock) = sources.pop() {
            for wanted in
                holders.remove(&lock).into_iter().flatten().map(|index| self.requests[index].wants.lock)
            {
                let left = edges_in.entry(wanted).or_default();
                *left -= 1;
                sources.extend((*left == 0).then_some(wanted));
            }
        }
        holders
    }

    fn search(&mut self, locksets: &Locksets, warnings: &mut Vec<Warning>) {
        self.changes_searched = self.changes;
        let (holders, mut steps) = (self.holders(), 0);
        let candidates =
            |request: &Request| holders.get(&request.wants.lock).map_or(&[][..], Vec::as_slice).iter();
        for first in &self.requests {
            if first.held.iter().all(|&(hold, since)| {
                !holders.contains_key(&hold.lock) || self.reported.contains(&(first.side.stack, since))
            }) {
                continue;
            }
            let (mut path, mut untried) = (vec![first], vec![candidates(first)]);
            while let Some(next) =
                untried.last_mut().filter(|_| steps < STEPS_IN_A_SEARCH).map(Iterator::next)
            {
                steps += path.len() as u64;
                let Some(next) = next.map(|&index| &self.requests[index]) else {
                    path.pop();
                    untried.pop();
                    continue;
                };
                if next.blocks(path[path.len() - 1]).is_none()
                    || !path.iter().all(|member| member.can_stand_with(next, locksets))
                {
                    continue;
                }
                path.push(next);
                untried.push(candidates(next));
                if let Some((_, since)) = first.blocks(next) {
                    warnings.extend(self.warning(&path, Evidence::Predicted));
                    // An event of a text trace may have no location to tell it by.
                    self.reported
                        .extend((first.side.stack != StackId::EMPTY).then_some((first.side.stack, since)));
                    break;
                }
            }
        }
        self.gave_up |= steps >= STEPS_IN_A_SEARCH;
    }
}

impl Detector for Deadlocks {
    fn analyze(&mut self, script: Script, warnings: &mut Vec<Warning>) {
        for turn in script.turns {
            if !self.blocked.is_empty() {
                self.blocked.remove(&turn.thread);
            }
            match turn.action {
                Action::None
                | Action::Touch { .. }
                | Action::Fresh { .. }
                | Action::Signal(_)
                | Action::Wake(_)
                | Action::Discard(_) => {}
                Action::Lock { lock, shared, tried } => {
                    if !grown(&mut self.threads, turn.thread.0).held.is_empty() && !tried {
                        self.nested_acquire(turn, Hold { lock, shared }, script);
                    }
                    self.threads[turn.thread.index()].held.push((Hold { lock, shared }, turn.stack));
                }
                Action::Unlock { lock, .. } => {
                    let held = &mut grown(&mut self.threads, turn.thread.0).held;
                    held.iter().rposition(|(hold, _)| hold.lock == lock).map(|index| held.remove(index));
                }
                Action::Blocked { lock, shared } => {
                    if !grown(&mut self.threads, turn.thread.0).held.is_empty() {
                        let request = self.request(turn, Hold { lock, shared }, script);
                        warnings.extend(self.block(request));
                    }
                }
                _ => {
                    grown(&mut self.threads, turn.thread.0).stretch += 1;
                    self.order.apply(turn);
                }
            }
        }
        if self.changes > self.changes_searched
            && (self.changes <= SMALL || self.changes >= 2 * self.changes_searched)
        {
            self.search(script.locksets, warnings);
        }
    }

    fn finish(&mut self, script: Script, warnings: &mut Vec<Warning>) {
        if self.changes > self.changes_searched {
            self.search(script.locksets, warnings);
        }
    }

    fn note(&self) -> Option<String> {
        self.gave_up.then(|| {
            "the order of locks was too tangled to search in full, so some deadlocks may not be predicted"
                .to_owned()
        })
    }
}
