//! The stage before the shards. It keeps the vector clocks, and gives each access to the shard that has its region,
//! with a copy of the clocks that it needs.

use std::ops::Range;

use librace_os::with_best_instructions;
use librace_trace::{Access, AccessKind};

use super::entry::{Entry, Epoch, Site};
use super::regions::REGION;
use super::rules::{Retention, Rules};
use crate::detectors::clock::Snapshot;
use crate::detectors::coverage::{Case, reach};
use crate::detectors::grown;
use crate::detectors::lines::{self, LINE};
use crate::detectors::order::{HappensBefore, HardOrder};
use crate::detectors::thresholds::thresholds;
use crate::model::{Action, LocksetId, Position, Turn};

/// There are always this many, however few threads run them, so that the findings do not depend on the threads.
pub const SHARDS: usize = 4;

/// Hashes the region, to spread its neighbours over the shards.
#[inline(always)]
pub fn shard_of(address: u64) -> usize {
    (((address / REGION) as u32).wrapping_mul(0x9e37_79b9) >> (u32::BITS - SHARDS.ilog2())) as usize
}

/// All that the shards need of one batch.
#[derive(Default)]
pub struct Work {
    /// By shard, in order of position.
    pub(super) tasks: [Vec<Task>; SHARDS],
    pub(super) contexts: Vec<Context>,
    pub(super) clocks: Vec<Snapshot>,
}

/// What is true of a thread throughout one turn.
#[derive(Clone, Copy)]
pub struct Context {
    /// Where its current segment starts. Until the run is busy it is the turn's end, so that no access has a twin.
    pub segment: Epoch,
    /// Indices in `Work::clocks`.
    pub happens_before: u32,
    /// Hard order if that is kept, and otherwise happens-before again.
    pub strictest_order: u32,
    /// The locks that it holds, if the detectors care about locks.
    pub guard: LocksetId,
    /// It holds a lock that no other thread can, so every other access with the same locks precedes its own.
    /// It is set only with [`Retention::Bounded`].
    pub is_exclusive: bool,
    /// The run is long enough for the short cuts that blur a warning: cells, twins and spares.
    pub is_busy: bool,
    /// The segment has had so many events that the thread is likely to come back to its lines and its stacks.
    pub is_long: bool,
}

#[derive(Clone, Copy)]
pub struct Task {
    /// For an access within one line, that of the line.
    pub address: u64,
    /// By the shape, its `bytes` hold a mask, a packed run or a size.
    pub entry: Entry,
    /// An index in `Work::contexts`.
    pub context: u32,
    pub shape: Shape,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Shape {
    /// A plain read or write within one line, in a busy run, and its bytes there. It may take the fast path.
    Plain,
    /// Any other access within one line, and its bytes there.
    Line,
    /// A run, or an access that crosses or fills a line: its size, its stride and its count.
    Run,
    /// An allocation or a free, and its size.
    Block,
    /// A range whose history ends, and its size.
    Fresh,
}

impl Task {
    #[inline(always)]
    fn pack_run(access: &Access) -> u64 {
        u64::from(access.size) | u64::from(access.stride as u16) << 32 | u64::from(access.count) << 48
    }

    /// Some of its bytes in its first line, among them the first.
    #[inline(always)]
    pub fn first_bytes(&self) -> u64 {
        std::hint::select_unpredictable(
            self.shape <= Shape::Line,
            self.entry.bytes,
            1 << (self.address % LINE),
        )
    }

