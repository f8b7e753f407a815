//! Checks a witness by running it. This shares nothing with the search but the log, so a mistake there
//! costs a finding and never makes a false one.

use librace_trace::ThreadId;
use rustc_hash::{FxHashMap, FxHashSet};

use super::log::{Kind, Log, Source, Step, Time, position_of};
use crate::model::{Hold, Position};

struct Replay<'a> {
    log: &'a Log,
    steps_run: FxHashMap<ThreadId, usize>,
    holders: Vec<(ThreadId, Hold)>,
    last_writers: FxHashMap<u32, Position>,
    checked_pairs: FxHashSet<u64>,
    /// Moments that a thread has moved ahead of. Their own thread must stay short of them from then on.
    overtaken: FxHashMap<ThreadId, Time>,
}

/// Whether the schedule is one that the program could follow, and leaves both accesses about to run.
pub fn is_valid(log: &Log, schedule: &[(ThreadId, Step)], pair: [(ThreadId, Time); 2]) -> bool {
    let carried = (0..)
        .map(ThreadId)
        .zip(&log.threads)
        .flat_map(|(id, thread)| thread.carried.iter().map(move |step| (id, step.kind)));
    let holders = carried
        .filter_map(|(id, kind)| if let Kind::Lock(hold, _) = kind { Some((id, hold)) } else { None })
        .collect();
    let (steps_run, last_writers, checked_pairs, overtaken) = Default::default();
    let mut replay = Replay { log, steps_run, holders, last_writers, checked_pairs, overtaken };
    schedule.iter().all(|&(thread, step)| replay.run(thread, step, pair))
        && pair[0].0 != pair[1].0
        && pair.iter().all(|&(thread, time)| replay.has_run(thread, time - 1))
}

impl Replay<'_> {
    fn upcoming(&self, thread: ThreadId) -> Option<&Step> {
        self.log.steps(thread).get(self.steps_run.get(&thread).copied().unwrap_or(0))
    }

    fn has_run(&self, thread: ThreadId, time: Time) -> bool {
        self.upcoming(thread).is_none_or(|step| step.time > time)
    }

    fn run(&mut self, thread: ThreadId, step: Step, pair: [(ThreadId, Time); 2]) -> bool {
        let is_past_pair = |thread, time| pair.iter().any(|access| access.0 == thread && time >= access.1);
        if self.upcoming(thread) != Some(&step)
            || is_past_pair(thread, step.time)
            || self.overtaken.get(&thread).is_some_and(|&time| step.time <= time)
        {
            return false;
        }
        *self.steps_run.entry(thread).or_default() += 1;
        let mut needed = Vec::new();
        match step.kind {
            Kind::Lock(hold, _)
                if self
                    .holders
                    .iter()
                    .any(|(_, held)| held.lock == hold.lock && !(held.shared && hold.shared)) =>
            {
                return false;
            }
            Kind::Lock(hold, _) => self.holders.push((thread, hold)),
            Kind::Unlock(hold, _) => self.holders.retain(|&holder| holder != (thread, hold)),
            Kind::Needs(source) => needed.push(source),
            Kind::Reads(writer, time) => {
                needed.push(Source::Thread(writer, self.log.segment_end(writer, time)))
            }
            Kind::Overwrites(user, time) => {
                _ = self.overtaken.entry(user).and_modify(|known| *known = time.max(*known)).or_insert(time)
            }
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
                Source::Thread(other, time) if !self.has_run(other, time) || is_past_pair(other, time) => {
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
