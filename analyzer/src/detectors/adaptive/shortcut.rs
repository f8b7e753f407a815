//! The common case of an access: it cannot race, and it takes the place of an entry just like it.

use librace_os::Scanner;
use librace_trace::{AccessKind, ThreadId};

use super::arena::bits;
use super::entry::{Entry, thread_and_position};
use super::grid::{bytes_of, whole_cells};
use super::history::History;
use super::judge::{conflicts, covers};
use super::linker::{Linker, Links};
use super::shadow::{Line, LineId};
use crate::detectors::clock::Clock;
use crate::model::Locksets;

/// Why the shortcut does not do.
#[derive(Clone, Copy)]
pub enum Need {
    /// The access must be checked against each entry on its bytes.
    Check,
    /// It cannot race, but it has no obvious place.
    Room,
}

/// Nothing here can move while the shortcut is in use, so a loop keeps it all in registers.
pub struct Shortcut<'a, S, const LOCKSET: bool> {
    pub scanner: S,
    pub thread: ThreadId,
    /// In the strictest order that is being checked.
    pub clock: &'a Clock,
    /// The position of the thread's latest synchronisation.
    pub segment: u64,
    pub lines: &'a mut [Line],
    pub words: &'a mut [u64],
    pub locksets: &'a Locksets,
    pub links: &'a mut Option<Links>,
}

impl<S: Scanner, const LOCKSET: bool> Shortcut<'_, S, LOCKSET> {
    #[inline(always)]
    pub fn look_ahead(&self, id: LineId, writes: bool) {
        self.lines
            .get(id as usize)
            .inspect(|line| line.histories[usize::from(writes)].prefetch(self.words, 0));
    }

    /// `id` may be what `Shadow::peek` said at the start of the batch.
    #[inline(always)]
    pub fn record(&mut self, id: LineId, access: Entry) -> Result<(), Need> {
        let line = self.lines.get_mut(id as usize).ok_or(Need::Check)?;
        let (last_thread, last_position) = thread_and_position(line.last);
        if access.bytes & !line.settled != 0
            || last_thread != self.thread && last_position > self.clock.get(last_thread)
        {
            return Err(Need::Check);
        }
        let is_revisit = last_thread == self.thread && last_position > self.segment;
        line.last = access.when;
        let history = line.histories[usize::from(access.writes())];
        if let Some(grid) = history.grid() {
            let replaces = |words: &[u64], offset| {
                let is_covered = |earlier: Entry| {
                    access.has_kind_of::<LOCKSET>(earlier.what)
                        || covers::<LOCKSET>(&access, &earlier, self.locksets)
                };
                !LOCKSET && !access.is_atomic() || grid.get(words, offset).is_none_or(is_covered)
            };
            let first = access.bytes.trailing_zeros() as usize % 64;
            if access.bytes == grid.cell_at(first) {
                if replaces(self.words, first) {
                    grid.set(self.words, first, access);
                    return Ok(());
                }
            } else {
                let cells = whole_cells(grid.shift, access.bytes);
                if bytes_of(grid.shift, cells) == access.bytes
                    && bits(cells).all(|offset| replaces(self.words, offset))
                {
                    bits(cells).for_each(|offset| grid.set(self.words, offset, access));
                    return Ok(());
                }
            }
        }
        let mut list = history.list(self.words);
        if is_revisit && let Some(twin) = list.twin_of(self.scanner, self.words, &access, self.segment) {
            list.merge(self.words, twin, &access);
            return Ok(());
        }
        let overlapping = list.overlapping(self.scanner, self.words, access.bytes);
        if overlapping == 0 && !list.is_full() && history.grid().is_none() {
            list.append(self.words, access);
            line.histories[usize::from(access.writes())] = History::from(list);
            return Ok(());
        }
        let is_same = |&index: &usize| {
            list.bytes(self.words, index) == access.bytes
                && access.has_kind_of::<LOCKSET>(list.what(self.words, index))
        };
        let same = bits(overlapping).find(is_same).ok_or(Need::Room)?;
        list.set(self.words, same, access);
        Ok(())
    }

    /// Looks at each entry on the access's bytes, without the means to warn or to change the lists. That
    /// does when threads share a line but not its bytes, or only read them, or use them atomically.
    #[inline(always)]
    pub fn record_after_check(&mut self, id: LineId, access: Entry) -> Result<(), Need> {
        let line = self
            .lines
            .get_mut(id as usize)
            .filter(|line| line.touched && !line.crowded)
            .ok_or(Need::Check)?;
        // An access with nothing of its kind before it is most often the first of a hand-off.
        if LOCKSET && line.histories[usize::from(access.writes())].is_empty() {
            return Err(Need::Check);
        }
        let follows = |when| {
            let (thread, position) = thread_and_position(when);
            thread == self.thread || position <= self.clock.get(thread)
        };
        let (mut follows_all, mut own, mut linker) =
            (true, None, Linker::new(self.links.as_mut().filter(|_| LOCKSET)));
        for history in line.histories {
            let is_harmless = history.all_on(
                self.scanner,
                self.words,
                access.bytes,
                #[inline(always)]
                |earlier, place| {
                    if earlier.thread() == self.thread
                        && earlier.bytes == access.bytes
                        && access.has_kind_of::<LOCKSET>(earlier.what)
                    {
                        own = Some(place);
                    }
                    let is_ordered = follows(earlier.when);
                    linker.see(&access, &earlier, is_ordered);
                    if is_ordered {
                        return !earlier.is(AccessKind::Free);
                    }
                    follows_all = false;
                    !conflicts(&access, &earlier)
                        || LOCKSET
                            && !earlier.is(AccessKind::Free)
                            && self.locksets.exclude(access.locks(), earlier.locks())
                },
            );
            if !is_harmless {
                return Err(Need::Check);
            }
        }
        if follows_all {
            (line.last, line.settled) =
                (access.when, if follows(line.last) { line.settled } else { 0 } | access.bytes);
            return self.record(id, access);
        }
        own.ok_or(Need::Check)?.restamp(self.words, &access);
        linker.finish(&access);
        // The rest of the line is still settled as of the access that `last` names.
        line.settled &= !access.bytes;
        Ok(())
    }
}
