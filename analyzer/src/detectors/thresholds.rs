//! The numbers at which the default detectors change form or give up. They are constants, but a test can shrink
//! them so that a short program reaches what only a long one would.

use crate::model::Position;

#[derive(Clone, Copy, Debug)]
pub struct Thresholds {
    /// Cells and twins are used once there have been this many events, counting each line of a run as one.
    pub busy_from: Position,
    /// In a segment of this many events, a thread is likely to come back to its lines and its stacks.
    pub long_segment: u64,
    /// Moving entries from cells to a list costs as much as many accesses, so a line then waits for this many before
    /// it tries cells again: in a long segment, and in a short one.
    pub short_wait: u8,
    pub long_wait: u8,
    /// How many marks a shard has. At most 65,536.
    pub marks: usize,

    /// By default, a byte keeps this many accesses that only `lockset` needs.
    pub most_spares: usize,
    /// When `lockset` is named, a thread's like accesses are merged once they have this many sets of locks.
    pub most_locksets: usize,
    /// A list with more slots than this, and entries of this many threads, is split up by thread.
    pub slots_for_a_crowd: usize,
    pub threads_for_a_crowd: usize,
    /// A list that is three quarters vacant shrinks if it has more slots than this.
    pub slots_to_shrink: usize,
    /// No collection is worth starting for less than this many groups, or sixteen times as many actors.
    pub least_garbage: usize,
    /// A shard prefetches once it has this many lines.
    pub lines_to_prefetch: usize,

    /// `predict` remembers at least this many synchronisation events.
    pub window: u64,
    /// Searching may look at this many steps, and at this many more for each event.
    pub first_budget: u64,
    pub budget_for_an_event: u64,
    /// A pair of stacks gets this many searches even when others have spent the budget.
    pub sure_searches: u32,

    /// Whether to use AVX2 where the processor has it.
    pub uses_avx2: bool,
    /// Whether a native witness lists every lock and unlock, and not only those that a person needs.
    pub lists_whole_witness: bool,
}

impl Thresholds {
    pub const RELEASE: Self = Self {
        busy_from: 1 << 16,
        long_segment: 128,
        short_wait: 16,
        long_wait: 255,
        marks: 1 << 16,
        most_spares: 4,
        most_locksets: 64,
        slots_for_a_crowd: 24,
        threads_for_a_crowd: 8,
        slots_to_shrink: 12,
        least_garbage: 1 << 10,
        lines_to_prefetch: 1 << 10,
        window: 1 << 20,
        first_budget: 30_000_000,
        budget_for_an_event: 1,
        sure_searches: 2,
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
