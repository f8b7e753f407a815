//! Which events must run before some threads can stop at given events: a race's accesses, or a deadlock's acquires.

use std::collections::BinaryHeap;

use librace_trace::ThreadId;
use rustc_hash::{FxHashMap, FxHashSet};

use super::log::{Kind, Log, Source, Step, Time, position_of, start_of, track_held};
use crate::model::{Block, Hold, LockId, Position};

/// A moment in a thread.
pub type Point = (ThreadId, Time);

/// How far each thread runs. One that is not listed stops at the horizon.
#[derive(Clone, Default)]
pub struct Cut {
    pub times: FxHashMap<ThreadId, Time>,
    pairs: FxHashSet<u64>,
}

pub struct Search<'a> {
    pub log: &'a Log,
    /// Steps looked at, for the budget.
    pub work: u64,
}

/// What a walk leaves out.
#[derive(Clone, Copy, Default)]
struct Bounds {
    /// Steps up to this time are of no interest.
    floor: Time,
    /// The access whose own dependences do not count, since it is only about to run.
    exempt: Position,
}

impl Search<'_> {
    /// Adds a point and all that it depends on, newest first, so that a doomed attempt ends early. Fails
    /// with the point that reached one of `stops`.
    fn extend(&mut self, cut: &mut Cut, start: Point, stops: &[Point], bounds: Bounds) -> Result<(), Point> {
        let log = self.log;
        let (mut sources, mut ranges) = (vec![Source::Thread(start.0, start.1)], BinaryHeap::new());
        loop {
            while let Some(source) = sources.pop() {
                self.work += 1;
                match source {
                    Source::Thread(thread, time)
                        if stops.iter().any(|stop| stop.0 == thread && time >= stop.1) =>
                    {
                        return Err((thread, time));
                    }
                    Source::Thread(thread, time) if time > bounds.floor => {
                        let reached = cut.times.entry(thread).or_insert(bounds.floor);
                        if time > *reached {
                            let (low, high) =
                                (log.count_until(thread, *reached), log.count_until(thread, time));
                            ranges.extend((low < high).then_some((time, thread, low, high)));
                            *reached = time;
                        }
                    }
                    Source::Both(number) if cut.pairs.insert(number) => {
                        sources.extend(
                            log.pair(number)
                                .filter(|&(time, _)| time > bounds.floor)
                                .into_iter()
                                .flat_map(|(_, both)| both),
                        );
                    }
                    _ => {}
                }
            }
            let Some((_, thread, low, high)) = ranges.pop() else { return Ok(()) };
            for index in (low..high).rev() {
                self.work += 1;
                let Some(Step { time, kind }) = log.steps(thread).get(index) else { break };
                sources.push(match kind {
                    _ if position_of(time) == bounds.exempt => continue,
                    Kind::Needs(source) => source,
                    Kind::Reads(writer, at) | Kind::MayRead(writer, at) => {
                        Source::Thread(writer, log.segment_end(writer, at))
                    }
                    _ => continue,
                });
                ranges.extend((low < index).then_some((time, thread, low, index)));
                break;
            }
        }
    }

    /// If `from` cannot be reached without `target`, how far into the target's thread it is known to depend.
    pub fn depends(&mut self, from: Point, exempt: Position, target: Point) -> Option<Time> {
        let bounds = Bounds { floor: target.1.saturating_sub(1).max(self.log.horizon), exempt };
        self.extend(&mut Cut::default(), from, &[target], bounds).err().map(|(_, time)| time)
    }

    /// Whether a thread uses a block without depending on its allocation. It then got the pointer through code
    /// that is not instrumented, which may order anything.
    pub fn got_unseen(&mut self, from: Point, exempt: Position, block: Block) -> bool {
        let allocation = (block.thread, start_of(block.position));
        block.thread != from.0
            && allocation.1 > self.log.horizon
            && self.depends(from, exempt, allocation).is_none()
    }

    /// The events to run first. Critical sections are finished wherever a later one needs their lock, as
    /// a sync-preserving race requires (Mathur et al., 2021). One that cannot be finished without running
    /// a stop is left open, for the scheduler to move last (after Shi et al., 2024).
    pub fn cut_before(&mut self, stops: &[Point]) -> Option<Cut> {
        let (log, mut cut) = (self.log, Cut::default());
        let bounds = Bounds { floor: log.horizon, exempt: 0 };
        for &(thread, time) in stops {
            self.extend(&mut cut, (thread, time - 1), stops, bounds).ok()?;
        }
        let carriers = (0..).map(ThreadId).zip(&log.threads).filter(|(_, thread)| !thread.carried.is_empty());
        carriers.for_each(|(thread, _)| _ = cut.times.entry(thread).or_insert(log.horizon));
        let (mut sections, mut stuck) = (Sections::default(), Vec::<(Point, Hold)>::new());
        loop {
            self.work += sections.catch_up(log, &cut);
            let is_wanted = |&(point, hold): &(Point, Hold)| {
                let moves_last = |&(other, theirs): &(Point, Hold)| other != point && theirs.excludes(hold);
                !stuck.contains(&(point, hold))
                    && (sections.has_later_rival(point.1, hold) || stuck.iter().any(moves_last))
            };
            let Some(((thread, time), hold)) =
                sections.open().filter(is_wanted).min_by_key(|&(point, _)| point)
            else {
                return Some(cut);
            };
            let mut later = log.steps(thread).after(time).inspect(|_| self.work += 1);
            let release = later
                .find(|step| matches!(step.kind, Kind::Unlock(released, _) if released == hold))
                .map(|step| step.time);
            let mut wider = cut.clone();
            self.work += (wider.times.len() + wider.pairs.len()) as u64;
            match release.map(|release| self.extend(&mut wider, (thread, release), stops, bounds)) {
                Some(Ok(())) => cut = wider,
                _ => stuck.push(((thread, time), hold)),
            }
        }
    }
}

/// The critical sections in a cut.
#[derive(Default)]
struct Sections {
    /// How many steps of each thread have been looked at, and the locks that it holds after them.
    threads: FxHashMap<ThreadId, (usize, Vec<Step>)>,
    /// Each lock's latest acquire, and its latest exclusive one.
    latest: FxHashMap<LockId, [Time; 2]>,
}

impl Sections {
    fn catch_up(&mut self, log: &Log, cut: &Cut) -> u64 {
        let mut work = 0;
        for (&thread, &time) in &cut.times {
            let carried =
                || log.threads.get(thread.index()).map(|thread| thread.carried.clone()).unwrap_or_default();
            let (seen, held) = self.threads.entry(thread).or_insert_with(|| (0, carried()));
            let end = log.count_until(thread, time);
            work += 1 + (end - *seen) as u64;
            for step in log.steps(thread).range(std::mem::replace(seen, end)..end) {
                track_held(held, step);
                if let Kind::Lock(hold, _) = step.kind {
                    let latest = self.latest.entry(hold.lock).or_default();
                    *latest =
                        [latest[0].max(step.time), latest[1].max(if hold.shared { 0 } else { step.time })];
                }
            }
        }
        work
    }

    fn open(&self) -> impl Iterator<Item = (Point, Hold)> {
        let held =
            self.threads.iter().flat_map(|(&thread, (_, held))| held.iter().map(move |step| (thread, step)));
        held.filter_map(|(thread, step)| {
            if let Kind::Lock(hold, _) = step.kind { Some(((thread, step.time), hold)) } else { None }
        })
    }

    fn has_later_rival(&self, time: Time, hold: Hold) -> bool {
        self.latest.get(&hold.lock).is_some_and(|latest| latest[usize::from(hold.shared)] > time)
    }
}
