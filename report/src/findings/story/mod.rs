//! Tells a run whose threads took turns: who ran until what, and what each was left waiting for.

mod words;

use std::collections::{BTreeMap, VecDeque};
use std::time::Instant;

use librace_events::turns::{Hang, Reason};
use librace_trace::{Batch, Definition, Op, ProcessId, Sink, StackId, Step, ThreadId};
use rustc_hash::FxHashSet;

use super::interleaving::Interleavings;
use super::standstill::{LATELY, Standstill};
use super::types::{Access, Finding, Location, Operation, Process, Sentence};
use super::{Evidence, Kind};
use crate::symbols::{Binaries, Symbols};

/// Of a longer story, the forced switches and this many of the last turns are told.
const LAST_TURNS: usize = 30;
const MOST_FORCED: usize = 60;

/// How a thread's turn ended. None if the thread did.
#[derive(Clone, Copy)]
struct Stop {
    thread: ThreadId,
    reason: Option<Reason>,
    address: u64,
    stack: StackId,
    number: u64,
}

#[derive(Default)]
struct Told {
    pid: u32,
    symbols: Symbols,
    forced: Vec<Stop>,
    last: VecDeque<Stop>,
    count: u64,
    holds: u64,
    /// That is the end of a confirmed race's story.
    have_met: bool,
    stopped: BTreeMap<ThreadId, Stop>,
    ended: FxHashSet<ThreadId>,
    standstill: Standstill,
    has_ended: bool,
    /// When it was ended, if it had come to a stop by then.
    standstill_ended: Option<Instant>,
    interleavings: Interleavings,
}

#[derive(Default)]
pub struct Narrator {
    /// Threads take turns. Otherwise all that can be told is what they were left waiting for.
    has_turns: bool,
    /// A process ID.
    pub subject: Option<u32>,
    binaries: Binaries,
    processes: BTreeMap<ProcessId, Told>,
}

impl Sink for Narrator {
    fn batch(&mut self, process: ProcessId, batch: &Batch) {
        let told = self.processes.entry(process).or_default();
        told.symbols.learn(batch, Some(&mut self.binaries));
        for definition in &batch.definitions {
            if let Definition::Process(process) = definition {
                told.pid = process.pid;
            }
        }
        told.standstill.add(&batch.steps);
        for (step, accesses) in batch.steps().take_while(|_| self.has_turns) {
            told.interleavings.add(step, accesses);
            told.step(step);
        }
    }

    fn end(&mut self, process: ProcessId) {
        if let Some(told) = self.processes.get_mut(&process) {
            told.standstill_ended = (!told.standstill.waits().is_empty()).then(Instant::now);
            told.has_ended = true;
        }
        self.processes.retain(|_, told| told.count != 0 || told.is_current());
    }

    fn gap(&mut self, _: &str) {}
}

impl Told {
    /// A process that was killed well before the run was stopped did not hold it up.
    fn is_current(&self) -> bool {
        !self.has_ended || self.standstill_ended.is_some_and(|time| time.elapsed() < LATELY)
    }

    fn step(&mut self, step: &Step) {
        let reason = match step.op {
            _ if self.have_met => return,
            Op::Exit => None,
            Op::Meet => Some(Reason::Meets),
            Op::Turn => Reason::from_number(step.value as u8),
            _ => return,
        };
        let stop = Stop {
            thread: step.thread,
            reason,
            address: step.address,
            stack: step.stack,
            number: self.count,
        };
        match reason {
            Some(Reason::Resumed) => return self.resume(step.thread),
            Some(Reason::Preempted) => {
                self.interleavings.preempt(step.thread, step.stack);
                self.forced.extend((self.forced.len() < MOST_FORCED).then_some(stop));
            }
            Some(Reason::Held) => {
                self.holds += 1;
                self.forced.extend((self.forced.len() < MOST_FORCED).then_some(stop));
            }
            Some(Reason::Meets) => self.have_met = true,
            None => _ = self.ended.insert(step.thread),
            _ => {}
        }
        self.stopped.insert(step.thread, stop);
        self.count += 1;
        if self.count > LAST_TURNS as u64 {
            self.drop_repeats();
        }
        self.last.push_back(stop);
        if self.last.len() > LAST_TURNS {
            self.last.pop_front();
        }
    }

