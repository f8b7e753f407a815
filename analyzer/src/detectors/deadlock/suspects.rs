//! The cycles that have been found, and the search of their instances for one that has a witness.
//!
//! As in Tunç, Mathur, Pavlogiannis and Viswanathan (2023), an instance that must run before another's is never
//! tried again, so each edge's instances are gone through once.

use librace_trace::StackId;
use rustc_hash::{FxHashMap, FxHashSet};

use super::graph::{Edge, EdgeId, Judge};
use super::request::{self, Request};
use crate::detectors::predict::{Attempt, Prover};
use crate::model::{Position, Script};
use crate::warning::{Cycle, Detectors, Evidence, Side, Wait, Warning};

/// The cycles with one set of stacks get this many searches even when others have spent the budget.
const SURE_SEARCHES: u32 = 4;

/// Each acquire's stack, and that of the lock that it holds, in sorted order.
type Places = Vec<(StackId, StackId)>;

/// An event of a text trace may have no location to tell it by.
fn is_located(places: &Places) -> bool {
    places.iter().all(|(stack, _)| *stack != StackId::EMPTY)
}

struct Suspect {
    /// Each with the earliest instance of its edge that may yet have a witness.
    waits: Vec<Wait>,
    edges: Vec<EdgeId>,
    places: Places,
    /// Those very instances have none.
    has_failed: bool,
    is_proved: bool,
    is_over_budget: bool,
}

#[derive(Default)]
pub struct Suspects {
    all: Vec<Suspect>,
    /// By their edges, in sorted order.
    indices: FxHashMap<Vec<EdgeId>, usize>,
    /// How many searches the cycles at each set of places have had; none once one of them has a witness.
    searches: FxHashMap<Places, Option<u32>>,
    /// The places that are in a cycle with a witness.
    proved: FxHashSet<(StackId, StackId)>,
    work: u64,
}

/// The suspects, with what it takes to try them.
pub struct Trial<'a> {
    pub label: Detectors,
    pub suspects: &'a mut Suspects,
    pub prover: Prover<'a>,
    pub script: Script<'a>,
    pub warnings: &'a mut Vec<Warning>,
}

impl Suspect {
    /// Moves a member on to its first instance at or after a position.
    fn advance(&mut self, edges: &[Edge], member: usize, from: Position) -> bool {
        let (instances, acquire) =
            (&edges[self.edges[member] as usize].instances, &mut self.waits[member].acquire);
        let next = instances.get(instances.partition_point(|&(position, _)| position < from));
        next.inspect(|&&(position, stack)| *acquire = Side { position, stack, ..*acquire }).is_some()
    }

    /// Moves on the earliest member that has a later instance.
    fn advance_any(&mut self, edges: &[Edge]) -> bool {
        let mut members: Vec<_> = self.waits.iter().map(|wait| wait.acquire.position).zip(0..).collect();
        members.sort_unstable();
        members.into_iter().any(|(position, member)| self.advance(edges, member, position + 1))
    }
}

impl Suspects {
    fn is_open(&self, suspect: &Suspect) -> bool {
        !suspect.is_proved && self.searches.get(&suspect.places) != Some(&None)
    }

    /// How many cycles without a witness had instances that were too old to try, and how many ran out of budget.
    pub fn untried(&self, edges: &[Edge], horizon: Position) -> [usize; 2] {
        let is_old = |&id: &EdgeId| {
            let Edge { instances, has_forgotten, .. } = &edges[id as usize];
            *has_forgotten || instances.front().is_some_and(|&(position, _)| position <= horizon)
        };
        let open = || self.all.iter().filter(|suspect| self.is_open(suspect));
        [
            open().filter(|suspect| suspect.edges.iter().any(is_old)).count(),
            open().filter(|suspect| suspect.is_over_budget).count(),
        ]
    }
}

impl Trial<'_> {
    /// Tries the instances that have come since the last time.
    pub fn retry(&mut self, edges: &[Edge]) {
        for index in 0..self.suspects.all.len() {
            if self.suspects.is_open(&self.suspects.all[index]) {
                self.prove(edges, index);
            }
        }
    }

    fn prove(&mut self, edges: &[Edge], index: usize) {
        let Suspects { all, searches, proved, work, .. } = &mut *self.suspects;
        let (suspect, start) = (&mut all[index], self.prover.horizon() + 1);
        let searches = searches.entry(suspect.places.clone()).or_insert(Some(0));
        for member in 0..suspect.waits.len() {
            if suspect.waits[member].acquire.position < start {
                if !suspect.advance(edges, member, start) {
                    return;
                }
                suspect.has_failed = false;
            }
        }
        while !suspect.has_failed || suspect.advance_any(edges) {
            suspect.has_failed = false;
            suspect.is_over_budget = searches.is_none_or(|count| count >= SURE_SEARCHES)
                && !Prover::can_afford(*work, self.script.events);
            if suspect.is_over_budget {
                return;
            }
            *searches = searches.map(|count| count.saturating_add(1));
            match self.prover.deadlock(&suspect.waits, self.script, work) {
                Attempt::Witness(cycle) => {
                    suspect.is_proved = true;
                    proved.extend(suspect.places.iter().filter(|(stack, _)| *stack != StackId::EMPTY));
                    *searches = searches.filter(|_| !is_located(&suspect.places));
                    return self.warn(Evidence::Predicted, cycle);
                }
                Attempt::MustRun { member, until } if suspect.advance(edges, member, until + 1) => {}
                Attempt::MustRun { .. } => return,
                Attempt::Failed => suspect.has_failed = true,
            }
        }
    }

    fn warn(&mut self, evidence: Evidence, cycle: Cycle) {
        self.warnings.extend(request::warning(self.label, evidence, cycle, self.script.locks));
    }
}

impl Judge for Trial<'_> {
    fn is_settled(&self, request: &Request, held_since: StackId) -> bool {
        self.suspects.proved.contains(&(request.side.stack, held_since))
    }

    fn settles(&mut self, edges: &[Edge], cycle: &[&(EdgeId, Request)]) -> bool {
        let ids: Vec<EdgeId> = cycle.iter().map(|(id, _)| *id).collect();
        let (mut key, index) = (ids.clone(), self.suspects.all.len());
        key.sort_unstable();
        let known = *self.suspects.indices.entry(key).or_insert(index);
        if known != index {
            return self.suspects.all[known].is_proved;
        }
        let found = request::waits(&cycle.iter().map(|(_, request)| request).collect::<Vec<_>>());
        let mut places: Places = found.iter().map(|wait| (wait.acquire.stack, wait.held_since)).collect();
        places.sort_unstable();
        let is_news = !is_located(&places) || !self.suspects.searches.contains_key(&places);
        let waits = found
            .iter()
            .map(|&wait| Wait { acquire: Side { position: 0, ..wait.acquire }, ..wait })
            .collect();
        let (has_failed, is_proved, is_over_budget) = Default::default();
        self.suspects.all.push(Suspect { waits, edges: ids, places, has_failed, is_proved, is_over_budget });
        self.prove(edges, index);
        let is_proved = self.suspects.all[index].is_proved;
        if !is_proved && is_news {
            self.warn(Evidence::Possible, found.into());
        }
        is_proved
    }
}
