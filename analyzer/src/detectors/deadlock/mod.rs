//! `deadlock`: cycles in the order in which threads take locks, and deadlocks that really happen.
//!
//! [`nesting`] sets aside the locks that cannot be in a cycle. A cycle in the [`graph`] of the rest
//! is `possible`. It is `predicted` once some instance of it has a witness: a checked
//! reordering that leaves each of its threads waiting for the next ([`suspects`]). That needs prediction's
//! log, so this runs inside `predict`'s detectors.

mod acquires;
mod graph;
mod nesting;
mod request;
mod suspects;

use std::rc::Rc;

use librace_trace::{AccessKind, StackId, ThreadId};
use rustc_hash::{FxHashMap, FxHashSet};

use super::grown;
use super::order::HardOrder;
use super::predict::Prover;
use crate::detectors::thresholds::{Thresholds, thresholds};
use crate::model::{Action, Hold, Position, Script, Turn};
use crate::warning::{Detectors, Evidence, Side, Warning};
use acquires::{Acquire, Stretch};
use graph::Graph;
use nesting::Nesting;
use request::Request;
use suspects::{Suspects, Trial};

/// A small graph is searched as soon as it changes, and a large one each time that it has doubled.
const SMALL: usize = 256;
/// Cycles are searched for and tried again at least this often, before their instances leave the window.
const LONGEST_PAUSE: u64 = Thresholds::RELEASE.window / 2;

#[derive(Default)]
struct Thread {
    held: Vec<(Hold, StackId)>,
    /// Counts its events that bear on hard order.
    stretch: u64,
    /// The latest in which it has nested locks.
    nested_in: Option<Rc<Stretch>>,
}

impl Thread {
    #[inline]
    fn stretch(&mut self, thread: ThreadId, order: &HardOrder) -> Rc<Stretch> {
        self.nested_in.take_if(|stretch| stretch.number != self.stretch);
        let new = || {
            Rc::new(Stretch {
                thread,
                number: self.stretch,
                clock: order.past(thread).clone(),
                index: Default::default(),
            })
        };
        Rc::clone(self.nested_in.get_or_insert_with(new))
    }

    fn request(&self, turn: &Turn, wants: Hold, order: &HardOrder) -> Request {
        let Turn { thread, position, stack, locks, .. } = *turn;
        let side = Side { thread, position, stack, locks, kind: AccessKind::Use, size: 0 };
        Request {
            side,
            wants,
            held: self.held.clone(),
            clock: order.past(thread).clone(),
            stretch: self.stretch,
        }
    }
}

#[derive(Default)]
pub struct Deadlocks {
    label: Detectors,
    order: HardOrder,
    threads: Vec<Thread>,
    blocked: FxHashMap<ThreadId, Request>,
    nesting: Nesting,
    graph: Graph,
    suspects: Suspects,
    changes_searched: usize,
    /// In synchronisation events.
    next_retry: u64,
    horizon: Position,
}

impl Deadlocks {
    pub fn new(label: Detectors) -> Self {
        Self { label, ..Self::default() }
    }

    /// A thread is about to wait. If that closes a cycle of waiting threads, none of them will ever go on.
    fn block(&mut self, request: Request, script: Script) -> Option<Warning> {
        let thread = request.side.thread;
        self.blocked.insert(thread, request);
        let (first, mut visited) = (&self.blocked[&thread], FxHashSet::default());
        let mut paths = vec![vec![first]];
        while let Some(path) = paths.pop() {
            let last = path[path.len() - 1];
            if first.blocks(last).is_some() {
                return request::warning(
                    self.label,
                    Evidence::Observed,
                    request::waits(&path).into(),
                    script.locks,
                );
            }
            let holders = self
                .blocked
                .values()
                .filter(|holder| holder.blocks(last).is_some() && visited.insert(holder.side.thread));
            paths.extend(holders.map(|holder| [&path[..], &[holder]].concat()));
        }
        None
    }

