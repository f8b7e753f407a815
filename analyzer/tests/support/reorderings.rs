//! The truth about a trace of at most 64 events, from trying every valid reordering: one that keeps each
//! thread's order, forks, joins, channels, mutual exclusion and every read's last writer.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use super::Positions;
use super::trace::{Op, Section, Trace};

#[derive(Clone, Default, PartialEq, Eq, Hash)]
struct State {
    done: u64,
    writers: BTreeMap<usize, usize>,
}

struct Rules<'a> {
    trace: &'a Trace,
    sections: Vec<Section>,
    needs: Vec<u64>,
}

impl<'a> Rules<'a> {
    fn new(trace: &'a Trace) -> Self {
        let needs = |later| {
            (0..later).filter(|&earlier| trace.needs(earlier, later)).map(|earlier| 1 << earlier).sum()
        };
        Self { trace, sections: trace.sections(), needs: (0..trace.0.len()).map(needs).collect() }
    }

    fn is_next(&self, state: &State, index: usize) -> bool {
        state.done >> index & 1 == 0 && self.needs[index] & !state.done == 0
    }

    /// The other thread's section that keeps an acquire waiting.
    fn blocker(&self, state: &State, index: usize) -> Option<&Section> {
        let (event, is_done) = (self.trace.0[index], |index: usize| state.done >> index & 1 != 0);
        self.sections.iter().find(|section| {
            event.op == Op::Acquire(section.lock)
                && section.thread != event.thread
                && is_done(section.acquire)
                && !section.release.is_some_and(is_done)
        })
    }

    fn after(&self, state: &State, index: usize) -> Option<State> {
        let op = self.trace.0[index].op;
        let sees_another_write = || matches!(op, Op::Read(variable) if state.writers.get(&variable).copied() != self.trace.last_writer(index));
        if !self.is_next(state, index) || self.blocker(state, index).is_some() || sees_another_write() {
            return None;
        }
        let mut next = State { done: state.done | 1 << index, writers: state.writers.clone() };
        if let Op::Write(variable) = op {
            next.writers.insert(variable, index);
        }
        Some(next)
    }

    /// Whether some of these events are about to run, and wait for each other's threads.
    fn has_cycle(&self, state: &State, events: impl Iterator<Item = usize>) -> bool {
        let waits: BTreeMap<usize, usize> = events
            .filter(|&index| self.is_next(state, index))
            .filter_map(|index| Some((self.trace.0[index].thread, self.blocker(state, index)?.thread)))
            .collect();
        waits.keys().any(|start| {
            std::iter::successors(Some(start), |thread| waits.get(thread)).nth(waits.len() + 1).is_some()
        })
    }

    fn reachable(&self) -> HashSet<State> {
        let (mut seen, mut pending) = (HashSet::from([State::default()]), vec![State::default()]);
        while let Some(state) = pending.pop() {
            let successors = (0..self.trace.0.len()).filter_map(|index| self.after(&state, index));
            pending.extend(successors.filter(|next| seen.insert(next.clone())));
        }
        seen
    }
}

/// The positions of the conflicting pairs that some reordering leaves both about to run, earlier first.
pub fn predictable_pairs(trace: &Trace) -> BTreeSet<(u64, u64)> {
    let rules = Rules::new(trace);
    let states = rules.reachable();
    let meet = |&(one, other): &(usize, usize)| {
        states.iter().any(|state| rules.is_next(state, one) && rules.is_next(state, other))
    };
    trace.conflicts().filter(meet).map(|(one, other)| (one as u64 + 1, other as u64 + 1)).collect()
}

/// The later access of each predictable pair.
pub fn truth(trace: &Trace) -> Positions {
    predictable_pairs(trace).into_iter().map(|(_, later)| later).collect()
}

/// Whether some reordering leaves threads waiting for each other's locks in a cycle.
pub fn can_deadlock(trace: &Trace) -> bool {
    let rules = Rules::new(trace);
    rules.reachable().iter().any(|state| rules.has_cycle(state, 0..trace.0.len()))
}

/// Whether these positions are a valid reordering, followed by this many acquires that wait for each other.
pub fn is_deadlock_witness(trace: &Trace, positions: &[u64], threads: usize) -> bool {
    let indices: Vec<usize> = positions.iter().map(|&position| position as usize - 1).collect();
    let (rules, (prefix, acquires)) = (Rules::new(trace), indices.split_at(indices.len() - threads));
    prefix.iter().try_fold(State::default(), |state, &index| rules.after(&state, index)).is_some_and(
        |state| {
            acquires
                .iter()
                .all(|&index| rules.is_next(&state, index) && rules.blocker(&state, index).is_some())
                && rules.has_cycle(&state, acquires.iter().copied())
        },
    )
}

/// Whether these positions are a valid reordering, followed by a conflicting pair that is about to run.
pub fn is_witness(trace: &Trace, positions: &[u64]) -> bool {
    let indices: Vec<usize> = positions.iter().map(|&position| position as usize - 1).collect();
    let (rules, [prefix @ .., one, other]) = (Rules::new(trace), &indices[..]) else { return false };
    let end = prefix.iter().try_fold(State::default(), |state, &index| rules.after(&state, index));
    trace.conflict(*one, *other)
        && end.is_some_and(|state| rules.is_next(&state, *one) && rules.is_next(&state, *other))
}
