//! The suspects, and what to try next for each.

use librace_report::findings::{Access, Evidence, Finding, Operation, Outcome, Storage};
use librace_report::symbols::own_frame;
use librace_tracer::{MOST_SUSPECTS, Target, strategy};

/// Threads held for one suspect can get in the way of another's, so those that resist in company are
/// tried again in smaller groups.
const GROUP_SIZES: [usize; 4] = [MOST_SUSPECTS, 32, 4, 1];
/// Where each hold takes real time.
const LARGEST_FREE_GROUP: usize = 32;

/// How likely a rerun is to confirm a suspect, likeliest first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Odds {
    Predicted,
    /// A variable that stays where every thread can reach it.
    Shared,
    /// A block or a stack frame, which is mostly handed from one owner to the next.
    HandedOver,
}

fn odds(finding: &Finding) -> Odds {
    let begins_or_ends = |access: &Access| matches!(access.operation, Operation::Allocate | Operation::Free);
    // An object that one of the accesses locks is meant to be shared.
    let is_locked = finding.accesses.iter().any(|access| !access.locks.is_empty());
    match finding.location.kind {
        _ if finding.evidence == Evidence::Predicted => Odds::Predicted,
        _ if finding.accesses.iter().any(begins_or_ends) => Odds::HandedOver,
        Storage::Heap | Storage::Stack if !is_locked => Odds::HandedOver,
        _ => Odds::Shared,
    }
}

struct Suspect {
    finding: usize,
    odds: Odds,
    target: Target,
    /// An index in `GROUP_SIZES`; past the end once there is nothing left to try.
    round: usize,
    /// The largest group that it has been in during this round.
    company: usize,
    /// A rerun with it has run to its end.
    was_tried: bool,
    is_confirmed: bool,
}

pub struct Suspects(Vec<Suspect>);

/// The source lines by which a finding is merged.
fn places(finding: &Finding) -> Vec<(Option<String>, Option<u32>, Option<u64>)> {
    let place = |access: &Access| {
        let frame = own_frame(&access.stack)?;
        Some((frame.file.clone(), frame.line, frame.offset.filter(|_| frame.line.is_none())))
    };
    let mut places: Vec<_> = finding.accesses.iter().filter_map(place).collect();
    places.sort();
    places
}

/// Whether a rerun's finding is of the same kind, on the same lines.
pub fn is_same(one: &Finding, other: &Finding) -> bool {
    one.kind == other.kind && places(one) == places(other)
}

/// Replaces a suspect with what a rerun saw.
pub fn promote(suspect: &mut Finding, seen: Finding) {
    *suspect = Finding {
        evidence: Evidence::Confirmed,
        detectors: [&suspect.detectors[..], &["confirm".to_owned()]].concat(),
        count: suspect.count,
        guard: suspect.guard.clone(),
        ..seen
    };
}

fn target(finding: &Finding) -> Option<Target> {
    let side = |access: &Access| Some((access.stack.first()?.offset?, access.thread.id.0));
    let [earlier, later] = &finding.accesses[..] else { return None };
    let page_offset = (finding.location.address? % 4096) as u32;
    Some(Target {
        sides: [side(earlier)?, side(later)?],
        page_offset,
        strategy: strategy::AS_BEFORE,
        visits: None,
    })
}

impl Suspects {
    pub fn new(outcome: &Outcome) -> Self {
        let findings = outcome.findings.iter().enumerate().filter(|(_, finding)| finding.is_suspect());
        let suspect = |(finding, found): (usize, &Finding)| {
            Some(Suspect {
                finding,
                odds: odds(found),
                was_tried: false,
                target: target(found)?,
                round: 0,
                company: 0,
                is_confirmed: false,
            })
        };
        Self(findings.filter_map(suspect).collect())
    }

    /// How many are confirmed, how many are still being tried, and how many there are.
    pub fn counts(&self) -> [usize; 3] {
        let count = |wanted: fn(&Suspect) -> bool| self.0.iter().filter(|suspect| wanted(suspect)).count();
        [count(|suspect| suspect.is_confirmed), count(Suspect::is_open), self.0.len()]
    }

    pub fn finding(&self, index: usize) -> usize {
        self.0[index].finding
    }

    /// The suspects for the next rerun. Each is tried once before any is tried again. After that the likelier are a
    /// round ahead of the less likely, and no more, so that a few that resist cannot take the whole budget.
    pub fn next_group(&self, takes_turns: bool) -> Vec<(usize, Target)> {
        let open = || self.0.iter().enumerate().filter(|(_, suspect)| suspect.is_open());
        let turn = |suspect: &Suspect| {
            let may_wait = suspect.was_tried && (suspect.odds, suspect.round) != (Odds::Predicted, 0);
            (may_wait, suspect.round + suspect.odds as usize, suspect.odds)
        };
        let Some((_, first)) = open().min_by_key(|(_, suspect)| turn(suspect)) else { return Vec::new() };
        open()
            .filter(|(_, suspect)| turn(suspect) == turn(first))
            .take(GROUP_SIZES[first.round].min(if takes_turns { usize::MAX } else { LARGEST_FREE_GROUP }))
            .map(|(index, suspect)| (index, suspect.target))
            .collect()
    }

