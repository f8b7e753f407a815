//! One thread's accesses of one kind in one region, in the order in which it made them.

use librace_trace::ThreadId;

use super::super::entry::{Entry, Epoch, Site};
use super::super::regions::{LINES_IN_REGION, REGION};
use super::super::visit::Visit;
use crate::detectors::coverage::{Case, reach, reach_if};
use crate::detectors::lines::LINE;
use crate::detectors::thresholds::thresholds;
use crate::model::{LocksetId, POSITION_BITS, Position};

const LINES: usize = LINES_IN_REGION as usize;

/// A line's number in its region.
#[inline(always)]
pub fn place(line: u64) -> usize {
    (line % REGION / LINE) as usize
}

/// An entry that has its line's place instead of its thread.
#[derive(Clone, Copy)]
struct Logged {
    bytes: u64,
    place_and_position: u64,
    site: Site,
}

impl Logged {
    #[inline(always)]
    fn place(self) -> usize {
        (self.place_and_position >> POSITION_BITS) as usize % LINES
    }

    #[inline(always)]
    fn position(self) -> Position {
        self.place_and_position % (1 << POSITION_BITS)
    }

    fn entry(self, thread: ThreadId) -> Entry {
        Entry { bytes: self.bytes, epoch: Epoch::new(thread, self.position()), site: self.site }
    }
}

/// What a walk from the newest entry to the oldest has seen of one line.
#[derive(Clone, Copy, Default)]
struct Newer {
    bytes: u64,
    /// The bits in which any of their sites differs from the newest's.
    differences: u64,
    newest: Site,
    /// Where the last of them has been put.
    index: usize,
}

impl Newer {
    /// The bytes of an entry that no newer one has. `forgotten` counts those that lose some to one under other locks.
    #[inline(always)]
    fn uncovered(&mut self, entry: Logged, forgotten: &mut u64) -> u64 {
        self.newest = if self.bytes == 0 { entry.site } else { self.newest };
        self.differences |= entry.site.0 ^ self.newest.0;
        *forgotten += u64::from((entry.bytes & self.bytes != 0) & (self.differences & Site::LOCKS != 0));
        let bytes = entry.bytes & !self.bytes;
        self.bytes |= entry.bytes;
        bytes
    }
}

/// What a check has found out about a line's bytes.
#[derive(Clone, Copy)]
pub struct Clearance {
    /// Those on which the thread follows every conflicting entry in hard order.
    pub always: u64,
    /// Those that need no other check while it holds the locks that it holds now.
    pub under_locks: u64,
}

#[derive(Default)]
pub struct Lane {
    log: Vec<Logged>,
    /// A bit for each line that has entries.
    lines: u64,
    /// Those of them that are always clear in all their bytes.
    clear_lines: u64,
    /// For the others, the bytes that are clear under the locks of `guard`.
    clear_bytes: Option<Box<[u64; LINES]>>,
    guard: LocksetId,
}

impl Lane {
    #[inline(always)]
    pub fn has(&self, line: u64) -> bool {
        self.lines >> place(line) & 1 != 0
    }

    pub fn is_empty(&self) -> bool {
        self.lines == 0
    }

    /// Whether the access needs no check.
    #[inline(always)]
    pub fn is_clear(&self, visit: Visit) -> bool {
        self.clear_lines >> place(visit.line) & 1 != 0
            || self.clear_bytes.as_ref().is_some_and(|clear| visit.bytes & !clear[place(visit.line)] == 0)
                && visit.batch.locksets.is_within(self.guard, visit.context().guard)
    }

    /// Takes note of the check of an access that is about to be pushed.
    pub fn admit(&mut self, visit: Visit, Clearance { always, under_locks }: Clearance) {
        let (place, guard) = (place(visit.line), visit.context().guard);
        self.lines |= 1 << place;
        if always == !0 {
            return self.clear_lines |= 1 << place;
        }
        reach(Case::PartlyClear);
        if self.clear_bytes.is_none() || !visit.batch.locksets.is_within(self.guard, guard) {
            self.guard = guard;
            self.clear_bytes.iter_mut().for_each(|clear| clear.fill(0));
        }
        self.clear_bytes.get_or_insert_with(bytemuck::zeroed_box)[place] |=
            if self.guard == guard { under_locks } else { always };
    }

    /// Returns how many older entries it has dropped for ones under other locks.
    #[inline(always)]
    pub fn push(&mut self, visit: Visit) -> u64 {
        let forgotten = if self.log.len() == self.log.capacity() { self.make_room(visit.context().segment) } else { 0 };
        let place_and_position = (place(visit.line) as u64) << POSITION_BITS | visit.epoch().position();
        self.log.push(Logged { bytes: visit.bytes, place_and_position, site: visit.site() });
        forgotten
    }

    /// Keeps the latest access to each byte, and joins the twins of the current segment.
    #[inline(never)]
    fn make_room(&mut self, segment: Epoch) -> u64 {
        let (log, mut forgotten) = (&mut self.log[..], 0);
        if log.len() < thresholds().shortest_lane {
            self.log.reserve_exact(self.log.len().max(2));
            return 0;
        }
        reach(Case::LaneCompacted);
        let (mut lines, mut start) = ([Newer::default(); LINES], log.len());
        for index in (0..log.len()).rev() {
            let (entry, newer) = (log[index], &mut lines[log[index].place()]);
            let is_first = newer.bytes == 0;
            let bytes = newer.uncovered(entry, &mut forgotten);
            let is_twin = (entry.position() > segment.position()) & !is_first & (log[newer.index].site == entry.site);
            reach_if(is_twin && bytes != 0, Case::LaneTwinJoined);
            // Which entries stay is too random for a branch.
            log[newer.index].bytes |= bytes * u64::from(is_twin);
            let stays = (bytes != 0) & !is_twin;
            log[start - 1] = Logged { bytes, ..entry };
            start -= usize::from(stays);
            newer.index = if stays { start } else { newer.index };
        }
        self.log.drain(..start);
        self.log.reserve_exact(1 + self.log.len() * 3 / 4);
        forgotten
    }

    /// Moves the latest access to each of a line's bytes to `entries`. Returns the same count as `push`.
    pub fn take(&mut self, line: u64, thread: ThreadId, entries: &mut Vec<Entry>) -> u64 {
        let (place, mut newer, mut forgotten) = (place(line), Newer::default(), 0);
        for &entry in self.log.iter().rev().filter(|entry| entry.place() == place) {
            let bytes = newer.uncovered(entry, &mut forgotten);
            entries.extend((bytes != 0).then(|| Logged { bytes, ..entry }.entry(thread)));
        }
        self.log.retain(|entry| entry.place() != place);
        (self.lines, self.clear_lines) = (self.lines & !(1 << place), self.clear_lines & !(1 << place));
        self.clear_bytes.iter_mut().for_each(|clear| clear[place] = 0);
        forgotten
    }

    /// Also panics if it is wrong about the line.
    #[cfg(test)]
    pub fn entries(&self, line: u64, thread: ThreadId) -> Vec<Entry> {
        let on_line = self.log.iter().filter(|entry| entry.place() == place(line));
        let entries: Vec<_> = on_line.map(|entry| entry.entry(thread)).collect();
        assert_eq!(self.has(line), !entries.is_empty(), "a lane is wrong about its lines");
        assert!(entries.is_sorted_by_key(|entry| entry.epoch.position()), "a lane is out of order");
        assert_eq!(self.clear_lines & !self.lines, 0, "a line would stay clear after a write");
        entries
    }
}
