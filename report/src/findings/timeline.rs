//! The synchronisation around a finding, for formats that draw it.

use std::collections::{BTreeSet, VecDeque};

use librace_trace::{StackId, ThreadId};

use super::describe::Describer;
use super::types::{Event, Finding, Moment, Timeline};
use crate::symbols::is_library;
use librace_analyzer::model::{Action, LockId, Position, Turn};
use librace_analyzer::warning::{Proof, Side, Warning};

/// How many of a process's latest synchronisation events are remembered.
const REMEMBERED: usize = 1 << 16;
/// How many of a thread's events are shown before and after its access.
const BEFORE: usize = 3;
const AFTER: usize = 2;
/// A timeline waits for this many more events, so that it can show what followed.
const PATIENCE: Position = 4096;

struct Request {
    finding: usize,
    sides: Vec<Side>,
    /// Events that a witness moves.
    moved: Vec<Position>,
}

/// One process's latest synchronisation, and the findings that wait for a timeline.
#[derive(Default)]
pub struct Window {
    turns: VecDeque<Turn>,
    has_forgotten: bool,
    requests: Vec<Request>,
}

impl Window {
    pub fn remember(&mut self, turns: &[Turn]) {
        let orders = |turn: &&Turn| {
            use Action::{Discard, Fresh, None, Retire, Touch};
            !matches!(turn.action, None | Touch { .. } | Fresh { .. } | Retire(_) | Discard(_))
        };
        self.turns.extend(turns.iter().filter(orders));
        let excess = self.turns.len().saturating_sub(REMEMBERED);
        self.has_forgotten |= excess != 0;
        self.turns.drain(..excess);
    }

    pub fn request(&mut self, finding: usize, warning: &Warning) {
        let mut sides = warning.earlier.into_iter().chain([warning.later]).collect();
        let mut moved = Vec::new();
        match warning.proof.as_deref() {
            Some(Proof::Cycle(waits)) => sides = waits.iter().map(|wait| wait.acquire).collect(),
            Some(Proof::Reordering(reordering)) => {
                moved.extend(reordering.moves.iter().map(|step| step.position))
            }
            None => {}
        }
        self.requests.retain(|request| request.finding != finding);
        self.requests.push(Request { finding, sides, moved });
    }

    /// Gives timelines to the findings that have waited long enough.
    pub fn deliver(&mut self, findings: &mut [Finding], describer: Describer, has_ended: bool) {
        let now = describer.inventory.events;
        let is_due = |request: &mut Request| {
            has_ended || request.sides.iter().all(|side| side.position + PATIENCE <= now)
        };
        let due: Vec<Request> = self.requests.extract_if(.., is_due).collect();
        for request in due {
            findings[request.finding].timeline = self.timeline(&request, describer);
        }
    }

    /// The turn of another thread that this one is ordered after.
    fn source(&self, index: usize) -> Option<usize> {
        let turn = self.turns[index];
        let mut relays = match turn.action {
            Action::Observe(relay) | Action::ObserveSoftly(relay) | Action::Wake(relay) => vec![relay],
            Action::Lock { .. } => Vec::new(),
            _ => return None,
        };
        for (found, earlier) in self.turns.range(..index).enumerate().rev() {
            let is_other = earlier.thread != turn.thread;
            match (earlier.action, turn.action) {
                (Action::Unlock { lock, shared }, Action::Lock { lock: wanted, shared: reads, .. })
                    if lock == wanted && !(shared && reads) =>
                {
                    return is_other.then_some(found);
                }
                (Action::Publish(relay) | Action::Replace(relay) | Action::Signal(relay), _)
                    if is_other && relays.contains(&relay) =>
                {
                    return Some(found);
                }
                (Action::Merge { from, to }, _) if relays.contains(&to) && !relays.contains(&from) => {
                    relays.push(from);
                }
                (Action::Clear(relay) | Action::Replace(relay), _) => relays.retain(|&other| other != relay),
                _ => {}
            }
        }
        None
    }

    /// The thread's last taking of the lock before the turn at `index`.
    fn acquire(&self, index: usize, thread: ThreadId, wanted: LockId) -> Option<usize> {
        self.turns.range(..index).rposition(|turn| {
            turn.thread == thread && matches!(turn.action, Action::Lock { lock, .. } if lock == wanted)
        })
    }

