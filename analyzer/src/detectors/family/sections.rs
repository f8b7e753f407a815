//! Every critical section of the trace, for the predictors. They all ask one question: given how far a
//! thread's events are known, which of its sections has that stopped inside?

use librace_trace::ThreadId;
use smallvec::SmallVec;

use super::snapshots::Snapshot;
use crate::detectors::clock::Clock;
use crate::detectors::grown;
use crate::model::{Action, Hold, Position, Turn};

pub struct Section {
    pub thread: ThreadId,
    pub hold: Hold,
    pub acquired: Position,
    pub release: Option<Snapshot>,
}

impl Section {
    pub fn excludes(&self, hold: Hold) -> bool {
        self.hold.lock == hold.lock && !(self.hold.shared && hold.shared)
    }
}

pub type SectionId = u32;

#[derive(Default)]
pub struct Sections {
    all: Vec<Section>,
    /// For each thread, the sections that are open from each position on.
    timelines: Vec<Vec<(Position, SmallVec<[SectionId; 4]>)>>,
    /// The threads that have taken a lock.
    lockers: Vec<ThreadId>,
    nested: usize,
}

impl Sections {
    /// `clock` is what a release passes on.
    pub fn apply(&mut self, turn: &Turn, clock: &Clock) {
        let Turn { thread, position, .. } = *turn;
        let (Action::Lock { lock, shared, .. } | Action::Unlock { lock, shared }) = turn.action else {
            return;
        };
        let mut open = SmallVec::from_slice(self.held(thread));
        if matches!(turn.action, Action::Lock { .. }) {
            open.push(self.all.len() as SectionId);
            self.all.push(Section { thread, hold: Hold { lock, shared }, acquired: position, release: None });
        } else if let Some(index) = open.iter().rposition(|&id| self.get(id).hold.lock == lock) {
            self.all[open.remove(index) as usize].release =
                Some(Snapshot { thread, position, clock: clock.clone() });
        }
        self.nested += open.len();
        let timeline = grown(&mut self.timelines, thread.0);
        self.lockers.extend(timeline.is_empty().then_some(thread));
        timeline.push((position, open));
    }

    pub fn get(&self, id: SectionId) -> &Section {
        &self.all[id as usize]
    }

    pub fn held(&self, thread: ThreadId) -> &[SectionId] {
        self.timelines.get(thread.index()).and_then(|timeline| timeline.last()).map_or(&[], |(_, open)| open)
    }

    /// The sections whose acquire the clock has reached, but not their release.
    pub fn cut_by<'a>(&'a self, clock: &Clock) -> impl Iterator<Item = &'a Section> {
        self.lockers.iter().flat_map(move |&thread| {
            let (timeline, known) = (&self.timelines[thread.index()], clock.get(thread));
            let reached = timeline.partition_point(|&(position, _)| position <= known);
            timeline[..reached].last().map_or(&[][..], |(_, open)| open).iter().map(|&id| self.get(id))
        })
    }

    /// Adds the release of each section that the clock cuts and that `must_end`, until none is left.
    pub fn close(&self, clock: &mut Clock, must_end: impl Fn(&Section, &Clock) -> bool) {
        loop {
            let next =
                self.cut_by(clock).find(|section| section.release.is_some() && must_end(section, clock));
            let Some(release) = next.and_then(|section| section.release.as_ref()) else { return };
            release.add_to(clock);
        }
    }

    pub fn exceeded(&self) -> Option<&'static str> {
        let count = (self.all.len() > 4_000_000 || self.nested > 100_000_000)
            .then_some("4 million critical sections, or fewer if deeply nested");
        count.or((self.lockers.len() > 1024).then_some("1,024 threads that take locks"))
    }
}
