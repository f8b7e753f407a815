//! Draws a timeline as SVG: a lane for each thread, with time running down the page.

use std::io::{self, Write};

use super::markup::escaped;
use crate::findings::{Event, Finding, Moment, ScheduleAction, Sentence, Timeline};
use crate::formats::words;
use crate::symbols::file_name;

const LANE: usize = 200;
const ROW: usize = 22;
const MARGIN: usize = 22;
const HEADER: usize = 38;
/// How many letters fit beside a lane.
const LABEL: usize = 26;

/// The finding's timeline, or only its accesses if none was gathered.
pub fn observed(finding: &Finding) -> Timeline {
    if !finding.timeline.moments.is_empty() {
        return finding.timeline.clone();
    }
    let moments = finding.accesses.iter().enumerate().map(|(index, access)| Moment {
        thread: access.thread.to_string(),
        event: Event::Access(index),
        frame: access.own_frame().cloned(),
    });
    Timeline { moments: moments.collect(), ..Timeline::default() }
}

pub fn witness(finding: &Finding) -> Timeline {
    let mut timeline = Timeline::default();
    for step in &finding.schedule {
        let (thread, lock) = (step.thread.to_string(), step.lock.clone().unwrap_or_default());
        let event = match step.action {
            ScheduleAction::Pause => Event::Pause(lock),
            ScheduleAction::Unlock => Event::Unlock(lock),
            ScheduleAction::Lock => {
                let release = Event::Unlock(lock.clone());
                let from = timeline.moments.iter().rposition(|moment| moment.event == release);
                let from = from.filter(|&from| timeline.moments[from].thread != thread);
                timeline.edges.extend(from.map(|from| (from, timeline.moments.len())));
                Event::Lock(lock)
            }
            ScheduleAction::Arrive => {
                match finding.accesses.iter().position(|access| access.thread == step.thread) {
                    Some(index) => Event::Access(index),
                    None => continue,
                }
            }
        };
        timeline.moments.push(Moment { thread, event, frame: step.frame.clone() });
    }
    timeline
}

/// The ends of the turns.
pub fn story(sentences: &[Sentence]) -> Timeline {
    let moment = |one: &Sentence| Moment {
        thread: one.thread.to_string(),
        event: Event::Told(one.text.rsplit("until it ").next().unwrap_or_default().to_owned()),
        frame: one.frame.clone(),
    };
    let switches = (1..sentences.len()).filter(|&next| sentences[next].thread != sentences[next - 1].thread);
    Timeline {
        moments: sentences.iter().map(moment).collect(),
        edges: switches.map(|next| (next - 1, next)).collect(),
        truncated: false,
    }
}

fn label(event: &Event, finding: &Finding) -> String {
    match event {
        Event::Access(index) => match finding.accesses.get(*index) {
            Some(access) => match &access.wants {
                Some(lock) => format!("wants {lock}"),
                None => words::operation(access.operation).into(),
            },
            None => String::new(),
        },
        Event::Lock(lock) => format!("lock {lock}"),
        Event::Unlock(lock) => format!("unlock {lock}"),
        Event::Pause(lock) => format!("pause before {lock}"),
        Event::Create(thread) => format!("create {thread}"),
        Event::Join(thread) => format!("join {thread}"),
        Event::Start => "start".into(),
        Event::End => "end".into(),
        Event::Release => "release".into(),
        Event::Acquire => "acquire".into(),
        Event::Signal => "signal".into(),
        Event::Wake => "wake".into(),
        Event::Told(text) => text.clone(),
    }
}

fn shortened(text: &str, room: usize) -> String {
    if text.chars().count() <= room {
        text.into()
    } else {
        text.chars().take(room - 1).chain(['…']).collect()
    }
}

/// The rows over which each lock is held, with its name. A section whose end is not shown runs to the last row.
fn sections<'a>(moments: &'a [Moment], finding: &'a Finding) -> Vec<(usize, usize, &'a str)> {
    let mut sections: Vec<(usize, usize, &str)> = Vec::new();
    for (row, Moment { thread, event, .. }) in moments.iter().enumerate() {
        let end = |lock: &String| {
            let ends = |later: &Moment| later.thread == *thread && later.event == Event::Unlock(lock.clone());
            moments[row..].iter().position(ends).map(|distance| row + distance)
        };
        match event {
            Event::Lock(lock) => sections.push((row, end(lock).unwrap_or(moments.len() - 1), lock)),
            // The access knows its locks even if their taking has been forgotten.
            Event::Access(index) => {
                for lock in finding.accesses.get(*index).into_iter().flat_map(|access| &access.locks) {
                    let covers = |&(start, end, name): &(usize, usize, &str)| {
                        name == lock.name && moments[start].thread == *thread && end >= row
                    };
                    if !sections.iter().any(covers) {
                        sections.push((row, row, &lock.name));
                    }
                }
            }
            _ => {}
        }
    }
    sections
}

pub fn draw(out: &mut dyn Write, timeline: &Timeline, finding: &Finding) -> io::Result<()> {
    let moments = &timeline.moments;
    let mut threads: Vec<&str> = moments.iter().map(|moment| moment.thread.as_str()).collect();
    threads.sort_by_key(|thread| (thread.len(), *thread));
    threads.dedup();
    let x = |row: usize| {
        MARGIN + LANE * threads.iter().position(|&thread| thread == moments[row].thread).unwrap_or(0)
    };
    let y = |row: usize| HEADER + ROW * row;
    let (width, height) = (LANE * threads.len() + MARGIN, y(moments.len()));
    writeln!(
        out,
        "<svg class=timeline role=img aria-label=Timeline width={width} viewBox=\"0 0 {width} {height}\">"
    )?;
    for (lane, thread) in threads.iter().enumerate() {
        let (x, name) = (MARGIN + LANE * lane, escaped(&shortened(thread, LABEL)));
        writeln!(
            out,
            "<path class=lane d=\"M{x} 22V{height}\"/><text class=thread x={} y=14>{name}</text>",
            x - 8
        )?;
    }
    for (start, end, lock) in sections(moments, finding) {
        let (left, top, length) = (x(start) - 9, y(start) - 9, y(end) - y(start) + 18);
        writeln!(
            out,
            "<rect class=section x={left} y={top} width={} height={length} rx=6><title>holding {}</title></rect>",
            LANE - 12,
            escaped(lock)
        )?;
    }
    for &(from, to) in &timeline.edges {
        // It runs between two rows, where it crosses no label.
        let (above, tip) = (y(to) - ROW / 2, y(to) - 4);
        writeln!(
            out,
            "<path class=edge d=\"M{} {}V{above}H{}V{tip}m-3 -4l3 4l3 -4\"/>",
            x(from),
            y(from),
            x(to)
        )?;
    }
    for (row, Moment { event, frame, .. }) in moments.iter().enumerate() {
        let (class, radius) = if matches!(event, Event::Access(_)) { ("access", 6) } else { ("event", 3) };
        let text = label(event, finding);
        let place = frame.as_ref().and_then(|frame| Some((file_name(frame.file.as_ref()?), frame.line?)));
        let (whole, line) =
            place.map(|(file, line)| (format!(" at {file}:{line}"), format!(" :{line}"))).unwrap_or_default();
        writeln!(
            out,
            "<g class={class}><title>{}</title><circle cx={} cy={} r={radius} /><text x={} y={}>{}<tspan>{line}</tspan></text></g>",
            escaped(&format!("{text}{whole}")),
            x(row),
            y(row),
            x(row) + 11,
            y(row) + 4,
            escaped(&shortened(&text, LABEL - line.len())),
        )?;
    }
    writeln!(out, "</svg>")
}
