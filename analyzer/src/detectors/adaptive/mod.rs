//! `hb` and `lockset`, the tuned defaults.
//!
//! `hb` follows FastTrack (Flanagan and Freund, 2009): an access is an epoch, and a location holds several
//! only while they are concurrent. It departs from it by keeping concurrent writes too, so it warns at
//! exactly the accesses that have an earlier conflicting, unordered one. `lockset` follows O'Callahan and
//! Choi's hybrid (2003): it warns when two conflicting accesses share no lock and are not in hard order,
//! and so misses no race.
//!
//! Both drop an access only when a later one will race with everything that it would. What `lockset`
//! keeps includes what `hb` needs, so when both are chosen they share one shadow memory.

mod crowd;
mod entry;
mod judge;
mod shadow;

use librace_trace::{Access, AccessKind};

use super::lines::{self, LINE};
use super::order::{HappensBefore, HardOrder};
use super::{Detector, Detectors, Warning, grown};
use crate::model::{Action, Script, Turn};
use entry::{Entry, LargeSizes, when};
use judge::{Judge, Labels};
use shadow::{LineId, MOST_ENTRIES, REGION, Shadow};

/// When this many entries stay on an access's bytes, they move to the line's crowd.
const CROWDED: u32 = 12;
/// How many accesses ahead a line's header is fetched; its entries are fetched at half this.
const LOOKAHEAD: usize = 16;

pub fn new(hb: Detectors, lockset: Detectors) -> Box<dyn Detector> {
    let labels = Labels { hb, lockset };
    match (hb, lockset) {
        (_, Detectors::NONE) => Box::new(Adaptive::<true, false>::new(labels)),
        (Detectors::NONE, _) => Box::new(Adaptive::<false, true>::new(labels)),
        _ => Box::new(Adaptive::<true, true>::new(labels)),
    }
}

struct Adaptive<const HB: bool, const LOCKSET: bool> {
    labels: Labels,
    happens_before: HappensBefore,
    hard_order: HardOrder,
    /// The position of each thread's latest synchronisation.
    segments: Vec<u64>,
    shadow: Shadow,
    sizes: LargeSizes,
}

impl<const HB: bool, const LOCKSET: bool> Adaptive<HB, LOCKSET> {
    fn new(labels: Labels) -> Self {
        let (happens_before, hard_order, shadow, sizes) = Default::default();
        Self { labels, happens_before, hard_order, segments: Vec::new(), shadow, sizes }
    }

    #[inline(always)]
    fn access_memory(
        &mut self,
        turn: &Turn,
        accesses: &[Access],
        script: Script,
        warnings: &mut Vec<Warning>,
    ) {
        let shadow = &mut self.shadow;
        let mut judge = Judge::<HB, LOCKSET> {
            labels: self.labels,
            happens_before: self.happens_before.clock(turn.thread),
            hard_order: self.hard_order.clock(turn.thread),
            locksets: script.locksets,
            sizes: &mut self.sizes,
            warnings,
            segment: when(turn.thread, *grown(&mut self.segments, turn.thread.0)),
        };
        let first = when(turn.thread, turn.first_position());
        for (index, access) in accesses.iter().enumerate().take(turn.accesses as usize) {
            if let Some(ahead) = accesses.get(index + LOOKAHEAD) {
                shadow.prefetch_line(shadow.peek(ahead.address));
                shadow.prefetch_entries(shadow.peek(accesses[index + LOOKAHEAD / 2].address));
            }
            let what = judge.sizes.what(access.kind, access.size.into(), turn.locks, access.stack);
            let entry = |bytes| Entry { bytes, when: first + index as u64, what };
            let (offset, line) = (access.address % LINE, access.address & !(LINE - 1));
            if access.count == 1 && offset + u64::from(access.size) <= LINE {
                record(
                    shadow,
                    &mut judge,
                    line,
                    entry(lines::bytes(offset, offset + u64::from(access.size))),
                );
            } else {
                lines::of_run(access, |line, bytes| record_apart(shadow, &mut judge, line, entry(bytes)));
            }
        }
        if let Action::Touch { address, size, kind } = turn.action {
            let what = judge.sizes.what(kind, size, turn.locks, turn.stack);
            let entry = Entry { bytes: u64::MAX, when: when(turn.thread, turn.position), what };
            match kind {
                AccessKind::Use if !HB => {}
                AccessKind::Allocate | AccessKind::Free => replace(shadow, &mut judge, address, size, entry),
                _ => lines::of_range(address, size, |line, bytes| {
                    record_apart(shadow, &mut judge, line, Entry { bytes, ..entry })
                }),
            }
        }
    }
}

impl<const HB: bool, const LOCKSET: bool> Detector for Adaptive<HB, LOCKSET> {
    fn analyze(&mut self, script: Script, warnings: &mut Vec<Warning>) {
        let mut accesses = script.accesses;
        for turn in script.turns {
            if turn.accesses != 0 || matches!(turn.action, Action::Touch { .. }) {
                self.access_memory(turn, accesses, script, warnings);
                accesses = &accesses[turn.accesses as usize..];
            }
            match turn.action {
                Action::None | Action::Touch { .. } => {}
                Action::Fresh { address, size } => forget(&mut self.shadow, address, size),
                _ => {
                    *grown(&mut self.segments, turn.thread.0) = turn.position;
                    if HB {
                        self.happens_before.apply(turn);
                    }
                    if LOCKSET {
                        self.hard_order.apply(turn);
                    }
                }
            }
        }
    }
}