    /// The other end of a critical section.
    fn partner(&self, index: usize) -> Option<usize> {
        let Turn { thread, action, .. } = self.turns[index];
        match action {
            Action::Unlock { lock, .. } => self.acquire(index, thread, lock),
            Action::Lock { lock, shared, .. } => {
                let ends =
                    |turn: &Turn| turn.thread == thread && turn.action == Action::Unlock { lock, shared };
                Some(index + self.turns.range(index..).position(ends)?)
            }
            _ => None,
        }
    }

    /// The turns worth showing, and the edges among them.
    fn choose(&self, request: &Request, describer: Describer) -> (BTreeSet<usize>, Vec<(usize, usize)>) {
        let at = |position| self.turns.partition_point(|turn| turn.position < position);
        let mut chosen = BTreeSet::new();
        for side in &request.sides {
            let is_own = |&index: &usize| {
                let turn = &self.turns[index];
                match turn.action {
                    Action::Merge { .. } | Action::Clear(_) => false,
                    Action::Fork(child) | Action::Join(child) if child == side.thread => true,
                    _ => turn.thread == side.thread,
                }
            };
            let here = at(side.position);
            chosen.extend((0..here).rev().filter(is_own).take(BEFORE));
            chosen.extend((here..self.turns.len()).filter(is_own).take(AFTER));
            let holds = describer.inventory.locksets.holds(side.locks);
            chosen.extend(holds.filter_map(|hold| self.acquire(here, side.thread, hold.lock)));
        }
        for &position in &request.moved {
            chosen.extend(at(position)..at(position + 1));
        }
        let edges: Vec<_> = chosen.iter().filter_map(|&to| Some((self.source(to)?, to))).collect();
        chosen.extend(edges.iter().map(|&(from, _)| from));
        let partners: Vec<_> = chosen.iter().filter_map(|&index| self.partner(index)).collect();
        chosen.extend(partners);
        (chosen, edges)
    }

    fn timeline(&self, request: &Request, describer: Describer) -> Timeline {
        let (chosen, edges) = self.choose(request, describer);
        let moment = |thread, event, stack| {
            let frames = || describer.symbols.frames(stack);
            let frame = frames().find(|frame| !is_library(frame));
            Moment { thread: describer.thread_name(thread), event, frame }
        };
        let oldest = self.turns.front().filter(|_| self.has_forgotten).map_or(0, |turn| turn.position);
        let truncated = request.sides.iter().any(|side| side.position < oldest);
        let mut timeline = Timeline { truncated, ..Timeline::default() };
        let mut sides: Vec<_> = request.sides.iter().enumerate().collect();
        sides.sort_by_key(|(_, side)| side.position);
        let mut sides = sides.into_iter().peekable();
        let access = |(index, side): (usize, &Side)| moment(side.thread, Event::Access(index), side.stack);
        let mut rows = Vec::new();
        for &index in &chosen {
            let Turn { thread, stack, position, action, .. } = self.turns[index];
            let moments = &mut timeline.moments;
            moments.extend(
                std::iter::from_fn(|| sides.next_if(|(_, side)| side.position <= position)).map(access),
            );
            let event = match action {
                Action::Lock { lock, .. } => Event::Lock(describer.lock_name(lock)),
                Action::Unlock { lock, .. } => Event::Unlock(describer.lock_name(lock)),
                Action::Fork(child) => Event::Create(describer.thread_name(child)),
                Action::Join(child) => Event::Join(describer.thread_name(child)),
                Action::Publish(_) | Action::Replace(_) => Event::Release,
                Action::Observe(_) | Action::ObserveSoftly(_) => Event::Acquire,
                Action::Signal(_) => Event::Signal,
                Action::Wake(_) => Event::Wake,
                _ => continue,
            };
            let (row, own) = (moments.len(), moment(thread, event, stack));
            rows.push((index, row));
            match action {
                Action::Fork(child) => moments.extend([own, moment(child, Event::Start, StackId::EMPTY)]),
                Action::Join(child) => moments.extend([moment(child, Event::End, StackId::EMPTY), own]),
                _ => moments.push(own),
            }
            timeline.edges.extend((moments.len() == row + 2).then_some((row, row + 1)));
        }
        timeline.moments.extend(sides.map(access));
        let row = |wanted| rows.iter().find(|&&(index, _)| index == wanted).map(|&(_, row)| row);
        timeline.edges.extend(edges.into_iter().filter_map(|(from, to)| row(from).zip(row(to))));
        timeline
    }
}
