//! Checks a witness by running it. This shares nothing with the search but the log, so a mistake there
//! costs a finding and never makes a false one.

use librace_trace::ThreadId;
use rustc_hash::{FxHashMap, FxHashSet};

use super::log::{Kind, Log, Source, Step, Time, position_of};
use crate::model::{Hold, Position};

struct Replay<'a> {
    log: &'a Log,
    steps_run: FxHashMap<ThreadId, usize>,
    /// The acquires that have not been released.
    holders: Vec<(ThreadId, Step)>,
    last_writers: FxHashMap<u32, Position>,
    checked_pairs: FxHashSet<u64>,
    /// A thread has overwritten what was used up to this moment, so nothing that early can run any more.
    overtaken: Time,
}

type Stops<'a> = &'a [(ThreadId, Time)];

/// Whether the schedule is one that the program could follow, and leaves both accesses about to run.
pub fn is_race(log: &Log, schedule: &[(ThreadId, Step)], pair: [(ThreadId, Time); 2]) -> bool {
    replay(log, schedule, &pair).is_some()
}

/// If the program could follow the schedule, and each thread then wants a lock that the next holds, the acquire
/// with which each keeps the one before it waiting.
pub fn deadlock(log: &Log, schedule: &[(ThreadId, Step)], stops: Stops) -> Option<Vec<Step>> {
    let end = replay(log, schedule, stops)?;
    let waiters = stops.iter().cycle().skip(stops.len() - 1);
    let blocking = |(&(holder, _), &(waiter, time)): (&(ThreadId, Time), &(ThreadId, Time))| {
        let acquire = end.upcoming(waiter).filter(|step| position_of(step.time) == position_of(time))?;
        let wanted = hold_of(&acquire)?;
        end.rivals(wanted).find(|&(thread, _)| thread == holder).map(|(_, step)| step)
    };
    stops.iter().zip(waiters).map(blocking).collect()
}

fn replay<'a>(log: &'a Log, schedule: &[(ThreadId, Step)], stops: Stops) -> Option<Replay<'a>> {
    let threads = (0..).map(ThreadId).zip(&log.threads);
    let holders =
        threads.flat_map(|(id, thread)| thread.carried.iter().map(move |&step| (id, step))).collect();
    let (steps_run, last_writers, checked_pairs, overtaken) = Default::default();
    let mut replay = Replay { log, steps_run, holders, last_writers, checked_pairs, overtaken };
    let is_valid = schedule.iter().all(|&(thread, step)| replay.run(thread, step, stops))
        && stops.iter().map(|(thread, _)| thread).collect::<FxHashSet<_>>().len() == stops.len()
        && stops.iter().all(|&(thread, time)| replay.has_run(thread, time - 1));
    is_valid.then_some(replay)
}

fn hold_of(step: &Step) -> Option<Hold> {
    if let Kind::Lock(hold, _) = step.kind { Some(hold) } else { None }
}

impl Replay<'_> {
    fn upcoming(&self, thread: ThreadId) -> Option<Step> {
        self.log.steps(thread).get(self.steps_run.get(&thread).copied().unwrap_or(0))
    }

    fn rivals(&self, wanted: Hold) -> impl Iterator<Item = (ThreadId, Step)> {
        self.holders
            .iter()
            .copied()
            .filter(move |(_, step)| hold_of(step).is_some_and(|held| held.excludes(wanted)))
    }

    fn has_run(&self, thread: ThreadId, time: Time) -> bool {
        self.upcoming(thread).is_none_or(|step| step.time > time)
    }

    fn run(&mut self, thread: ThreadId, step: Step, stops: Stops) -> bool {
        let is_past_stop = |thread, time| stops.iter().any(|stop| stop.0 == thread && time >= stop.1);
        if self.upcoming(thread) != Some(step)
            || is_past_stop(thread, step.time)
            || step.time <= self.overtaken
        {
            return false;
        }
        *self.steps_run.entry(thread).or_default() += 1;
        let mut needed = Vec::new();
        match step.kind {
            Kind::Lock(hold, _) if self.rivals(hold).next().is_some() => return false,
            Kind::Lock(..) => self.holders.push((thread, step)),
            Kind::Unlock(hold, _) => {
                self.holders.retain(|(holder, taken)| (*holder, hold_of(taken)) != (thread, Some(hold)))
            }
            Kind::Needs(source) => needed.push(source),
            Kind::Reads(writer, time) => {
                needed.push(Source::Thread(writer, self.log.segment_end(writer, time)))
            }
            Kind::Overwrites(time) => self.overtaken = self.overtaken.max(time),
            Kind::Read(variable, writer) => {
                return self
                    .last_writers
                    .get(&variable)
                    .map_or(writer <= position_of(self.log.horizon), |&last| last == writer);
            }
            Kind::Write(variable) => _ = self.last_writers.insert(variable, position_of(step.time)),
            Kind::Publish | Kind::MayRead(..) | Kind::Other => {}
        }
        while let Some(source) = needed.pop() {
            match source {
                Source::Thread(other, time) if !self.has_run(other, time) || is_past_stop(other, time) => {
                    return false;
                }
                Source::Both(number) if self.checked_pairs.insert(number) => {
                    needed.extend(self.log.pair(number).into_iter().flat_map(|(_, both)| both))
                }
                _ => {}
            }
        }
        true
    }
}
