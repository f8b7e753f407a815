//! `eraser` (Savage et al., 1997): a guard lockset that starts when a second thread arrives, and warns
//! only once the location has been written since. `eraser-join` (MulticoreSDK; Qi et al., 2009) makes a
//! location exclusive again when its other threads have ended. Both may miss races and may be false.
//!
//! `multirace` (Pozniansky and Schuster, 2003) runs `djit` beside an Eraser that each barrier resets. It
//! gives the `djit` warnings that also break the locking discipline, so it never warns where `hb` does
//! not. The paper's barriers stop all threads; here any barrier resets every location.

use librace_trace::ThreadId;
use smallvec::{SmallVec, smallvec};

use super::djit::{Clocks, Djit};
use super::guard::{Visitors, protecting};
use super::memory::Cell;
use super::rule::{Check, Rule};
use crate::detectors::{Names, grown};
use crate::model::{Action, LocksetId, Locksets, Position, Relay, Turn};
use crate::warning::Side;

#[derive(Clone, PartialEq)]
pub struct State {
    visitors: Visitors,
    /// `None` while the location is exclusive.
    guard: Option<LocksetId>,
    modified: bool,
    /// Only for `eraser-join`.
    threads: SmallVec<[ThreadId; 4]>,
}

impl Cell for Option<State> {
    fn is_like(&self, other: &Self) -> bool {
        self == other
    }
}

#[derive(Default)]
pub struct Eraser<const JOINS: bool> {
    ended: Vec<bool>,
}

impl<const JOINS: bool> Eraser<JOINS> {
    /// The location's state, if the access breaks the discipline.
    fn visit<'a>(
        &self,
        cell: &'a mut Option<State>,
        access: &Side,
        locksets: &Locksets,
    ) -> Option<&'a State> {
        if let Some(state) = cell.as_mut().filter(|_| JOINS) {
            state
                .threads
                .retain(|thread| *thread != access.thread && self.ended.get(thread.index()) != Some(&true));
            state.threads.push(access.thread);
            if state.threads.len() == 1 {
                *cell = None;
            }
        }
        let state = cell.get_or_insert_with(|| State {
            visitors: Visitors::first(access),
            guard: None,
            modified: false,
            threads: smallvec![access.thread],
        });
        state.visitors.add(access);
        state.visitors.other?;
        let held = protecting(access, locksets);
        let guard = state.guard.map_or(held, |guard| locksets.common(guard, held));
        state.guard = Some(guard);
        state.modified |= access.kind.writes();
        (state.modified && guard.is_empty()).then_some(state)
    }
}

impl<const JOINS: bool> Rule for Eraser<JOINS> {
    type Cell = Option<State>;
    const ORDER_SENSITIVE: bool = true;

    fn synchronise(&mut self, turn: &Turn) {
        if let (Action::Join(thread) | Action::Retire(thread), true) = (turn.action, JOINS) {
            *grown(&mut self.ended, thread.0) = true;
        }
    }

    fn access(&mut self, cell: &mut Option<State>, access: &Side, check: &mut Check) {
        if let Some(state) = self.visit(cell, access, check.locksets) {
            state.visitors.warn(check);
        }
    }

    fn describe(&self, cell: &Option<State>, names: &dyn Names) -> String {
        let Some(state) = cell else { return String::new() };
        match state.guard {
            None => format!("exclusive to {}", names.thread(state.visitors.last.thread)),
            Some(guard) if state.modified => format!("shared-modified {}", names.lockset(guard)),
            Some(guard) => format!("shared {}", names.lockset(guard)),
        }
    }
}

impl Cell for (Clocks, Option<State>) {
    fn is_like(&self, other: &Self) -> bool {
        self == other
    }
}

#[derive(Default)]
pub struct MultiRace {
    djit: Djit,
    eraser: Eraser<false>,
    last_merge: Option<(Position, Relay)>,
    last_barrier: Position,
}

impl Rule for MultiRace {
    type Cell = (Clocks, Option<State>);
    const ORDER_SENSITIVE: bool = true;

    fn synchronise(&mut self, turn: &Turn) {
        // Only the first departure from a barrier merges into a relay and observes it in one event.
        match turn.action {
            Action::Merge { to, .. } => self.last_merge = Some((turn.position, to)),
            Action::Observe(relay) if self.last_merge == Some((turn.position, relay)) => {
                self.last_barrier = turn.position
            }
            _ => {}
        }
        self.djit.synchronise(turn);
    }

    fn access(&mut self, (clocks, state): &mut Self::Cell, access: &Side, check: &mut Check) {
        state.take_if(|state| state.visitors.last.position < self.last_barrier);
        let undisciplined = self.eraser.visit(state, access, check.locksets).is_some();
        self.djit.visit(clocks, access, undisciplined, check);
    }

    fn exceeded(&self) -> Option<&'static str> {
        self.djit.exceeded()
    }

    fn describe(&self, (clocks, state): &Self::Cell, names: &dyn Names) -> String {
        format!("{} {}", self.djit.describe(clocks, names), self.eraser.describe(state, names))
    }
}
