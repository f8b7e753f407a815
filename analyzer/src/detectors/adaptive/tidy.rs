//! Making room in a full list: catching up on the pruning that the quick paths skip, and then growing it.

use librace_trace::{AccessKind, ThreadId};

use super::actor::Actor;
use super::entry::Stamp;
use super::list::{List, Sharing};
use super::shadow::{LineId, Shadow};
use crate::detectors::coverage::{Case, reach, reach_if};
use crate::detectors::thresholds::thresholds;
use crate::model::{LocksetId, Locksets};

/// A line that is tidied this often is worth room for its redundant entries too, up to a point.
const OFTEN: u8 = 4;
const MOST_BY_EXAMPLE: usize = 10;
const ROOMY: usize = 48;
const WATCHED: usize = 2048;

/// The bytes that later entries of one thread, under one set of locks, have covered for each class.
#[derive(Clone, Copy)]
struct Covered {
    group: (ThreadId, LocksetId),
    /// By the low bits of the kind: reads, writes, atomic reads and atomic writes.
    bytes: [u64; 4],
}

impl Covered {
    #[inline(always)]
    fn add(&mut self, actor: Actor, bytes: u64) {
        const ALL: u64 = u64::MAX;
        const COVERED: [[u64; 4]; 4] = [[ALL, 0, ALL, 0], [ALL; 4], [0, 0, ALL, 0], [0, 0, ALL, ALL]];
        let covered = &COVERED[actor.kind_number() % 4];
        self.bytes.iter_mut().zip(covered).for_each(|(known, covered)| *known |= bytes & covered);
    }
}

pub struct Workspace {
    order: Vec<Stamp>,
    covers: Vec<Covered>,
    /// Lines that were tidied lately, and how often.
    tidied: Box<[(LineId, u8); WATCHED]>,
}

impl Default for Workspace {
    fn default() -> Self {
        Self { order: Vec::new(), covers: Vec::new(), tidied: bytemuck::zeroed_box() }
    }
}

impl Shadow {
    /// Leaves room for an entry.
    #[inline(always)]
    pub fn make_room<const LOCKSET: bool>(&mut self, id: LineId, locksets: &Locksets) {
        let list = self.lines[id as usize].list;
        // Accesses to a contended line take the place of their thread's own, so there is seldom much to prune.
        let is_skipped = list.sharing == Sharing::Contended && list.capacity() < 2 * ROOMY;
        if !is_skipped {
            self.prune::<LOCKSET>(list);
        }
        self.lines[id as usize].list.drop_empty(&mut self.arena.cells);
        let mut live = self.lines[id as usize].list.len();
        if live + live / 8 >= thresholds().longest_list {
            reach(Case::CrowdOfLongList);
            live -= self.crowd_out(id, u64::MAX, locksets);
            self.lines[id as usize].list.drop_empty(&mut self.arena.cells);
        }
        let mut needed = live + live / 8 + 1;
        if self.is_tidied_often(id) && list.capacity() < ROOMY {
            needed = needed.max(list.capacity() + 1);
        } else if needed > list.capacity()
            && LOCKSET
            && list.sharing == Sharing::Contended
            && live < ROOMY / 2
        {
            // Each of the other threads is likely to need as many entries as the first.
            needed = 2 * live;
        } else if needed > list.capacity() {
            // The lines of an array go the same way, so this saves growing step by step.
            needed = needed.max(self.lines[id as usize - 1].list.len().min(MOST_BY_EXAMPLE));
        }
        self.reserve(id, needed - live);
    }

    #[inline(always)]
    pub fn reserve_pruning<const LOCKSET: bool>(&mut self, id: LineId, more: usize) {
        let list = self.lines[id as usize].list;
        if list.len() > 1 && list.len() + more > list.capacity() {
            self.prune::<LOCKSET>(list);
            self.lines[id as usize].list.drop_empty(&mut self.arena.cells);
        }
        self.reserve(id, more);
    }

    #[inline(always)]
    fn reserve(&mut self, id: LineId, more: usize) {
        let list = &mut self.lines[id as usize].list;
        if list.len() + more > list.capacity() {
            list.grow(&mut self.arena, list.len() + more);
        }
    }

    fn is_tidied_often(&mut self, id: LineId) -> bool {
        let watched = &mut self.workspace.tidied[id as usize % WATCHED];
        *watched = (id, if watched.0 == id { (watched.1 + 1) % OFTEN } else { 1 });
        watched.1 == 0
    }

    /// Takes from each entry the bytes that later ones cover.
    #[inline(always)]
    fn prune<const LOCKSET: bool>(&mut self, list: List) {
        let (cells, Workspace { order, covers, .. }) = (&mut self.arena.cells[..], &mut self.workspace);
        order.clear();
        order.extend((0..list.len()).filter_map(|index| {
            let slot = list.slot(cells, index);
            (slot.bytes != 0).then(|| Stamp::at(slot.stamp.position()).by(index as u32))
        }));
        order.sort_unstable();
        covers.clear();
        // What is in order with everything and holds no lock covers the other groups too.
        let mut common = Covered { group: Default::default(), bytes: [0; 4] };
        let is_concurrent = list.sharing != Sharing::Ordered;
        for index in order.iter().rev().map(|stamp| stamp.number() as usize) {
            let slot = list.slot(cells, index);
            let actor = self.actors.get(slot.stamp.number());
            let locks = if LOCKSET { actor.locks() } else { LocksetId::EMPTY };
            let mut covered = common.bytes[actor.kind_number() % 4];
            let cover = if is_concurrent || !locks.is_empty() {
                let group = (if is_concurrent { actor.thread() } else { ThreadId(0) }, locks);
                let place = covers.iter().position(|cover| cover.group == group).unwrap_or_else(|| {
                    covers.push(Covered { group, bytes: [0; 4] });
                    covers.len() - 1
                });
                covered |= covers[place].bytes[actor.kind_number() % 4];
                &mut covers[place]
            } else {
                &mut common
            };
            if !(LOCKSET && actor.is(AccessKind::Use)) {
                cover.add(actor, slot.bytes);
            }
            // A free stays until the memory is allocated again, to catch each use of it.
            let bytes = if actor.is(AccessKind::Free) { slot.bytes } else { slot.bytes & !covered };
            reach_if(bytes != slot.bytes, Case::ListPruned);
            list.set_bytes(cells, index, bytes);
        }
    }

    /// Moves the entries on these bytes to the line's crowd, and says how many there were.
    #[cold]
    pub fn crowd_out(&mut self, id: LineId, bytes: u64, locksets: &Locksets) -> usize {
        let list = self.lines[id as usize].list;
        let mut moved = 0;
        for index in 0..list.len() {
            let entry = list.slot(&self.arena.cells, index).entry(&self.actors);
            if entry.bytes & bytes != 0 {
                self.crowds.entry(id).or_default().add(entry, locksets);
                list.set_bytes(&mut self.arena.cells, index, 0);
                moved += 1;
            }
        }
        // A crowd is looked at by every access to its line.
        let line = &mut self.lines[id as usize];
        (line.list.sharing, line.settled) = (Sharing::Crowded, 0);
        moved
    }
}
