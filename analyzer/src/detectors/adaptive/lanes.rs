//! Lanes: drafts of one thread's reads, or atomic accesses, on lines where other threads make the same.
//!
//! Such accesses do not race with each other, so a thread that is *clear* on some bytes draws in its lane with
//! no look at anything else. Any access that matters to it takes that away. Settled bytes are never clear, and
//! nor are those of an entry that matters and is vetted.

use bytemuck::{Zeroable, zeroed_box};
use librace_os::prefetch;

use super::form::DraftId;
use super::shadow::{LINES_IN_REGION, LineId};
use super::tracks::{TRACKS, Track};
use crate::detectors::grown;
use crate::detectors::thresholds::thresholds;
use crate::model::LocksetId;

#[derive(Clone, Copy, Default, Zeroable)]
pub struct Lane {
    pub clear: u64,
    pub draft: DraftId,
    /// For `lockset`, locks that each of the accesses held.
    pub guard: LocksetId,
}

#[derive(Clone, Copy, Default, Zeroable)]
pub struct Users {
    /// A bit for each track that has a lane on the line.
    tracks: u64,
    /// Every byte on which one of them is clear or has drawn, and perhaps others.
    bytes: u64,
}

impl Users {
    #[inline(always)]
    pub fn tracks(self) -> impl Iterator<Item = Track> {
        let mut rest = self.tracks;
        std::iter::from_fn(move || {
            let first = (rest != 0).then(|| Track(rest.trailing_zeros() as u8));
            rest &= rest.wrapping_sub(1);
            first
        })
    }
}

#[derive(Zeroable)]
struct Region {
    lanes: [Option<Box<[Lane; LINES_IN_REGION]>>; TRACKS],
    users: [Users; LINES_IN_REGION],
}

#[derive(Default)]
pub struct Lanes {
    regions: Vec<Option<Box<Region>>>,
    /// By region, how many accesses have asked for lanes in vain.
    requests: Vec<u8>,
    made: usize,
}

#[inline(always)]
fn place(line: LineId) -> (usize, usize) {
    (line as usize / LINES_IN_REGION, line as usize % LINES_IN_REGION)
}

impl Lanes {
    #[inline(always)]
    fn region(&self, line: LineId) -> Option<&Region> {
        self.regions.get(place(line).0)?.as_deref()
    }

    #[inline(always)]
    fn region_mut(&mut self, line: LineId) -> Option<&mut Region> {
        self.regions.get_mut(place(line).0)?.as_deref_mut()
    }

    #[inline(always)]
    pub fn are_in_region_of(&self, line: LineId) -> bool {
        self.region(line).is_some()
    }

    #[inline(always)]
    pub fn users(&self, line: LineId) -> Users {
        self.region(line).map_or(Users::default(), |region| region.users[place(line).1])
    }

    /// Whether any lane may have to do with these bytes.
    #[inline(always)]
    pub fn are_on(&self, line: LineId, bytes: u64) -> bool {
        self.users(line).bytes & bytes != 0
    }

    #[inline(always)]
    fn lanes(&self, line: LineId, track: Track) -> Option<&[Lane; LINES_IN_REGION]> {
        self.region(line)?.lanes[track.index()].as_deref()
    }

    /// A blank one if there is none.
    #[inline(always)]
    pub fn get(&self, line: LineId, track: Track) -> Lane {
        self.lanes(line, track).map_or(Lane::default(), |lanes| lanes[place(line).1])
    }

    #[inline(always)]
    pub fn prefetch(&self, line: LineId, track: Track) {
        self.lanes(line, track).inspect(|lanes| prefetch(&lanes[..], place(line).1));
    }

    #[inline(always)]
    pub fn prefetch_users(&self, line: LineId) {
        self.region(line).inspect(|region| prefetch(&region.users, place(line).1));
    }

    /// Counts those that have gone, too.
    pub fn made(&self) -> usize {
        self.made
    }

    /// Says whether the line's region has lanes, which it gets after enough requests.
    #[inline(always)]
    pub fn request(&mut self, line: LineId) -> bool {
        if !self.are_in_region_of(line) {
            let requests = grown(&mut self.requests, place(line).0 as u32);
            *requests += 1;
            if *requests < thresholds().requests_for_lanes {
                return false;
            }
            *requests = 0;
            *grown(&mut self.regions, place(line).0 as u32) = Some(zeroed_box());
        }
        true
    }

    /// The region must have lanes, and the lane a draft.
    #[inline(always)]
    pub fn set(&mut self, line: LineId, track: Track, lane: Lane, drawn: u64) {
        let (Some(region), index) = (self.region_mut(line), place(line).1) else { return };
        region.lanes[track.index()].get_or_insert_with(zeroed_box)[index] = lane;
        let Users { tracks, bytes } = region.users[index];
        region.users[index] =
            Users { tracks: tracks | 1 << track.index(), bytes: bytes | lane.clear | drawn };
        self.made += usize::from(tracks >> track.index() & 1 == 0);
    }

    #[inline(always)]
    pub fn revoke(&mut self, line: LineId, track: Track, bytes: u64) {
        if let Some(lanes) = self.region_mut(line).and_then(|region| region.lanes[track.index()].as_mut()) {
            lanes[place(line).1].clear &= !bytes;
        }
    }

    /// No lane may be clear on these bytes, or have drawn on them.
    #[inline(always)]
    pub fn vacate(&mut self, line: LineId, bytes: u64) {
        if let Some(region) = self.region_mut(line) {
            region.users[place(line).1].bytes &= !bytes;
        }
    }

    /// Returns the lane's draft.
    #[inline(always)]
    pub fn remove(&mut self, line: LineId, track: Track) -> DraftId {
        let (Some(region), index) = (self.region_mut(line), place(line).1) else { return DraftId::NONE };
        let users = &mut region.users[index];
        users.tracks &= !(1 << track.index());
        users.bytes *= u64::from(users.tracks != 0);
        region.lanes[track.index()]
            .as_mut()
            .map_or(DraftId::NONE, |lanes| std::mem::take(&mut lanes[index]).draft)
    }

    /// Forgets those of the line's region, and returns their drafts.
    pub fn remove_region(&mut self, line: LineId) -> impl Iterator<Item = DraftId> + use<> {
        self.requests.get_mut(place(line).0).map(std::mem::take);
        let region = self.regions.get_mut(place(line).0).and_then(Option::take);
        region
            .into_iter()
            .flat_map(|region| region.lanes)
            .flatten()
            .flat_map(|lanes| lanes.map(|lane| lane.draft))
    }

    /// The lines on which the track has a lane.
    pub fn lines_of(&self, track: Track) -> Vec<LineId> {
        let firsts = (0..self.regions.len()).map(|region| (region * LINES_IN_REGION) as LineId);
        let regions = firsts.filter_map(|first| Some((first..).zip(self.lanes(first, track)?)));
        regions.flatten().filter(|(_, lane)| lane.draft != DraftId::NONE).map(|(line, _)| line).collect()
    }
}
