//! Turns a rule for one location into a detector.
//!
//! An allocation ends a range's history and is not itself an access. A free writes the bytes that have a
//! history. Merely using a synchronisation object is ignored, since no lock protects that.

use librace_trace::{Access, AccessKind};
use smallvec::SmallVec;

use super::memory::{Cell, Memory};
use crate::detectors::{Detector, Names, lines};
use crate::model::{Action, Locksets, Position, Script, Turn};
use crate::warning::{Detectors, Evidence, Side, Warning};

const MOST_GIBIBYTES: usize = 2;

pub trait Rule: 'static {
    /// What it keeps for a stretch of bytes that have always been accessed together.
    type Cell: Cell;

    /// Whether the warnings depend on how unsynchronised accesses interleave.
    const ORDER_SENSITIVE: bool = false;

    /// Sees every action but accesses.
    fn synchronise(&mut self, _turn: &Turn) {}

    /// Called once for each cell of an access. Atomic accesses and frees come here too.
    fn access(&mut self, cell: &mut Self::Cell, access: &Side, check: &mut Check);

    /// The access has visited all its cells.
    fn after(&mut self, _access: &Side) {}

    /// The limit that the rule has passed, if any.
    fn exceeded(&self) -> Option<&'static str> {
        None
    }

    fn describe(&self, cell: &Self::Cell, names: &dyn Names) -> String;
}

/// Where a rule sends its warnings about one cell.
pub struct Check<'a> {
    pub locksets: &'a Locksets,
    warnings: &'a mut Vec<Warning>,
    label: Detectors,
    evidence: Evidence,
    address: u64,
}

impl Check<'_> {
    #[inline(never)]
    pub fn warn(&mut self, earlier: Option<&Side>, later: &Side) {
        self.warnings.push(Warning::race(self.label, self.evidence, self.address, earlier.copied(), *later));
    }

    #[inline]
    pub fn share_a_lock(&self, one: &Side, other: &Side) -> bool {
        self.locksets.exclude(one.locks, other.locks)
    }
}

#[derive(Clone, Copy)]
pub struct Setup {
    pub name: &'static str,
    pub label: Detectors,
    /// The trace has every access, in one global order.
    pub exact: bool,
}

pub fn run<R: Rule>(setup: Setup, evidence: Evidence, rule: R) -> Box<dyn Detector> {
    Box::new(Runner { setup, evidence, rule, memory: Memory::default(), refusal: None })
}

struct Runner<R: Rule> {
    setup: Setup,
    evidence: Evidence,
    rule: R,
    memory: Memory<R::Cell>,
    refusal: Option<String>,
}

#[inline(always)]
fn side(turn: &Turn, position: Position, access: &Access) -> Side {
    let Access { stack, kind, size, .. } = *access;
    Side { thread: turn.thread, position, stack, locks: turn.locks, kind, size: size.into() }
}

impl<R: Rule> Runner<R> {
    #[inline(always)]
    fn access(&mut self, access: &Side, lines: impl Iterator<Item = (u64, u64)>, check: &mut Check) {
        let first = check.warnings.len();
        for (line, bytes) in lines {
            self.memory.update(
                line,
                bytes,
                #[inline(always)]
                |bytes, cell| {
                    check.address = line + u64::from(bytes.trailing_zeros());
                    self.rule.access(cell, access, check);
                },
            );
        }
        self.rule.after(access);
        if check.warnings.len() > first + 1 {
            keep_one_for_each_partner(check.warnings, first);
        }
    }

    #[inline(never)]
    fn touch(&mut self, turn: &Turn, address: u64, size: u64, kind: AccessKind, check: &mut Check) {
        let Turn { thread, position, stack, locks, .. } = *turn;
        let access = Side { thread, position, stack, locks, kind, size };
        match kind {
            AccessKind::Use => {}
            AccessKind::Allocate => self.memory.forget(address, size),
            AccessKind::Free => self.access(&access, self.memory.known(address, size).into_iter(), check),
            _ => self.access(&access, lines::of_range(address, size), check),
        }
    }

