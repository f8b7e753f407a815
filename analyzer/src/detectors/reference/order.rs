//! The three orders on events, as plain vector clocks.

use librace_trace::ThreadId;
use rustc_hash::FxHashMap;

use super::EventId;
use crate::model::{Action, LockId, Relay};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Order {
    /// Program order, forks, joins and relays.
    Hard,
    /// Hard order, and an unlock before each later lock that it excludes, and soft edges.
    HappensBefore,
    /// Hard order, a signal before its wake-up, and soft edges. Every reordering keeps it.
    Kept,
}

/// For each thread, its first event that is not in the past.
#[derive(Clone, Default)]
pub struct Clock(Vec<EventId>);

impl Clock {
    pub fn has(&self, thread: ThreadId, event: EventId) -> bool {
        self.0.get(thread.index()).is_some_and(|&next| event < next)
    }

    fn raise(&mut self, thread: usize, next: EventId) {
        self.0.resize(self.0.len().max(thread + 1), 0);
        self.0[thread] = self.0[thread].max(next);
    }
}

/// Whatever has a clock.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Carrier {
    Thread(ThreadId),
    Relay(Relay),
    /// All the unlocks of a lock in one mode.
    Unlocks {
        lock: LockId,
        shared: bool,
    },
}

/// By [`Order`].
#[derive(Default)]
pub struct Clocks([FxHashMap<Carrier, Clock>; 3]);

impl Clocks {
    /// Takes in an event, and returns its past in each order.
    pub fn step(&mut self, id: EventId, thread: ThreadId, action: Action) -> [Clock; 3] {
        [Order::Hard, Order::HappensBefore, Order::Kept].map(|order| {
            let (clocks, own) = (&mut self.0[order as usize], Carrier::Thread(thread));
            clocks.entry(own).or_default().raise(thread.index(), id + 1);
            if let Action::Replace(relay) | Action::Clear(relay) = action {
                clocks.remove(&Carrier::Relay(relay));
            }
            for (from, to) in edges(order, own, action) {
                let (from, to) =
                    (clocks.get(&from).cloned().unwrap_or_default(), clocks.entry(to).or_default());
                from.0.into_iter().enumerate().for_each(|(thread, next)| to.raise(thread, next));
            }
            clocks[&own].clone()
        })
    }
}

/// Whose past an action adds to whose.
fn edges(order: Order, own: Carrier, action: Action) -> Vec<(Carrier, Carrier)> {
    use Carrier::{Relay, Thread, Unlocks};
    match (action, order) {
        (Action::Fork(child), _) => vec![(own, Thread(child))],
        (Action::Join(child), _) => vec![(Thread(child), own)],
        (Action::Publish(relay) | Action::Replace(relay), _) | (Action::Signal(relay), Order::Kept) => {
            vec![(own, Relay(relay))]
        }
        (Action::Observe(relay), _) | (Action::Wake(relay), Order::Kept) => vec![(Relay(relay), own)],
        (Action::ObserveSoftly(relay), Order::HappensBefore | Order::Kept) => vec![(Relay(relay), own)],
        (Action::Merge { from, to }, _) => vec![(Relay(from), Relay(to))],
        (Action::Unlock { lock, shared }, Order::HappensBefore) => vec![(own, Unlocks { lock, shared })],
        (Action::Lock { lock, shared, .. }, Order::HappensBefore) => {
            let excluded = if shared { &[false][..] } else { &[false, true] };
            excluded.iter().map(|&shared| (Unlocks { lock, shared }, own)).collect()
        }
        _ => Vec::new(),
    }
}
