//! Random programs under random thresholds. `SEEDS=100..200` runs others than the usual.

use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};

use fastrand::Rng;

use super::comparison::{DEFAULT, Run};
use super::programs;
use crate::detectors::coverage::{self, Case};
use crate::detectors::thresholds::Thresholds;
use crate::warning::Evidence;

const EXACT: &str = "hb,lockset,predict";

/// One seed in eight has those of a release. For the rest, each is most often tiny and sometimes as released.
fn thresholds(seed: u64) -> Thresholds {
    let (mut random, mut thresholds) = (Rng::with_seed(!seed), Thresholds::RELEASE);
    macro_rules! shrink {
        ($($field:ident: $values:expr,)*) => {
            $(if !seed.is_multiple_of(8) && random.u8(..5) != 0 {
                thresholds.$field = random.choice($values).unwrap();
            })*
        };
    }
    shrink! {
        busy_from: [0, 0, 200],
        long_segment: [0, 4, 16],
        visits_between_looks: [1, 3],
        own_suspects: [1, 16],
        narrow_marks: [8, 40, 128],
        most_cells: [1024, 1 << 28, 1 << 28],
        calm_before_lanes: [0, 2, 100],
        most_lanes: [2, 1024],
        segment_for_marks: [2, 100],
        lines_with_spares: [1, 1 << 10],
        most_locksets: [2, 64, 64],
        slots_for_a_crowd: [0, 8],
        threads_for_a_crowd: [2, 3],
        slots_to_shrink: [4, 8],
        least_garbage: [0],
        lines_to_prefetch: [0],
        window: [8, 1 << 20, 1 << 20, 1 << 20],
        rows_in_a_chunk: [1, 4],
        first_budget: [0, 1 << 20, 1 << 20],
        budget_for_an_event: [0],
        sure_searches: [0, 1],
        uses_avx2: [false, true],
    }
    thresholds
}

/// Runs every seed, and then names those that failed.
fn for_each_seed(usual: Range<u64>, mut test: impl FnMut(u64)) {
    let seeds = std::env::var("SEEDS").map_or(usual, |text| {
        let (start, end) = text.split_once("..").expect("SEEDS is a range");
        start.parse().unwrap()..end.parse().unwrap()
    });
    let failed: Vec<_> =
        seeds.filter(|&seed| catch_unwind(AssertUnwindSafe(|| test(seed))).is_err()).take(5).collect();
    assert!(failed.is_empty(), "the first seeds that fail are {failed:?}");
}

/// A case that is reached only once or twice has hardly been tested.
fn assert_reached(is_wanted: impl Fn(Case) -> bool) {
    let mut counts = coverage::counts();
    counts.retain(|&(case, count)| is_wanted(case) && count < 5);
    assert!(counts.is_empty(), "seldom or never reached: {counts:?}");
}

fn is_of_searching(case: Case) -> bool {
    matches!(case, Case::SectionMoved | Case::WindowSlid | Case::OutsideWindow | Case::OverBudget)
}

#[test]
fn hb_and_lockset_agree_with_the_reference_in_every_case() {
    let (mut warnings, mut accesses) = (0, 0);
    for_each_seed(0..600, |seed| {
        let program = programs::any(seed);
        for detectors in ["hb", "lockset", EXACT, DEFAULT] {
            let run = Run::new(&program, detectors, thresholds(seed));
            run.check_races();
            warnings += run.warnings.chunk_by(|one, next| one.later == next.later).count();
            accesses += run.reference.accesses().count();
        }
    });
    assert!((accesses / 20..accesses / 2).contains(&warnings), "{warnings} of {accesses} accesses race");
    assert_reached(|case| !is_of_searching(case) && !matches!(case, Case::AcquiresThinnedOut));
}

#[test]
fn predict_has_valid_witnesses_and_finds_each_sync_preserving_race() {
    let mut due = 0;
    for_each_seed(0..6000, |seed| {
        let program = programs::without_observed_races(seed);
        let run = Run::new(&program, if seed % 3 == 0 { DEFAULT } else { EXACT }, thresholds(seed));
        run.check_races();
        due += run.check_predictions();
    });
    assert!(due > 500, "only {due} races had to be predicted");
    assert_reached(|case| {
        is_of_searching(case)
            || matches!(
                case,
                Case::HandedOver
                    | Case::TwinJoined
                    | Case::SpareSuspected
                    | Case::SparesEvicted
                    | Case::CrowdRecalled
            )
    });
}

#[test]
fn setting_locks_aside_loses_no_deadlock() {
    let mut counts = [0; 2];
    for_each_seed(0..1000, |seed| {
        let (program, slides) = (programs::any(seed), seed % 2 == 0);
        let window = if slides { 8 } else { Thresholds::RELEASE.window };
        let [plain, sifted] = [false, true].map(|sets_locks_aside| {
            let thresholds = Thresholds {
                sets_locks_aside,
                window,
                few_acquires: seed as usize % 3 * 4,
                ..Thresholds::RELEASE
            };
            let deadlocks = Run::new(&program, "deadlock", thresholds).deadlocks;
            // Whether a witness is found before the window slides past it depends on when the search is made.
            [!deadlocks.is_empty(), !slides && deadlocks.contains(&Evidence::Predicted)]
        });
        assert_eq!(sifted, plain);
        counts = [0, 1].map(|index| counts[index] + usize::from(sifted[index]));
    });
    assert!(counts[0] > 50 && counts[1] > 5, "{counts:?} programs have cycles and witnesses");
    assert_reached(|case| matches!(case, Case::AcquiresThinnedOut));
}