    /// Takes in what a rerun learnt of the group's targets.
    pub fn advance(&mut self, group: &[(usize, Target)], learnt: &[Option<Target>]) {
        for (&(index, tried), learnt) in group.iter().zip(learnt) {
            let (suspect, Some(learnt)) = (&mut self.0[index], *learnt) else { continue };
            suspect.was_tried = true;
            suspect.company = suspect.company.max(group.len());
            suspect.advance(tried, learnt);
        }
    }

    /// Takes in what a rerun found, and returns the findings that it confirms.
    pub fn confirm(&mut self, found: Vec<Finding>, outcome: &mut Outcome) -> Vec<usize> {
        let meetings = found.into_iter().filter(|finding| finding.evidence == Evidence::Confirmed);
        let confirm = |meeting| {
            // Two other lines may meet by the way. Only a suspect has been through the suppressions.
            let known = outcome.findings.iter().position(|finding| is_same(finding, &meeting))?;
            let suspect =
                self.0.iter_mut().find(|suspect| suspect.finding == known && !suspect.is_confirmed)?;
            suspect.is_confirmed = true;
            promote(&mut outcome.findings[known], meeting);
            Some(known)
        };
        meetings.filter_map(confirm).collect()
    }

    pub fn mark_the_rest(&self, outcome: &mut Outcome) {
        outcome.findings.iter_mut().for_each(|finding| finding.not_tried |= finding.is_suspect());
        for suspect in self.0.iter().filter(|suspect| suspect.was_tried && !suspect.is_confirmed) {
            let finding = &mut outcome.findings[suspect.finding];
            (finding.not_confirmed, finding.not_tried) = (true, false);
        }
    }
}

impl Suspect {
    fn is_open(&self) -> bool {
        !self.is_confirmed && self.round < GROUP_SIZES.len()
    }

    /// A first rerun holds each thread at a likely visit and learns the right ones. Later ones hold at
    /// those, and before each side's lock in turn. Then all that again, assuming nothing of the first run.
    fn advance(&mut self, tried: Target, learnt: Target) {
        let as_before = tried.strategy & strategy::AS_BEFORE;
        let gates = learnt
            .visits
            .into_iter()
            .flatten()
            .zip(strategy::BEFORE_LOCK)
            .filter(|(visit, _)| visit.acquire != 0);
        let next_gate =
            gates.map(|(_, gate)| gate).find(|&gate| gate > tried.strategy & !strategy::AS_BEFORE);
        self.target = match (tried.visits, learnt.visits, next_gate) {
            (_, Some(_), Some(gate)) => Target { strategy: as_before | gate, ..learnt },
            (None, Some(_), None) => learnt,
            _ if as_before != 0 => Target { strategy: 0, visits: None, ..tried },
            _ => {
                let company = std::mem::take(&mut self.company);
                let smaller = (self.round + 1..GROUP_SIZES.len()).find(|&round| GROUP_SIZES[round] < company);
                self.round = smaller.unwrap_or(GROUP_SIZES.len());
                Target { strategy: strategy::AS_BEFORE, visits: None, ..tried }
            }
        };
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn suspect(evidence: &str, storage: &str) -> Finding {
        let access = json!({
            "thread": "T1", "write": true, "operation": "write", "size": 4, "position": 1, "locks": [],
            "stack": [{ "offset": 16 }],
        });
        let finding = json!({
            "kind": "race", "evidence": evidence, "detectors": [], "count": 1, "threads": [],
            "location": { "kind": storage, "address": 8 }, "process": { "pid": 1, "program": "p" },
            "accesses": [access, access],
        });
        serde_json::from_value(finding).unwrap()
    }

    #[test]
    fn the_likeliest_are_tried_first_and_the_rest_are_not_said_to_have_been() {
        let findings =
            vec![suspect("possible", "heap"), suspect("possible", "global"), suspect("predicted", "heap")];
        let mut outcome = Outcome { findings, ..Outcome::default() };
        let (mut suspects, mut order) = (Suspects::new(&outcome), Vec::new());
        while let group @ [(index, target)] = &suspects.next_group(true)[..] {
            order.push(*index);
            suspects.advance(group, &[Some(*target)]);
            if order.len() == 1 {
                suspects.mark_the_rest(&mut outcome);
            }
        }
        assert_eq!(order, [2, 2, 1, 0, 1, 0]);
        let marks: Vec<_> =
            outcome.findings.iter().map(|found| (found.not_confirmed, found.not_tried)).collect();
        assert_eq!(marks, [(false, true), (false, true), (true, false)]);
    }
}
