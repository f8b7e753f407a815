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

mod arena;
mod blocks;
mod check;
mod crowd;
mod entry;
mod grid;
mod history;
mod judge;
mod linker;
mod list;
mod shadow;
mod shortcut;
#[cfg(test)]
mod tests;

use librace_os::{Avx2, Portable, Scanner, prefetch};
use librace_trace::{Access, AccessKind};

use super::lines::{self, LINE};
use super::predict::Native;
use super::{Detector, Detectors, Evidence, Warning, grown};
use crate::model::{Action, Script, Turn};
use check::{Checker, State};
use entry::{Entry, when};
use judge::Labels;
use linker::Links;
use shadow::{Line, LineId, REGION};
use shortcut::Need;

/// How many lines ahead of a run their histories are fetched.
const RUN_LOOKAHEAD: LineId = 6;
/// Shadow memory smaller than this is not worth fetching ahead.
const CACHED: usize = 8 << 20;

/// A detector that was not chosen has no label. `predict` needs both of the others' work.
pub fn new(hb: Detectors, lockset: Detectors, predict: Detectors) -> Box<dyn Detector> {
    let labels = Labels { hb, lockset };
    Avx2::detect()
        .map_or_else(|| with_scanner(Portable, labels, predict), |avx2| with_scanner(avx2, labels, predict))
}

fn with_scanner<S: Scanner>(scanner: S, labels: Labels, predict: Detectors) -> Box<dyn Detector> {
    let predictor = (predict != Detectors::NONE).then(|| (predict, Native::new(predict)));
    let (state, ids) =
        (State { links: predictor.as_ref().map(|_| Links::default()), ..State::default() }, Vec::new());
    match (labels.hb, labels.lockset, predict) {
        (_, Detectors::NONE, Detectors::NONE) => {
            Box::new(Adaptive::<S, true, false> { scanner, labels, state, ids, predictor })
        }
        (Detectors::NONE, _, Detectors::NONE) => {
            Box::new(Adaptive::<S, false, true> { scanner, labels, state, ids, predictor })
        }
        _ => Box::new(Adaptive::<S, true, true> { scanner, labels, state, ids, predictor }),
    }
}

struct Adaptive<S, const HB: bool, const LOCKSET: bool> {
    scanner: S,
    labels: Labels,
    state: State,
    /// The first line of each access of the batch.
    ids: Vec<LineId>,
    predictor: Option<(Detectors, Native)>,
}

impl<S: Scanner, const HB: bool, const LOCKSET: bool> Detector for Adaptive<S, HB, LOCKSET> {
    fn analyze(&mut self, script: Script, warnings: &mut Vec<Warning>) {
        let first = warnings.len();
        self.check(script, warnings);
        let (Some((label, predictor)), Some(links)) = (&mut self.predictor, &mut self.state.links) else {
            return;
        };
        predictor.analyze(script, &links.new, warnings, first);
        links.new.clear();
        if self.labels.hb == Detectors::NONE {
            // A race that was observed is its own witness.
            let observed =
                warnings[first..].iter_mut().filter(|warning| warning.evidence == Evidence::Observed);
            observed.for_each(|warning| warning.detectors = warning.detectors.with(*label));
        }
        if self.labels.lockset == Detectors::NONE {
            warnings.extract_if(first.., |warning| warning.evidence == Evidence::Possible).for_each(drop);
        }
    }

    fn note(&self) -> Option<String> {
        self.predictor.as_ref()?.1.note()
    }
}

impl<S: Scanner, const HB: bool, const LOCKSET: bool> Adaptive<S, HB, LOCKSET> {
    fn check(&mut self, script: Script, warnings: &mut Vec<Warning>) {
        let Self { scanner, labels, ref mut state, ref mut ids, .. } = *self;
        let shadow = &mut state.shadow;
        shadow.start_batch();
        // Each of these loops has many cache misses in flight at once; the checks would meet them one by one.
        ids.clear();
        ids.extend(script.accesses.iter().map(|access| {
            let id = shadow.peek(access.address);
            prefetch(&shadow.lines, id as usize);
            id
        }));
        let (lines, words) = (&shadow.lines[..], &shadow.arena[..]);
        if size_of_val(words) >= CACHED {
            fetch_histories::<LOCKSET>(lines, words, script.accesses, ids);
        }
        let mut checker =
            Checker::<S, HB, LOCKSET> { scanner, labels, state, locksets: script.locksets, warnings };
        scanner.run(
            #[inline(always)]
            || {
                let mut done = 0;
                for turn in script.turns {
                    if turn.accesses != 0 {
                        let range = done..done + turn.accesses as usize;
                        done = range.end;
                        checker.accesses(turn, &script.accesses[range.clone()], &ids[range]);
                    }
                    checker.act(turn);
                }
            },
        );
    }
}

