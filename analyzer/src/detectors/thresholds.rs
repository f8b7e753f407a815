//! The numbers at which the tuned detectors change form, collect garbage or give up. They are constants, but
//! a test can shrink them so that a short program reaches what only a long one would.

use librace_trace::Batch;

use crate::model::Position;

#[derive(Clone, Copy, Debug)]
pub struct Thresholds {
    /// In a segment of this many events, a thread is likely to come back to its lines and its stacks.
    pub long_segment: u64,
    /// One access in this many takes no short cut.
    pub thorough_one_in: u32,
    /// Filing costs as much as many accesses to a list, so a line waits for this many before it tries drafts
    /// again: after contention, and after an access under other locks.
    pub short_wait: u8,
    pub long_wait: u8,
    /// A draft that has been unused for this many events makes way for one with other locks.
    pub stale_draft: Position,

    /// Marks are used from this position on, or once there are this many lines.
    pub marks_from_position: Position,
    pub marks_from_lines: usize,
    /// How many marks there are. At most 65,536.
    pub marks: usize,
    /// With `predict`, how many sheets of stamps may take the place of marks that have run out.
    pub spare_sheets: usize,
    /// This many events pay for looking through one sheet for the marks in use.
    pub events_for_a_sheet: u64,

    /// A region gets lanes, and a thread a track, once this many of its accesses could have used one.
    pub requests_for_lanes: u8,
    pub requests_for_a_track: u8,
    /// How many tracks there are, counting the one that stands for none. At most 64.
    pub tracks: usize,
    /// One locked access in this many asks for a lane.
    pub locked_lane_one_in: u32,
    /// Data that was written under a lock within this many events will be again, and gets no lane.
    pub recent_write: Position,

    /// When an access has this many rival threads in the list, their entries move to the line's crowd; sooner
    /// if it has one.
    pub rivals_for_a_crowd: u32,
    pub rivals_to_join_a_crowd: u32,
    /// A list that needs room for this many entries moves to the crowd too. At most 240.
    pub longest_list: usize,
    /// One location read under ever new locks would make a crowd's group for each. Past this many, groups on
    /// the same bytes merge and keep the locks that they have in common, which adds suspects and keeps only
    /// each thread's latest access for `predict`.
    pub locksets_in_a_crowd: usize,

    /// The bounds on how many new actors start a collection.
    pub fewest_actors_to_collect: usize,
    pub most_actors_to_collect: usize,
    /// The cache of recent actors starts with this many places, a power of two, and grows to so many for each.
    pub fewest_places: usize,
    pub places_for_an_actor: usize,
    /// Prefetching starts when a batch misses a fast path this often. For shared lines, there must also be this
    /// many cells of lists, or lanes.
    pub many_misses: usize,
    pub many_cells: usize,
    pub many_lanes: usize,

    /// A correct hand-off is suspected anew at every word of every message. After this many warnings for a
    /// pair of stacks, a hand-off between them counts as ordered, which it is in every reordering.
    pub enough_warnings: u32,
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
        long_segment: 128,
        thorough_one_in: 64,
        short_wait: 48,
        long_wait: 255,
        stale_draft: 1 << 18,
        marks_from_position: 1 << 16,
        marks_from_lines: 1 << 15,
        marks: 1 << 16,
        spare_sheets: 1 << 21,
        events_for_a_sheet: 2,
        requests_for_lanes: 32,
        requests_for_a_track: 8,
        tracks: 64,
        locked_lane_one_in: 512,
        recent_write: 1 << 14,
        rivals_for_a_crowd: 12,
        rivals_to_join_a_crowd: 4,
        longest_list: 240,
        locksets_in_a_crowd: 64,
        fewest_actors_to_collect: 1 << 15,
        most_actors_to_collect: 1 << 19,
        fewest_places: 1 << 13,
        places_for_an_actor: 8,
        many_misses: Batch::FULL / 8,
        many_cells: 1 << 16,
        many_lanes: 1 << 14,
        enough_warnings: 64,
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