    /// The prover's log must have the script already.
    pub fn analyze(&mut self, script: Script, prover: Prover, warnings: &mut Vec<Warning>) {
        for (index, turn) in script.turns.iter().enumerate() {
            self.order.prefetch(script.turns, index);
            // The model also acts for a waiting thread, to tell `predict` what another has learnt of it.
            // And under the scheduler, a thread records that it waits.
            let is_idle =
                || matches!((turn.action, turn.accesses), (Action::Signal(_), _) | (Action::None, 0));
            if !self.blocked.is_empty() && !is_idle() {
                self.blocked.remove(&turn.thread);
            }
            match turn.action {
                Action::None
                | Action::Begin
                | Action::End
                | Action::Touch { .. }
                | Action::Fresh { .. }
                | Action::Signal(_)
                | Action::Wake(_)
                | Action::Discard(_) => {}
                Action::Lock { lock, shared, tried, .. } => {
                    let (thread, wants) = (grown(&mut self.threads, turn.thread.0), Hold { lock, shared });
                    let nested = (!thread.held.is_empty()).then(|| thread.stretch(turn.thread, &self.order));
                    let request = nested
                        .and_then(|stretch| self.nesting.add(turn, wants, tried, &thread.held, &stretch));
                    thread.held.push((wants, turn.stack));
                    request.inspect(|acquire| self.add_to_graph(acquire, script));
                }
                Action::Unlock { lock, .. } => {
                    let held = &mut grown(&mut self.threads, turn.thread.0).held;
                    if held.pop_if(|(hold, _)| hold.lock == lock).is_none() {
                        held.iter().rposition(|(hold, _)| hold.lock == lock).map(|index| held.remove(index));
                    }
                }
                Action::Blocked { lock, shared } => {
                    let thread = grown(&mut self.threads, turn.thread.0);
                    if !thread.held.is_empty() {
                        let request = thread.request(turn, Hold { lock, shared }, &self.order);
                        warnings.extend(self.block(request, script));
                    }
                }
                _ => {
                    grown(&mut self.threads, turn.thread.0).stretch += 1;
                    self.order.apply(turn);
                }
            }
        }
        let events = prover.synchronisations();
        let is_due = events >= self.next_retry;
        if is_due {
            self.next_retry = events + events.min(LONGEST_PAUSE);
        }
        self.sift(script, prover, is_due);
        let changes = self.graph.changes;
        // An eighth more pays for a search that is early only for the window's sake.
        let growth = if is_due { self.changes_searched / 8 } else { self.changes_searched };
        let searches = changes <= SMALL || changes >= self.changes_searched + growth;
        self.predict(searches, is_due, script, prover, warnings);
    }

    pub fn finish(&mut self, script: Script, prover: Prover, warnings: &mut Vec<Warning>) {
        self.sift(script, prover, true);
        self.predict(true, true, script, prover, warnings);
    }

    fn sift(&mut self, script: Script, prover: Prover, is_due: bool) {
        for acquire in self.nesting.sift(script.locksets, prover.horizon(), is_due) {
            self.add_to_graph(&acquire, script);
        }
    }

    fn add_to_graph(&mut self, acquire: &Acquire, script: Script) {
        self.graph
            .add(acquire, self.nesting.wants(acquire), || self.nesting.request(acquire, script.locksets));
    }

    fn predict(
        &mut self,
        searches: bool,
        retries: bool,
        script: Script,
        prover: Prover,
        warnings: &mut Vec<Warning>,
    ) {
        self.horizon = prover.horizon();
        self.graph.forget(self.horizon);
        let mut trial = Trial { label: self.label, suspects: &mut self.suspects, prover, script, warnings };
        if retries {
            trial.retry(&self.graph.edges);
        }
        if searches && self.graph.changes > self.changes_searched {
            self.changes_searched = self.graph.changes;
            self.graph.search(script.locksets, &mut trial);
        }
    }

    pub fn notes(&self) -> impl Iterator<Item = String> {
        let [too_old, over_budget] = self.suspects.untried(&self.graph.edges, self.horizon);
        let tangled =
            "the order of locks was too tangled to search in full, so some deadlocks may not be predicted";
        let unproved = |count, reason| {
            (count != 0).then(|| format!("lock-order cycles that stay possible because {reason}: {count}"))
        };
        let notes = [
            (self.graph.gave_up || self.nesting.gave_up).then(|| tangled.to_owned()),
            unproved(
                too_old,
                format!(
                    "some of their acquires fell outside the window of {} synchronisation events",
                    thresholds().window
                ),
            ),
            unproved(over_budget, "the budget for searching was spent".to_owned()),
        ];
        notes.into_iter().flatten()
    }
}
