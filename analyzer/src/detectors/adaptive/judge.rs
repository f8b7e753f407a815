//! What one access means for one earlier entry on the same bytes.

use std::cmp::Reverse;

use librace_trace::AccessKind;

use super::actor::Actor;
use super::crowd::Crowd;
use super::entry::Entry;
use super::linker::Linker;
use crate::detectors::clock::Clock;
use crate::detectors::lines::LINE;
use crate::model::Locksets;
use crate::warning::{Detectors, Evidence, Kind, Warning};

/// For each kind's number, a bit for each kind that stands in the relation to it.
const fn relation(conflicts: bool) -> [u16; 16] {
    let mut table = [0; 16];
    let mut pair = 0;
    while pair < 256 {
        if let (Some(one), Some(other)) =
            (AccessKind::from_number((pair / 16) as u8), AccessKind::from_number((pair % 16) as u8))
        {
            // A free stays until the memory is allocated again, to catch each use of it.
            let holds = if conflicts {
                one.conflicts_with(other)
            } else {
                one.covers(other) && other as u8 != AccessKind::Free as u8
            };
            table[pair / 16] |= (holds as u16) << (pair % 16);
        }
        pair += 1;
    }
    table
}

const CONFLICTS: [u16; 16] = relation(true);
const COVERS: [u16; 16] = relation(false);

#[inline(always)]
fn related(table: &[u16; 16], new: Actor, old: Actor) -> bool {
    table[new.kind_number()] >> old.kind_number() & 1 != 0
}

/// A bit for each kind's number.
#[derive(Clone, Copy, Default)]
pub struct Kinds(u16);

impl Kinds {
    #[inline(always)]
    pub fn any(self, test: impl Fn(AccessKind) -> bool) -> bool {
        let mut rest = self.0;
        while rest != 0 && !AccessKind::from_number(rest.trailing_zeros() as u8).is_some_and(&test) {
            rest &= rest - 1;
        }
        rest != 0
    }
}

/// The names that warnings carry. A detector that was not chosen has none.
#[derive(Clone, Copy)]
pub struct Labels {
    pub hb: Detectors,
    pub lockset: Detectors,
}

/// Whether whatever races with an access by `old` also races with one by `new` that is ordered after it.
#[inline(always)]
pub fn covers<const LOCKSET: bool>(new: Actor, old: Actor, locksets: &Locksets) -> bool {
    let by_locks = || !new.is(AccessKind::Use) && locksets.is_within(new.locks(), old.locks());
    related(&COVERS, new, old) && (!LOCKSET || old.is(AccessKind::Use) || by_locks())
}

/// The accessing thread's view of one line.
pub struct Judge<'a, const HB: bool, const LOCKSET: bool> {
    pub labels: &'a Labels,
    pub happens_before: &'a Clock,
    pub hard_order: &'a Clock,
    pub locksets: &'a Locksets,
    pub warnings: &'a mut Vec<Warning>,
    /// Where this access's warnings start.
    pub first_warning: usize,
    pub address: u64,
    /// The entries judged so far that are freed, or that the thread does not follow: their bytes.
    pub unsettled: u64,
    /// A bit for the low bits of each of their threads.
    pub rivals: u64,
    pub rival_kinds: Kinds,
    pub linker: Linker<'a>,
}

