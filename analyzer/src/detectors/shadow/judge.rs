//! What one access means for one earlier entry on the same bytes: a warning, a link, both or neither.

use librace_trace::AccessKind;

use super::entry::{Entry, LargeSizes, Site};
use super::links::{Link, LinkKind, Repeats};
use super::output::{Output, add_warning};
use super::rules::{Retention, Rules};
use super::spares::Spares;
use super::suspects::Suspects;
use super::visit::{Standing, Visit};
use crate::detectors::coverage::{Case, reach, reach_if};
use crate::warning::{Detectors, Evidence, Kind, Warning};

pub struct Judge {
    pub rules: Rules,
    pub sizes: LargeSizes,
    pub output: Output,
    /// Where the current visit's warnings start.
    first_warning: usize,
    pub suspects: Suspects,
    repeats: Repeats,
    pub spares: Spares,
}

impl Judge {
    pub fn new(rules: Rules) -> Self {
        let (sizes, output, repeats, spares) = Default::default();
        Self { rules, sizes, output, first_warning: 0, suspects: Suspects::default(), repeats, spares }
    }

    #[inline(always)]
    pub fn start_visit(&mut self) {
        self.first_warning = self.output.warnings.len();
    }

    /// Whether what only `lockset` needs is kept among the spares.
    #[inline(always)]
    pub fn is_bounded(&self, visit: Visit) -> bool {
        self.rules.retention == Retention::Bounded && visit.context().is_busy
    }

    /// Whether the thread's earlier accesses under other locks stay in the history beside this one.
    #[inline(always)]
    pub fn keeps_each_lockset(&self, visit: Visit) -> bool {
        self.rules.suspects && !self.is_bounded(visit) && !visit.site().locks().is_empty()
    }

    /// Whether an earlier access like this one might have been a suspect, and so counts as forgotten if this one takes
    /// its place under other locks.
    #[inline(always)]
    pub fn counts_forgotten(&self, site: Site) -> bool {
        self.rules.retention == Retention::Bounded && !site.is(AccessKind::Use)
    }

    /// Judges the access against any entry on its bytes. Returns its standing, and whether the two are a suspect.
    #[inline(always)]
    pub fn meet(&mut self, visit: Visit, earlier: Entry) -> (Standing, bool) {
        let standing = visit.standing(earlier.epoch);
        let may_race = standing != Standing::Ordered || earlier.epoch.is_freed();
        (
            standing,
            may_race && visit.site().conflicts_with(earlier.site) && self.judge(visit, earlier, standing),
        )
    }

    /// Whether an entry that the access has met can leave the history on the visit's bytes. It may become a spare.
    #[inline(always)]
    pub fn retire(&mut self, visit: Visit, earlier: Entry, (standing, is_suspect): (Standing, bool)) -> bool {
        if self.rules.is_redundant(visit, earlier, standing) {
            return true;
        }
        let is_spare = standing != Standing::Unordered
            && self.is_bounded(visit)
            && visit.site().is_as_strong_as(earlier.site)
            && !earlier.epoch.is_freed()
            && !visit.site().is(AccessKind::Use);
        if is_spare && !is_suspect {
            self.keep_spare(visit, earlier, visit.bytes, standing);
        }
        is_spare
    }

    /// Keeps a spare of the entry, on those of its bytes that are among these.
    #[inline(always)]
    pub fn keep_spare(&mut self, visit: Visit, earlier: Entry, bytes: u64, standing: Standing) {
        let (spare, thread) = (Entry { bytes: earlier.bytes & bytes, ..earlier }, visit.epoch().thread());
        let (old, new) = (earlier.site.locks(), visit.site().locks());
        if spare.bytes == 0 {
            return;
        }
        if standing == Standing::OrderedByLocks && !visit.site().conflicts_with(earlier.site) {
            // A write that comes after this access must stay after that one too, even if the spare is lost.
            self.link(visit, earlier, LinkKind::Follows);
        } else if standing == Standing::OrderedByLocks && self.is_unread(visit, earlier) {
            if self.spares.caches[Spares::UNREAD_WRITES].keep_if_room(visit.line, spare) {
                return reach(Case::UnreadWriteKept);
            }
            self.link(visit, earlier, reading(earlier));
        }
        if new.is_empty() || visit.batch.locksets.is_within(old, new) {
            reach(Case::SpareKept);
            let follower = (standing == Standing::Ordered).then_some(thread);
            let cache = if follower.is_some() { Spares::FEWER_LOCKS } else { Spares::OTHER_THREADS };
            self.output.forgotten += self.spares.caches[cache].keep(visit.line, spare, follower);
        } else {
            // Data that is used under ever new locks would push out every other spare.
            self.output.forgotten += 1;
        }
    }

    /// Whether an entry is a write that the thread is not yet known to depend on.
    #[inline(always)]
    fn is_unread(&self, visit: Visit, earlier: Entry) -> bool {
        self.rules.emits_links
            && earlier.site.writes()
            && !self.repeats.has_read(visit.epoch().thread(), earlier.epoch)
    }

    /// What `meet` and `retire` come to for a cell's read and write, when each is vacant or has the access's own locks.
    #[inline(always)]
    pub fn follow_under_lock(&mut self, visit: Visit, entries: [Entry; 2]) {
        for entry in entries {
            if entry.bytes == 0 || visit.follows(entry.epoch) {
                continue;
            }
            if visit.site().conflicts_with(entry.site) {
                self.link_conflict(visit, entry, Standing::OrderedByLocks);
            }
            if visit.site().writes() == entry.site.writes() {
                self.keep_spare(visit, entry, visit.bytes, Standing::OrderedByLocks);
            }
        }
    }

