//! Tells a run whose threads took turns: who ran until what, and what each was left waiting for.

use std::collections::BTreeMap;

use librace_events::turns::{Hang, Reason};
use librace_trace::{Batch, Definition, Frame, Op, ProcessId, Sink, StackId, Step, ThreadId};
use rustc_hash::FxHashSet;

use super::interleaving::{Interleaving, Interleavings};
use super::standstill::{Halt, Standstill};
use super::types::{Access, Finding, Location, Operation, Process, Sentence, ThreadName};
use super::{Evidence, Kind};
use crate::symbols::{Binaries, Symbols, is_library, own_frame};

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
    last: std::collections::VecDeque<Stop>,
    count: u64,
    holds: u64,
    /// That is the end of a confirmed race's story.
    have_met: bool,
    stopped: BTreeMap<ThreadId, Stop>,
    ended: FxHashSet<ThreadId>,
    standstill: Standstill,
    interleavings: Interleavings,
}

#[derive(Default)]
pub struct Narrator {
    /// Threads take turns. Otherwise all that can be told is what they were left waiting for.
    has_turns: bool,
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
        if self
            .processes
            .get(&process)
            .is_some_and(|told| told.count == 0 && told.standstill.waits().is_empty())
        {
            self.processes.remove(&process);
        }
    }

    fn gap(&mut self, _: &str) {}
}

fn name(thread: ThreadId) -> ThreadName {
    ThreadName { text: format!("T{}", thread.0), id: thread, is_main: thread == ThreadId(0) }
}

impl Told {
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
        self.last.push_back(stop);
        if self.last.len() > LAST_TURNS {
            self.last.pop_front();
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

    fn variable(&self, address: u64) -> String {
        let Some((global, start)) = self.symbols.global_at(address) else {
            return format!("at {address:#x}");
        };
        format!("`{}`", self.symbols.path(global, address, address - start).unwrap_or(global.name.clone()))
    }

    /// A synchronisation object is named whole, not by the library's first field in it.
    fn object(&self, address: u64) -> String {
        let mut name = self.variable(address);
        if let Some(inside) = [".__", "._M_"].iter().filter_map(|field| name.find(field)).min() {
            name.replace_range(inside.., "`");
        }
        name
    }

    /// The library function that the program's own code called, such as `std::latch::wait`.
    fn library_call(&self, stack: StackId) -> Option<String> {
        let function = self.symbols.frames(stack).take_while(is_library).last()?.function?;
        Some(crate::formats::without_templates(function).split('(').next()?.to_owned())
    }

    fn doing(&self, stop: &Stop) -> String {
        let (address, object) = (stop.address, self.object(stop.address));
        // The word that a C++ wait sleeps on is the library's own.
        if let (Some(Reason::Futex), Some(call)) = (stop.reason, self.library_call(stop.stack)) {
            return format!("waits in `{call}`");
        }
        match stop.reason {
            None | Some(Reason::Resumed) => "ends".into(),
            Some(Reason::Preempted) => "is preempted".into(),
            Some(Reason::Ends) => "ends the program".into(),
            Some(Reason::Spins) if address == 0 || object.contains("::__") => "spins".into(),
            Some(Reason::Spins) => format!("spins on the atomic {object}"),
            Some(Reason::Lock) => format!("waits for the lock {object}"),
            Some(Reason::Condition) => format!("waits on the condition variable {object}"),
            Some(Reason::Barrier) => format!("waits at the barrier {object}"),
            Some(Reason::Semaphore) => format!("waits on the semaphore {object}"),
            Some(Reason::Join) => format!("waits to join T{address}"),
            Some(Reason::Once) => format!("waits for the one-time call {object}"),
            Some(Reason::Futex) => format!("waits on the futex {object}"),
            Some(Reason::Descriptor) => format!("waits for descriptor {address}"),
            Some(Reason::Descriptors) => "waits for any of its descriptors".into(),
            Some(Reason::Sleep) => "sleeps".into(),
            Some(Reason::Exits) => "starts to exit".into(),
            Some(Reason::Held) => "is held".into(),
            Some(Reason::Meets) => "comes to the same bytes".into(),
        }
    }

    fn stack(&self, stack: StackId) -> Vec<Frame> {
        self.symbols.frames(stack).collect()
    }

    fn sentence(&self, thread: ThreadId, text: String, stack: StackId) -> Sentence {
        Sentence { thread: name(thread), text, frame: own_frame(&self.stack(stack)).cloned() }
    }

    fn access(&self, stop: &Stop, operation: Operation) -> Access {
        let holder = self.standstill.last_taker(stop.address).filter(|_| stop.reason == Some(Reason::Lock));
        let held = holder.map(|(holder, has_ended)| {
            format!(", which T{} {}", holder.0, if has_ended { "held when it ended" } else { "holds" })
        });
        Access {
            thread: name(stop.thread),
            write: false,
            operation,
            size: 0,
            position: 0,
            locks: Vec::new(),
            wants: None,
            doing: Some(self.doing(stop) + &held.unwrap_or_default()),
            call: self.symbols.callee(stop.stack),
            stack: self.stack(stop.stack),
        }
    }

    fn standstill(&self) -> Vec<String> {
        let halts = self.standstill.waits();
        let state =
            if halts.iter().all(|halt| halt.wait.is_some()) { "was blocked" } else { "had fallen silent" };
        let line = |&Halt { thread, stack, wait }: &Halt| {
            let stop = |(reason, address)| Stop { thread, reason: Some(reason), address, stack, number: 0 };
            let doing = wait.and_then(|wait| self.access(&stop(wait), Operation::Wait).doing);
            let place =
                own_frame(&self.stack(stack)).map(|frame| format!(" at {}", crate::formats::place(frame)));
            let unknown = if place.is_some() {
                "is in no recorded wait, and was last seen"
            } else {
                "is in no recorded wait"
            };
            let (doing, place) = (doing.as_deref().unwrap_or(unknown), place.unwrap_or_default());
            format!("every thread of process {} {state}: {} {doing}{place}", self.pid, name(thread))
        };
        halts.iter().map(line).collect()
    }

    fn interleaving(&self, found: &Interleaving) -> Vec<Sentence> {
        let (variable, verb) =
            (self.variable(found.address), |writes| if writes { "writes" } else { "reads" });
        let variable = if variable.starts_with('`') { variable } else { format!("the memory {variable}") };
        let (before, between) = (found.before, found.between);
        let (stack, last) = match found.after {
            Some(after) => (after.stack, format!("then {} it", verb(after.writes))),
            None => (found.preempted_at, "has yet to take its next step".into()),
        };
        vec![
            self.sentence(before.thread, format!("{} {variable}", verb(before.writes)), before.stack),
            self.sentence(between.thread, format!("{} it in between", verb(between.writes)), between.stack),
            self.sentence(before.thread, last, stack),
        ]
    }
}

impl Narrator {
    pub fn of_turns() -> Self {
        Self { has_turns: true, ..Self::default() }
    }