impl<const HB: bool, const LOCKSET: bool> Judge<'_, HB, LOCKSET> {
    /// Whether the access makes an earlier entry on its bytes redundant. Also warns if the two race.
    #[inline(always)]
    pub fn supersedes(&mut self, access: &Entry, earlier: &Entry) -> bool {
        let (new, old) = (access.actor, earlier.actor);
        let strictest = if LOCKSET { self.hard_order } else { self.happens_before };
        let follows = old.thread() == new.thread() || earlier.position <= strictest.get(old.thread());
        self.linker.see(access, earlier, follows);
        if follows && !old.is(AccessKind::Free) {
            return covers::<LOCKSET>(new, old, self.locksets);
        }
        let mut is_redundant = false;
        // A synchronisation object is used under any locks or none, so only real disorder counts for it.
        let is_use = new.is(AccessKind::Use) || old.is(AccessKind::Use);
        let in_order = || HB && LOCKSET && earlier.position <= self.happens_before.get(old.thread());
        if HB && old.is(AccessKind::Free) {
            self.warn(Kind::UseAfterFree, Evidence::Observed, self.labels.hb, access, earlier);
        } else if follows
            || !related(&CONFLICTS, new, old)
            || LOCKSET && !is_use && self.locksets.exclude(new.locks(), old.locks())
        {
            is_redundant = old.is(AccessKind::Use) && related(&COVERS, new, old) && in_order();
        } else if HB && !in_order() {
            let labels = if is_use { self.labels.hb } else { self.labels.hb.with(self.labels.lockset) };
            self.warn(Kind::Race, Evidence::Observed, labels, access, earlier);
        } else if !is_use && self.linker.is_old_news(access, earlier) {
            return covers::<LOCKSET>(new, old, self.locksets);
        } else if !is_use {
            self.warn(Kind::Race, Evidence::Possible, self.labels.lockset, access, earlier);
        }
        self.unsettled |= earlier.bytes;
        self.rivals |= 1 << (old.thread().0 % u64::BITS);
        self.rival_kinds.0 |= 1 << old.kind_number();
        is_redundant
    }

    #[inline(always)]
    pub fn check_crowd(&mut self, crowd: &mut Crowd, access: Entry) {
        if access.actor.writes()
            && let Some(latest) = crowd.latest_guarded_read(access.bytes)
        {
            self.linker.see_group(&access, latest);
        }
        crowd.check(
            &access,
            self.locksets,
            #[inline(always)]
            |earlier| self.supersedes(&access, earlier),
        );
    }

    #[inline(always)]
    pub fn finish(&mut self, access: &Entry) {
        if self.warnings.len() > self.first_warning {
            // Other pieces of the access may have been in the same line.
            let is_its = |warning: &&Warning| {
                warning.later.position == access.position && warning.address & !(LINE - 1) == self.address
            };
            let its = self.warnings.iter().rev().take_while(is_its).count();
            let first = self.warnings.len() - its;
            if its > 1 {
                keep_latest_partners(self.warnings, first, self.locksets);
            }
        }
    }

    #[inline(always)]
    fn warn(
        &mut self,
        kind: Kind,
        evidence: Evidence,
        detectors: Detectors,
        access: &Entry,
        earlier: &Entry,
    ) {
        let overlap = access.bytes & earlier.bytes;
        let address = self.address + u64::from(overlap.trailing_zeros());
        push_warning(self.warnings, (kind, evidence, detectors), address, [*earlier, *access]);
    }
}

#[cold]
fn push_warning(
    warnings: &mut Vec<Warning>,
    (kind, evidence, detectors): (Kind, Evidence, Detectors),
    address: u64,
    pair: [Entry; 2],
) {
    let [earlier, later] = pair.map(|entry| entry.side(pair[0].bytes & pair[1].bytes));
    warnings.push(Warning { kind, ..Warning::race(detectors, evidence, address, Some(earlier), later) });
}

/// Redundant entries linger or not as the quick paths have it. Reports must not depend on that.
#[inline(never)]
fn keep_latest_partners(warnings: &mut Vec<Warning>, first: usize, locksets: &Locksets) {
    let partner = |warning: &Warning| warning.earlier.unwrap_or(warning.later);
    warnings[first..]
        .sort_unstable_by_key(|warning| (partner(warning).thread, Reverse(partner(warning).position)));
    let mut kept = first;
    for index in first..warnings.len() {
        let (warning, earlier) = (&warnings[index], partner(&warnings[index]));
        let mut same_thread =
            warnings[first..kept].iter().rev().take_while(|other| partner(other).thread == earlier.thread);
        let is_redundant = same_thread.any(|other| {
            let later = partner(other);
            let by_locks =
                warning.evidence == Evidence::Observed || locksets.is_within(later.locks, earlier.locks);
            later.position == earlier.position
                || other.address == warning.address
                    && other.evidence >= warning.evidence
                    && later.kind.covers(earlier.kind)
                    && by_locks
        });
        if !is_redundant {
            warnings.swap(kept, index);
            kept += 1;
        }
    }
    warnings.truncate(kept);
}
