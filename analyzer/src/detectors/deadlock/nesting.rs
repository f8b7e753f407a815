//! Nested acquires, kept cheaply for as long as the order of their locks has no cycle. In most programs it never has.
//!
//! Each acquire is an arc from the innermost lock that its thread held to the one that it took. The other held locks
//! have a path to the innermost, so every cycle of requests is a cycle of arcs. Only the acquires whose arcs may be on a
//! cycle go on to the [`Graph`](super::graph::Graph).

use std::hash::BuildHasher;
use std::rc::Rc;

use librace_trace::{AccessKind, StackId};
use rustc_hash::{FxBuildHasher, FxHashMap, FxHashSet};

use super::acquires::{Acquire, Acquires, Stretch};
use super::request::Request;
use crate::detectors::coverage::{Case, reach_if};
use crate::detectors::thresholds::thresholds;
use crate::model::{Hold, LockId, Locksets, Position, Turn};
use crate::warning::Side;

const MOST_ACQUIRES: usize = 1 << 22;
/// Of like acquires that are outside prediction's window, the first is kept, and this many of the latest.
const RECENT: u32 = 3;

/// What many acquires have in common.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
struct Manner {
    is_shared: bool,
    /// It could not have waited, so it is an arc but no request.
    is_tried: bool,
    /// Where each held lock was taken, outermost first.
    held_since: Vec<StackId>,
}

#[derive(Default)]
pub struct Nesting {
    acquires: Acquires,
    manners: Vec<Manner>,
    manner_ids: FxHashMap<Manner, u32>,
    scratch: Manner,
    /// The arcs that may be on a cycle. Their acquires are no longer kept here.
    tangled: FxHashSet<(LockId, LockId)>,
    /// How many acquires there were after the last look for cycles, and how many of them were outside the window.
    sifted: usize,
    old: usize,
    pub gave_up: bool,
}

impl<S> Acquire<S> {
    fn arc(&self, locksets: &Locksets) -> (LockId, LockId) {
        (locksets.holds(self.locks).next().map_or(self.wanted, |innermost| innermost.lock), self.wanted)
    }
}

impl Nesting {
    /// Keeps the acquire, or returns it if it is a request that belongs in the graph. `held` is not empty.
    #[inline]
    pub fn add(
        &mut self,
        turn: &Turn,
        wants: Hold,
        is_tried: bool,
        held: &[(Hold, StackId)],
        stretch: &Rc<Stretch>,
    ) -> Option<Acquire> {
        (self.scratch.is_shared, self.scratch.is_tried) = (wants.shared, is_tried);
        self.scratch.held_since.clear();
        self.scratch.held_since.extend(held.iter().map(|&(_, since)| since));
        let manner = self.manner_ids.get(&self.scratch).copied().unwrap_or_else(|| {
            self.manners.push(self.scratch.clone());
            *self.manner_ids.entry(self.scratch.clone()).or_insert(self.manners.len() as u32 - 1)
        });
        let Turn { position, locks, stack, .. } = *turn;
        let acquire = Acquire { position, stretch, locks, stack, wanted: wants.lock, manner };
        if self.tangled.contains(&(held.last()?.0.lock, wants.lock)) || !thresholds().sets_locks_aside {
            return (!is_tried).then(|| acquire.with_stretch(Rc::clone(stretch)));
        }
        match self.acquires.len() {
            MOST_ACQUIRES => self.gave_up = true,
            _ => self.acquires.push(acquire),
        }
        None
    }

    pub fn wants(&self, acquire: &Acquire) -> Hold {
        Hold { lock: acquire.wanted, shared: self.manners[acquire.manner as usize].is_shared }
    }

    pub fn request(&self, acquire: &Acquire, locksets: &Locksets) -> Request {
        let Acquire { position, locks, stack, ref stretch, .. } = *acquire;
        let held_since = self.manners[acquire.manner as usize].held_since.iter().copied();
        let mut held: Vec<_> = locksets.holds(locks).zip(held_since.rev()).collect();
        held.reverse();
        let side = Side { thread: stretch.thread, position, stack, locks, kind: AccessKind::Use, size: 0 };
        Request {
            side,
            wants: self.wants(acquire),
            held,
            clock: stretch.clock.clone(),
            stretch: stretch.number,
        }
    }

