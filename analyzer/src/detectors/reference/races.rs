//! What `hb` and `lockset` may report, and what they must.

use librace_trace::AccessKind;

use super::{Access, EventId, Order, Reference};
use crate::model::{LocksetId, Locksets};
use crate::warning::{Evidence, Kind, Side, Warning};

/// An access is warned of separately for each aligned block of this many bytes.
const CACHE_LINE: u64 = 64;

/// What is said of a pair of accesses, and by which detectors.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Verdict {
    pub kind: Kind,
    pub evidence: Evidence,
    pub by_hb: bool,
    pub by_lockset: bool,
}

pub struct Races<'a> {
    pub reference: &'a Reference,
    pub locksets: &'a Locksets,
    /// The detectors that were chosen.
    pub hb: bool,
    pub lockset: bool,
    /// A location has been used under more sets of locks than are told apart, so a partner may be taken to have
    /// held only some of its locks.
    pub may_forget_locks: bool,
    /// No detector was named and the run is long, so `lockset` need only report what [`Races::is_remembered`].
    pub is_bounded: bool,
}

impl Races<'_> {
    /// The definitions, for an access and one of its conflicts that is taken to have held `locks`.
    fn verdict(&self, earlier: EventId, locks: LocksetId, later: EventId) -> Option<Verdict> {
        let (old, new) = (self.reference.access(earlier).side, self.reference.access(later).side);
        if self.hb && old.kind == AccessKind::Free {
            let kind = Kind::UseAfterFree;
            return Some(Verdict { kind, evidence: Evidence::Observed, by_hb: true, by_lockset: false });
        }
        let holds = |set| self.locksets.holds(set);
        let by_hb = self.hb && !self.reference.precedes(Order::HappensBefore, earlier, later);
        // A synchronisation object is rightly used under any locks or none.
        let by_lockset = self.lockset
            && !self.reference.precedes(Order::Hard, earlier, later)
            && ![old.kind, new.kind].contains(&AccessKind::Use)
            && !holds(locks).any(|one| holds(new.locks).any(|other| one.excludes(other)));
        let evidence = if by_hb { Evidence::Observed } else { Evidence::Possible };
        (by_hb || by_lockset).then_some(Verdict { kind: Kind::Race, evidence, by_hb, by_lockset })
    }

    /// Whether only `lockset` warns of an access and one of its conflicts.
    pub fn is_suspect(&self, earlier: EventId, later: EventId) -> bool {
        let verdict = self.verdict(earlier, self.reference.access(earlier).side.locks, later);
        verdict.is_some_and(|verdict| !verdict.by_hb)
    }

    /// Whether an access must still be known when a later one conflicts with it. In a bounded run it may be forgotten once
    /// it has been followed by one as strong on its bytes, or by another thread's anywhere in its cache lines.
    fn is_remembered(&self, earlier: EventId, later: EventId) -> bool {
        let (reference, old) = (self.reference, self.reference.access(earlier));
        let between =
            (earlier + 1..later).filter(|&id| reference.precedes(Order::HappensBefore, earlier, id));
        let meets = |new: &Access, unit: u64| {
            new.bytes
                .iter()
                .any(|byte| old.bytes.binary_search_by_key(&(byte / unit), |byte| byte / unit).is_ok())
        };
        let replaces = |new: &Access| match new.side.thread == old.side.thread {
            true => new.side.kind.covers(old.side.kind) && meets(new, 1),
            false => meets(new, CACHE_LINE),
        };
        !self.is_bounded || !between.filter_map(|id| reference.events[id].access.as_ref()).any(replaces)
    }

    /// In a bounded run, a pair of stacks need be reported only once.
    fn is_repeat(&self, earlier: Side, later: Side, reported: &Warning) -> bool {
        self.is_bounded
            && reported.later.position <= later.position
            && (reported.earlier.map(|side| side.stack), reported.later.stack)
                == (Some(earlier.stack), later.stack)
    }

    /// The accesses that a warning can be taken to name as the earlier one. It is false if there are none.
    pub fn partners(&self, warning: &Warning, verdict: Verdict) -> Vec<EventId> {
        let (Some(named), Some(later)) = (warning.earlier, self.reference.access_at(warning.later.position))
        else {
            return Vec::new();
        };
        let access = self.reference.access(later);
        let on_byte = access.conflicts.iter().filter(|&&(byte, _)| byte == warning.address);
        let fits = |&earlier: &EventId| {
            access.side == warning.later
                && self.describes(named, earlier, later)
                && self.verdict(earlier, named.locks, later) == Some(verdict)
        };
        on_byte.map(|&(_, earlier)| earlier).filter(fits).collect()
    }

    /// The thread, stack, kind and locks are exact. The position and size may be blurred with those of a *twin*: an
    /// access that is alike in those four, with no other thread ordered between the two. The second
    /// of two frees can be the first one's twin.
    fn describes(&self, named: Side, earlier: EventId, later: EventId) -> bool {
        let (reference, real) = (self.reference, self.reference.access(earlier).side);
        let is_alike = |side: Side| {
            (side.thread, side.stack, side.kind) == (named.thread, named.stack, named.kind)
                && (side.locks == named.locks
                    || self.may_forget_locks && self.locksets.is_within(named.locks, side.locks))
        };
        let is_twin = |other: EventId| {
            let (first, second) = (earlier.min(other), earlier.max(other));
            let is_between = |event| {
                reference.precedes(Order::HappensBefore, first, event)
                    && !reference.precedes(Order::HappensBefore, second, event)
                    && reference.events[event].thread != real.thread
            };
            is_alike(reference.access(other).side) && !(first..later).any(is_between)
        };
        let has_twin_of_other_size = || {
            let mut others = reference.accesses().take_while(|&other| other < later);
            others.any(|other| reference.access(other).side.size != real.size && is_twin(other))
        };
        is_alike(real)
            && reference
                .access_at(named.position)
                .is_some_and(|at| at == earlier || (earlier..=later).contains(&at) && is_twin(at))
            && (named.size == real.size || (1..=CACHE_LINE).contains(&named.size) && has_twin_of_other_size())
    }

    /// A race of this access that its warnings leave out: its byte and partner.
    ///
    /// A race need not be reported if one as strong is, in the same cache line, with a partner that its own precedes.
    /// For a free, that one may be anywhere in the block.
    pub fn missed(&self, later: EventId, warnings: &[&Warning], all: &[Warning]) -> Option<(u64, Side)> {
        let (reference, access) = (self.reference, self.reference.access(later));
        let named: Vec<_> = warnings
            .iter()
            .filter_map(|warning| Some((warning, reference.access_at(warning.earlier?.position)?)))
            .collect();
        access.conflicts.iter().find_map(|&(byte, earlier)| {
            let side = reference.access(earlier).side;
            let evidence = self.verdict(earlier, side.locks, later)?.evidence;
            let stands_for_it = |&(warning, partner): &(&&Warning, EventId)| {
                (warning.address / CACHE_LINE == byte / CACHE_LINE || access.side.kind == AccessKind::Free)
                    && warning.evidence >= evidence
                    && reference.precedes(Order::HappensBefore, earlier, partner)
            };
            let is_due = || {
                evidence == Evidence::Observed
                    || self.is_remembered(earlier, later)
                        && !all.iter().any(|other| self.is_repeat(side, access.side, other))
            };
            (!named.iter().any(stands_for_it) && is_due()).then_some((byte, side))
        })
    }
}
