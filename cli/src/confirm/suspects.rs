//! The suspects, and what to try next for each.

use librace_analyzer::findings::{Access, Evidence, Finding, Kind, Outcome};
use librace_analyzer::symbols::own_frame;
use librace_tracer::{MOST_SUSPECTS, Target, strategy};

/// Threads held for one suspect can get in the way of another's, so those that resist in company are
/// tried again in smaller groups.
const GROUP_SIZES: [usize; 3] = [MOST_SUSPECTS, 4, 1];

struct Suspect {
    finding: usize,
    target: Target,
    /// An index in `GROUP_SIZES`; past the end once there is nothing left to try.
    round: usize,
    had_company: bool,
    is_confirmed: bool,
}

pub struct Suspects(Vec<Suspect>);

fn is_suspect(finding: &Finding) -> bool {
    finding.kind == Kind::Race && finding.evidence < Evidence::Observed
}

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
    let side = |access: &Access| {
        Some((access.stack.first()?.offset?, access.thread.strip_prefix('T')?.parse().ok()?))
    };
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
    /// Predicted races come first: they are the likeliest to be real.
    pub fn new(outcome: &Outcome) -> Self {
        let findings = outcome.findings.iter().enumerate().filter(|(_, finding)| is_suspect(finding));
        let suspect = |(finding, found): (usize, &Finding)| {
            Some(Suspect {
                finding,
                target: target(found)?,
                round: 0,
                had_company: false,
                is_confirmed: false,
            })
        };
        let mut suspects: Vec<Suspect> = findings.filter_map(suspect).collect();
        suspects.sort_by_key(|suspect| std::cmp::Reverse(outcome.findings[suspect.finding].evidence));
        Self(suspects)
    }

    /// How many are confirmed, how many are still being tried, and how many there are.
    pub fn counts(&self) -> [usize; 3] {
        let count = |wanted: fn(&Suspect) -> bool| self.0.iter().filter(|suspect| wanted(suspect)).count();
        [count(|suspect| suspect.is_confirmed), count(Suspect::is_open), self.0.len()]
    }

    /// The suspects for the next rerun.
    pub fn next_group(&self) -> Vec<(usize, Target)> {
        let open = || self.0.iter().enumerate().filter(|(_, suspect)| suspect.is_open());
        let Some(round) = open().map(|(_, suspect)| suspect.round).min() else { return Vec::new() };
        open()
            .filter(|(_, suspect)| suspect.round == round)
            .take(GROUP_SIZES[round])
            .map(|(index, suspect)| (index, suspect.target))
            .collect()
    }

    /// Takes in a rerun: the group's targets with what it learnt, and the meetings that it saw.
    pub fn update(
        &mut self,
        group: &[(usize, Target)],
        learnt: &[Target],
        meetings: Vec<Finding>,
        outcome: &mut Outcome,
    ) {
        for (&(index, tried), &learnt) in group.iter().zip(learnt) {
            self.0[index].had_company |= group.len() > 1;
            self.0[index].advance(tried, learnt);
        }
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
        outcome.findings.iter_mut().for_each(|finding| finding.not_confirmed = is_suspect(finding));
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