    #[cold]
    fn refuse(&mut self, position: Position, limit: &str) {
        let name = self.setup.name;
        self.refusal =
            Some(format!("`{name}` stopped at event {position}: the trace passes its limit of {limit}"));
        self.memory = Memory::default();
    }
}

#[inline(never)]
fn keep_one_for_each_partner(warnings: &mut Vec<Warning>, first: usize) {
    let partner = |warning: &Warning| warning.earlier.map(|side| side.position);
    let mut new: SmallVec<[Warning; 8]> = warnings.drain(first..).collect();
    new.sort_unstable_by_key(|warning| (partner(warning), warning.address));
    new.dedup_by_key(|warning| partner(warning));
    warnings.extend(new);
}

impl<R: Rule> Detector for Runner<R> {
    fn analyze(&mut self, script: Script, warnings: &mut Vec<Warning>) {
        if self.refusal.is_some() {
            return;
        }
        let (label, evidence) = (self.setup.label, self.evidence);
        let mut check = Check { locksets: script.locksets, warnings, label, evidence, address: 0 };
        for (turn, accesses) in script.turns() {
            for (access, position) in accesses.iter().zip(turn.first_position()..) {
                let (side, start) = (side(turn, position, access), access.address % lines::LINE);
                if access.count == 1 && start + side.size <= lines::LINE {
                    let line = (access.address - start, lines::bytes(start, start + side.size));
                    self.access(&side, std::iter::once(line), &mut check);
                } else {
                    self.access(&side, lines::of_run(access), &mut check);
                }
                if let Some(limit) = self.rule.exceeded() {
                    return self.refuse(position, limit);
                }
            }
            match turn.action {
                Action::None => {}
                Action::Touch { address, size, kind } => self.touch(turn, address, size, kind, &mut check),
                Action::Fresh { address, size } => self.memory.forget(address, size),
                _ => self.rule.synchronise(turn),
            }
            if let Some(limit) = self.rule.exceeded() {
                return self.refuse(turn.position, limit);
            }
        }
        if let Some(turn) = script.turns.last().filter(|_| self.memory.size() > MOST_GIBIBYTES << 30) {
            self.refuse(turn.position, &format!("{MOST_GIBIBYTES} GiB of location states"));
        }
    }

    fn refusal(&self) -> Option<String> {
        self.refusal.clone()
    }

    fn note(&self) -> Option<String> {
        (R::ORDER_SENSITIVE && !self.setup.exact).then(|| {
            "the chosen detectors depend on how accesses interleave, which only `--exact` records".to_owned()
        })
    }

    fn state(&self, address: u64, names: &dyn Names) -> String {
        self.memory.get(address).map(|cell| self.rule.describe(cell, names)).unwrap_or_default()
    }
}

/// Earlier accesses of one location.
pub type Sides = SmallVec<[Side; 2]>;

impl Cell for Sides {
    fn is_like(&self, other: &Self) -> bool {
        self == other
    }
}

#[inline(always)]
pub fn conflict(earlier: &Side, access: &Side) -> bool {
    earlier.thread != access.thread && earlier.kind.conflicts_with(access.kind)
}

/// `T1@4`: a thread and a position.
pub fn epoch(side: &Side, names: &dyn Names) -> String {
    format!("{}@{}", names.thread(side.thread), side.position)
}

/// `W[T1@4] R[T2@6 T3@7]`, with each access's locks if they matter.
pub fn describe_sides<'a>(
    sides: impl Iterator<Item = &'a Side> + Clone,
    locks: bool,
    names: &dyn Names,
) -> String {
    let one =
        |side: &Side| epoch(side, names) + &if locks { names.lockset(side.locks) } else { String::new() };
    let list = |writes| {
        sides.clone().filter(|side| side.kind.writes() == writes).map(one).collect::<Vec<_>>().join(" ")
    };
    format!("W[{}] R[{}]", list(true), list(false))
}