    /// Threads that only poll, each where it did before, would crowd out the turns that led there.
    fn drop_repeats(&mut self) {
        use Reason::{Condition, Futex, Sleep, Spins};
        let polls = |stop: &Stop| matches!(stop.reason, Some(Spins | Sleep | Futex | Condition));
        let mut later = Vec::new();
        for index in (0..self.last.len()).rev() {
            let stop = self.last[index];
            if !polls(&stop) {
                return;
            } else if later.contains(&(stop.thread, stop.stack)) {
                self.last.remove(index);
            }
            later.push((stop.thread, stop.stack));
        }
    }

    /// If no other thread has had a turn meanwhile, this one's has not ended.
    fn resume(&mut self, thread: ThreadId) {
        self.stopped.remove(&thread);
        let has_ended_program = self.last.iter().any(|stop| stop.reason == Some(Reason::Ends));
        let is_ending = |stop: &Stop| stop.reason == Some(Reason::Exits) && !has_ended_program;
        if let Some(stop) = self.last.back().copied().filter(|stop| stop.thread == thread && !is_ending(stop))
        {
            self.last.pop_back();
            self.forced.pop_if(|forced| forced.number == stop.number);
            self.holds -= u64::from(stop.reason == Some(Reason::Held));
            self.count -= 1;
        }
    }
}

impl Narrator {
    pub fn of_turns() -> Self {
        Self { has_turns: true, ..Self::default() }
    }

    /// A line for each thread of each process that had come to a stop.
    pub fn standstills(&self) -> Vec<String> {
        self.processes.values().filter(|told| told.is_current()).flat_map(Told::standstill).collect()
    }

    /// The process that the story is of, or else the one that took the most turns.
    fn main(&self) -> Option<&Told> {
        self.processes.values().max_by_key(|told| (Some(told.pid) == self.subject, told.count))
    }

    /// A sentence for each turn, or for several in a row that run to their threads' ends.
    pub fn story(&self) -> Vec<Sentence> {
        let Some(told) = self.main() else { return Vec::new() };
        let first_kept = told.last.front().map_or(0, |stop| stop.number);
        let stops: Vec<&Stop> =
            told.forced.iter().filter(|stop| stop.number < first_kept).chain(&told.last).collect();
        let (mut sentences, mut next) = (Vec::new(), 0);
        for turns in stops.chunk_by(|one, other| one.reason.or(other.reason).is_none()) {
            sentences.push(told.turns(turns, turns[0].number - next));
            next = turns[0].number + turns.len() as u64;
        }
        sentences
    }

    /// Another thread's access that fell between two of a preempted thread's steps.
    pub fn interleaving(&self) -> Vec<Sentence> {
        self.main().and_then(|told| Some(told.interleaving(told.interleavings.best()?))).unwrap_or_default()
    }

    /// The paths of the program, and then of its libraries.
    pub fn modules(&self) -> impl Iterator<Item = &str> {
        self.main().into_iter().flat_map(|told| told.symbols.modules()).map(|module| module.path.as_str())
    }

    /// How often a thread was held.
    pub fn holds(&self) -> u64 {
        self.main().map_or(0, |told| told.holds)
    }

    /// Lists each thread of the process that is waiting.
    pub fn hang(&self, hang: Hang, pid: u32) -> Finding {
        let what = match hang {
            Hang::Blocked => "no thread can make progress",
            Hang::Endless => "the threads that can run spin or poll without end",
        };
        let told = self.processes.values().rfind(|told| told.pid == pid).or(self.main());
        let waits = told.into_iter().flat_map(|told| {
            let waiting = told.stopped.values().filter(|stop| !told.ended.contains(&stop.thread));
            waiting.map(|stop| told.access(stop, Operation::Wait))
        });
        finding(told, Kind::Hang, what.into(), waits.collect())
    }

    /// `status` is as a shell would give it.
    pub fn failure(&self, status: u8) -> Finding {
        let what = match status {
            129..=192 => {
                format!("the program was killed by {}", super::describe::signal_name(u64::from(status) - 128))
            }
            _ => format!("the program exited with status {status}"),
        };
        let ending = self.main().and_then(|told| {
            Some(
                told.access(told.last.iter().find(|stop| stop.reason == Some(Reason::Ends))?, Operation::End),
            )
        });
        finding(self.main(), Kind::Failure, what, ending.into_iter().collect())
    }
}

fn finding(told: Option<&Told>, kind: Kind, name: String, accesses: Vec<Access>) -> Finding {
    let process =
        |told: &Told| Some(Process { pid: told.pid, program: told.symbols.modules().next()?.path.clone() });
    Finding {
        detectors: vec!["explore".into()],
        count: 1,
        process: told.and_then(process),
        ..Finding::new(kind, Evidence::Observed, Location { name, ..Location::default() }, accesses)
    }
}
