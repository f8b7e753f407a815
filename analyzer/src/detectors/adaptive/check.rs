//! Checking accesses against shadow memory, and remembering them there.

use librace_os::Scanner;
use librace_trace::ThreadId;

use super::arena::Arena;
use super::entry::{Entry, LargeSizes, thread_and_position};
use super::history::Rules;
use super::judge::{Judge, Labels, Settled};
use super::linker::{Linker, Links};
use super::shadow::{Line, LineId, Shadow};
use super::shortcut::{Need, Shortcut};
use crate::detectors::Warning;
use crate::detectors::order::{HappensBefore, HardOrder};
use crate::model::Locksets;

#[derive(Default)]
pub struct State {
    pub happens_before: HappensBefore,
    pub hard_order: HardOrder,
    /// The position of each thread's latest synchronisation. Its entries since then may merge.
    pub segments: Vec<u64>,
    pub shadow: Shadow,
    pub sizes: LargeSizes,
    /// For `predict`, if it runs.
    pub links: Option<Links>,
}

pub struct Checker<'a, S, const HB: bool, const LOCKSET: bool> {
    pub scanner: S,
    pub labels: Labels,
    pub state: &'a mut State,
    pub locksets: &'a Locksets,
    pub warnings: &'a mut Vec<Warning>,
}

impl<S: Scanner, const HB: bool, const LOCKSET: bool> Checker<'_, S, HB, LOCKSET> {
    /// Whether the thread comes after that moment in every order that is being checked.
    #[inline(always)]
    pub fn follows(state: &State, thread: ThreadId, when: u64) -> bool {
        let (other, position) = thread_and_position(when);
        other == thread
            || position
                <= if LOCKSET {
                    state.hard_order.known(thread, other)
                } else {
                    state.happens_before.known(thread, other)
                }
    }

    /// The shortcut for one thread's accesses.
    #[inline(always)]
    pub fn shortcut(&mut self, thread: ThreadId) -> Shortcut<'_, S, LOCKSET> {
        let State { happens_before, hard_order, shadow, segments, links, .. } = &mut *self.state;
        let segment = segments.get(thread.index()).copied().unwrap_or(0);
        let clock = if LOCKSET { hard_order.clock(thread) } else { happens_before.clock(thread) };
        Shortcut {
            scanner: self.scanner,
            thread,
            clock,
            segment,
            lines: &mut shadow.lines,
            words: &mut shadow.arena,
            locksets: self.locksets,
            links,
        }
    }

    #[inline(always)]
    pub fn record(&mut self, address: u64, access: Entry) {
        let id = self.state.shadow.peek(address);
        if let Err(need) = self.shortcut(access.thread()).record(id, access) {
            self.record_slowly(need, id, address, access);
        }
    }

    #[inline(always)]
    pub fn record_slowly(&mut self, need: Need, id: LineId, address: u64, access: Entry) {
        let Entry { bytes, when, what } = access;
        let checked = match need {
            Need::Check => self.scanner.run(
                #[inline(always)]
                || self.shortcut(access.thread()).record_after_check(id, Entry { bytes, when, what }),
            ),
            Need::Room => Err(need),
        };
        match checked {
            Ok(()) => {}
            Err(Need::Room) => self.scanner.run(
                #[inline(always)]
                move || self.record_settled(id, Entry { bytes, when, what }),
            ),
            Err(Need::Check) => self.scanner.run(
                #[inline(always)]
                move || self.record_unsettled(address, Entry { bytes, when, what }),
            ),
        }
    }

    #[inline(always)]
    fn record_settled(&mut self, id: LineId, access: Entry) {
        let segment = self.state.segments.get(access.thread().index()).copied().unwrap_or(0);
        let (scanner, (line, arena, mut rules)) = (self.scanner, self.settled(id));
        line.histories[usize::from(access.writes())].insert(scanner, arena, access, segment, &mut rules);
        rules.mark(line);
    }

    #[inline(always)]
    fn record_unsettled(&mut self, address: u64, access: Entry) {
        let id = self.state.shadow.line(address);
        let follows_last =
            Self::follows(self.state, access.thread(), self.state.shadow.lines[id as usize].last);
        let segment = self.state.segments.get(access.thread().index()).copied().unwrap_or(0);
        let (scanner, (line, arena, mut judge)) = (self.scanner, self.judge(access.thread(), id, address));
        judge.check_crowd(line, &access);
        let own = usize::from(access.writes());
        line.histories[1 - own].prune(
            scanner,
            arena,
            access.bytes,
            #[inline(always)]
            |earlier| judge.supersedes(&access, earlier),
        );
        line.histories[own].insert(scanner, arena, access, segment, &mut judge);
        let others = if follows_last { line.settled & !access.bytes } else { 0 };
        (line.last, line.settled) = (access.when, others | access.bytes & !judge.unsettled);
        judge.finish(line, &access);
    }

    /// A line, and the rules for bytes on which nothing can race.
    #[inline(always)]
    pub fn settled(&mut self, id: LineId) -> (&mut Line, &mut Arena, Settled<'_, LOCKSET>) {
        let Shadow { lines, arena, crowds, .. } = &mut self.state.shadow;
        (&mut lines[id as usize], arena, Settled { locksets: self.locksets, crowds, id, crowded: false })
    }

    /// A line, and the rules for a thread's access to it.
    #[inline(always)]
    pub fn judge(
        &mut self,
        thread: ThreadId,
        id: LineId,
        address: u64,
    ) -> (&mut Line, &mut Arena, Judge<'_, HB, LOCKSET>) {
        let State {
            happens_before,
            hard_order,
            shadow: Shadow { lines, arena, crowds, .. },
            sizes,
            links,
            ..
        } = &mut *self.state;
        let judge = Judge {
            labels: self.labels,
            happens_before: happens_before.clock(thread),
            hard_order: hard_order.clock(thread),
            settled: Settled { locksets: self.locksets, crowds, id, crowded: false },
            sizes,
            first_warning: self.warnings.len(),
            warnings: self.warnings,
            address,
            unsettled: 0,
            linker: Linker::new(links.as_mut().filter(|_| LOCKSET)),
        };
        (&mut lines[id as usize], arena, judge)
    }
}
