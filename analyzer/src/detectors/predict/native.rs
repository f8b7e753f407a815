//! Prediction for a native program, from what the lockset's shadow memory saw.

use librace_trace::{AccessKind, StackId};
use rustc_hash::FxHashSet;

use super::atomics::Atomics;
use super::budget::Budget;
use super::log::{Kind, Log, Source, end_of, start_of};
use super::{Goals, Predictor};
use crate::detectors::clock::Clock;
use crate::detectors::coverage::{Case, reach};
use crate::detectors::grown;
use crate::detectors::shadow::{Link, LinkKind};
use crate::detectors::thresholds::thresholds;
use crate::model::{Action, Position, Script, Turn};
use crate::warning::{Evidence, Side, Warning};

/// In turns.
const PREFETCH_LEAD: usize = 16;

pub struct Native {
    predictor: Predictor,
    atomics: Atomics,
    /// Dependences through third threads that searches have found.
    derived: Vec<Clock>,
    /// The pairs of stacks that have a witness.
    proved: FxHashSet<[StackId; 2]>,
    budget: Budget,
    suspects: Vec<(u64, Side, Side)>,
}

impl Native {
    pub fn new(goals: Goals) -> Self {
        Self {
            predictor: Predictor::new(goals, thresholds().lists_whole_witness),
            atomics: Atomics::default(),
            derived: Vec::new(),
            proved: FxHashSet::default(),
            budget: Budget::default(),
            suspects: Vec::new(),
        }
    }

    pub fn note(&self) -> Option<String> {
        self.predictor.note()
    }

    pub fn finish(&mut self, script: Script, warnings: &mut Vec<Warning>) {
        self.predictor.finish(script, warnings);
    }

    /// `links` and the warnings are the batch's, in order.
    pub fn analyze(&mut self, script: Script, mut links: &[Link], warnings: &mut Vec<Warning>) {
        self.predictor.log.slide();
        let mut pending = &warnings[..];
        for (index, turn) in script.turns.iter().enumerate() {
            script.turns.get(index + PREFETCH_LEAD).inspect(|turn| self.atomics.prefetch(turn));
            // An access is judged before its own dependences are added. An action's own accesses come
            // with the turn that touches memory.
            let end = turn.position + u64::from(matches!(turn.action, Action::Touch { .. }));
            loop {
                let link = links.first().filter(|link| link.position < end);
                if let Some(warning) = pending
                    .first()
                    .filter(|warning| warning.later.position < link.map_or(end, |link| link.position + 1))
                {
                    self.screen(warning);
                    pending = &pending[1..];
                } else if let Some(link) = link {
                    log_link(&mut self.predictor.log, script, turn, link);
                    links = &links[1..];
                } else {
                    break;
                }
            }
            if let Action::Touch {
                address,
                size,
                kind: kind @ (AccessKind::AtomicRead | AccessKind::AtomicWrite),
            } = turn.action
            {
                self.atomics.log(turn, address, size, kind, &mut self.predictor.log);
            }
            self.predictor.log.turn(turn);
        }
        for (address, earlier, later) in std::mem::take(&mut self.suspects) {
            warnings.extend(self.examine(script, address, earlier, later));
        }
        self.predictor.find_deadlocks(script, warnings);
    }

    /// Most suspects are hand-offs, in which the later thread has read something that the earlier wrote
    /// afterwards. That takes one comparison to see.
    #[inline]
    fn screen(&mut self, warning: &Warning) {
        let (Some(earlier), later, crate::warning::Kind::Race) =
            (warning.earlier, warning.later, warning.kind)
        else {
            return;
        };
        if warning.evidence == Evidence::Possible
            && self.predictor.log.thread(later.thread).depends.get(earlier.thread)
                < start_of(earlier.position)
            && self.predictor.wants_races()
            && !self.is_derived(&earlier, &later)
        {
            self.suspects.push((warning.address, earlier, later));
        }
    }

