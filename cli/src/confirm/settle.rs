//! Spends the budget on reruns for deadlocks and races, and saves those that confirm one.

use std::collections::VecDeque;
use std::io::IsTerminal;
use std::time::{Duration, Instant};

use indicatif::ProgressBar;
use librace_report::findings::{Evidence, Finding, Kind, Outcome};
use librace_tracer::{Delay, Holds, Target};

use super::cycles;
use super::reruns::Reruns;
use super::suspects::{Suspects, is_same, promote};
use crate::input::Input;
use crate::reporter::Reporter;

/// A thread is held about as long as the whole first run took, within these bounds.
const SHORTEST_HOLD: Duration = Duration::from_millis(300);
const LONGEST_HOLD: Duration = Duration::from_secs(3);

/// A rerun that can be replayed, and the findings that it confirmed.
pub struct Proof {
    pub holds: Holds,
    pub findings: Vec<usize>,
}

pub struct Settler<'a> {
    reruns: Reruns<'a>,
    reporter: &'a Reporter,
    bar: Option<ProgressBar>,
    hold: Duration,
    deadline: Instant,
    proofs: Vec<Proof>,
}

impl<'a> Settler<'a> {
    pub fn new(reruns: Reruns<'a>, reporter: &'a Reporter, first_run: Duration, budget: Duration) -> Self {
        let bar = std::io::stderr().is_terminal().then(ProgressBar::new_spinner);
        bar.as_ref().inspect(|bar| bar.enable_steady_tick(Duration::from_millis(200)));
        let (hold, deadline) =
            (first_run.clamp(SHORTEST_HOLD, LONGEST_HOLD), crate::budget::deadline_after(budget));
        Self { reruns, reporter, bar, hold, deadline, proofs: Vec::new() }
    }

    /// Also returns how many reruns there were.
    pub fn settle(mut self, outcome: &mut Outcome) -> anyhow::Result<(Vec<Proof>, u64)> {
        let mut suspects = Suspects::new(outcome);
        let left = self.deadline.saturating_duration_since(Instant::now());
        let for_deadlocks = self.deadline - if suspects.counts()[2] == 0 { Duration::ZERO } else { left / 2 };
        let open_cycles = self.settle_deadlocks(outcome, for_deadlocks)?;
        self.settle_races(&mut suspects, outcome)?;
        suspects.mark_the_rest(outcome);
        self.bar.as_ref().inspect(|bar| bar.finish_and_clear());
        self.add_notes(outcome, suspects.counts()[1] + open_cycles);
        Ok((self.proofs, self.reruns.count))
    }

    fn may_go_on(&self, deadline: Instant) -> bool {
        !self.reruns.were_interrupted && Instant::now() < deadline
    }

    fn announce(&self, what: &str) {
        let progress = format!("rerun {}: trying {what}", self.reruns.count + 1);
        self.bar
            .as_ref()
            .map_or_else(|| self.reporter.tell(&progress), |bar| bar.set_message(progress.clone()));
    }

    /// The cycles take turns. Returns how many had attempts left.
    fn settle_deadlocks(&mut self, outcome: &mut Outcome, deadline: Instant) -> anyhow::Result<usize> {
        let attempts = |(index, finding): (usize, &mut Finding)| {
            let attempts = cycles::attempts(finding, self.hold);
            finding.not_tried |= finding.kind == Kind::Deadlock && finding.evidence < Evidence::Observed;
            (!attempts.is_empty()).then(|| (index, attempts.into()))
        };
        let mut open: VecDeque<(usize, VecDeque<Vec<Delay>>)> =
            outcome.findings.iter_mut().enumerate().filter_map(attempts).collect();
        open.make_contiguous().sort_by_key(|&(index, _)| std::cmp::Reverse(outcome.findings[index].evidence));
        while let Some((index, mut attempts)) = self.may_go_on(deadline).then(|| open.pop_front()).flatten() {
            let holds = Holds { delays: attempts[0].clone(), ..Holds::default() };
            self.announce(&format!("a cycle of {} locks", outcome.findings[index].cycle.len()));
            let (rerun, finding) = (self.reruns.run(&holds, deadline)?, &mut outcome.findings[index]);
            let is_it = |found: &Finding| found.evidence == Evidence::Observed && is_same(found, finding);
            if let Some(deadlock) = rerun.findings.into_iter().find(is_it) {
                // One that the first run had is known already, and lacked only a schedule.
                if finding.evidence < Evidence::Observed {
                    promote(finding, deadlock);
                }
                self.proofs.extend(self.reruns.takes_turns().then(|| Proof { holds, findings: vec![index] }));
                continue;
            }
            if rerun.learnt.is_some() {
                attempts.pop_front();
                finding.not_confirmed |= std::mem::take(&mut finding.not_tried);
            }
            open.extend((!attempts.is_empty()).then_some((index, attempts)));
        }
        Ok(open.len())
    }

