//! The usual access to a list: the list is short and has room. This does what [`Lists::visit`] does, but deals with the
//! thread's own entries four at a time.

use librace_os::Simd;

use super::super::judge::Judge;
use super::super::visit::Visit;
use super::group::ones;
use super::store::{ListId, Sharing};
use super::{Lists, meet_each, merge_into_slot, twin_or_vacancy};
use crate::detectors::coverage::{Case, reach};

impl<S: Simd> Lists<S> {
    #[inline(always)]
    pub fn visit_quickly(&mut self, id: ListId, visit: Visit, judge: &mut Judge) {
        let (simd, mut list, access) = (self.simd, self.store.get(id), visit.entry());
        let must_match = judge.rules.must_match(access.site);
        let [own_vacated, others] = match *list.sharing {
            Sharing::InTurn if list.fits_one_search() => list.search_for(
                #[inline(always)]
                |group| group.cover(simd, access, must_match, false),
            ),
            Sharing::Concurrent if list.fits_one_search() => list.search_for(
                #[inline(always)]
                |group| group.cover(simd, access, must_match, true),
            ),
            _ => {
                return simd.run(
                    #[inline(always)]
                    move || self.visit(id, visit, judge),
                );
            }
        };
        let vacated = own_vacated | meet_each(&mut list, others, visit, judge);
        reach(Case::ListedQuickly);
        // An access that takes the place of another leaves the list no longer, so it need not find its twin.
        if let Some(slot) = ones(vacated).next() {
            return list.set(slot, access);
        }
        if let Some(slot) = twin_or_vacancy(simd, &mut list, visit) {
            return merge_into_slot(&mut list, slot, access);
        }
        self.insert(id, visit, judge)
    }
}
