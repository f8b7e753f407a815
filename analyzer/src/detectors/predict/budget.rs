//! Who gets to search. The budget grows with the run, and is shared among pairs of code locations, so that one which
//! repeats without end cannot crowd out another.

use librace_trace::CodeId;
use rustc_hash::FxHashMap;

use crate::detectors::thresholds::thresholds;
use crate::model::Position;

/// How many steps searching may have looked at after this many events.
pub fn allowance(events: Position) -> u64 {
    thresholds().first_budget + thresholds().budget_for_an_event * events
}

#[derive(Clone, Copy, Default)]
struct Account {
    searches: u32,
    work: u64,
}

#[derive(Default)]
pub struct Budget {
    accounts: FxHashMap<[CodeId; 2], Account>,
    work: u64,
}

impl Budget {
    /// A pair's first searches are always made. Then half of the budget goes to whoever asks first, and the other half
    /// is split evenly.
    pub fn allows(&self, pair: [CodeId; 2], events: Position) -> bool {
        let (account, half) = (self.accounts.get(&pair).copied().unwrap_or_default(), allowance(events) / 2);
        account.searches < thresholds().sure_searches
            || self.work < half
            || account.work < half / self.accounts.len().max(1) as u64
    }

    pub fn charge(&mut self, pair: [CodeId; 2], work: u64, events: Position) {
        let (is_common, account) =
            (self.work < allowance(events) / 2, self.accounts.entry(pair).or_default());
        account.searches = account.searches.saturating_add(1);
        *if is_common { &mut self.work } else { &mut account.work } += work;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pair_that_repeats_for_ever_leaves_others_their_share() {
        let (mut budget, [greedy, late]) = (Budget::default(), [1, 2].map(|code| [CodeId(code); 2]));
        let mut spend = |pair| {
            let search = || budget.allows(pair, 0).then(|| budget.charge(pair, 1000, 0));
            1000 * std::iter::from_fn(search).count() as u64
        };
        assert_eq!([spend(greedy), spend(late), spend(greedy)], [allowance(0), allowance(0) / 4, 0]);
    }
}