    /// The addresses of a [`Shape::Run`].
    #[inline(always)]
    pub fn run(&self) -> Access {
        let (packed, single) =
            (self.entry.bytes, Access::single(AccessKind::Read, self.address, 0, Default::default()));
        Access { size: packed as u32, stride: (packed >> 32) as i16, count: (packed >> 48) as u16, ..single }
    }
}

/// A copy of one of a thread's clocks, which is good until the clock changes or the batch ends.
#[derive(Clone, Copy, Default)]
struct Copied {
    batch: u32,
    index: u32,
}

#[derive(Clone, Copy, Default)]
struct Thread {
    /// Where its current *segment* starts: the stretch since it last synchronised.
    segment: Position,
    previous_segment: Position,
    happens_before: Copied,
    hard_order: Copied,
    exclusive_locks: u32,
}

pub struct Dispatcher {
    rules: Rules,
    happens_before: HappensBefore,
    hard_order: HardOrder,
    threads: Vec<Thread>,
    /// Counts from 1, so that it is never that of a default `Copied`.
    batch: u32,
    /// About how many lines the process's accesses have spanned. It is counted only until `is_busy`.
    run_lines: u64,
    is_busy: bool,
}

impl Dispatcher {
    pub fn new(rules: Rules) -> Self {
        let (happens_before, hard_order, threads) = Default::default();
        Self { rules, happens_before, hard_order, threads, batch: 0, run_lines: 0, is_busy: false }
    }

    /// `work` may be an old one, for its room.
    pub fn dispatch(&mut self, turns: &[Turn], mut accesses: &[Access], work: &mut Work) {
        self.batch = self.batch.checked_add(1).unwrap_or_else(|| {
            self.threads
                .iter_mut()
                .for_each(|thread| (thread.happens_before, thread.hard_order) = Default::default());
            1
        });
        work.tasks.iter_mut().for_each(Vec::clear);
        work.contexts.clear();
        work.clocks.clear();
        with_best_instructions(
            #[inline(always)]
            || {
                for (index, turn) in turns.iter().enumerate() {
                    self.happens_before.prefetch(turns, index);
                    self.hard_order.prefetch(turns, index);
                    let is_on_memory = matches!(turn.action, Action::Touch { .. } | Action::Fresh { .. });
                    if turn.accesses != 0 || is_on_memory {
                        let own = accesses.split_off(..turn.accesses as usize).unwrap_or_default();
                        self.add_tasks(turn, own, work);
                    }
                    if !is_on_memory {
                        self.synchronise(turn);
                    }
                }
            },
        );
    }

    #[inline(always)]
    fn add_tasks(&mut self, turn: &Turn, accesses: &[Access], work: &mut Work) {
        if !self.is_busy {
            let extents = accesses.iter().map(lines::extent);
            self.run_lines += extents.map(|extent| (extent.end - extent.start) / LINE).sum::<u64>();
            self.is_busy = turn.position + 8 * self.run_lines >= self.rules.busy_from;
        }
        let context = self.add_context(turn, work);
        let task = |position, address, shape, bytes, site| Task {
            address,
            entry: Entry { bytes, epoch: Epoch::new(turn.thread, position), site },
            context,
            shape,
        };
        let (shards, is_busy) = (&mut work.tasks, self.is_busy);
        for (access, position) in accesses.iter().zip(turn.first_position()..) {
            let (address, size) = (access.address, u64::from(access.size));
            let site = Site::new(access.stack, turn.locks, access.kind, size);
            let shape = if is_busy & site.is_plain_access() { Shape::Plain } else { Shape::Line };
            if access.count == 1 && is_within_line(address, size) {
                let bytes = lines::bytes(address % LINE, address % LINE + size);
                shards[shard_of(address)].push(task(position, address / LINE * LINE, shape, bytes, site));
            } else {
                give(
                    shards,
                    lines::extent(access),
                    task(position, address, Shape::Run, Task::pack_run(access), site),
                );
            }
        }
        let (address, size, shape, bytes, kind) = match turn.action {
            Action::Touch { kind: AccessKind::Use, .. } if !self.rules.observes() => return,
            Action::Touch { address, size, kind: kind @ (AccessKind::Allocate | AccessKind::Free) } => {
                (address, size, Shape::Block, size, kind)
            }
            Action::Touch { address, size, kind } if is_within_line(address, size) => (
                address / LINE * LINE,
                size,
                Shape::Line,
                lines::bytes(address % LINE, address % LINE + size),
                kind,
            ),
            Action::Touch { address, size, kind } => (address, size, Shape::Run, size | 1 << 48, kind),
            Action::Fresh { address, size } => (address, size, Shape::Fresh, size, AccessKind::Allocate),
            _ => return,
        };
        let site = Site::new(turn.stack, turn.locks, kind, size);
        let end = if shape == Shape::Line { address } else { address + size };
        give(shards, address..end, task(turn.position, address, shape, bytes, site));
    }