    #[inline]
    fn is_derived(&mut self, earlier: &Side, later: &Side) -> bool {
        grown(&mut self.derived, later.thread.0).get(earlier.thread) >= start_of(earlier.position)
    }

    fn examine(&mut self, script: Script, address: u64, earlier: Side, later: Side) -> Option<Warning> {
        let stacks = [earlier.stack, later.stack];
        if self.proved.contains(&stacks) || self.is_derived(&earlier, &later) {
            return None;
        }
        let (pair, work) = (stacks.map(|stack| script.code_of(stack)), self.predictor.work);
        if !self.budget.allows(pair, later.position) {
            self.predictor.over_budget += 1;
            reach(Case::OverBudget);
            return None;
        }
        let warning = self.search(script, address, earlier, later);
        self.budget.charge(pair, self.predictor.work - work, later.position);
        warning.inspect(|_| _ = self.proved.insert(stacks))
    }

    fn search(&mut self, script: Script, address: u64, earlier: Side, later: Side) -> Option<Warning> {
        let predictor = &mut self.predictor;
        // A run is recorded where it starts, so any read of its segment may have come before the racing element.
        let start = start_of(later.position);
        let until = if is_run(script, later.position) {
            predictor.log.segment_end(later.thread, start)
        } else {
            start - 1
        };
        let (from, target) = ((later.thread, until), (earlier.thread, start_of(earlier.position)));
        if let Some(time) = predictor.search(|search| search.depends(from, later.position, target)) {
            self.derived[later.thread.index()].raise(earlier.thread, time);
            return None;
        }
        let block = script.heap.find(address, later.position).map(|(_, block)| block);
        if let Some(block) =
            block.filter(|&block| predictor.search(|search| search.got_unseen(from, later.position, block)))
        {
            // This access links the thread to the block, which would make its next one seem to be understood.
            for giver in [block.thread, earlier.thread] {
                self.derived[later.thread.index()].raise(giver, start);
            }
            return None;
        }
        if !predictor.is_in_window(&earlier) {
            predictor.outside_window += 1;
            reach(Case::OutsideWindow);
            return None;
        }
        predictor.witness(address, earlier, later)
    }
}

/// Logs a link of one of the turn's accesses, unless its thread already has a stronger one.
#[inline(always)]
fn log_link(log: &mut Log, script: Script, turn: &Turn, link: &Link) {
    let (thread, other, until) = (turn.thread, link.earlier_thread, end_of(link.earlier_position));
    let time = start_of(link.position).max(if link.position == turn.position { log.latest() } else { 0 });
    // clang can leave out a read that a write follows, as in `x++`.
    let may_read =
        |stack: StackId| script.records_every_read.get((stack.0 as usize).wrapping_sub(1)) != Some(&true);
    let reads_atomic = match link.kind {
        LinkKind::Reads => false,
        LinkKind::ReadsAtomic => true,
        LinkKind::Rewrites { stack, is_over_atomic } if may_read(stack) => is_over_atomic,
        LinkKind::Rewrites { .. } | LinkKind::Follows => {
            if log.thread(thread).depends.get(other) < until {
                log.follow(thread, time, link.earlier_position);
            }
            return;
        }
        LinkKind::RacesWithRead => {
            let read = start_of(link.earlier_position);
            if read > log.horizon {
                log.insert(other, read, Kind::MayRead(thread, end_of(link.position)));
            }
            return;
        }
    };
    let kind =
        if reads_atomic { Kind::Needs(Source::Thread(other, until)) } else { Kind::Reads(other, until) };
    log.depend(thread, time, (other, until), kind);
}

fn is_run(script: Script, position: Position) -> bool {
    let found = script.turns().find(|(turn, _)| turn.position > position);
    found
        .and_then(|(turn, accesses)| accesses.get(position.checked_sub(turn.first_position())? as usize))
        .is_some_and(|access| access.count > 1)
}
