//! A track is all the lanes of one thread for one kind of access. There are few, so a thread that has ended
//! leaves its tracks to later ones.

use librace_trace::{AccessKind, ThreadId};

use crate::detectors::coverage::{Case, reach, reach_if};
use crate::detectors::grown;
use crate::detectors::thresholds::thresholds;
use crate::model::Position;

pub const TRACKS: usize = 64;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Track(pub u8);

impl Track {
    /// It never has a lane.
    pub const NONE: Self = Self(0);

    #[inline(always)]
    pub fn index(self) -> usize {
        usize::from(self.0) % TRACKS
    }
}

#[derive(Clone, Copy)]
struct Owner {
    kind: AccessKind,
    thread: ThreadId,
    /// If it has ended, a position after all of its accesses.
    end: Option<Position>,
}

#[derive(Clone, Copy, Default)]
struct Held {
    /// By the number of the kind.
    tracks: [Track; 4],
    requests: u8,
}

pub struct Tracks {
    owners: [Option<Owner>; TRACKS],
    held: Vec<Held>,
}

impl Default for Tracks {
    fn default() -> Self {
        Self { owners: [None; TRACKS], held: Vec::new() }
    }
}

pub enum Grant {
    Refused,
    Ready(Track),
    /// Its lanes must be filed first.
    Used(Track),
}

impl Tracks {
    #[inline(always)]
    pub fn of(&self, thread: ThreadId, kind: usize) -> Track {
        self.held.get(thread.index()).and_then(|held| held.tracks.get(kind)).copied().unwrap_or(Track::NONE)
    }

    #[inline(always)]
    pub fn kind(&self, track: Track) -> AccessKind {
        self.owners[track.index()].map_or(AccessKind::Read, |owner| owner.kind)
    }

    /// For a thread that has none of this kind. A thread that `follows` the end of another can carry on in its
    /// lanes: it is clear wherever that one was, and its accesses cover that one's.
    #[inline(never)]
    pub fn request(
        &mut self,
        thread: ThreadId,
        kind: AccessKind,
        follows: impl Fn(ThreadId, Position) -> bool,
    ) -> Grant {
        let held = grown(&mut self.held, thread.0);
        held.requests = held.requests.wrapping_add(1);
        // Once all are taken, it is not worth asking every time.
        if !held.requests.is_multiple_of(thresholds().requests_for_a_track) {
            return Grant::Refused;
        }
        let ended = || {
            (1..thresholds().tracks)
                .filter_map(|index| Some((index, self.owners[index]?, self.owners[index]?.end?)))
        };
        let inherited = ended().find(|&(_, owner, end)| owner.kind == kind && follows(owner.thread, end));
        let ready = inherited
            .map(|(index, ..)| index)
            .or_else(|| (1..thresholds().tracks).find(|&index| self.owners[index].is_none()));
        let Some(index) = ready.or_else(|| ended().min_by_key(|&(.., end)| end).map(|(index, ..)| index))
        else {
            reach(Case::TracksRunOut);
            return Grant::Refused;
        };
        reach_if(inherited.is_some(), Case::TrackInherited);
        reach_if(ready.is_none(), Case::TrackTakenOver);
        let track = Track(index as u8);
        (self.owners[index], held.tracks[kind as usize]) = (Some(Owner { kind, thread, end: None }), track);
        if ready.is_some() { Grant::Ready(track) } else { Grant::Used(track) }
    }

    pub fn end(&mut self, thread: ThreadId, position: Position) {
        for track in self.held.get_mut(thread.index()).map(std::mem::take).unwrap_or_default().tracks {
            if let Some(owner) = &mut self.owners[track.index()] {
                owner.end = Some(position);
            }
        }
    }
}