    #[inline(always)]
    fn add_context(&mut self, turn: &Turn, work: &mut Work) -> u32 {
        let (thread, batch) = (grown(&mut self.threads, turn.thread.0), self.batch);
        if thread.happens_before.batch != batch {
            thread.happens_before = Copied { batch, index: work.clocks.len() as u32 };
            work.clocks.push(self.happens_before.past(turn.thread).snapshot());
        }
        if self.rules.retention == Retention::HappensBefore {
            thread.hard_order = thread.happens_before;
        } else if thread.hard_order.batch != batch {
            thread.hard_order = Copied { batch, index: work.clocks.len() as u32 };
            work.clocks.push(self.hard_order.past(turn.thread).snapshot());
        }
        let is_busy = self.is_busy;
        let thread = *thread;
        work.contexts.push(Context {
            segment: Epoch::new(turn.thread, if is_busy { thread.segment } else { turn.position }),
            is_exclusive: self.rules.retention == Retention::Bounded && thread.exclusive_locks != 0,
            guard: if self.rules.retention == Retention::HappensBefore {
                LocksetId::EMPTY
            } else {
                turn.locks
            },
            is_busy,
            is_long: is_busy && turn.position >= thread.segment + thresholds().long_segment,
            happens_before: thread.happens_before.index,
            strictest_order: thread.hard_order.index,
        });
        work.contexts.len() as u32 - 1
    }

    #[inline(always)]
    fn synchronise(&mut self, turn: &Turn) {
        let thread = grown(&mut self.threads, turn.thread.0);
        match turn.action {
            Action::Lock { shared: false, .. } => thread.exclusive_locks += 1,
            Action::Unlock { shared: false, .. } => {
                thread.exclusive_locks = thread.exclusive_locks.saturating_sub(1)
            }
            _ => {}
        }
        match turn.action {
            Action::None | Action::Begin | Action::End | Action::Blocked { .. } => return,
            // These neither publish the thread's past nor add to it.
            Action::Merge { .. } | Action::Clear(_) | Action::Discard(_) => {}
            // No one else can acquire the thread's last release, so it goes back to the segment before that. Links
            // must tell the two critical sections apart.
            Action::Lock { lock, shared: false, .. }
                if !self.rules.emits_links && self.happens_before.is_untaken_since(lock, thread.segment) =>
            {
                reach(Case::SegmentResumed);
                thread.segment = thread.previous_segment;
            }
            _ => (thread.previous_segment, thread.segment) = (thread.segment, turn.position),
        }
        if let Some(changed) = self.happens_before.apply(turn) {
            grown(&mut self.threads, changed.0).happens_before = Copied::default();
        }
        if self.rules.retention != Retention::HappensBefore
            && let Some(changed) = self.hard_order.apply(turn)
        {
            grown(&mut self.threads, changed.0).hard_order = Copied::default();
        }
    }
}

/// An access to the whole of a line does not count, since its size is a large one.
#[inline(always)]
fn is_within_line(address: u64, size: u64) -> bool {
    size < LINE && address % LINE + size <= LINE
}

/// Each shard does its own part of a task. All of them keep track of large blocks, so all get a task that has a whole region.
#[inline(always)]
fn give(shards: &mut [Vec<Task>; SHARDS], range: Range<u64>, task: Task) {
    if range.end - range.start >= REGION {
        return shards.iter_mut().for_each(|tasks| tasks.push(task));
    }
    let [first, last] = [range.start, range.end].map(shard_of);
    shards[first].push(task);
    if last != first {
        shards[last].push(task);
    }
}
