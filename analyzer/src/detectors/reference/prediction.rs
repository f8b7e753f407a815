//! What `predict` may report, and what it must. This holds for a run with no observed race, since only then is
//! each read's last writer known. It leaves out runs of accesses and the heap, for which `predict` assumes more.

use std::collections::{BTreeMap, BTreeSet};

use librace_trace::AccessKind;

use super::{EventId, Order, Reference};
use crate::model::{Action, Hold, Position};

type Events = BTreeSet<EventId>;
/// The last write of each byte.
type Memory = BTreeMap<u64, EventId>;

pub struct Prediction<'a> {
    reference: &'a Reference,
    /// For each event, the bytes that it may have read, each with its last writer.
    reads: Vec<Vec<(u64, Option<EventId>)>>,
}

impl<'a> Prediction<'a> {
    pub fn new(reference: &'a Reference) -> Self {
        let (mut prediction, mut memory) = (Self { reference, reads: Vec::new() }, Memory::new());
        for (id, event) in reference.events.iter().enumerate() {
            // A write may have read what it overwrites, unless the compiler is known to show every read.
            let reader = event.access.iter().filter(|access| match access.side.kind {
                AccessKind::Read | AccessKind::AtomicRead | AccessKind::AtomicWrite => true,
                kind => kind == AccessKind::Write && !access.is_blind,
            });
            let bytes = reader.flat_map(|access| &access.bytes);
            prediction.reads.push(bytes.map(|byte| (*byte, memory.get(byte).copied())).collect());
            memory.extend(prediction.written(id).iter().map(|&byte| (byte, id)));
        }
        prediction
    }

    fn written(&self, id: EventId) -> &[u64] {
        let write = self.reference.events[id].access.as_ref().filter(|access| access.side.kind.writes());
        write.map_or(&[], |access| &access.bytes)
    }

    /// What must have run in any reordering for the event to be next in its thread.
    fn before(&self, id: EventId) -> impl Iterator<Item = EventId> {
        (0..id).filter(move |&other| self.reference.precedes(Order::Kept, other, id))
    }

    /// The hold that an event takes, or that it drops.
    fn hold(&self, id: EventId, takes: bool) -> Option<Hold> {
        match self.reference.events[id].action {
            Action::Lock { lock, shared, .. } if takes => Some(Hold { lock, shared }),
            Action::Unlock { lock, shared } if !takes => Some(Hold { lock, shared }),
            _ => None,
        }
    }

    /// Whether two events are acquires that exclude each other.
    fn are_rivals(&self, one: EventId, other: EventId) -> bool {
        self.hold(one, true).zip(self.hold(other, true)).is_some_and(|(one, other)| one.excludes(other))
    }

    fn rest_of_thread(&self, id: EventId) -> impl Iterator<Item = EventId> {
        let events = &self.reference.events;
        (id + 1..events.len()).filter(move |&next| events[next].thread == events[id].thread)
    }

    fn release_of(&self, acquire: EventId) -> Option<EventId> {
        self.rest_of_thread(acquire).find(|&next| self.hold(next, false) == self.hold(acquire, true))
    }

    /// The least set with these events, all that precedes its members, and all that they `need`.
    fn close(&self, mut new: Vec<EventId>, needs: impl Fn(EventId, &Events) -> Vec<EventId>) -> Events {
        let mut events = Events::new();
        while let Some(id) = new.pop() {
            if events.insert(id) {
                new.extend(self.before(id).chain(needs(id, &events)));
            }
        }
        events
    }

    /// Whether a run can make just these locks and unlocks, in this order, and end with both accesses about to run.
    /// It must keep [`Order::Kept`], mutual exclusion and each read's last writer.
    pub fn is_witness(&self, positions: &[Position], pair: [EventId; 2]) -> bool {
        let is_locking = |&id: &EventId| self.hold(id, true).or(self.hold(id, false)).is_some();
        let locking: Vec<_> = (0..self.reference.events.len()).filter(is_locking).collect();
        let at =
            |position| locking.iter().copied().find(|&id| self.reference.events[id].position == position);
        let listed: Vec<_> = positions.iter().copied().filter_map(at).collect();
        let excludes = listed.iter().enumerate().all(|(index, &id)| {
            let mut rivals = listed[..index].iter().filter(|&&other| self.are_rivals(other, id));
            rivals.all(|&rival| self.release_of(rival).is_some_and(|end| listed[..index].contains(&end)))
        });
        let start = pair.iter().flat_map(|&id| self.before(id)).chain(listed.iter().copied()).collect();
        let events = self.close(start, |id, _| self.reads[id].iter().filter_map(|read| read.1).collect());
        excludes
            && !pair.iter().any(|id| events.contains(id))
            && events.iter().copied().filter(is_locking).count() == listed.len()
            && self.can_run(events, &listed, Memory::new(), &mut BTreeSet::new())
    }

    /// Searches for an order of the events that are `left`. Only the choice among writes can matter.
    fn can_run(
        &self,
        mut left: Events,
        locking: &[EventId],
        memory: Memory,
        tried: &mut BTreeSet<(Events, Memory)>,
    ) -> bool {
        let is_ready = |id: EventId, left: &Events| {
            !left.range(..id).any(|&other| self.reference.precedes(Order::Kept, other, id))
                && self.reads[id].iter().all(|(byte, writer)| memory.get(byte) == writer.as_ref())
                && (!locking.contains(&id) || locking.iter().find(|next| left.contains(next)) == Some(&id))
        };
        while let Some(&id) = left.iter().find(|&&id| self.written(id).is_empty() && is_ready(id, &left)) {
            left.remove(&id);
        }
        left.is_empty()
            || tried.insert((left.clone(), memory.clone()))
                && left.iter().filter(|&&id| is_ready(id, &left)).any(|&write| {
                    let (mut left, mut memory) = (left.clone(), memory.clone());
                    left.remove(&write);
                    memory.extend(self.written(write).iter().map(|&byte| (byte, write)));
                    self.can_run(left, locking, memory, tried)
                })
    }

    /// Whether a suspect is a sync-preserving race (Mathur et al., 2021) under all that `predict` assumes: what must
    /// run before the two accesses includes neither.
    pub fn must_find(&self, pair: [EventId; 2]) -> bool {
        let needs = |id: EventId, events: &Events| {
            // Of two critical sections that exclude each other, the earlier ends.
            let rivals = events.iter().filter(|&&other| other != id && self.are_rivals(other, id));
            let mut needed: Vec<_> = rivals.filter_map(|&rival| self.release_of(rival.min(id))).collect();
            // A read depends on every earlier write of its bytes. The recorder drops repeated writes, so it depends
            // on the writer up to its next release.
            let is_read =
                |write: &EventId| self.reads[id].iter().any(|read| self.written(*write).contains(&read.0));
            for write in (0..id).filter(is_read) {
                needed.push(write);
                if self.reference.events[write].thread != self.reference.events[id].thread {
                    needed.extend(self.rest_of_thread(write).take_while(|&next| !self.releases(next)));
                }
            }
            needed
        };
        let events = self.close(pair.iter().flat_map(|&id| self.before(id)).collect(), needs);
        !pair.iter().any(|id| events.contains(id))
    }

    fn releases(&self, id: EventId) -> bool {
        use Action::{Fork, Publish, Replace, Signal, Unlock};
        matches!(
            self.reference.events[id].action,
            Unlock { .. } | Fork(_) | Publish(_) | Replace(_) | Signal(_)
        )
    }
}
