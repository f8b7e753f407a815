//! Happens-before as edges between the things that carry it, for whatever follows order without
//! [`crate::detectors::order`]'s clocks.

use librace_trace::ThreadId;

use crate::model::{Action, LockId, Relay, Turn};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Node {
    Thread(ThreadId),
    /// What a lock's exclusive holders leave.
    Lock(LockId),
    /// What its readers leave, which other readers do not take up.
    Readers(LockId),
    Relay(Relay),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Edge {
    /// The second node learns what the first knows.
    Flow(Node, Node),
    Clear(Node),
}

pub fn edges(turn: &Turn) -> impl Iterator<Item = Edge> + use<> {
    use Edge::{Clear, Flow};
    let thread = Node::Thread(turn.thread);
    let (first, second) = match turn.action {
        Action::Fork(child) => (Some(Flow(thread, Node::Thread(child))), None),
        Action::Join(child) => (Some(Flow(Node::Thread(child), thread)), None),
        Action::Lock { lock, shared, .. } => {
            (Some(Flow(Node::Lock(lock), thread)), (!shared).then_some(Flow(Node::Readers(lock), thread)))
        }
        Action::Unlock { lock, shared: true } => (Some(Flow(thread, Node::Readers(lock))), None),
        Action::Unlock { lock, shared: false } => (Some(Flow(thread, Node::Lock(lock))), None),
        Action::Publish(relay) => (Some(Flow(thread, Node::Relay(relay))), None),
        Action::Replace(relay) => (Some(Clear(Node::Relay(relay))), Some(Flow(thread, Node::Relay(relay)))),
        Action::Observe(relay) | Action::ObserveSoftly(relay) => {
            (Some(Flow(Node::Relay(relay), thread)), None)
        }
        Action::Merge { from, to } => (Some(Flow(Node::Relay(from), Node::Relay(to))), None),
        Action::Clear(relay) => (Some(Clear(Node::Relay(relay))), None),
        Action::Discard(lock) => (Some(Clear(Node::Lock(lock))), Some(Clear(Node::Readers(lock)))),
        Action::Retire(gone) => (Some(Clear(Node::Thread(gone))), None),
        _ => (None, None),
    };
    first.into_iter().chain(second)
}