/// Checks an access against its line, and remembers it.
#[inline(always)]
fn record<const HB: bool, const LOCKSET: bool>(
    shadow: &mut Shadow,
    judge: &mut Judge<HB, LOCKSET>,
    line: u64,
    access: Entry,
) {
    let id = shadow.line(line);
    if let Some(crowd) = shadow.crowd(id) {
        crowd.check(&access, judge.locksets, |earlier| judge.supersedes(line, &access, earlier));
    }
    let entries = shadow.entries(id);
    let (mut overlapping, mut twin, span) = (0u64, usize::MAX, access.when - judge.segment);
    for (index, entry) in entries.iter().enumerate() {
        overlapping |= u64::from(entry.bytes & access.bytes != 0) << index;
        let mergeable = entry.is_like(&access) & (entry.when.wrapping_sub(judge.segment + 1) < span);
        twin = if mergeable { index } else { twin };
    }
    let mut emptied = 0u64;
    for index in bits(overlapping) {
        let entry = &mut entries[index];
        if judge.supersedes(line, &access, entry) {
            entry.bytes &= !access.bytes;
            emptied |= u64::from(entry.bytes == 0) << index;
        }
    }
    if let Some(entry) = entries.get_mut(twin) {
        entry.absorb(&access);
        shadow.remove(id, emptied & !(1 << twin));
    } else if let Some(entry) = entries.get_mut(emptied.trailing_zeros() as usize) {
        *entry = access;
        shadow.remove(id, emptied & (emptied - 1));
    } else {
        if entries.len() >= CROWDED as usize {
            make_room(shadow, id, overlapping, judge.locksets);
        }
        shadow.push(id, access);
    }
}

/// One copy of [`record`] for all but the commonest caller.
#[inline(never)]
fn record_apart<const HB: bool, const LOCKSET: bool>(
    shadow: &mut Shadow,
    judge: &mut Judge<HB, LOCKSET>,
    line: u64,
    access: Entry,
) {
    record(shadow, judge, line, access);
}

#[inline(never)]
fn make_room(shadow: &mut Shadow, id: LineId, overlapping: u64, locksets: &crate::model::Locksets) {
    let chosen = match (overlapping.count_ones(), shadow.entries(id).len()) {
        (CROWDED.., _) => overlapping,
        (_, MOST_ENTRIES) => u64::from(u32::MAX),
        _ => return,
    };
    for index in bits(chosen) {
        let entry = shadow.entries(id)[index];
        shadow.start_crowd(id).add(entry, locksets);
    }
    shadow.remove(id, chosen);
}

#[inline(always)]
fn bits(mut word: u64) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let index = (word != 0).then(|| word.trailing_zeros() as usize)?;
        word &= word - 1;
        Some(index)
    })
}

/// Splits a range into the part before its whole regions, those regions, and the part after.
#[inline(always)]
fn split(address: u64, size: u64) -> [(u64, u64); 3] {
    let end = address + size;
    let first_whole = address.next_multiple_of(REGION).min(end);
    let after_whole = (end / REGION * REGION).max(first_whole);
    [(address, first_whole), (first_whole, after_whole), (after_whole, end)]
}

/// Makes an allocation or a free all that is known of a range. A free is checked first.
#[inline(never)]
fn replace<const HB: bool, const LOCKSET: bool>(
    shadow: &mut Shadow,
    judge: &mut Judge<HB, LOCKSET>,
    address: u64,
    size: u64,
    entry: Entry,
) {
    let check = |shadow: &mut Shadow, judge: &mut Judge<HB, LOCKSET>, id, line, access: Entry| {
        if entry.is(AccessKind::Free) {
            for earlier in shadow.entries(id).iter().filter(|earlier| earlier.bytes & access.bytes != 0) {
                judge.supersedes(line, &access, earlier);
            }
            if let Some(crowd) = shadow.crowd(id) {
                crowd.check(&access, judge.locksets, |earlier| judge.supersedes(line, &access, earlier));
            }
        }
    };
    let [before, whole, after] = split(address, size);
    for (start, end) in [before, after] {
        lines::of_range(start, end - start, |line, bytes| {
            let id = shadow.line(line);
            check(shadow, judge, id, line, Entry { bytes, ..entry });
            shadow.clear(id, bytes);
            if shadow.entries(id).len() == MOST_ENTRIES {
                make_room(shadow, id, 0, judge.locksets);
            }
            shadow.push(id, Entry { bytes, ..entry });
        });
    }
    for region in (whole.0..whole.1).step_by(REGION as usize) {
        // The first line that was never touched stands for all such, which have only the blanket.
        let mut blanket = shadow.blanket(region).filter(|_| entry.is(AccessKind::Free));
        let lines = if shadow.has_lines(region) { REGION } else { LINE };
        for line in (region..region + lines).step_by(LINE as usize) {
            if shadow.is_touched(line) {
                check(shadow, judge, shadow.peek(line), line, entry);
            } else if let Some(blanket) = blanket.take() {
                judge.supersedes(line, &entry, &blanket);
            }
        }
        shadow.reset_region(region, Some(entry));
    }
}

fn forget(shadow: &mut Shadow, address: u64, size: u64) {
    let [before, whole, after] = split(address, size);
    shadow.reset_regions(whole.0, whole.1);
    for (start, end) in [before, after] {
        if shadow.has_lines(start / REGION * REGION) || shadow.blanket(start).is_some() {
            lines::of_range(start, end - start, |line, bytes| {
                if shadow.has_history(line) {
                    let id = shadow.line(line);
                    shadow.clear(id, bytes);
                }
            });
        }
    }
}
