//! The numbers at which the default detectors change form or give up. They are constants, but a test can shrink
//! them so that a short program reaches what only a long one would.

use crate::model::Position;

#[derive(Clone, Copy, Debug)]
pub struct Thresholds {
    /// Cells and twins are used once there have been this many events, counting each line of a run as eight.
    pub busy_from: Position,
    /// In a segment of this many events, a thread is likely to come back to its lines and its stacks.
    pub long_segment: u64,
    /// A list that has had concurrent accesses is looked at this often, to see whether it can go back to cells.
    pub visits_between_looks: u8,
    /// How many marks a shard can have before its cells are widened. At most 65,536.
    pub narrow_marks: usize,
    /// How many cells of each kind a shard can have. Further lines use lists.
    pub most_cells: usize,
    /// A list's line gets lanes after this many accesses that cannot conflict, and twice as many each time that it loses them.
    pub calm_before_lanes: u16,
    /// How many lanes a region can have. Ending a line's looks at each of them.
    pub most_lanes: usize,
    /// In a segment of this many events, a lane's accesses are likely to have many twins.
    pub segment_for_marks: u64,

    /// How many lines can have spares at once, in each of a shard's caches.
    pub lines_with_spares: usize,
    /// In a bounded run, each shard reports this many suspects of a pair of stacks, and folds the rest.
    pub own_suspects: u8,
    /// In a list, a thread's like accesses are merged once they have this many sets of locks, and from then on
    /// at the second number.
    pub most_locksets: usize,
    pub locksets_after_merging: usize,
    /// A list with more slots than this, and entries of this many threads, is split up by thread.
    pub slots_for_a_crowd: usize,
    pub threads_for_a_crowd: usize,
    /// A list that is three quarters vacant shrinks if it has more slots than this.
    pub slots_to_shrink: usize,
    /// No collection is worth starting for less than this many groups.
    pub least_garbage: usize,
    /// A shard prefetches once it has this many lines.
    pub lines_to_prefetch: usize,

    /// `predict` remembers at least this many synchronisation events.
    pub window: u64,
    /// How many rows are packed together. A power of two.
    pub rows_in_a_chunk: usize,
    /// Searching may look at this many steps, and at this many more for each event.
    pub first_budget: u64,
    pub budget_for_an_event: u64,
    /// A pair of code locations gets this many searches even when others have spent the budget.
    pub sure_searches: u32,

    /// While there are no more nested acquires than this, each batch looks for cycles among them.
    pub few_acquires: usize,

    /// Whether to keep locks out of the graph until they may be on a cycle.
    pub sets_locks_aside: bool,
    /// Whether to use AVX2 where the processor has it.
    pub uses_avx2: bool,
    /// Whether a native witness lists every lock and unlock, and not only those that a person needs.
    pub lists_whole_witness: bool,
}

impl Thresholds {
    pub const RELEASE: Self = Self {
        busy_from: 1 << 16,
        long_segment: 128,
        visits_between_looks: 16,
        narrow_marks: 1 << 16,
        most_cells: 1 << 28,
        calm_before_lanes: 12,
        most_lanes: 1024,
        segment_for_marks: 1 << 12,
        lines_with_spares: 1 << 10,
        own_suspects: 16,
        most_locksets: 64,
        locksets_after_merging: 2,
        slots_for_a_crowd: 24,
        threads_for_a_crowd: 8,
        slots_to_shrink: 12,
        least_garbage: 1 << 10,
        lines_to_prefetch: 1 << 12,
        window: 1 << 20,
        rows_in_a_chunk: 128,
        first_budget: 30_000_000,
        budget_for_an_event: 1,
        sure_searches: 4,
        few_acquires: 256,
        sets_locks_aside: true,
        uses_avx2: true,
        lists_whole_witness: false,
    };
}

#[cfg(not(test))]
#[inline(always)]
pub const fn thresholds() -> &'static Thresholds {
    &Thresholds::RELEASE
}

#[cfg(test)]
thread_local! {
    /// Those of the test that runs on this thread.
    pub static CURRENT: std::cell::Cell<Thresholds> = const { std::cell::Cell::new(Thresholds::RELEASE) };
}

#[cfg(test)]
#[inline(always)]
pub fn thresholds() -> Thresholds {
    CURRENT.get()
}
