//! Making room in a list. On a line that threads use concurrently, an access does not look at the entries that
//! it cannot race with, so those that it makes redundant are dropped here, once the room is needed. So are spares.

use std::cmp::Reverse;

use librace_os::Simd;
use librace_trace::AccessKind;

use super::super::entry::Entry;
use super::super::judge::{Judge, Standing, Visit};
use super::super::rules::Retention;
use super::Lists;
use super::group::ones;
use super::store::ListId;
use crate::detectors::coverage::{Case, reach};
use crate::detectors::thresholds::thresholds;
use crate::model::Locksets;

/// An entry that the access makes redundant for `hb`, but that may yet be a suspect.
#[derive(Clone, Copy)]
pub struct Spare {
    slot: usize,
    entry: Entry,
    standing: Standing,
    /// The bytes that it is to lose.
    lost: u64,
}

impl<S: Simd> Lists<S> {
    /// Returns a slot that it has vacated, if any.
    #[inline(always)]
    pub(super) fn forget(&mut self, id: ListId, visit: Visit, judge: &mut Judge) -> Option<usize> {
        let Self { simd, store, spares, .. } = self;
        let (mut list, access, locksets, mut vacated) =
            (store.get(id), visit.entry(), visit.batch.locksets, None);
        spares.clear();
        for index in 0..list.parts() {
            let (mut part, start) = list.part(index);
            for slot in ones(part.on(*simd, access.bytes)) {
                let entry = part.get(slot);
                if !access.site.is_as_strong_as(entry.site) || entry.epoch.is_freed() {
                    continue;
                }
                let standing = visit.standing(entry.epoch);
                if judge.rules.is_redundant(visit, entry, standing) {
                    reach(Case::RedundantDropped);
                    vacated = vacated.or(part.take_bytes(slot, access.bytes).then_some(start + slot));
                } else if standing != Standing::Unordered && !access.site.is(AccessKind::Use) {
                    spares.push(Spare { slot: start + slot, entry, standing, lost: 0 });
                }
            }
        }
        if spares.len() < 2 {
            return vacated;
        }
        spares.sort_unstable_by_key(|spare| (Reverse(spare.entry.epoch.position()), spare.slot));
        if judge.rules.retention == Retention::Bounded {
            lose_to_later_threads(spares, access, locksets);
            judge.output.forgotten += lose_past_threshold(spares, access, locksets);
        } else {
            judge.output.forgotten += merge_locksets(spares, access, locksets);
        }
        for Spare { slot, entry, standing, lost } in spares.iter().copied() {
            if lost != 0 && standing == Standing::OrderedByLocks {
                judge.link_forgotten(visit, entry);
            }
            list.set(slot, Entry { bytes: entry.bytes & !lost, ..entry });
            vacated = vacated.or((entry.bytes & !lost == 0).then_some(slot));
        }
        vacated
    }
}

/// The access and a later spare of another thread stand for a spare between them, since any future access is by a
/// different thread from one of the two. A spare that lacks some of the access's locks stays until it has been
/// a suspect. `spares` are latest first.
#[inline(always)]
fn lose_to_later_threads(spares: &mut [Spare], access: Entry, locksets: &Locksets) {
    // By strength, the bytes on which a later spare is at least as strong.
    let mut outlived = [0; 4];
    for spare in spares.iter_mut().filter(|spare| spare.entry.epoch.thread() != access.epoch.thread()) {
        let (old, new) = (spare.entry.site, access.site);
        let lost = outlived[old.strength() as usize] & spare.entry.bytes & access.bytes;
        let is_suspect = || {
            spare.standing == Standing::OrderedByLocks
                && new.conflicts_with(old)
                && !locksets.exclude(new.locks(), old.locks())
        };
        if lost != 0 && (locksets.is_within(new.locks(), old.locks()) || is_suspect()) {
            reach(Case::SpareOutlived);
            spare.lost = lost;
        }
        for (strength, bytes) in (0..).zip(&mut outlived) {
            *bytes |= if strength & !old.strength() == 0 { spare.entry.bytes } else { 0 };
        }
    }
}

/// Data that is used under ever new locks would have a spare for each set. Of too many on one byte, only the latest
/// of another thread stays, and the latest with the fewest locks. Returns how many go.
#[inline(always)]
fn lose_past_threshold(spares: &mut [Spare], access: Entry, locksets: &Locksets) -> u64 {
    let byte = access.bytes & access.bytes.wrapping_neg();
    let is_left = |spare: &Spare| spare.entry.bytes & !spare.lost & byte != 0;
    let left = || spares.iter().filter(|spare| is_left(spare));
    if spares.len() <= thresholds().most_spares || left().count() <= thresholds().most_spares {
        return 0;
    }
    let kept = [
        left().find(|spare| spare.entry.epoch.thread() != access.epoch.thread()),
        left().min_by_key(|spare| locksets.holds(spare.entry.site.locks()).count()),
    ];
    let (kept, mut count) = (kept.map(|spare| spare.map(|spare| spare.slot)), 0);
    for spare in spares.iter_mut().filter(|spare| is_left(spare) && !kept.contains(&Some(spare.slot))) {
        reach(Case::SparePastThreshold);
        (spare.lost, count) = (access.bytes, count + 1);
    }
    count
}

/// The same without losing a suspect: of too many like accesses by the thread, the latest stays with only the locks
/// that they all held. Returns how many go.
#[cold]
fn merge_locksets(spares: &mut [Spare], access: Entry, locksets: &Locksets) -> u64 {
    let is_like = |&Spare { entry, .. }: &Spare| {
        entry.epoch.thread() == access.epoch.thread()
            && entry.bytes == access.bytes
            && entry.site.kind() == access.site.kind()
    };
    let mut like: Vec<_> = spares.iter_mut().filter(|spare| is_like(spare)).collect();
    let is_many = like.len() >= thresholds().most_locksets;
    let Some((latest, others)) = like.split_first_mut().filter(|_| is_many) else { return 0 };
    reach(Case::LocksetsMerged);
    for other in others.iter_mut() {
        let site = &mut latest.entry.site;
        (*site, other.lost) =
            (site.with_locks(locksets.common(site.locks(), other.entry.site.locks())), access.bytes);
    }
    others.len() as u64
}
