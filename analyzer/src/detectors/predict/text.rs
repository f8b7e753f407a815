//! Prediction for a text trace, in which a variable is one address and every event is in the log.

use std::collections::VecDeque;

use librace_trace::Access;
use rustc_hash::FxHashMap;

use super::log::{Kind, Log, Source, end_of, start_of};
use super::{Goals, Predictor};
use crate::detectors::Detector;
use crate::model::{Action, Locksets, Position, Script, Turn};
use crate::warning::{Side, Warning};

#[derive(Default)]
struct Variable {
    number: u32,
    last_write: Option<Side>,
    /// Each thread's accesses within the window, oldest first.
    accesses: Vec<VecDeque<Side>>,
}

pub struct Text {
    predictor: Predictor,
    variables: FxHashMap<u64, Variable>,
    /// The latest event to get a step of its own.
    logged: Position,
}

impl Text {
    pub fn new(goals: Goals) -> Self {
        Self { predictor: Predictor::new(goals, true), variables: FxHashMap::default(), logged: 0 }
    }

    fn access(&mut self, access: &Access, later: Side, locksets: &Locksets, warnings: &mut Vec<Warning>) {
        let (number, predictor) = (self.variables.len() as u32, &mut self.predictor);
        let variable = self
            .variables
            .entry(access.address)
            .or_insert_with(|| Variable { number, ..Variable::default() });
        for accesses in &mut variable.accesses {
            while accesses.len() > 1 && !predictor.is_in_window(&accesses[0]) {
                accesses.pop_front();
            }
            if accesses[0].thread != later.thread {
                warnings.extend(newest_partner(predictor, accesses, access.address, later, locksets));
            }
        }
        let (log, time) = (&mut predictor.log, start_of(later.position));
        if later.kind.writes() {
            variable.last_write = Some(later);
            log.push(later.thread, time, Kind::Write(variable.number));
        } else {
            if let Some(write) = variable.last_write {
                let until = end_of(write.position);
                log.depend(
                    later.thread,
                    time,
                    (write.thread, until),
                    Kind::Needs(Source::Thread(write.thread, until)),
                );
            }
            log.push(
                later.thread,
                time,
                Kind::Read(variable.number, variable.last_write.map_or(0, |write| write.position)),
            );
        }
        match variable.accesses.iter_mut().find(|accesses| accesses[0].thread == later.thread) {
            Some(own) => own.push_back(later),
            None if predictor.wants_races() => variable.accesses.push([later].into()),
            None => {}
        }
    }
}

impl Text {
    /// Logs the first of `turns`. An event that is no access, lock or unlock gets a step of its own, after
    /// what it waits for and before what it lets happen.
    fn act(&mut self, turns: &[Turn], events: Position) {
        let (turn, log) = (&turns[0], &mut self.predictor.log);
        let rest_of_event =
            turns[1..].iter().take_while(|next| next.position == turn.position && next.accesses == 0);
        // An event's last turn is its own thread's. A turn that only carries accesses is no event.
        let owner = rest_of_event.last().unwrap_or(turn).thread;
        let is_last = turns.get(1).map_or(events + 1, Turn::first_position) > turn.position;
        let mut log_event = |log: &mut Log| {
            if std::mem::replace(&mut self.logged, turn.position) != turn.position {
                log.push(owner, log.latest().max(start_of(turn.position)), Kind::Other);
            }
        };
        if matches!(turn.action, Action::Fork(_) | Action::Replace(_)) && turn.thread == owner {
            log_event(log);
        }
        log.turn(turn);
        if is_last && !matches!(turn.action, Action::Lock { .. } | Action::Unlock { .. }) {
            log_event(log);
        }
    }
}

/// The latest of one thread's accesses that can be brought next to `later`.
fn newest_partner(
    predictor: &mut Predictor,
    accesses: &VecDeque<Side>,
    address: u64,
    later: Side,
    locksets: &Locksets,
) -> Option<Warning> {
    for &earlier in accesses.iter().rev() {
        let target = (earlier.thread, start_of(earlier.position));
        if predictor.log.thread(later.thread).depends.get(earlier.thread) >= target.1 {
            return None;
        }
        if !predictor.can_afford(&later) {
            predictor.over_budget += 1;
            return None;
        }
        predictor.work += 1;
        if !earlier.kind.conflicts_with(later.kind) || locksets.exclude(earlier.locks, later.locks) {
            continue;
        }
        if let Some(time) =
            predictor.search(|search| search.depends((later.thread, start_of(later.position) - 1), 0, target))
        {
            predictor.log.thread(later.thread).depends.raise(earlier.thread, time);
        } else if !predictor.is_in_window(&earlier) {
            predictor.outside_window += 1;
        } else if let Some(warning) = predictor.witness(address, earlier, later) {
            return Some(warning);
        }
    }
    None
}

impl Detector for Text {
    fn analyze(&mut self, script: Script, warnings: &mut Vec<Warning>) {
        self.predictor.log.slide();
        for (index, (turn, accesses)) in script.turns().enumerate() {
            for (access, side) in Side::of_each(turn, accesses) {
                self.access(access, side, script.locksets, warnings);
            }
            self.act(&script.turns[index..], script.events);
        }
        self.predictor.find_deadlocks(script, warnings);
    }

    fn finish(&mut self, script: Script, warnings: &mut Vec<Warning>) {
        self.predictor.finish(script, warnings);
    }

    fn note(&self) -> Option<String> {
        self.predictor.note()
    }
}