    fn settle_races(&mut self, suspects: &mut Suspects, outcome: &mut Outcome) -> anyhow::Result<()> {
        while self.may_go_on(self.deadline) {
            let (group, [confirmed, _, all]) =
                (suspects.next_group(self.reruns.takes_turns()), suspects.counts());
            if group.is_empty() {
                break;
            }
            self.announce(&format!("{} of {all} suspects; {confirmed} confirmed so far", group.len()));
            let holds = self.holds_at(group.iter().map(|&(_, target)| target));
            let rerun = self.reruns.run(&holds, self.deadline)?;
            let findings = suspects.confirm(rerun.findings, outcome);
            let learnt = rerun.learnt.as_deref().unwrap_or_default();
            suspects.advance(&group, learnt);
            if self.reruns.takes_turns() && !findings.is_empty() {
                let winners = group
                    .iter()
                    .zip(learnt)
                    .filter(|((index, _), _)| findings.contains(&suspects.finding(*index)));
                let narrow = self.holds_at(winners.filter_map(|(_, learnt)| *learnt));
                let holds = if self.also_confirms(&narrow, &findings, outcome)? { narrow } else { holds };
                self.proofs.push(Proof { holds, findings });
            }
        }
        Ok(())
    }

    fn holds_at(&self, targets: impl Iterator<Item = Target>) -> Holds {
        Holds { targets: targets.collect(), length: self.hold, delays: Vec::new() }
    }

    /// Holding threads only at the visits that met makes a shorter story, and one that needs no address to repeat.
    fn also_confirms(
        &mut self,
        holds: &Holds,
        findings: &[usize],
        outcome: &Outcome,
    ) -> anyhow::Result<bool> {
        if holds.targets.is_empty() || !self.may_go_on(self.deadline) {
            return Ok(false);
        }
        let meetings = self.reruns.run(holds, self.deadline)?.findings;
        let meetings = || meetings.iter().filter(|meeting| meeting.evidence == Evidence::Confirmed);
        let met = |&index: &usize| meetings().any(|meeting| is_same(meeting, &outcome.findings[index]));
        Ok(findings.iter().all(met))
    }

    fn add_notes(&self, outcome: &mut Outcome, open: usize) {
        let any = |is_so: fn(&Finding) -> bool| outcome.findings.iter().any(is_so);
        let is_proved = |index| self.proofs.iter().any(|proof| proof.findings.contains(&index));
        let confirmed =
            outcome.findings.iter().enumerate().filter(|(_, found)| found.evidence == Evidence::Confirmed);
        let notes = [
            (self.reruns.were_interrupted, "the reruns were interrupted"),
            (
                !self.reruns.were_interrupted && open != 0,
                &format!(
                    "the budget ran out with reruns still to do for {open} of the suspects; raise --budget"
                ),
            ),
            (
                matches!(self.reruns.input, Input::Stream)
                    && any(|found| found.not_confirmed || found.not_tried),
                "standard input was a pipe, so the reruns had none; redirect it from a file to have it replayed",
            ),
            (
                !self.reruns.takes_turns(),
                &format!("the reruns held threads in real time, since {}", self.reruns.lapses.join(", and ")),
            ),
            (
                { confirmed }.any(|(index, _)| !is_proved(index)),
                "there is no schedule to replay, since the program does what the scheduler cannot control",
            ),
        ];
        outcome
            .notes
            .extend(notes.into_iter().filter(|(applies, _)| *applies).map(|(_, note)| note.to_owned()));
    }
}
