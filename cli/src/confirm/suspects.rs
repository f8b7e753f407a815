//! The suspects, and what to try next for each.

use librace_report::findings::{Access, Evidence, Finding, Kind, Operation, Outcome, Storage};
use librace_report::symbols::own_frame;
use librace_tracer::{MOST_SUSPECTS, Target, strategy};

/// Threads held for one suspect can get in the way of another's, so those that resist in company are
/// tried again in smaller groups.
const GROUP_SIZES: [usize; 3] = [MOST_SUSPECTS, 4, 1];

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
    had_company: bool,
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
                had_company: false,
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

    /// The suspects for the next rerun. The likelier are a round ahead of the less likely, and no more, so
    /// that a few that resist cannot take the whole budget.
    pub fn next_group(&self) -> Vec<(usize, Target)> {
        let open = || self.0.iter().enumerate().filter(|(_, suspect)| suspect.is_open());
        let turn = |suspect: &Suspect| (suspect.round + suspect.odds as usize, suspect.odds);
        let Some((_, first)) = open().min_by_key(|(_, suspect)| turn(suspect)) else { return Vec::new() };
        open()
            .filter(|(_, suspect)| turn(suspect) == turn(first))
            .take(GROUP_SIZES[first.round])
            .map(|(index, suspect)| (index, suspect.target))
            .collect()
    }

    /// Takes in a rerun that ran to its end, and what it learnt of the group's targets.
    pub fn advance(&mut self, group: &[(usize, Target)], learnt: &[Target]) {
        for (&(index, tried), &learnt) in group.iter().zip(learnt) {
            let suspect = &mut self.0[index];
            suspect.was_tried = true;
            suspect.had_company |= group.len() > 1;
            suspect.advance(tried, learnt);
        }
    }

    /// Takes in the meetings that a rerun saw.
    pub fn confirm(&mut self, meetings: Vec<Finding>, outcome: &mut Outcome) {
        for meeting in meetings {
            // Two other lines may meet by the way. Only a suspect has been through the suppressions.
            let known = outcome
                .findings
                .iter()
                .position(|finding| finding.kind == Kind::Race && places(finding) == places(&meeting));
            let suspect =
                self.0.iter_mut().find(|suspect| Some(suspect.finding) == known && !suspect.is_confirmed);
            if let Some(suspect) = suspect {
                suspect.is_confirmed = true;
                let finding = &mut outcome.findings[suspect.finding];
                *finding = Finding {
                    detectors: [&finding.detectors[..], &["confirm".to_owned()]].concat(),
                    count: finding.count,
                    guard: finding.guard.clone(),
                    ..meeting
                };
            }
        }
    }

    pub fn mark_the_rest(&self, outcome: &mut Outcome) {
        outcome.findings.iter_mut().for_each(|finding| finding.not_tried = finding.is_suspect());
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
                self.round =
                    if std::mem::take(&mut self.had_company) { self.round + 1 } else { GROUP_SIZES.len() };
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
        while let group @ [(index, target)] = &suspects.next_group()[..] {
            order.push(*index);
            suspects.advance(group, &[*target]);
            if order.len() == 1 {
                suspects.mark_the_rest(&mut outcome);
            }
        }
        order.dedup();
        assert_eq!(order, [2, 1, 0]);
        let marks: Vec<_> =
            outcome.findings.iter().map(|found| (found.not_confirmed, found.not_tried)).collect();
        assert_eq!(marks, [(false, true), (false, true), (true, false)]);
    }
}
