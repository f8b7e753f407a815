//! A *spare* is an access that `hb` no longer needs, but that may yet be a suspect. In a long run with the default
//! detectors, a line's history has only what `hb` needs, and its spares are kept here, in a cache of fixed size.
//! Losing one can cost a suspect, and never an observed race.

use bytemuck::{Zeroable, zeroed_box};
use librace_os::Table;

use librace_trace::ThreadId;

use super::entry::Entry;
use super::visit::Visit;
use crate::detectors::coverage::{Case, reach, reach_if};
use crate::detectors::lines::LINE;
use crate::detectors::thresholds::{Thresholds, thresholds};
use crate::model::LocksetId;

const LINES: usize = Thresholds::RELEASE.lines_with_spares;
const SPARES_OF_A_LINE: usize = 8;

#[derive(Clone, Copy, Zeroable)]
struct Tag {
    line: u64,
    /// All the bytes of its spares, and perhaps more.
    bytes: u64,
    count: u32,
    /// The locks that all of its spares hold, if they hold the same.
    locks: LocksetId,
    /// One more than the number of a thread that follows them all in hard order, or zero.
    follower: u32,
}

pub struct Spares {
    tags: Box<[Tag; LINES]>,
    /// Oldest first.
    entries: Box<Table<[Entry; SPARES_OF_A_LINE], LINES>>,
}

impl Default for Spares {
    fn default() -> Self {
        Self { tags: zeroed_box(), entries: zeroed_box() }
    }
}

#[inline(always)]
fn place(line: u64) -> usize {
    ((line / LINE).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 40) as usize % thresholds().lines_with_spares
}

impl Spares {
    /// Whether the line may have spares on any of these bytes.
    #[inline(always)]
    pub fn has(&self, line: u64, bytes: u64) -> bool {
        let tag = &self.tags[place(line)];
        (tag.line == line) & (tag.bytes & bytes != 0)
    }

    /// Whether the line may have spares that are suspects with the thread's accesses under its present locks.
    #[inline(always)]
    pub fn has_rivals(&self, visit: Visit) -> bool {
        let (tag, context) = (&self.tags[place(visit.line)], visit.context());
        self.has(visit.line, !0)
            & (tag.follower != visit.epoch().thread().0 + 1)
            & !(context.is_exclusive & (tag.locks == context.guard))
    }

    /// The line must have some.
    #[inline(always)]
    pub fn of(&mut self, line: u64) -> &mut [Entry] {
        &mut self.entries[place(line)][..self.tags[place(line)].count as usize]
    }

    /// A spare takes its bytes from the others of its kind, but one under no lock gives way only to another such, since
    /// it is the likeliest suspect. Returns how many others had to make room.
    #[inline(always)]
    pub fn keep(&mut self, line: u64, spare: Entry, follower: Option<ThreadId>) -> u64 {
        let (tag, entries) = (&mut self.tags[place(line)], &mut self.entries[place(line)]);
        let (locks, follower) = (spare.site.locks(), follower.map_or(0, |thread| thread.0 + 1));
        if tag.line != line || tag.count == 0 {
            reach_if(tag.count != 0, Case::SparesEvicted);
            entries[0] = spare;
            return std::mem::replace(tag, Tag { line, bytes: spare.bytes, count: 1, locks, follower })
                .count
                .into();
        }
        let supersedes = |old: Entry| locks.is_empty() || !old.site.locks().is_empty();
        let mut count = 0;
        for index in 0..tag.count as usize {
            let mut old = entries[index];
            if old.site.strength() == spare.site.strength() && old.bytes & spare.bytes != 0 && supersedes(old)
            {
                old.bytes &= !spare.bytes;
            }
            entries[count] = old;
            count += usize::from(old.bytes != 0);
        }
        let is_full = count == SPARES_OF_A_LINE;
        if is_full {
            reach(Case::OldestSpareDropped);
            entries.copy_within(1.., 0);
            count -= 1;
        }
        entries[count] = spare;
        (tag.bytes, tag.count) = (tag.bytes | spare.bytes, count as u32 + 1);
        tag.locks = if tag.locks == locks { locks } else { LocksetId::EMPTY };
        tag.follower = if tag.follower == follower { follower } else { 0 };
        is_full.into()
    }

    #[inline(always)]
    pub fn erase(&mut self, line: u64, bytes: u64) {
        if self.has(line, bytes) {
            self.of(line).iter_mut().for_each(|spare| spare.bytes &= !bytes);
            let tag = &mut self.tags[place(line)];
            tag.bytes &= !bytes;
            tag.count *= u32::from(tag.bytes != 0);
        }
    }
}
