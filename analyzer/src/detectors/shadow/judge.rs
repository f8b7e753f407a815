//! What one access means for one earlier entry on the same bytes: a warning, a link, both or neither.

use std::cmp::Reverse;

use librace_trace::AccessKind;

use super::dispatch::{Context, Task};
use super::entry::{Entry, Epoch, LargeSizes, Site};
use super::links::{Link, LinkKind, Repeats};
use super::rules::Rules;
use crate::detectors::clock::Snapshot;
use crate::detectors::lines::LINE;
use crate::model::Locksets;
use crate::warning::{Detectors, Evidence, Kind, Warning};

/// What shards have found in one batch.
#[derive(Default)]
pub struct Output {
    pub warnings: Vec<Warning>,
    pub links: Vec<Link>,
    /// How many accesses were forgotten, or lost some of their locks, at a threshold.
    pub forgotten: u64,
}

impl Output {
    /// Puts what several shards have added in order of position.
    pub fn sort(&mut self) {
        // The warnings of one access to one line come from one shard, and a stable sort keeps the order of any ties.
        self.warnings.sort_by_key(|warning| {
            let partner = warning.earlier.map(|side| (side.thread, Reverse(side.position)));
            (warning.later.position, warning.address / LINE, partner)
        });
        self.links.sort_by_key(|link| (link.position, Reverse(link.earlier_position), link.kind));
    }
}

/// What all of a batch's visits share.
pub struct Batch<'a> {
    pub contexts: &'a [Context],
    pub clocks: &'a [Snapshot],
    pub locksets: &'a Locksets,
}

/// One access to one of its lines.
#[derive(Clone, Copy)]
pub struct Visit<'a> {
    pub line: u64,
    pub bytes: u64,
    pub task: &'a Task,
    pub batch: &'a Batch<'a>,
}

impl<'a> Visit<'a> {
    /// For a task within one line.
    #[inline(always)]
    pub fn of(task: &'a Task, batch: &'a Batch) -> Self {
        Self { line: task.address, bytes: task.entry.bytes, task, batch }
    }

    #[inline(always)]
    pub fn epoch(self) -> Epoch {
        self.task.entry.epoch
    }

    #[inline(always)]
    pub fn context(self) -> &'a Context {
        &self.batch.contexts[self.task.context as usize]
    }

    #[inline(always)]
    pub fn site(self) -> Site {
        self.task.entry.site
    }

    #[inline(always)]
    pub fn entry(self) -> Entry {
        Entry { bytes: self.bytes, ..self.task.entry }
    }

    #[inline(always)]
    fn knows(self, clock: u32, earlier: Epoch) -> bool {
        earlier.position() <= self.batch.clocks[clock as usize].get(earlier.thread())
    }

    /// Whether an earlier access is before this one in every order that is checked.
    #[inline(always)]
    pub fn follows(self, earlier: Epoch) -> bool {
        earlier.thread() == self.epoch().thread() || self.knows(self.context().strictest_order, earlier)
    }

    #[inline(always)]
    pub fn standing(self, earlier: Epoch) -> Standing {
        if self.follows(earlier) {
            Standing::Ordered
        } else if self.knows(self.context().happens_before, earlier) {
            Standing::OrderedByLocks
        } else {
            Standing::Unordered
        }
    }
}

/// How an earlier entry stands to an access.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Standing {
    /// It is before the access in every order that is checked.
    Ordered,
    /// It is before it only by the order in which locks happened to be taken.
    OrderedByLocks,
    Unordered,
}

pub struct Judge {
    pub rules: Rules,
    pub sizes: LargeSizes,
    pub output: Output,
    repeats: Repeats,
}

impl Judge {
    pub fn new(rules: Rules) -> Self {
        let (sizes, output, repeats) = Default::default();
        Self { rules, sizes, output, repeats }
    }

    /// For an entry that conflicts with the access. The visit's earlier warnings start at `first_warning`.
    #[inline(never)]
    pub fn judge(&mut self, visit: Visit, earlier: Entry, standing: Standing, first_warning: usize) {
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
        if rules.emits_links && standing != Standing::Ordered {
            self.link_conflict(visit, earlier, standing);
        }
        if let Some((kind, evidence, detectors)) = verdict {
            let overlap = visit.bytes & earlier.bytes;
            let address = visit.line + u64::from(overlap.trailing_zeros());
            let (earlier, later) =
                (self.sizes.side(earlier, overlap), self.sizes.side(visit.entry(), overlap));
            let warning =
                Warning { kind, ..Warning::race(detectors, evidence, address, Some(earlier), later) };
            add_warning(&mut self.output.warnings, first_warning, warning, locksets);
        }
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

    /// For an entry that is forgotten though hard order does not put it before the access. Later accesses will
    /// be linked to this access, and so to the entry.
    #[inline(always)]
    pub fn link_forgotten(&mut self, visit: Visit, earlier: Entry) {
        if self.rules.emits_links {
            self.link(
                visit,
                earlier,
                if earlier.site.writes() { reading(earlier) } else { LinkKind::Follows },
            );
        }
    }

    #[inline(always)]
    fn link(&mut self, visit: Visit, Entry { epoch: earlier, .. }: Entry, kind: LinkKind) {
        let epoch = visit.task.entry.epoch;
        let (earlier_thread, earlier_position) = (earlier.thread(), earlier.position());
        let link = Link { position: epoch.position(), earlier_position, earlier_thread, kind };
        if self.repeats.is_new(epoch.thread(), &link) {
            self.output.links.push(link);
        }
    }
}

/// Of one visit's warnings, which start at `first`, none is kept whose partner a later one of the same thread covers.
/// Whether such an entry is still there is an accident of how much room its line has had.
#[inline(always)]
fn add_warning(warnings: &mut Vec<Warning>, first: usize, new: Warning, locksets: &Locksets) {
    /// With more, the look at each would cost more than the repeats.
    const MOST_COMPARED: usize = 16;
    let hides = |one: &Warning, other: &Warning| {
        one.earlier.zip(other.earlier).is_some_and(|(later, earlier)| {
            later.thread == earlier.thread
                && later.position > earlier.position
                && one.address == other.address
                && one.evidence >= other.evidence
                && later.kind.covers(earlier.kind)
                && (other.evidence == Evidence::Observed || locksets.is_within(later.locks, earlier.locks))
        })
    };
    let start = first.max(warnings.len().saturating_sub(MOST_COMPARED));
    if start < warnings.len() {
        if warnings[start..].iter().any(|old| hides(old, &new)) {
            return;
        }
        warnings.extract_if(start.., |old| hides(&new, old)).for_each(drop);
    }
    warnings.push(new);
}

#[inline(always)]
fn reading(write: Entry) -> LinkKind {
    if write.site.is(AccessKind::AtomicWrite) { LinkKind::ReadsAtomic } else { LinkKind::Reads }
}