    /// Looks for cycles if there are few acquires, if enough are new to pay for the look, or if it `is_due`. Returns the
    /// requests that now belong in the graph, oldest first.
    pub fn sift(&mut self, locksets: &Locksets, horizon: Position, is_due: bool) -> Vec<Acquire> {
        let count = self.acquires.len();
        if count == self.sifted || !is_due && count > thresholds().few_acquires && count < 2 * self.sifted {
            return Vec::new();
        }
        let arcs =
            self.acquires.iter().map(|acquire| acquire.arc(locksets)).chain(self.tangled.iter().copied());
        let locks = maybe_on_cycles(arcs);
        let mut found = Vec::new();
        if !locks.is_empty() {
            self.acquires.retain(|acquire| {
                let (from, to) = acquire.arc(locksets);
                let is_tangled = locks.contains(&from) && locks.contains(&to);
                found.extend(is_tangled.then(|| acquire.with_stretch(Rc::clone(acquire.stretch))));
                !is_tangled
            });
        }
        self.tangled.extend(found.iter().map(|acquire| acquire.arc(locksets)));
        found.retain(|acquire| !self.manners[acquire.manner as usize].is_tried);
        self.thin_out(horizon);
        self.sifted = self.acquires.len();
        found
    }

    /// Acquires outside the window can have no witness, so only those that the graph would keep as requests matter.
    fn thin_out(&mut self, horizon: Position) {
        let old = self.acquires.count_until(horizon);
        // Each look that finds few repeats puts off the next.
        if old <= self.old + self.old / 2 {
            return;
        }
        // For each kind of acquire: its earliest so far, how many are kept, and the stretch of the last of those.
        let (mut kinds, mut is_kept) = (FxHashMap::default(), vec![false; old]);
        for index in (0..old).rev() {
            let acquire = self.acquires.get(index);
            let kind = (acquire.stretch.thread, acquire.locks, acquire.wanted, acquire.manner);
            let (first, kept, stretch) = kinds.entry(kind).or_insert((0, 0, u64::MAX));
            is_kept[index] = *kept < RECENT
                && std::mem::replace(stretch, acquire.stretch.number) != acquire.stretch.number;
            (*first, *kept) = (index as u32, *kept + u32::from(is_kept[index]));
        }
        kinds.values().for_each(|&(first, ..)| is_kept[first as usize] = true);
        self.old = is_kept.iter().filter(|&&is_kept| is_kept).count();
        reach_if(self.old < old, Case::AcquiresThinnedOut);
        let mut is_kept = is_kept.into_iter();
        self.acquires.retain(|_| is_kept.next().unwrap_or(true));
    }
}

/// The locks that are left when those with no arc in, and then those with no arc out, are removed over and over.
fn maybe_on_cycles(arcs: impl Iterator<Item = (LockId, LockId)>) -> FxHashSet<LockId> {
    let mut numbers = FxHashMap::<LockId, u32>::default();
    let mut number = |lock| {
        let next = numbers.len() as u32;
        *numbers.entry(lock).or_insert(next)
    };
    // Most arcs are repeats, which would only take room.
    let mut recent = vec![None; (arcs.size_hint().0 / 16).next_power_of_two()];
    let is_new = |arc: &(LockId, LockId)| {
        let place = FxBuildHasher.hash_one(arc) as usize & (recent.len() - 1);
        recent[place].replace(*arc) != Some(*arc)
    };
    let mut arcs: Vec<[u32; 2]> = arcs.filter(is_new).map(|(from, to)| [number(from), number(to)]).collect();
    let mut is_left = vec![true; numbers.len()];
    for _ in 0..2 {
        remove_sources(&arcs, &mut is_left);
        arcs.retain(|arc| arc.iter().all(|&lock| is_left[lock as usize]));
        arcs.iter_mut().for_each(|arc| arc.reverse());
    }
    numbers.into_iter().filter(|&(_, number)| is_left[number as usize]).map(|(lock, _)| lock).collect()
}

/// Kahn's algorithm.
fn remove_sources(arcs: &[[u32; 2]], is_left: &mut [bool]) {
    let (mut arcs_in, mut starts) = (vec![0u32; is_left.len()], vec![0u32; is_left.len() + 1]);
    for &[from, to] in arcs {
        starts[from as usize] += 1;
        arcs_in[to as usize] += 1;
    }
    (1..starts.len()).for_each(|lock| starts[lock] += starts[lock - 1]);
    let mut targets = vec![0; arcs.len()];
    for &[from, to] in arcs {
        starts[from as usize] -= 1;
        targets[starts[from as usize] as usize] = to;
    }
    let mut sources: Vec<usize> = (0..is_left.len()).filter(|&lock| arcs_in[lock] == 0).collect();
    while let Some(lock) = sources.pop() {
        is_left[lock] = false;
        for &to in &targets[starts[lock] as usize..starts[lock + 1] as usize] {
            arcs_in[to as usize] -= 1;
            sources.extend((arcs_in[to as usize] == 0).then_some(to as usize));
        }
    }
}
