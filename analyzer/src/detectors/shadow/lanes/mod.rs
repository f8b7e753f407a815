//! The *lane* form of a history, for lines on which threads do nothing that conflicts: they only read, or use only
//! atomics, or only take the locks there. What the line had before stays as it is, so a thread has to be checked against
//! it only once. After that an access is stored in the thread's [`Lane`], with no search and no look at other threads'.

mod lane;

use librace_trace::{Access, ThreadId};
use rustc_hash::FxHashMap;

use super::cells::{Cells, Pen, Plane};
use super::dispatch::Task;
use super::entry::{Entry, Site};
use super::judge::Judge;
use super::regions::REGION;
use super::visit::{Batch, Visit};
use crate::detectors::coverage::{Case, reach, reach_if};
use crate::detectors::lines::Lines;
use crate::detectors::thresholds::thresholds;
use crate::model::PREFETCHED;
pub use lane::Clearance;
use lane::{Lane, place};

/// A region, a thread, whether it holds no lock, only shared ones or an exclusive one, and a kind of access. So a lane's
/// later entry covers an earlier one, unless the two hold different locks.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Key(u64);

const _: () = assert!((Access::END / REGION - 1).ilog2() + Key::REGION_SHIFT < u64::BITS);

impl Key {
    const THREAD_SHIFT: u32 = 6;
    const REGION_SHIFT: u32 = Self::THREAD_SHIFT + ThreadId::LIMIT.ilog2();

    #[inline(always)]
    fn of(visit: Visit) -> Self {
        let (thread, site) = (u64::from(visit.epoch().thread().0), visit.site());
        let locks = u64::from(!site.locks().is_empty()) + u64::from(visit.context().is_exclusive);
        let manner = (locks * (Site::KIND + 1)) | site.0 & Site::KIND;
        Self((visit.line / REGION) << Self::REGION_SHIFT | thread << Self::THREAD_SHIFT | manner)
    }
}

#[derive(Default)]
struct Region {
    lanes: Vec<Key>,
    /// By strength, a bit for each line that has such entries.
    lines: [u64; 4],
}

#[derive(Default)]
pub struct Lanes {
    lanes: FxHashMap<Key, Lane>,
    regions: FxHashMap<u64, Region>,
}

impl Lanes {
    /// The fast path, for an access that is known to need no check. It has done nothing unless it returns true.
    #[inline(always)]
    pub fn add_quickly(&mut self, visit: Visit, cells: &mut Cells, judge: &mut Judge) -> bool {
        let lane = self.lanes.get_mut(&Key::of(visit)).filter(|lane| lane.is_clear(visit));
        let is_added = lane.is_some_and(|lane| lane.store(visit, cells, judge, &mut Pen::default()));
        reach_if(is_added, Case::AddedToLaneQuickly);
        is_added
    }

    /// The same for a run whose next line is the visit's. It takes lines for as long as they are in that region and need
    /// no check, and says whether it took any.
    #[inline(always)]
    pub fn add_run_quickly(
        &mut self,
        visit: Visit,
        lines: &mut Lines,
        cells: &mut Cells,
        judge: &mut Judge,
    ) -> bool {
        let Some(lane) = self.lanes.get_mut(&Key::of(visit)) else { return false };
        let (mut next, mut pen, mut has_taken) = (lines.clone(), Pen::default(), false);
        while let Some((line, bytes)) = next.next().filter(|(line, _)| line / REGION == visit.line / REGION) {
            let visit = Visit { line, bytes, ..visit };
            if !(lane.is_clear(visit) && lane.store(visit, cells, judge, &mut pen)) {
                break;
            }
            reach(Case::RunAddedToLane);
            (*lines, has_taken) = (next.clone(), true);
        }
        has_taken
    }

    /// Starts fetching the cells for some tasks. Each loop is short, so that many of its cache misses overlap.
    #[inline(always)]
    pub fn prefetch(&self, tasks: &[Task], batch: &Batch, cells: &Cells) {
        let mut planes = [&Plane::NONE; PREFETCHED];
        for (plane, task) in planes.iter_mut().zip(tasks) {
            let lane = self.lanes.get(&Key::of(Visit::of(task, batch)));
            *plane = lane.and_then(|lane| lane.plane_near(task.address)).unwrap_or(&Plane::NONE);
        }
        planes.into_iter().zip(tasks).for_each(|(&plane, task)| cells.prefetch(plane, task.first_bytes()));
    }

    /// None if the access cannot go in a lane. Otherwise whether its lane is new to the line.
    pub fn room_for(&self, visit: Visit) -> Option<bool> {
        let Some(region) = self.regions.get(&(visit.line / REGION)) else { return Some(true) };
        let conflicts = |(strength, lines): (u64, u64)| {
            lines >> place(visit.line) & 1 != 0 && visit.site().conflicts_with(Site(strength))
        };
        match self.lanes.get(&Key::of(visit)) {
            _ if (0..).zip(region.lines).any(conflicts) => None,
            Some(lane) => Some(!lane.has(visit.line)),
            None => (region.lanes.len() < thresholds().most_lanes).then_some(true),
        }
    }

    /// Adds an access that has been checked, and for which there is room.
    pub fn add(&mut self, visit: Visit, clearance: Clearance, cells: &mut Cells, judge: &mut Judge) {
        let (key, region) = (Key::of(visit), self.regions.entry(visit.line / REGION).or_default());
        region.lines[visit.site().strength() as usize] |= 1 << place(visit.line);
        let lane = self.lanes.entry(key).or_insert_with(|| {
            region.lanes.push(key);
            Lane::new(visit.site().locks())
        });
        lane.admit(visit, clearance);
        assert!(lane.store(visit, cells, judge, &mut Pen::default()), "the cells had room");
    }

    /// Takes a line's entries from all its lanes.
    pub fn take(&mut self, line: u64, cells: &mut Cells) -> Vec<Entry> {
        let (mut entries, region) = (Vec::new(), self.regions.entry(line / REGION).or_default());
        region.lines.iter_mut().for_each(|lines| *lines &= !(1 << place(line)));
        region.lanes.retain(|key| {
            let Some(lane) = self.lanes.get_mut(key).filter(|lane| lane.has(line)) else { return true };
            lane.take(line, cells, &mut entries);
            !lane.is_empty() || self.lanes.remove(key).is_none()
        });
        if region.lanes.is_empty() {
            self.regions.remove(&(line / REGION));
        }
        entries
    }

    #[cfg(test)]
    pub fn all_planes(&self) -> impl Iterator<Item = Plane> {
        self.lanes.values().flat_map(|lane| lane.planes.iter().copied())
    }

    /// Also panics if any two of them conflict.
    #[cfg(test)]
    pub fn all_entries(&self, line: u64, cells: &Cells) -> Vec<Entry> {
        let keys = self.regions.get(&(line / REGION)).map_or(&[][..], |region| &region.lanes);
        let entries: Vec<_> = keys.iter().flat_map(|key| self.lanes[key].entries(line, cells)).collect();
        let strengths = entries.iter().fold(0, |strengths, entry| strengths | entry.site.strength());
        assert_ne!(strengths, Site::STRENGTH, "a line's lanes conflict");
        entries
    }
}
