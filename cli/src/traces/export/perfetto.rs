//! Chrome's trace-event JSON: a lane a thread, critical sections as slices, and arrows for forks, joins
//! and locks that change hands. A trace has no clock, so each event takes one microsecond.

use std::io::{self, Write};

use librace_analyzer::detectors::Names;
use librace_analyzer::model::{Action, LockId, Position};
use librace_trace::{ProcessId, ThreadId};
use rustc_hash::FxHashMap;
use serde_json::{Value, json};

use super::sections::Section;
use crate::traces::show::words;
use crate::traces::source::Source;
use crate::traces::walk::{Event, Visitor, World, walk};

type Moment = (ThreadId, Position);

/// Sections that do not nest are drawn on made-up threads, numbered from here.
const FIRST_EXTRA_TRACK: u32 = ThreadId::LIMIT;

#[derive(Default)]
struct Lane {
    last: Position,
    forked_at: Option<Moment>,
}

#[derive(Default)]
struct State {
    lanes: Vec<Lane>,
    releases: FxHashMap<LockId, Moment>,
    extra_tracks: FxHashMap<(ThreadId, u32), ThreadId>,
}

struct Output<'a> {
    out: &'a mut dyn Write,
    process: ProcessId,
    written: u64,
}

struct Writer<'a> {
    output: Output<'a>,
    states: FxHashMap<ProcessId, State>,
    /// Those that have yet to begin.
    sections: std::vec::IntoIter<Section>,
}

pub fn write(source: Source, sections: Vec<Section>, out: &mut dyn Write) -> anyhow::Result<Vec<String>> {
    write!(out, "{{\"traceEvents\":[")?;
    let output = Output { out, process: ProcessId(0), written: 0 };
    let gaps =
        walk(source, &mut Writer { output, states: FxHashMap::default(), sections: sections.into_iter() })?;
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

    fn name_thread(&mut self, thread: ThreadId, name: &str) -> io::Result<()> {
        self.emit("M", "thread_name", (thread, 0), json!({"args": {"name": name}}))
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
        for thread in
            (state.lanes.len() as u32..world.interpreter.inventory.threads.len() as u32).map(ThreadId)
        {
            output.name_thread(thread, &world.thread(thread))?;
            state.lanes.push(Lane::default());
        }
        let now = (step.thread, position);
        // A section comes before the event that begins it, since viewers nest slices that start together in
        // the order of the file.
        for turn in script.turns {
            let Action::Lock { lock, shared, .. } = turn.action else { continue };
            let Some(Section { end, track }) = self.sections.next() else { continue };
            let next = ThreadId(FIRST_EXTRA_TRACK + state.extra_tracks.len() as u32);
            let lane = if track == 0 {
                turn.thread
            } else {
                *state.extra_tracks.entry((turn.thread, track)).or_insert(next)
            };
            if lane == next {
                output.name_thread(lane, &format!("{} (overlapping locks)", world.thread(turn.thread)))?;
            }
            let name = world.lock(lock) + if shared { " (read)" } else { "" };
            output.emit(
                "X",
                &name,
                (lane, position),
                json!({"cat": "section", "dur": end.saturating_sub(position)}),
            )?;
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
                Action::Unlock { lock, .. } => _ = state.releases.insert(lock, now),
                _ => {}
            }
        }
        Ok(())
    }

    fn end(&mut self, process: ProcessId, _: &World) -> anyhow::Result<()> {
        self.states.remove(&process);
        Ok(())
    }
}
