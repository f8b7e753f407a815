//! `syncp`: sync-preserving races (Mathur, Pavlogiannis and Viswanathan, 2021). Take all that precedes
//! either access in its thread; close it under thread order, last writers and, of two acquires of one
//! lock, the earlier one's release. The two race if neither was pulled in.
//!
//! As in the paper, an access that one of a thread's accesses pulls in is never tried for that thread
//! again. Unlike it, closures are computed afresh from the sections that they cut, so that no state is
//! kept for each pair of threads and lock. Two read sections need no order, and a wake-up follows its
//! signal. On an exact trace every warning is a race that some valid reordering shows.

use librace_trace::ThreadId;
use smallvec::SmallVec;

use super::memory::Cell;
use super::rule::{Check, Rule, conflict, describe_sides};
use super::sections::{Section, Sections};
use super::shb::ReadsFrom;
use super::snapshots::Snapshot;
use crate::detectors::clock::Clock;
use crate::detectors::order::HardOrder;
use crate::detectors::{Names, grown};
use crate::model::{Action, Position, Turn};
use crate::warning::Side;

/// One thread's accesses of one kind, each with what must precede it. Never empty.
#[derive(Clone)]
struct Lane {
    accesses: Vec<(Side, Clock)>,
    /// For each other thread, how many of them it has pulled in.
    settled: SmallVec<[(ThreadId, u32); 2]>,
}

#[derive(Clone, Default)]
pub struct Lanes {
    lanes: Vec<Lane>,
    last_write: Snapshot,
}

impl Cell for Lanes {}

/// When one thread took one lock, in one mode.
struct Acquires {
    thread: ThreadId,
    shared: bool,
    positions: Vec<Position>,
}

#[derive(Default)]
pub struct SyncP {
    /// With last writers added.
    order: HardOrder,
    reads_from: ReadsFrom,
    sections: Sections,
    acquires: Vec<Vec<Acquires>>,
    accesses: u64,
}

impl SyncP {
    fn is_followed(&self, section: &Section, ideal: &Clock) -> bool {
        let mut rivals = self.acquires[section.hold.lock.0 as usize]
            .iter()
            .filter(|rival| !(rival.shared && section.hold.shared));
        rivals.any(|rival| {
            let next = rival.positions.partition_point(|&position| position <= section.acquired);
            rival.positions.get(next).is_some_and(|&position| position <= ideal.get(rival.thread))
        })
    }

    fn is_pulled_in(&self, (earlier, its_past): &(Side, Clock), access: &Side, past: &Clock) -> bool {
        let mut ideal = past.clone();
        ideal.join(its_past);
        ideal.raise(earlier.thread, earlier.position - 1);
        ideal.raise(access.thread, access.position - 1);
        let has_it = |ideal: &Clock| ideal.get(earlier.thread) >= earlier.position;
        self.sections.close(&mut ideal, |section, ideal| !has_it(ideal) && self.is_followed(section, ideal));
        has_it(&ideal)
    }

    fn check_lane(&self, lane: &mut Lane, access: &Side, past: &Clock, check: &mut Check) {
        let index =
            lane.settled.iter().position(|&(thread, _)| thread == access.thread).unwrap_or_else(|| {
                lane.settled.push((access.thread, 0));
                lane.settled.len() - 1
            });
        let settled = &mut lane.settled[index].1;
        for candidate @ (earlier, _) in &lane.accesses[*settled as usize..] {
            let is_obvious =
                earlier.position <= past.get(earlier.thread) || check.share_a_lock(earlier, access);
            if !is_obvious && !self.is_pulled_in(candidate, access, past) {
                return check.warn(Some(earlier), access);
            }
            *settled += 1;
        }
    }
}

impl Rule for SyncP {
    type Cell = Lanes;
    const ORDER_SENSITIVE: bool = true;

    fn synchronise(&mut self, turn: &Turn) {
        let action = match turn.action {
            Action::Signal(relay) => Action::Publish(relay),
            Action::Wake(relay) | Action::ObserveSoftly(relay) => Action::Observe(relay),
            other => other,
        };
        self.order.apply(&Turn { action, ..*turn });
        self.sections.apply(turn, self.order.clock(turn.thread));
        if let Action::Lock { lock, shared, .. } = action {
            let all = grown(&mut self.acquires, lock.0);
            match all.iter_mut().find(|own| (own.thread, own.shared) == (turn.thread, shared)) {
                Some(own) => own.positions.push(turn.position),
                None => all.push(Acquires { thread: turn.thread, shared, positions: vec![turn.position] }),
            }
        }
    }

    fn access(&mut self, cell: &mut Lanes, access: &Side, check: &mut Check) {
        let past = self.order.clock(access.thread).clone();
        for lane in cell.lanes.iter_mut().filter(|lane| conflict(&lane.accesses[0].0, access)) {
            self.check_lane(lane, access, &past, check);
        }
        self.reads_from.visit(&mut cell.last_write, access, &past);
        self.accesses += 1;
        let is_own = |lane: &&mut Lane| {
            (lane.accesses[0].0.thread, lane.accesses[0].0.kind) == (access.thread, access.kind)
        };
        match cell.lanes.iter_mut().find(is_own) {
            Some(lane) => lane.accesses.push((*access, past)),
            None => {
                cell.lanes.reserve_exact(1);
                cell.lanes.push(Lane { accesses: vec![(*access, past)], settled: SmallVec::new() });
            }
        }
    }

    fn after(&mut self, access: &Side) {
        self.reads_from.add_to(self.order.clock(access.thread));
    }

    fn exceeded(&self) -> Option<&'static str> {
        self.sections.exceeded().or((self.accesses > 10_000_000).then_some("10 million accesses"))
    }

    fn describe(&self, cell: &Lanes, names: &dyn Names) -> String {
        let latest = cell.lanes.iter().filter_map(|lane| Some(&lane.accesses.last()?.0));
        let count: usize = cell.lanes.iter().map(|lane| lane.accesses.len()).sum();
        format!("{} of {count} kept", describe_sides(latest, true, names))
    }
}
