//! One shard of the shadow memory: it takes its tasks in order, and turns each into visits to its lines.

use librace_os::{Avx2, Portable, Simd, prefetch};

use super::cells::{Cells, Pen};
use super::dispatch::{Shape, Task, Work, shard_of};
use super::judge::Judge;
use super::lanes::Lanes;
use super::line::{Histories, Line};
use super::lists::{ListId, Lists};
use super::output::Output;
use super::regions::{LINES_IN_REGION, REGION, Regions};
use super::rules::Rules;
use super::visit::{Batch, Visit};
use crate::detectors::coverage::{Case, reach_if};
use crate::detectors::lines::{self, LINE};
use crate::detectors::thresholds::thresholds;
use crate::model::{Locksets, PREFETCHED};

/// A line says where its cells or its list are, and a list's head says where the rest of it is. So each is fetched into
/// the cache this many tasks after the one before.
const LEAD: usize = 8;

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
        let histories = Histories {
            cells: Cells::default(),
            lists: Lists::new(simd),
            lanes: Lanes::default(),
            judge: Judge::new(rules),
            doubts: Vec::new(),
        };
        let (regions, lines, homes, mix) = Default::default();
        Box::new(Memory { simd, index, regions, lines, histories, homes, mix })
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
    /// What the last batch's tasks were like, by which the next one's are prefetched.
    mix: Mix,
}

/// How many tasks took which fast path.
#[derive(Clone, Copy, Default)]
struct Mix {
    tasks: usize,
    settled: usize,
    in_lanes: usize,
}

impl Mix {
    /// If so, lists and second planes are not worth prefetching.
    #[inline(always)]
    fn is_mostly_stores(self) -> bool {
        3 * (self.settled + self.in_lanes) > 2 * self.tasks
    }

    /// If so, a task tries its lane without looking at its line.
    #[inline(always)]
    fn is_mostly_lanes(self) -> bool {
        3 * self.in_lanes > 2 * self.tasks
    }
}

impl<S: Simd> Check for Memory<S> {
    fn check(&mut self, work: &Work, locksets: &Locksets, output: &mut Output) {
        let tasks = &work.tasks[self.index];
        let batch = &Batch { clocks: &work.clocks, contexts: &work.contexts, locksets };
        self.histories.cells.start_batch(tasks.len());
        self.histories.judge.suspects.start_batch();
        std::mem::swap(output, &mut self.histories.judge.output);
        let mut homes = std::mem::take(&mut self.homes);
        self.find_homes(tasks, &mut homes);
        self.simd.run(
            #[inline(always)]
            || self.run_all(tasks, &mut homes, batch),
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

    #[inline(always)]
    fn run_all(&mut self, tasks: &[Task], homes: &mut [u32], batch: &Batch) {
        let (prefetches, mut lists) = (self.lines.len() > thresholds().lines_to_prefetch, [None; LEAD]);
        let (expects_lanes, may_check) = (self.mix.is_mostly_lanes(), !self.mix.is_mostly_stores());
        let mut mix = Mix { tasks: tasks.len(), ..Mix::default() };
        for (index, task) in tasks.iter().enumerate() {
            if prefetches && !expects_lanes {
                self.prefetch(tasks, homes, index, may_check, &mut lists[index % LEAD]);
            } else if prefetches && index % PREFETCHED == 0 {
                self.histories.lanes.prefetch(&tasks[index..], batch, &self.histories.cells);
            }
            if let Some(line) =
                self.lines.get_mut(homes[index] as usize).filter(|_| task.shape <= Shape::Line)
            {
                let (visit, histories) = (Visit::of(task, batch), &mut self.histories);
                if (expects_lanes || line.has_lanes())
                    && histories.lanes.add_quickly(visit, &mut histories.cells, &mut histories.judge)
                {
                    mix.in_lanes += 1;
                    continue;
                }
                if task.shape == Shape::Plain {
                    let is_settled = histories.store_quickly(line, visit, &mut Pen::default());
                    mix.settled += usize::from(is_settled);
                    if is_settled || histories.store_under_lock(line, visit) {
                        continue;
                    }
                }
            }
            let recycled = self.regions.recycled();
            self.run(task, homes[index], batch);
            if self.regions.recycled() != recycled {
                // The lines of a forgotten region may be another's now.
                homes[index..].fill(u32::MAX);
            }
        }
        self.mix = mix;
    }

    /// Takes one step for each of three tasks that are yet to come. `list` is the one that was started on `LEAD` ago.
    #[inline(always)]
    fn prefetch(
        &self,
        tasks: &[Task],
        homes: &[u32],
        index: usize,
        may_check: bool,
        list: &mut Option<ListId>,
    ) {
        let Some(&far) = homes.get(index + 3 * LEAD) else { return };
        prefetch(&self.lines, far as usize);
        let line = self.lines.get(homes[index + 2 * LEAD] as usize);
        let Some(line) = line.filter(|line| !line.has_lanes()) else { return };
        let task = &tasks[index + 2 * LEAD];
        self.histories.prefetch_cells(line, task.entry.site.writes(), task.first_bytes(), may_check);
        if may_check {
            list.inspect(|&list| self.histories.lists.prefetch_rest(list));
            *list = line.list().inspect(|&list| self.histories.lists.prefetch_first(list));
        }
    }

    #[inline(always)]
    fn run(&mut self, task: &Task, home: u32, batch: &Batch) {
        let range = move || task.address..task.address + task.entry.bytes;
        match task.shape {
            Shape::Plain | Shape::Line => self.simd.run(
                #[inline(always)]
                move || {
                    let index = if home == u32::MAX { self.line_at(task.address) } else { home as usize };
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
        let (mut lines, mut pen) = (lines::of_run(&run), Pen::default());
        let is_plain = task.entry.site.is_plain_access();
        loop {
            let mut rest = lines.clone();
            let Some((start, bytes, alike)) = lines.next_alike(REGION) else { return };
            if !self.owns(start) {
                continue;
            }
            let (first, histories) = (self.line_at(start), &mut self.histories);
            let Histories { lanes, cells, judge, .. } = histories;
            if self.lines[first].has_lanes()
                && lanes.add_run_quickly(Visit { line: start, bytes, task, batch }, &mut rest, cells, judge)
            {
                lines = rest;
                continue;
            }
            for (line, address) in
                self.lines[first..first + alike].iter_mut().zip((start..).step_by(LINE as usize))
            {
                let visit = Visit { line: address, bytes, task, batch };
                let is_done = match line.has_lanes() {
                    true => histories.lanes.add_quickly(visit, &mut histories.cells, &mut histories.judge),
                    false => is_plain && histories.store_quickly(line, visit, &mut pen),
                };
                if !is_done {
                    self.simd.run(
                        #[inline(always)]
                        || histories.visit(line, Visit { line: address, bytes, task, batch }),
                    );
                }
            }
        }
    }
}