    /// A line for each thread of each process that had come to a stop.
    pub fn standstills(&self) -> Vec<String> {
        self.processes.values().flat_map(Told::standstill).collect()
    }

    /// The process that took the most turns.
    fn main(&self) -> Option<&Told> {
        self.processes.values().max_by_key(|told| told.count)
    }

    /// A sentence for each turn.
    pub fn story(&self) -> Vec<Sentence> {
        let Some(told) = self.main() else { return Vec::new() };
        let first_kept = told.last.front().map_or(0, |stop| stop.number);
        let (mut sentences, mut next) = (Vec::new(), 0);
        for stop in told.forced.iter().filter(|stop| stop.number < first_kept).chain(&told.last) {
            let later = match stop.number - std::mem::replace(&mut next, stop.number + 1) {
                0 => String::new(),
                1 => " (a turn later)".into(),
                skipped => format!(" ({skipped} turns later)"),
            };
            sentences.push(told.sentence(
                stop.thread,
                format!("runs{later} until it {}", told.doing(stop)),
                stop.stack,
            ));
        }
        sentences
    }

    /// Another thread's access that fell between two of a preempted thread's steps.
    pub fn interleaving(&self) -> Vec<Sentence> {
        self.main().and_then(|told| Some(told.interleaving(told.interleavings.best()?))).unwrap_or_default()
    }

    /// Each thread that is waiting.
    fn waits(&self) -> Vec<Access> {
        let Some(told) = self.main() else { return Vec::new() };
        let waiting = told.stopped.values().filter(|stop| !told.ended.contains(&stop.thread));
        waiting.map(|stop| told.access(stop, Operation::Wait)).collect()
    }

    /// How often a thread was held.
    pub fn holds(&self) -> u64 {
        self.main().map_or(0, |told| told.holds)
    }

    pub fn hang(&self, hang: Hang) -> Finding {
        let what = match hang {
            Hang::Blocked => "no thread can make progress",
            Hang::Endless => "the threads that can run spin or poll without end",
        };
        self.finding(Kind::Hang, what.into(), self.waits())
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
        self.finding(Kind::Failure, what, ending.into_iter().collect())
    }

    fn finding(&self, kind: Kind, name: String, accesses: Vec<Access>) -> Finding {
        let process = |told: &Told| {
            Some(Process { pid: told.pid, program: told.symbols.modules().next()?.path.clone() })
        };
        Finding {
            detectors: vec!["explore".into()],
            count: 1,
            process: self.main().and_then(process),
            ..Finding::new(kind, Evidence::Observed, Location { name, ..Location::default() }, accesses)
        }
    }
}