    /// Judges the access against its line's spares. Returns the bytes on which the thread's next access under the same
    /// locks would have to do so again.
    #[inline(always)]
    pub fn meet_spares(&mut self, visit: Visit) -> u64 {
        if self.spares.may_matter_to(visit) { self.meet_each_spare(visit) } else { 0 }
    }

    #[inline(never)]
    fn meet_each_spare(&mut self, visit: Visit) -> u64 {
        let (mut unsettled, site) = (0, visit.site());
        for cache in 0..self.spares.caches.len() {
            for index in 0..self.spares.caches[cache].count_for(visit) {
                let Some(&spare) = self.spares.caches[cache].of(visit.line).get(index) else { break };
                let (met, others) = (spare.bytes & visit.bytes, spare.bytes & !visit.bytes);
                if met == 0 || visit.follows(spare.epoch) {
                    unsettled |= if visit.follows(spare.epoch) { 0 } else { others };
                    continue;
                }
                unsettled |= others;
                let is_suspect = self.meet(visit, spare).1;
                reach_if(is_suspect, Case::SpareSuspected);
                let is_done = match cache {
                    // Whoever reads this write will depend on that one through it.
                    Spares::UNREAD_WRITES => site.writes() && !self.is_unread(visit, spare),
                    _ => is_suspect,
                };
                if is_done {
                    self.spares.caches[cache].take_bytes(visit.line, index, met);
                } else if cache == Spares::UNREAD_WRITES && site.writes()
                    || !visit.batch.locksets.exclude(site.locks(), spare.site.locks())
                {
                    unsettled |= met;
                }
            }
        }
        unsettled
    }

    /// For an entry that conflicts with the access. Returns whether the two are a suspect.
    #[inline(never)]
    pub fn judge(&mut self, visit: Visit, earlier: Entry, standing: Standing) -> bool {
        let locksets = visit.batch.locksets;
        let (rules, new, old) = (&self.rules, visit.site(), earlier.site);
        // A synchronisation object is rightly used under any locks or none.
        let is_use = new.is(AccessKind::Use) || old.is(AccessKind::Use);
        let is_suspect = rules.suspects
            && standing != Standing::Ordered
            && !is_use
            && !locksets.exclude(new.locks(), old.locks());
        let verdict = if rules.observes() && earlier.epoch.is_freed() {
            Some((Kind::UseAfterFree, Evidence::Observed, rules.observer))
        } else if rules.observes() && standing == Standing::Unordered {
            let also = if is_suspect { rules.lockset } else { Detectors::NONE };
            Some((Kind::Race, Evidence::Observed, rules.observer.with(also)))
        } else {
            is_suspect.then_some((Kind::Race, Evidence::Possible, rules.lockset))
        };
        if standing != Standing::Ordered {
            self.link_conflict(visit, earlier, standing);
        }
        if let Some((kind, evidence, detectors)) = verdict {
            let (is_folded, overlap) =
                (evidence == Evidence::Possible && self.is_bounded(visit), visit.bytes & earlier.bytes);
            let warning = || {
                let address = visit.line + u64::from(overlap.trailing_zeros());
                let (earlier, later) =
                    (self.sizes.side(earlier, overlap), self.sizes.side(visit.entry(), overlap));
                Warning { kind, ..Warning::race(detectors, evidence, address, Some(earlier), later) }
            };
            if is_folded {
                self.suspects.add(&mut self.output.warnings, visit, earlier, warning);
            } else {
                add_warning(&mut self.output.warnings, self.first_warning, warning(), locksets);
            }
        }
        is_suspect
    }

    /// A read depends on every earlier write of its bytes and not only on the last, which may have changed just
    /// one of the bit-fields in them. An atomic write may be a read-modify-write.
    #[inline(always)]
    fn link_conflict(&mut self, visit: Visit, earlier: Entry, standing: Standing) {
        let (new, old) = (visit.site(), earlier.site);
        if standing == Standing::Unordered && !old.writes() {
            self.link(visit, earlier, LinkKind::RacesWithRead);
        }
        let kind = if new.is(AccessKind::Use) {
            return;
        } else if !old.writes() || new.is(AccessKind::Setup) || new.is(AccessKind::Free) {
            LinkKind::Follows
        } else if new.is(AccessKind::Write) {
            let is_over_atomic = old.is(AccessKind::AtomicWrite);
            LinkKind::Rewrites { stack: self.sizes.stack_and_size(new).0, is_over_atomic }
        } else {
            reading(earlier)
        };
        self.link(visit, earlier, kind);
    }

    /// Links the access to an entry on other bytes, for the sake of the thread's later accesses to those.
    #[inline(always)]
    pub fn link_in_advance(&mut self, visit: Visit, earlier: Entry) {
        self.link(visit, earlier, if earlier.site.writes() { reading(earlier) } else { LinkKind::Follows });
    }

    #[inline(always)]
    fn link(&mut self, visit: Visit, Entry { epoch: earlier, .. }: Entry, kind: LinkKind) {
        let epoch = visit.task.entry.epoch;
        let (earlier_thread, earlier_position) = (earlier.thread(), earlier.position());
        let link = Link { position: epoch.position(), earlier_position, earlier_thread, kind };
        if self.rules.emits_links && self.repeats.is_new(epoch.thread(), &link) {
            self.output.links.push(link);
        }
    }
}

#[inline(always)]
fn reading(write: Entry) -> LinkKind {
    if write.site.is(AccessKind::AtomicWrite) { LinkKind::ReadsAtomic } else { LinkKind::Reads }
}
