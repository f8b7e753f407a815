//! One shard of the shadow memory: it takes its tasks in order, and turns each into visits to its lines.

use librace_os::{Avx2, Portable, Simd, prefetch};

use super::cells::Cells;
use super::dispatch::{Shape, Task, Work, shard_of};
use super::judge::{Batch, Judge, Output, Visit};
use super::line::{Histories, Line};
use super::lists::{ListId, Lists};
use super::regions::{LINES_IN_REGION, REGION, Regions};
use super::rules::Rules;
use crate::detectors::coverage::{Case, reach_if};
use crate::detectors::lines::{self, LINE};
use crate::detectors::thresholds::thresholds;
use crate::model::Locksets;

/// A line says where its cells or its list are, and a list's start says where the rest of it is. So each is fetched into
/// the cache this many tasks after the one before.
const STRIDE: usize = 8;

pub struct Shard {
    rules: Rules,
    index: usize,
    /// Made at the first task, since most processes of a build have few.
    memory: Option<Box<dyn Check>>,
}

impl Shard {
    pub fn new(rules: Rules, index: usize) -> Self {
        Self { rules, index, memory: None }
    }

    /// Adds what it finds to `output`.
    pub fn check(&mut self, work: &Work, locksets: &Locksets, output: &mut Output) {
        if !work.tasks[self.index].is_empty() {
            self.memory
                .get_or_insert_with(|| new_memory(self.rules, self.index))
                .check(work, locksets, output);
        }
    }

    /// Panics if its state is not as the code assumes. Returns every entry.
    #[cfg(test)]
    pub fn audit(&mut self) -> Vec<Remembered> {
        self.memory.as_mut().map(|memory| memory.audit()).unwrap_or_default()
    }
}

/// Hides which vector instructions a [`Memory`] uses.
trait Check {
    fn check(&mut self, work: &Work, locksets: &Locksets, output: &mut Output);

    #[cfg(test)]
    fn audit(&mut self) -> Vec<Remembered>;
}

#[cfg(test)]
#[derive(Debug)]
pub struct Remembered {
    pub line: u64,
    pub bytes: u64,
    pub side: crate::warning::Side,
    /// The position of the line's last access, if the entry is on a settled byte.
    pub settled_by: Option<crate::model::Position>,
}

fn new_memory(rules: Rules, index: usize) -> Box<dyn Check> {
    fn with<S: Simd>(simd: S, rules: Rules, index: usize) -> Box<dyn Check> {
        let histories =
            Histories { cells: Cells::default(), lists: Lists::new(simd), judge: Judge::new(rules) };
        let (regions, lines, homes) = Default::default();
        Box::new(Memory { simd, index, regions, lines, histories, homes })
    }
    match Avx2::detect().filter(|_| thresholds().uses_avx2) {
        Some(avx2) => with(avx2, rules, index),
        None => with(Portable, rules, index),
    }
}

pub(super) struct Memory<S> {
    pub simd: S,
    index: usize,
    pub regions: Regions,
    pub lines: Vec<Line>,
    pub histories: Histories<S>,
    /// The index of each task's first line, or `u32::MAX`. They are looked up together, so that cache misses overlap.
    homes: Vec<u32>,
}

impl<S: Simd> Check for Memory<S> {
    fn check(&mut self, work: &Work, locksets: &Locksets, output: &mut Output) {
        let tasks = &work.tasks[self.index];
        let batch = &Batch { clocks: &work.clocks, contexts: &work.contexts, locksets };
        self.histories.cells.start_batch(tasks.len());
        std::mem::swap(output, &mut self.histories.judge.output);
        let mut homes = std::mem::take(&mut self.homes);
        self.find_homes(tasks, &mut homes);
        let mut lists = [None; STRIDE];
        self.simd.run(
            #[inline(always)]
            || {
                // The first rounds only prefetch.
                for round in 0..tasks.len().div_ceil(STRIDE) + 3 {
                    let stride = |ago: usize| {
                        let start = round
                            .checked_sub(ago)
                            .map_or(tasks.len(), |round| tasks.len().min(round * STRIDE));
                        start..tasks.len().min(start + STRIDE)
                    };
                    if self.lines.len() > thresholds().lines_to_prefetch {
                        homes[stride(0)].iter().for_each(|&home| prefetch(&self.lines, home as usize));
                        self.prefetch_histories(&tasks[stride(1)], &homes[stride(1)], &mut lists);
                    }
                    let (now, forgotten) = (stride(3), self.regions.forgotten());
                    for (task, &home) in tasks[now.clone()].iter().zip(&homes[now]) {
                        let home = if self.regions.forgotten() == forgotten { home } else { u32::MAX };
                        self.run(task, home, batch);
                    }
                    if self.regions.forgotten() != forgotten {
                        self.find_homes(tasks, &mut homes);
                    }
                }
            },
        );
        std::mem::swap(output, &mut self.histories.judge.output);
        self.homes = homes;
    }

