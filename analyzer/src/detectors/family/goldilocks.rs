//! `goldilocks` (Elmas, Qadeer and Tasiran, 2007): happens-before with no clocks. Each access has the set
//! of threads and locks that come after it, which synchronisation grows.
//!
//! As in the paper, sets are grown lazily from a log, after short cuts for the same thread and a common
//! lock. Unlike the paper, concurrent writes are all kept, so it warns exactly where `hb` does, and the
//! accesses that a thread makes between two releases share one set. A thread found in one set is also in
//! those of its owner's earlier accesses, which saves replaying the log for each.

use std::cell::RefCell;
use std::rc::Rc;

use librace_trace::ThreadId;
use rustc_hash::{FxHashMap, FxHashSet};
use smallvec::SmallVec;

use super::edges::{Edge, Node, edges};
use super::memory::Cell;
use super::rule::{Check, Rule, conflict, epoch};
use crate::detectors::{Names, grown};
use crate::model::{Position, Turn};
use crate::warning::Side;

#[derive(Clone)]
pub struct Followers {
    nodes: FxHashSet<Node>,
    /// How much of the log the set reflects.
    replayed: usize,
}

impl Followers {
    /// Replays the log until the thread joins the set, and says whether it does.
    fn reach(&mut self, thread: Option<ThreadId>, log: &[Edge]) -> bool {
        let wanted = thread.map(Node::Thread);
        if wanted.is_some_and(|wanted| self.nodes.contains(&wanted)) {
            return true;
        }
        while let Some(&edge) = log.get(self.replayed) {
            self.replayed += 1;
            match edge {
                Edge::Flow(from, to) if self.nodes.contains(&from) => {
                    self.nodes.insert(to);
                    if Some(to) == wanted {
                        return true;
                    }
                }
                Edge::Flow(..) => {}
                Edge::Clear(node) => _ = self.nodes.remove(&node),
            }
        }
        false
    }
}

type Shared = Rc<RefCell<Followers>>;
type Accesses = SmallVec<[(Side, Shared); 1]>;

impl Cell for Accesses {
    fn is_like(&self, other: &Self) -> bool {
        self.iter().map(|(side, _)| side).eq(other.iter().map(|(side, _)| side))
    }
}

#[derive(Default)]
pub struct Goldilocks {
    log: Vec<Edge>,
    /// For each thread, the set of its accesses since it last passed anything on.
    current: Vec<Option<Shared>>,
    /// The latest access of one thread whose set another is known to be in.
    proven: FxHashMap<(ThreadId, ThreadId), Position>,
    steps: u64,
}

impl Rule for Goldilocks {
    type Cell = Accesses;

    fn synchronise(&mut self, turn: &Turn) {
        for edge in edges(turn) {
            if let Edge::Flow(Node::Thread(thread), _) = edge {
                *grown(&mut self.current, thread.0) = None;
            }
            self.log.push(edge);
        }
    }

    fn access(&mut self, cell: &mut Accesses, access: &Side, check: &mut Check) {
        cell.retain(|(earlier, followers)| {
            let covered = access.kind.covers(earlier.kind);
            if earlier.thread == access.thread || check.share_a_lock(earlier, access) {
                return !covered;
            }
            // Two reads need no order, and asking for it would replay the log for nothing.
            if !conflict(earlier, access) {
                return true;
            }
            let proven = self.proven.entry((earlier.thread, access.thread)).or_default();
            if earlier.position <= *proven {
                return !covered;
            }
            let mut followers = followers.borrow_mut();
            let before = followers.replayed;
            let ordered = followers.reach(Some(access.thread), &self.log);
            self.steps += (followers.replayed - before) as u64;
            if ordered {
                *proven = earlier.position;
            } else {
                check.warn(Some(earlier), access);
            }
            !(ordered && covered)
        });
        self.steps += cell.len() as u64 / 16;
        let followers = grown(&mut self.current, access.thread.0).get_or_insert_with(|| {
            let nodes = FxHashSet::from_iter([Node::Thread(access.thread)]);
            Rc::new(RefCell::new(Followers { nodes, replayed: self.log.len() }))
        });
        cell.push((*access, Rc::clone(followers)));
    }

    fn exceeded(&self) -> Option<&'static str> {
        let log = (self.log.len() > 32_000_000).then_some("32 million synchronisation edges");
        log.or((self.steps > 1_000_000_000).then_some("a billion steps of growing sets"))
    }

    fn describe(&self, cell: &Accesses, names: &dyn Names) -> String {
        let one = |(side, followers): &(Side, Shared)| {
            let mut followers = followers.borrow_mut();
            followers.reach(None, &self.log);
            let name = |node: &Node| match *node {
                Node::Thread(thread) => Some(names.thread(thread)),
                Node::Lock(lock) | Node::Readers(lock) => Some(names.lock(lock)),
                Node::Relay(_) => None,
            };
            let mut members: Vec<String> = followers.nodes.iter().filter_map(name).collect();
            members.sort();
            members.dedup();
            format!(
                "{} {}{{{}}}",
                if side.kind.writes() { 'W' } else { 'R' },
                epoch(side, names),
                members.join(",")
            )
        };
        cell.iter().map(one).collect::<Vec<_>>().join(" ")
    }
}
