//! What the log keeps of a thread: its steps in order of time, of which all but the latest are packed.

use std::collections::VecDeque;
use std::ops::Range;

use librace_os::with_best_instructions;

use super::chunk::Chunk;
use super::step::{Fields, Step, Time};
use crate::detectors::coverage::{Case, reach};
use crate::detectors::thresholds::thresholds;

#[derive(Default)]
pub struct Steps {
    chunks: VecDeque<Chunk>,
    latest: Vec<Fields>,
    /// How many at the start of the first chunk have been forgotten.
    forgotten: usize,
    /// How long `latest` was when chunks were last unpacked. Waiting for as many steps again pays for that.
    unpacked: usize,
}

#[inline(always)]
fn chunk_length() -> usize {
    thresholds().steps_in_a_chunk
}

impl Steps {
    pub const NONE: &Self = &Self { chunks: VecDeque::new(), latest: Vec::new(), forgotten: 0, unpacked: 0 };

    /// How many are in chunks.
    #[inline(always)]
    fn packed(&self) -> usize {
        self.chunks.len() * chunk_length() - self.forgotten
    }

    #[inline(always)]
    pub fn get(&self, index: usize) -> Option<Step> {
        let place = index + self.forgotten;
        let fields = match self.chunks.get(place / chunk_length()) {
            Some(chunk) => chunk.get(place % chunk_length()),
            None => *self.latest.get(index - self.packed())?,
        };
        Some(Step::from_fields(fields))
    }

    #[inline(always)]
    pub fn range(&self, indices: Range<usize>) -> impl Iterator<Item = Step> {
        indices.map_while(|index| self.get(index))
    }

    /// Those after a time.
    pub fn after(&self, time: Time) -> impl Iterator<Item = Step> {
        self.range(self.count_until(time)..self.packed() + self.latest.len())
    }

    /// How many are at or before this time.
    #[inline]
    pub fn count_until(&self, time: Time) -> usize {
        if self.latest.first().is_some_and(|&[first, ..]| first <= time) {
            return self.packed() + self.latest.partition_point(|&[own, ..]| own <= time);
        }
        let Some(last) = self.chunks.partition_point(|chunk| chunk.first_time() <= time).checked_sub(1) else {
            return 0;
        };
        let (chunk, mut count, mut half) = (&self.chunks[last], 1, chunk_length() / 2);
        while half != 0 {
            count += half * usize::from(chunk.get(count + half - 1)[0] <= time);
            half /= 2;
        }
        (last * chunk_length() + count).saturating_sub(self.forgotten)
    }

    #[inline(always)]
    pub fn push(&mut self, step: Step) {
        // Some stay unpacked, since those are the ones that change.
        if self.latest.len() >= 2 * self.unpacked + chunk_length() * 5 / 4 {
            self.pack();
        }
        self.latest.push(step.fields());
    }

    #[inline(never)]
    fn pack(&mut self) {
        let count = self.latest.len() / chunk_length() * chunk_length();
        with_best_instructions(
            #[inline(always)]
            || {
                for steps in self.latest[..count].chunks(chunk_length()) {
                    self.chunks.push_back(Chunk::new(steps));
                }
            },
        );
        self.latest.drain(..count);
        self.latest.shrink_to(2 * chunk_length());
        self.unpacked = 0;
    }

    /// Makes sure that a step is in `latest`, and returns its place there.
    fn unpack(&mut self, index: usize) -> usize {
        if index < self.packed() {
            reach(Case::StepsUnpacked);
            // Each time goes at least twice as far back, so that `latest` is moved only a few times.
            let kept = (index.min(self.packed().saturating_sub(self.latest.len())) + self.forgotten) / chunk_length();
            let steps = self.chunks.drain(kept..).flat_map(|chunk| (0..chunk_length()).map(move |index| chunk.get(index)));
            let forgotten = if kept == 0 { std::mem::take(&mut self.forgotten) } else { 0 };
            self.latest.splice(..0, steps.skip(forgotten));
            self.unpacked = self.latest.len();
        }
        index - self.packed()
    }

    pub fn insert(&mut self, index: usize, step: Step) {
        let place = self.unpack(index);
        self.latest.insert(place, step.fields());
    }

    pub fn set(&mut self, index: usize, step: Step) {
        let place = self.unpack(index);
        self.latest[place] = step.fields();
    }

