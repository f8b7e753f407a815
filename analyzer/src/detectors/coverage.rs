//! The changes of form and the short cuts of the default detectors. Each calls [`reach`], and the differential
//! tests fail unless they have reached them all. Outside tests this compiles to nothing.

macro_rules! cases {
    ($($case:ident,)*) => {
        #[derive(Clone, Copy, Debug)]
        pub enum Case { $($case,)* }

        #[cfg(test)]
        const CASES: &[Case] = &[$(Case::$case,)*];
    };
}

cases! {
    // Cells.
    StoredQuickly, CellsMovedToList, ReturnedToCells, ConcurrencyEnded, HandedOver, PlaneRefined, PlaneMadeCompact,
    MarksCollected, MarksWidened, CellsRanOut, StoredUnderLock, SegmentResumed,
    // Lists.
    ListedQuickly, TwinJoined, SizesJoined, ListGrown, ListShrunk, PoolCompacted, LongList,
    // Lanes.
    CheckedInLane, AddedToLaneQuickly, RunAddedToLane, PartlyClear, LaneOverCrowd, LanesEnded,
    // Forgetting.
    RedundantDropped, LocksetsMerged, SpareKept, UnreadWriteKept, SpareSuspected, SparesEvicted, OldestSpareDropped, SuspectsFolded,
    // Crowds.
    CrowdJoined, CrowdWidened, CrowdRecalled,
    // Regions.
    LargeBlockTouched, LargeBlockCut, LargeBlockFreed, RegionForgotten,
    // Prediction.
    SectionMoved, RowsUnpacked, WindowSlid, OutsideWindow, OverBudget, AcquiresThinnedOut,
}

#[cfg(test)]
thread_local! {
    static COUNTS: [std::cell::Cell<u64>; CASES.len()] = const { [const { std::cell::Cell::new(0) }; CASES.len()] };
}

#[inline(always)]
pub fn reach(case: Case) {
    reach_if(true, case);
}

#[inline(always)]
pub fn reach_if(_condition: bool, _case: Case) {
    #[cfg(test)]
    COUNTS.with(|counts| counts[_case as usize].update(|count| count + u64::from(_condition)));
}

/// How often this thread has reached each case.
#[cfg(test)]
pub fn counts() -> Vec<(Case, u64)> {
    COUNTS.with(|counts| CASES.iter().zip(counts).map(|(&case, count)| (case, count.get())).collect())
}
