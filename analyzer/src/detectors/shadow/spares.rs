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

/// A cache for each reason to keep a spare, so that a common one cannot push out a rare one.
#[derive(Default)]
pub struct Spares {
    pub caches: [Cache; 3],
}

impl Spares {
    /// It held fewer locks than the access that took its place, which follows it in hard order.
    pub const FEWER_LOCKS: usize = 0;
    /// That access is another thread's, and follows it through a lock.
    pub const OTHER_THREADS: usize = 1;
    /// The same for a write that was overwritten unread. The new write may have changed only one bit-field of its bytes,
    /// so later reads must be linked to both. These are never pushed out.
    pub const UNREAD_WRITES: usize = 2;

    /// Whether the line may have spares that the thread must look at while it holds its present locks.
    #[inline(always)]
    pub fn may_matter_to(&self, visit: Visit) -> bool {
        self.has(visit.line) && self.caches.iter().any(|cache| cache.count_for(visit) != 0)
    }

    #[inline(always)]
    fn has(&self, line: u64) -> bool {
        self.caches.iter().fold(false, |any, cache| any | cache.has(line, !0))
    }

    #[inline(always)]
    pub fn erase(&mut self, line: u64, bytes: u64) {
        if self.has(line) {
            self.caches.iter_mut().for_each(|cache| cache.erase(line, bytes));
        }
    }

    #[inline(always)]
    pub fn all_of(&self, line: u64) -> impl Iterator<Item = Entry> {
        let caches = self.caches.iter().filter(move |cache| cache.has(line, !0));
        caches.flat_map(move |cache| cache.of(line)).copied().filter(|spare| spare.bytes != 0)
    }
}

#[derive(Clone, Copy, Zeroable)]
struct Tag {
    line: u64,
    /// All the bytes of its spares.
    bytes: u64,
    count: u32,
    /// The locks that all of its spares hold, if they hold the same.
    locks: LocksetId,
    /// One more than the number of a thread that follows them all in hard order, or zero.
    follower: u32,
}

pub struct Cache {
    tags: Box<[Tag; LINES]>,
    /// Oldest first.
    entries: Box<Table<[Entry; SPARES_OF_A_LINE], LINES>>,
}

impl Default for Cache {
    fn default() -> Self {
        Self { tags: zeroed_box(), entries: zeroed_box() }
    }
}

#[inline(always)]
fn place(line: u64) -> usize {
    ((line / LINE).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 40) as usize % thresholds().lines_with_spares
}

impl Cache {
    /// Whether the line may have spares on any of these bytes.
    #[inline(always)]
    fn has(&self, line: u64, bytes: u64) -> bool {
        let tag = &self.tags[place(line)];
        (tag.line == line) & (tag.bytes & bytes != 0)
    }

    /// How many spares the line has, or zero if none can be a suspect with the thread under its present locks.
    #[inline(always)]
    pub fn count_for(&self, visit: Visit) -> usize {
        let (tag, context) = (&self.tags[place(visit.line)], visit.context());
        let is_safe = (tag.follower == visit.epoch().thread().0 + 1)
            | context.is_exclusive & (tag.locks == context.guard);
        if (tag.line == visit.line) & !is_safe { tag.count as usize } else { 0 }
    }

    /// The line must have some. A spare with no bytes is vacant.
    #[inline(always)]
    pub fn of(&self, line: u64) -> &[Entry] {
        &self.entries[place(line)][..self.tags[place(line)].count as usize]
    }

    #[inline(always)]
    pub fn take_bytes(&mut self, line: u64, index: usize, bytes: u64) {
        self.entries[place(line)][index].bytes &= !bytes;
        self.recount(line);
    }

    #[inline(always)]
    fn recount(&mut self, line: u64) {
        let bytes = self.of(line).iter().fold(0, |bytes, spare| bytes | spare.bytes);
        let tag = &mut self.tags[place(line)];
        (tag.bytes, tag.count) = (bytes, tag.count * u32::from(bytes != 0));
    }

    /// Keeps a spare that every access will look at, unless that would take another's room.
    #[inline(never)]
    pub fn keep_if_room(&mut self, line: u64, spare: Entry) -> bool {
        let (tag, entries) = (&mut self.tags[place(line)], &mut self.entries[place(line)]);
        let count = tag.count as usize;
        let is_outdated = |old: &Entry| {
            old.bytes == 0 || old.bytes & !spare.bytes == 0 && old.epoch.thread() == spare.epoch.thread()
        };
        let index = entries[..count].iter().position(is_outdated).unwrap_or(count);
        let has_room = (tag.line == line || count == 0) && index < SPARES_OF_A_LINE;
        if has_room {
            entries[index] = spare;
            *tag = Tag {
                line,
                bytes: tag.bytes | spare.bytes,
                count: count.max(index + 1) as u32,
                ..Tag::zeroed()
            };
        }
        has_room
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
    fn erase(&mut self, line: u64, bytes: u64) {
        if self.has(line, bytes) {
            let count = self.of(line).len();
            self.entries[place(line)][..count].iter_mut().for_each(|spare| spare.bytes &= !bytes);
            self.recount(line);
        }
    }
}