    /// Says whether there was one.
    #[inline]
    pub fn remove_last(&mut self, is_wanted: impl Fn(Step) -> bool) -> bool {
        let mut indices = 0..self.packed() + self.latest.len();
        let Some(index) = indices.rfind(|&index| self.get(index).is_some_and(&is_wanted)) else { return false };
        let place = self.unpack(index);
        self.latest.remove(place);
        true
    }

    /// Drops those up to a time, and shows each to `last_look`.
    pub fn forget_until(&mut self, time: Time, last_look: impl FnMut(Step)) {
        let count = self.count_until(time);
        self.range(0..count).for_each(last_look);
        if let Some(unpacked) = count.checked_sub(self.packed()) {
            self.latest.drain(..unpacked);
            self.latest.shrink_to(2 * self.latest.len());
            (self.chunks, self.forgotten) = Default::default();
            self.unpacked = self.unpacked.min(self.latest.len());
        } else {
            self.chunks.drain(..(self.forgotten + count) / chunk_length());
            self.forgotten = (self.forgotten + count) % chunk_length();
        }
    }
}

#[cfg(test)]
mod tests {
    use librace_trace::{StackId, ThreadId};

    use super::super::step::{Kind, Source, end_of};
    use super::*;
    use crate::detectors::thresholds::{CURRENT, Thresholds};
    use crate::model::{Hold, LockId, POSITION_BITS};

    const LAST: Time = (8 << POSITION_BITS) - 1;

    /// Its fields are small, or as large as they can be.
    fn any_kind(random: &mut fastrand::Rng) -> Kind {
        let mut up_to = |most: u64| random.choice([0, 1, 300, most]).unwrap();
        let (time, thread) = (up_to(LAST), ThreadId(up_to(u64::from(ThreadId::LIMIT - 1)) as u32));
        let (number, stack) = (up_to(u32::MAX.into()) as u32, StackId(up_to(u32::MAX.into()) as u32));
        let hold = Hold { lock: LockId(number), shared: random.bool() };
        let needs = [Source::Nothing, Source::Thread(thread, time), Source::Both(time)].map(Kind::Needs);
        let reads = [Kind::Reads(thread, time), Kind::MayRead(thread, time), Kind::Read(number, time / 8)];
        let writes = [Kind::Overwrites(time), Kind::Write(number), Kind::Publish];
        let others = [Kind::Lock(hold, stack), Kind::Unlock(hold, stack), Kind::Other];
        random.choice([needs, reads, writes, others].concat()).unwrap()
    }

    #[test]
    fn agrees_with_a_vector_under_random_operations() {
        for seed in 0..300 {
            let random = &mut fastrand::Rng::with_seed(seed);
            CURRENT.set(Thresholds { steps_in_a_chunk: 1 << (seed % 5), ..Thresholds::RELEASE });
            let (mut steps, mut plain, mut now) = (Steps::default(), Vec::<Step>::new(), 0);
            for round in 0..400 {
                now += if round == 200 && seed % 2 == 0 { LAST - end_of(400) } else { random.u64(..3) };
                let (time, kind) = (now.saturating_sub(random.u64(..200)), any_kind(random));
                let count = plain.partition_point(|step| step.time <= time);
                assert_eq!(steps.count_until(time), count, "seed {seed}");
                match random.u8(..60) {
                    0 => {
                        steps.insert(count, Step { time, kind });
                        plain.insert(count, Step { time, kind });
                    }
                    1 if count < plain.len() => {
                        plain[count].kind = kind;
                        steps.set(count, plain[count]);
                    }
                    2 => {
                        let index = plain.iter().rposition(|step| step.kind == kind);
                        assert_eq!(steps.remove_last(|step| step.kind == kind), index.is_some());
                        index.map(|index| plain.remove(index));
                    }
                    3 => {
                        let mut seen = Vec::new();
                        steps.forget_until(time, |step| seen.push(step));
                        assert_eq!(seen, Vec::from_iter(plain.drain(..count)), "seed {seed}");
                    }
                    _ => {
                        steps.push(Step { time: now, kind });
                        plain.push(Step { time: now, kind });
                    }
                }
                assert_eq!(Vec::from_iter(steps.range(0..usize::MAX / 2)), plain, "seed {seed}");
            }
        }
    }
}