impl<S: Scanner, const HB: bool, const LOCKSET: bool> Checker<'_, S, HB, LOCKSET> {
    #[inline(always)]
    fn accesses(&mut self, turn: &Turn, accesses: &[Access], ids: &[LineId]) {
        let (first, locks) = (when(turn.thread, turn.first_position()), turn.locks);
        let mut pending = accesses.iter().zip(ids).zip(first..);
        while let Some((need, access, id, entry)) = self.take_shortcuts(turn, &mut pending) {
            if let Some(need) = need {
                self.record_slowly(need, id, access.address & !(LINE - 1), entry);
            } else {
                let what = self.state.sizes.what(access.kind, access.size.into(), locks, access.stack);
                self.scanner.run(
                    #[inline(always)]
                    || {
                        self.record_run(lines::of_run(access), Entry { what, ..entry });
                    },
                );
            }
        }
    }

    #[inline(always)]
    fn record_run(&mut self, mut lines: lines::Lines, access: Entry) {
        let mut next = lines.next();
        while let Some((first, _)) = next {
            // Lines of one region have consecutive numbers.
            let (region, first_id) = (first / REGION, self.state.shadow.peek(first));
            let mut shortcut = self.shortcut(access.thread());
            let mut failed = None;
            while let Some((address, bytes)) =
                next.filter(|(address, _)| address / REGION == region && failed.is_none())
            {
                let (id, entry) =
                    (first_id + ((address - first) / LINE) as LineId, Entry { bytes, ..access });
                shortcut.look_ahead(id + RUN_LOOKAHEAD, access.writes());
                failed = shortcut.record(id, entry).err().map(|need| (need, id, address, entry));
                next = lines.next();
            }
            if let Some((need, id, address, entry)) = failed {
                self.record_slowly(need, id, address, entry);
            }
        }
    }

    /// Goes on until an access needs more than the shortcut, or is more than one access within a line.
    #[inline(always)]
    fn take_shortcuts<'a>(
        &mut self,
        turn: &Turn,
        pending: &mut impl Iterator<Item = ((&'a Access, &'a LineId), u64)>,
    ) -> Option<(Option<Need>, &'a Access, LineId, Entry)> {
        let (locks, mut shortcut) = (turn.locks, self.shortcut(turn.thread));
        for ((access, &id), when) in pending {
            let (offset, size) = (access.address % LINE, u64::from(access.size));
            if access.count != 1 || offset + size > LINE {
                return Some((None, access, id, Entry { when, ..Entry::default() }));
            }
            let entry = Entry {
                bytes: lines::bytes(offset, offset + size),
                when,
                what: entry::what(access.kind, size, locks, access.stack),
            };
            if let Err(need) = shortcut.record(id, entry) {
                return Some((Some(need), access, id, entry));
            }
        }
        None
    }

    #[inline(always)]
    fn act(&mut self, turn: &Turn) {
        match turn.action {
            Action::None => {}
            Action::Touch { kind: AccessKind::Use, .. } if !HB => {}
            Action::Touch { address, size, kind } => {
                let what = self.state.sizes.what(kind, size, turn.locks, turn.stack);
                let entry = Entry { bytes: u64::MAX, when: when(turn.thread, turn.position), what };
                if matches!(kind, AccessKind::Allocate | AccessKind::Free) {
                    return self.scanner.run(
                        #[inline(always)]
                        || self.replace(address, size, entry),
                    );
                }
                for (address, bytes) in lines::of_range(address, size) {
                    self.record(address, Entry { bytes, ..entry });
                }
            }
            Action::Fresh { address, size } => self.scanner.run(
                #[inline(always)]
                || self.forget(address, size),
            ),
            _ => {
                *grown(&mut self.state.segments, turn.thread.0) = turn.position;
                if HB {
                    self.state.happens_before.apply(turn);
                }
                if LOCKSET {
                    self.state.hard_order.apply(turn);
                }
            }
        }
    }
}

#[inline(always)]
fn fetch_histories<const LOCKSET: bool>(lines: &[Line], words: &[u64], accesses: &[Access], ids: &[LineId]) {
    let mut unsettled = Vec::new();
    for (access, &id) in accesses.iter().zip(ids) {
        let (line, offset) = (&lines[id as usize], (access.address % LINE) as usize);
        line.histories[usize::from(access.kind.writes())].prefetch(words, offset);
        // Data under locks is never in hard order, so each access looks at every thread's entry.
        if LOCKSET && line.is_contended && unsettled.last() != Some(&id) {
            line.histories[usize::from(!access.kind.writes())].prefetch(words, offset);
            line.histories.iter().for_each(|history| history.prefetch_header(words));
            unsettled.push(id);
        }
    }
    unsettled
        .into_iter()
        .flat_map(|id| lines[id as usize].histories)
        .for_each(|history| history.prefetch_list(words));
}
