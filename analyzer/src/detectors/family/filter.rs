//! `tl` and `rs`, the thread-local and read-shared filters of RoadRunner (Flanagan and Freund, 2010).
//! Each holds back a location's accesses until one shows that it needs checking. The next stage starts
//! with that access, so any chain can lose races, and a prediction behind one is only possible.

use librace_trace::{Access, AccessKind, ThreadId};

use super::memory::{Cell, Memory};
use crate::detectors::{Detector, Listing, Names, lines};
use crate::model::{Action, Script, Turn};
use crate::warning::{Detectors, Evidence, Warning};

pub const FILTERS: [Listing; 2] = [
    Listing {
        name: "tl",
        guarantee: "holds a location back until a second thread touches it; can lose races",
    },
    Listing { name: "rs", guarantee: "holds a location back until it is written; can lose races" },
];

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    ThreadLocal,
    ReadShared,
}

impl Kind {
    pub fn named(name: &str) -> Option<Self> {
        let kinds = FILTERS.iter().zip([Self::ThreadLocal, Self::ReadShared]);
        kinds.into_iter().find(|(listing, _)| listing.name == name).map(|(_, kind)| kind)
    }
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Gate {
    #[default]
    Untouched,
    /// The thread touched it first.
    Closed(ThreadId),
    Open,
}

impl Cell for Gate {
    fn is_like(&self, other: &Self) -> bool {
        self == other
    }
}

pub struct Filter {
    kind: Kind,
    label: Detectors,
    next: Vec<Box<dyn Detector>>,
    gates: Memory<Gate>,
    /// The script for the next stage. Events keep their positions.
    turns: Vec<Turn>,
    accesses: Vec<Access>,
    /// The bytes of the current access that pass, by line.
    passing: Vec<(u64, u64)>,
}

impl Filter {
    pub fn new(kind: Kind, label: Detectors, next: Vec<Box<dyn Detector>>) -> Self {
        let (gates, turns, accesses, passing) = Default::default();
        Self { kind, label, next, gates, turns, accesses, passing }
    }

    /// Whether the whole access passes.
    fn sift(&mut self, thread: ThreadId, kind: AccessKind, lines: impl Iterator<Item = (u64, u64)>) -> bool {
        self.passing.clear();
        let mut whole = true;
        for (line, bytes) in lines {
            let mut open = 0;
            self.gates.update(line, bytes, |bytes, gate| {
                *gate = match (self.kind, *gate) {
                    (Kind::ReadShared, _) if kind.writes() => Gate::Open,
                    (Kind::ThreadLocal, Gate::Closed(first)) if first != thread => Gate::Open,
                    (_, Gate::Untouched) => Gate::Closed(thread),
                    (_, unchanged) => unchanged,
                };
                open |= if *gate == Gate::Open { bytes } else { 0 };
            });
            whole &= open == bytes;
            self.passing.extend((open != 0).then_some((line, open)));
        }
        whole
    }

    fn pass_parts(&mut self, turn: Turn, kind: AccessKind) {
        for &(line, mut bytes) in &self.passing {
            while bytes != 0 {
                let start = u64::from(bytes.trailing_zeros());
                let size = u64::from((bytes >> start).trailing_ones());
                bytes &= !lines::bytes(start, start + size);
                self.turns.push(Turn { action: Action::Touch { address: line + start, size, kind }, ..turn });
            }
        }
    }

    fn act(&mut self, turn: Turn) {
        match turn.action {
            Action::None | Action::Touch { kind: AccessKind::Use, .. } => {}
            Action::Fresh { address, size } | Action::Touch { address, size, kind: AccessKind::Allocate } => {
                self.gates.forget(address, size);
                self.turns.push(Turn { action: Action::Fresh { address, size }, ..turn });
            }
            Action::Touch { address, size, kind } => {
                if kind == AccessKind::Free {
                    self.sift(turn.thread, kind, self.gates.known(address, size).into_iter());
                } else {
                    self.sift(turn.thread, kind, lines::of_range(address, size));
                }
                self.pass_parts(turn, kind);
            }
            _ => self.turns.push(turn),
        }
    }

    fn relabel(&self, warnings: &mut [Warning]) {
        for warning in warnings {
            warning.detectors = self.label;
            // The writes that were held back are missing from any schedule.
            if warning.evidence == Evidence::Predicted && warning.kind == crate::warning::Kind::Race {
                (warning.evidence, warning.proof) = (Evidence::Possible, None);
            }
        }
    }
}

impl Detector for Filter {
    fn analyze(&mut self, script: Script, warnings: &mut Vec<Warning>) {
        self.turns.clear();
        self.accesses.clear();
        for (turn, accesses) in script.turns() {
            for (access, position) in accesses.iter().zip(turn.first_position()..) {
                if self.sift(turn.thread, access.kind, lines::of_run(access)) {
                    self.accesses.push(*access);
                    self.turns.push(Turn {
                        accesses: 1,
                        position: position + 1,
                        action: Action::None,
                        ..*turn
                    });
                } else {
                    self.pass_parts(
                        Turn { accesses: 0, position, stack: access.stack, ..*turn },
                        access.kind,
                    );
                }
            }
            self.act(Turn { accesses: 0, ..*turn });
        }
        let first = warnings.len();
        for next in &mut self.next {
            next.analyze(Script { turns: &self.turns, accesses: &self.accesses, ..script }, warnings);
        }
        self.relabel(&mut warnings[first..]);
    }

    fn finish(&mut self, script: Script, warnings: &mut Vec<Warning>) {
        let first = warnings.len();
        self.next.iter_mut().for_each(|next| next.finish(script, warnings));
        self.relabel(&mut warnings[first..]);
    }

    fn refusal(&self) -> Option<String> {
        self.next.iter().find_map(|next| next.refusal())
    }

    fn note(&self) -> Option<String> {
        self.next.iter().find_map(|next| next.note())
    }

    fn state(&self, address: u64, names: &dyn Names) -> String {
        match (self.gates.get(address), self.kind) {
            (Some(&Gate::Closed(thread)), Kind::ThreadLocal) => format!("local to {}", names.thread(thread)),
            (Some(Gate::Closed(_)), Kind::ReadShared) => "only read".to_owned(),
            _ => self.next.iter().map(|next| next.state(address, names)).collect(),
        }
    }
}
