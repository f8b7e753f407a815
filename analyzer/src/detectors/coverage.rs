//! The forms, promotions and collections of the tuned detectors. Each calls [`reach`], and the differential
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
    // Drafts.
    DraftOfStamps, DraftOfFineStamps, DraftOfMarks, DraftRefined, StampsToMarks, MarksToStamps,
    DraftUnderUsualLocks, DraftUnderOwnLocks, StaleDraftFiled, DraftsFiled, MarksCollected, MarksAbandoned,
    // Lists and crowds.
    ListGrown, ListPruned, EntriesMerged, SizesMerged, CrowdOfRivals, CrowdOfLongList, CrowdLocksetsMerged,
    CrowdDissolved, CrowdErased,
    // Lanes.
    LaneMade, LaneUnderLocks, LaneFiled, LanesErased, LinkedInLane, TrackInherited, TrackTakenOver, TracksRunOut,
    // Fast paths.
    DrawnQuickly, DrawnQuicklyInLane, RepeatedInOrder, RepeatedVetted, RepeatedAmongRivals, Swept, Redrawn,
    SegmentResumed, PrefetchedShared,
    // Regions and actors.
    BlanketCopied, BlanketChecked, RegionDropped, TablesDropped, ActorsCollected, ActorMovedHome,
    // Prediction.
    HandOffKnown, SectionMoved, WindowSlid, OutsideWindow, OverBudget,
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