    #[cfg(test)]
    fn audit(&mut self) -> Vec<Remembered> {
        let regions = self.regions.touched_in(0..1 << 25);
        assert!(regions.iter().all(|&region| self.owns(region)), "a region is in the wrong shard");
        let lines = regions.iter().flat_map(|&region| self.regions.lines_of(region));
        let entries = self
            .histories
            .audit(&lines.map(|(address, index)| (address, self.lines[index])).collect::<Vec<_>>());
        let remembered = entries.into_iter().map(|(line, entry, last)| {
            assert_eq!(entry.epoch.is_freed(), entry.site.is(librace_trace::AccessKind::Free), "{entry:?}");
            let side = self.histories.judge.sizes.side(entry, entry.bytes);
            Remembered { line, bytes: entry.bytes, side, settled_by: last.map(|last| last.position()) }
        });
        remembered.collect()
    }
}

impl<S: Simd> Memory<S> {
    #[inline(always)]
    pub fn owns(&self, address: u64) -> bool {
        shard_of(address) == self.index
    }

    /// The index of an address's line, whose region is made if it is new.
    #[inline(always)]
    pub fn line_at(&mut self, address: u64) -> usize {
        self.regions.find(address).unwrap_or_else(|| self.make_region(address)) as usize
    }

    #[cold]
    fn make_region(&mut self, address: u64) -> u32 {
        let block = self.regions.large_blocks_in(address..address + 1).next().map(|(_, entry)| entry);
        reach_if(block.is_some(), Case::LargeBlockTouched);
        let first = self.regions.make(address);
        let lines = first as usize..(first + LINES_IN_REGION) as usize;
        self.lines.resize(self.lines.len().max(lines.end), Line::default());
        self.lines[lines].fill_with(|| self.histories.new_line(block));
        first + (address % REGION / LINE) as u32
    }

    fn find_homes(&self, tasks: &[Task], homes: &mut Vec<u32>) {
        homes.clear();
        homes.extend(tasks.iter().map(|task| self.regions.find(task.address).unwrap_or(u32::MAX)));
    }

    /// `lists` are those that the last call started on.
    #[inline(always)]
    fn prefetch_histories(&self, tasks: &[Task], homes: &[u32], lists: &mut [Option<ListId>; STRIDE]) {
        for ((task, &home), list) in tasks.iter().zip(homes).zip(lists) {
            list.inspect(|&list| self.histories.lists.prefetch_rest(list));
            *list = self.lines.get(home as usize).and_then(|line| self.histories.prefetch(line, task.entry));
        }
    }

    #[inline(always)]
    fn run(&mut self, task: &Task, home: u32, batch: &Batch) {
        if let Some(line) = self.lines.get_mut(home as usize).filter(|_| task.shape == Shape::Line) {
            let visit = Visit::of(task, batch);
            if self.histories.store_quickly(line, visit) || self.histories.list_quickly(line, visit) {
                return;
            }
        }
        let range = move || task.address..task.address + task.entry.bytes;
        match task.shape {
            Shape::Line => self.simd.run(
                #[inline(always)]
                move || {
                    let index = self.line_at(task.address);
                    self.histories.visit(&mut self.lines[index], Visit::of(task, batch));
                },
            ),
            Shape::Run => self.simd.run(
                #[inline(always)]
                move || self.visit_lines(task, batch),
            ),
            Shape::Block => self.simd.run(
                #[inline(always)]
                move || self.start_history(range(), Visit::of(task, batch)),
            ),
            Shape::Fresh => self.simd.run(
                #[inline(always)]
                move || self.replace_history(range(), Visit::of(task, batch), Default::default()),
            ),
        }
    }

    #[inline(always)]
    fn visit_lines(&mut self, task: &Task, batch: &Batch) {
        let run = task.run();
        let task = &Task { entry: self.histories.judge.sizes.complete(task.entry, run.size.into()), ..*task };
        let mut lines = lines::of_run(&run);
        while let Some((start, bytes, alike)) = lines.next_alike(REGION) {
            if !self.owns(start) {
                continue;
            }
            let (first, histories) = (self.line_at(start), &mut self.histories);
            for (line, address) in
                self.lines[first..first + alike].iter_mut().zip((start..).step_by(LINE as usize))
            {
                let visit = Visit { line: address, bytes, task, batch };
                if !histories.store_quickly(line, visit) && !histories.list_quickly(line, visit) {
                    self.simd.run(
                        #[inline(always)]
                        || histories.visit(line, Visit { line: address, bytes, task, batch }),
                    );
                }
            }
        }
    }
}
