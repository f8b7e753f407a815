//! The order in which locks are taken, and its cycles, after Goodlock (Havelund, 2000; Bensalem and Havelund,
//! 2005). A cycle's requests are by different threads, would wait, share no gate lock and are not in hard order.

use std::collections::VecDeque;

use librace_trace::{StackId, ThreadId};
use rustc_hash::FxHashMap;

use super::acquires::Acquire;
use super::request::Request;
use crate::model::{Hold, LockId, LocksetId, Locksets, Position};

/// How many requests of one edge are kept, besides the first, each from another stretch of hard order.
const RECENT: usize = 3;
const MOST_REQUESTS: usize = 1 << 21;
const STEPS_IN_A_SEARCH: u64 = 20_000_000;
/// Where data orders the locks, one request can be in any number of cycles that cannot happen.
const MOST_CYCLES_OF_A_REQUEST: u32 = 64;
/// And one place in the code can make any number of such requests. It must leave steps for the others.
const STEPS_FOR_A_STACK: u64 = STEPS_IN_A_SEARCH / 16;
const STEPS_FOR_A_CYCLE: u64 = 32;
const FEWEST_TO_FORGET: usize = 1 << 16;

/// Counts edges from 0.
pub type EdgeId = u32;

/// All the times that one thread asked for one lock under the same others.
#[derive(Default)]
pub struct Edge {
    /// Indices in `Graph::requests`, oldest first.
    requests: Vec<usize>,
    /// Oldest first, as far back as prediction's window.
    pub instances: VecDeque<(Position, StackId)>,
    pub has_forgotten: bool,
}

#[derive(Default)]
pub struct Graph {
    pub edges: Vec<Edge>,
    ids: FxHashMap<(ThreadId, LocksetId, Hold), EdgeId>,
    requests: Vec<(EdgeId, Request)>,
    /// How many instances are new since old ones were forgotten, and how many were kept then.
    new_instances: usize,
    old_instances: usize,
    pub changes: usize,
    pub gave_up: bool,
}

/// Decides what becomes of the cycles that a search finds.
pub trait Judge {
    /// Whether a cycle that starts with this request would tell nothing new about its hold from this stack.
    fn is_settled(&self, request: &Request, held_since: StackId) -> bool;
    /// Each request waits for the next. Returns true if the first needs no other cycle.
    fn settles(&mut self, edges: &[Edge], cycle: &[&(EdgeId, Request)]) -> bool;
}

impl Graph {
    #[inline]
    pub fn add(&mut self, acquire: &Acquire, wants: Hold, request: impl FnOnce() -> Request) {
        let (is_full, stretch) = (self.requests.len() == MOST_REQUESTS, acquire.stretch.number);
        let key = (acquire.stretch.thread, acquire.locks, wants);
        let id = match self.ids.get(&key) {
            Some(&id) => id,
            None if is_full => return self.gave_up = true,
            None => {
                self.edges.push(Edge::default());
                *self.ids.entry(key).or_insert(self.edges.len() as EdgeId - 1)
            }
        };
        let Edge { requests: known, instances, .. } = &mut self.edges[id as usize];
        instances.push_back((acquire.position, acquire.stack));
        self.new_instances += 1;
        if known.last().is_some_and(|&last| self.requests[last].1.stretch == stretch) {
            return;
        }
        if known.len() > RECENT {
            known[1..].rotate_left(1);
            self.requests[known[RECENT]].1 = request();
        } else if is_full {
            return self.gave_up = true;
        } else {
            known.push(self.requests.len());
            self.requests.push((id, request()));
        }
        self.changes += 1;
    }

    /// Drops the instances up to a position, once there are enough new ones to pay for the look.
    pub fn forget(&mut self, horizon: Position) {
        if self.new_instances < FEWEST_TO_FORGET.max(self.old_instances).max(self.edges.len()) {
            return;
        }
        (self.new_instances, self.old_instances) = (0, 0);
        for Edge { instances, has_forgotten, .. } in &mut self.edges {
            let old = instances.partition_point(|&(position, _)| position <= horizon);
            instances.drain(..old);
            instances.shrink_to(2 * instances.len());
            *has_forgotten |= old != 0;
            self.old_instances += instances.len();
        }
    }

    /// The requests that hold each lock, leaving out the locks that no cycle leads to.
    fn holders(&self) -> FxHashMap<LockId, Vec<usize>> {
        let (mut holders, mut edges_in) =
            (FxHashMap::<LockId, Vec<usize>>::default(), FxHashMap::<LockId, usize>::default());
        for (index, (_, request)) in self.requests.iter().enumerate() {
            request.held.iter().for_each(|(hold, _)| holders.entry(hold.lock).or_default().push(index));
            *edges_in.entry(request.wants.lock).or_default() += request.held.len();
        }
        let mut sources: Vec<LockId> =
            holders.keys().copied().filter(|lock| !edges_in.contains_key(lock)).collect();
        while let Some(lock) = sources.pop() {
            for wanted in
                holders.remove(&lock).into_iter().flatten().map(|index| self.requests[index].1.wants.lock)
            {
                let left = edges_in.entry(wanted).or_default();
                *left -= 1;
                sources.extend((*left == 0).then_some(wanted));
            }
        }
        holders
    }

    /// Cycles of two come first, since they are the likeliest to happen and the easiest to read.
    pub fn search(&mut self, locksets: &Locksets, judge: &mut impl Judge) {
        let (holders, mut steps) = (self.holders(), 0);
        let candidates =
            |request: &Request| holders.get(&request.wants.lock).map_or(&[][..], Vec::as_slice).iter();
        let mut is_settled = vec![false; self.requests.len()];
        for (shortest, longest) in [(2, 2), (3, usize::MAX)] {
            let mut spent = FxHashMap::<StackId, u64>::default();
            for (start @ (_, first), is_settled) in self.requests.iter().zip(&mut is_settled) {
                let is_open = |&(hold, since): &(Hold, StackId)| {
                    holders.contains_key(&hold.lock) && !judge.is_settled(first, since)
                };
                if *is_settled || !first.held.iter().any(is_open) {
                    continue;
                }
                let (spent, before) = (spent.entry(first.side.stack).or_default(), steps);
                let share =
                    if first.side.stack == StackId::EMPTY { STEPS_IN_A_SEARCH } else { STEPS_FOR_A_STACK };
                let limit = STEPS_IN_A_SEARCH.min(steps + share.saturating_sub(*spent));
                let (mut path, mut untried, mut cycles) = (vec![start], vec![candidates(first)], 0);
                while let Some(next) = untried.last_mut().map(Iterator::next) {
                    steps += path.len() as u64;
                    if steps >= limit || cycles == MOST_CYCLES_OF_A_REQUEST {
                        self.gave_up = true;
                        break;
                    }
                    let Some(member @ (_, next)) = next.map(|&index| &self.requests[index]) else {
                        path.pop();
                        untried.pop();
                        continue;
                    };
                    if next.blocks(&path[path.len() - 1].1).is_none()
                        || !path.iter().all(|(_, other)| other.can_stand_with(next, locksets))
                    {
                        continue;
                    }
                    path.push(member);
                    let closes = first.blocks(next).is_some();
                    if closes && path.len() >= shortest {
                        (cycles, steps) = (cycles + 1, steps + STEPS_FOR_A_CYCLE);
                        *is_settled = judge.settles(&self.edges, &path);
                        if *is_settled {
                            break;
                        }
                    }
                    if closes || path.len() == longest {
                        path.pop();
                    } else {
                        untried.push(candidates(next));
                    }
                }
                *spent += steps - before;
            }
        }
    }
}
