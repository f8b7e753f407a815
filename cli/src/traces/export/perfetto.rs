//! Chrome's trace-event JSON: a lane a thread, critical sections as slices, and arrows for forks, joins
//! and locks that change hands. A trace has no clock, so each event takes one microsecond.

use std::io::{self, Write};

use librace_analyzer::detectors::Names;
use librace_analyzer::model::{Action, LockId, Position};
use librace_trace::{ProcessId, ThreadId};
use rustc_hash::FxHashMap;
use serde_json::{Value, json};

use crate::traces::show::words;
use crate::traces::source::Source;
use crate::traces::walk::{Event, Visitor, World, walk};

type Moment = (ThreadId, Position);

#[derive(Default)]
struct Lane {
    last: Position,
    /// Outermost first.
    sections: Vec<(LockId, String)>,
    forked_at: Option<Moment>,
}

#[derive(Default)]
struct State {
    lanes: Vec<Lane>,
    releases: FxHashMap<LockId, Moment>,
}

struct Output<'a> {
    out: &'a mut dyn Write,
    process: ProcessId,
    written: u64,
}

struct Writer<'a> {
    output: Output<'a>,
    states: FxHashMap<ProcessId, State>,
}

pub fn write(source: Source, out: &mut dyn Write) -> anyhow::Result<Vec<String>> {
    write!(out, "{{\"traceEvents\":[")?;
    let output = Output { out, process: ProcessId(0), written: 0 };
    let gaps = walk(source, &mut Writer { output, states: FxHashMap::default() })?;
    writeln!(out, "\n]}}")?;
    Ok(gaps)
}

impl Output<'_> {
    fn emit(&mut self, phase: &str, name: &str, (thread, time): Moment, mut fields: Value) -> io::Result<()> {
        // Viewers treat process and thread 0 as the kernel's idle task.
        let own = [
            ("ph", json!(phase)),
            ("name", json!(name)),
            ("pid", json!(self.process.0 + 1)),
            ("tid", json!(thread.0 + 1)),
            ("ts", json!(time)),
        ];
        own.into_iter().for_each(|(key, value)| fields[key] = value);
        self.written += 1;
        write!(self.out, "{}\n{fields}", if self.written == 1 { "" } else { "," })
    }

    fn section(&mut self, phase: &str, name: &str, at: Moment) -> io::Result<()> {
        self.emit(phase, name, at, json!({"cat": "section"}))
    }

    fn arrow(&mut self, name: &str, from: Moment, to: Moment) -> io::Result<()> {
        let id = self.written;
        self.emit("s", name, from, json!({"cat": "order", "id": id}))?;
        self.emit("f", name, to, json!({"cat": "order", "id": id, "bp": "e"}))
    }
}

impl Visitor for Writer<'_> {
    fn event(&mut self, event: &Event) -> anyhow::Result<()> {
        let Event { world, step, position, script, .. } = *event;
        let (output, state) = (&mut self.output, self.states.entry(event.process).or_default());
        output.process = event.process;
        for thread in (state.lanes.len() as u32..world.model.threads.len() as u32).map(ThreadId) {
            output.emit("M", "thread_name", (thread, 0), json!({"args": {"name": world.thread(thread)}}))?;
            state.lanes.push(Lane::default());
        }
        let now = (step.thread, position);
        for turn in script.turns {
            if let Action::Lock { lock, shared, .. } = turn.action {
                let name = world.lock(lock) + if shared { " (read)" } else { "" };
                output.section("B", &name, (turn.thread, position))?;
                state.lanes[turn.thread.index()].sections.push((lock, name));
            }
        }
        let fields = json!({"cat": "event", "dur": 1, "args": {"at": world.place(step.stack)}});
        output.emit("X", &words::describe(event), now, fields)?;
        let lane = &mut state.lanes[step.thread.index()];
        lane.last = position;
        lane.forked_at.take().map_or(Ok(()), |fork| output.arrow("fork", fork, now))?;
        for turn in script.turns {
            match turn.action {
                Action::Fork(child) => state.lanes[child.index()].forked_at = Some(now),
                Action::Join(child) if state.lanes[child.index()].last != 0 => {
                    output.arrow("join", (child, state.lanes[child.index()].last), now)?
                }
                Action::Lock { lock, .. } => {
                    let release = state.releases.get(&lock).filter(|(thread, _)| *thread != step.thread);
                    release.map_or(Ok(()), |&release| output.arrow("lock", release, now))?;
                }
                Action::Unlock { lock, .. } => {
                    state.releases.insert(lock, now);
                    // Slices must nest, so those opened inside this one end with it and start again.
                    let (sections, end) =
                        (&mut state.lanes[turn.thread.index()].sections, (turn.thread, position + 1));
                    let Some(index) = sections.iter().rposition(|(own, _)| *own == lock) else { continue };
                    sections[index..]
                        .iter()
                        .rev()
                        .try_for_each(|(_, name)| output.section("E", name, end))?;
                    sections.remove(index);
                    sections[index..].iter().try_for_each(|(_, name)| output.section("B", name, end))?;
                }
                _ => {}
            }
        }
        Ok(())
    }

    fn end(&mut self, process: ProcessId, world: &World) -> anyhow::Result<()> {
        self.output.process = process;
        for (thread, lane) in (0..).map(ThreadId).zip(self.states.remove(&process).unwrap_or_default().lanes)
        {
            let end = (thread, world.model.events() + 1);
            lane.sections.iter().rev().try_for_each(|(_, name)| self.output.section("E", name, end))?;
        }
        Ok(())
    }
}
