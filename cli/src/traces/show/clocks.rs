//! Vector clocks as textbooks draw them: a thread's own entry starts at 1 and each event increments it,
//! and an acquire first joins the clock that the releasing event started with.

use librace_analyzer::detectors::family::{Edge, Node, edges};
use librace_analyzer::model::Turn;
use librace_trace::ThreadId;
use rustc_hash::FxHashMap;

/// Entries past the end are zero.
pub type Clock = Vec<u64>;

#[derive(Default)]
pub struct Clocks(FxHashMap<Node, Clock>);

impl Clocks {
    fn at(&mut self, node: Node) -> &mut Clock {
        self.0.entry(node).or_insert_with(|| match node {
            Node::Thread(thread) => (0..=thread.0).map(|other| u64::from(other == thread.0)).collect(),
            _ => Clock::new(),
        })
    }

    /// The thread's clock before and after an event.
    pub fn event(&mut self, thread: ThreadId, turns: &[Turn]) -> [Clock; 2] {
        let before = self.at(Node::Thread(thread)).clone();
        for edge in turns.iter().flat_map(edges) {
            match edge {
                Edge::Clear(Node::Thread(_)) => {}
                Edge::Clear(node) => _ = self.0.remove(&node),
                Edge::Flow(from, to) => {
                    let mut known = self.at(from).clone();
                    // Another thread's clock already counts its next event, which this must not follow.
                    if let Node::Thread(other) = from
                        && other != thread
                        && !matches!(to, Node::Thread(_))
                    {
                        known[other.index()] -= 1;
                    }
                    let clock = self.at(to);
                    clock.resize(clock.len().max(known.len()), 0);
                    clock.iter_mut().zip(known).for_each(|(own, theirs)| *own = theirs.max(*own));
                }
            }
        }
        let clock = self.at(Node::Thread(thread));
        clock[thread.index()] += 1;
        [before, clock.clone()]
    }
}

pub fn describe(clock: &Clock, threads: usize) -> String {
    let entries: Vec<String> = (0..threads).map(|index| clock.get(index).unwrap_or(&0).to_string()).collect();
    format!("[{}]", entries.join(","))
}
