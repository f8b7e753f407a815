//! Where an access goes in its line's list, once it has been checked against each entry.

use librace_os::Scanner;

use super::actor::Actor;
use super::check::{Checker, Verdict};
use super::entry::Visit;
use super::judge::covers;
use super::list::{Search, Sharing};
use super::shadow::{LineId, Shadow};
use super::tag;
use crate::detectors::coverage::{Case, reach};
use crate::detectors::thresholds::thresholds;

impl<S: Scanner, const HB: bool, const LOCKSET: bool> Checker<'_, S, HB, LOCKSET> {
    /// Where threads meet often, a line is better off without drafts.
    #[inline(always)]
    pub fn wait_after_contention(&self) -> u8 {
        if self.turn.is_in_long_segment() { 0 } else { thresholds().short_wait }
    }

    #[inline(always)]
    pub fn place_among_rivals(&mut self, id: LineId, visit: &Visit, mut verdict: Verdict, ignored: u16) {
        if self.state.shadow.lanes.are_on(id, visit.bytes) {
            self.apart(
                #[inline(always)]
                move |checker| checker.disturb_lanes(id, visit),
            );
        }
        self.state.shadow.open_list(id);
        let line = &mut self.state.shadow.lines[id as usize];
        // The rest of the line is still settled as of the access that `last` names.
        line.settled &= !visit.bytes;
        line.list.sharing = line.list.sharing.max(Sharing::Contended);
        // A mark that the access raced with could move past it, and would then seem to cover it.
        if verdict.has_warned || !self.turn.is_in_long_segment() {
            self.file(id, self.wait_after_contention());
        }
        let Shadow { lines, arena, actors, .. } = &mut self.state.shadow;
        let list = lines[id as usize].list;
        if ignored != 0 && verdict.vacancy.is_none() {
            verdict.vacancy = list.find(
                self.scanner,
                &mut arena.cells,
                Search::SpanOfThread { span: visit.span, owner: visit.owner() },
                #[inline(always)]
                |cells, index| {
                    let old = list.slot(cells, index);
                    let is_covered = |actor: Actor| {
                        actor.thread() == self.turn.thread
                            && covers::<LOCKSET>(visit.actor, actor, self.locksets)
                    };
                    old.bytes & !visit.bytes == 0
                        && (old.stamp.number() == visit.number
                            || old.bytes == 0
                            || is_covered(actors.get(old.stamp.number())))
                },
            );
            verdict.vacancy.inspect(|&index| list.set_bytes(&mut arena.cells, index, 0));
        }
        if verdict.rivals
            >= if list.is_crowded() {
                thresholds().rivals_to_join_a_crowd
            } else {
                thresholds().rivals_for_a_crowd
            }
        {
            reach(Case::CrowdOfRivals);
            self.state.shadow.crowd_out(id, visit.bytes, self.locksets);
        }
        self.place(id, visit, verdict.vacancy, if verdict.has_warned { 0 } else { tag::VETTED });
    }

    #[inline(always)]
    pub fn place(&mut self, id: LineId, visit: &Visit, vacancy: Option<usize>, flag: u16) {
        let Shadow { lines, arena, .. } = &mut self.state.shadow;
        let (list, cells) = (lines[id as usize].list, &mut arena.cells[..]);
        // Filing may have moved the entries since.
        let is_vacant = |&index: &usize| {
            index < list.len() && list.span(cells, index) == visit.span && list.slot(cells, index).bytes == 0
        };
        if let Some(index) = vacancy.filter(is_vacant) {
            list.set_slot(cells, index, visit.into());
            list.set_owner(cells, index, visit.owner() | flag);
        } else if !self.merge(list, visit) {
            self.append(id, visit, flag);
        }
    }
}
