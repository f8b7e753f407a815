//! Interned sets of held locks. A set is its parent plus one lock, in the order of acquiring, so taking
//! or dropping the innermost lock costs the same however many are held.

use std::hash::BuildHasher;
use std::sync::{Mutex, PoisonError};

use hashbrown::HashTable;
use rustc_hash::FxBuildHasher;

use super::LockId;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord, bytemuck::Zeroable)]
pub struct LocksetId(pub u32);

impl LocksetId {
    pub const EMPTY: Self = Self(0);
    pub const LIMIT: u32 = 1 << 25;

    #[inline]
    pub fn is_empty(self) -> bool {
        self == Self::EMPTY
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Hold {
    pub lock: LockId,
    pub shared: bool,
}

impl Hold {
    /// Whether two threads cannot have these at once.
    #[inline]
    pub fn excludes(self, other: Self) -> bool {
        self.lock == other.lock && !(self.shared && other.shared)
    }
}

#[derive(Clone, Copy)]
struct Node {
    parent: LocksetId,
    hold: Hold,
    /// A bit for each lock of the set, by the low bits of its number. Most comparisons need look no further.
    summary: u32,
}

#[inline(always)]
fn summary_of(hold: Hold) -> u32 {
    1 << (hold.lock.0 % u32::BITS)
}

/// The stages of one process share it. A set never changes, so reading takes no lock.
#[derive(Default)]
pub struct Locksets {
    /// Set N is at index N-1.
    nodes: boxcar::Vec<Node>,
    /// By the hash of their parent and their hold.
    ids: Mutex<HashTable<LocksetId>>,
}

impl Locksets {
    pub fn with(&self, set: LocksetId, hold: Hold) -> LocksetId {
        let mut ids = self.ids.lock().unwrap_or_else(PoisonError::into_inner);
        let key = |&id: &LocksetId| (self.node(id).parent, self.node(id).hold);
        let add = || {
            let inherited = if set.is_empty() { 0 } else { self.node(set).summary };
            let summary = inherited | summary_of(hold);
            LocksetId(self.nodes.push(Node { parent: set, hold, summary }) as u32 + 1)
        };
        let hash = |key| FxBuildHasher.hash_one(key);
        *ids.entry(hash((set, hold)), |id| key(id) == (set, hold), |id| hash(key(id)))
            .or_insert_with(add)
            .get()
    }

    /// The set is not the empty one.
    #[inline(always)]
    fn node(&self, set: LocksetId) -> &Node {
        &self.nodes[set.0 as usize - 1]
    }

    pub fn count(&self) -> usize {
        self.nodes.count()
    }

    /// Innermost first.
    #[inline]
    pub fn holds(&self, mut set: LocksetId) -> impl Iterator<Item = Hold> {
        std::iter::from_fn(move || {
            let node = (!set.is_empty()).then(|| self.node(set))?;
            set = node.parent;
            Some(node.hold)
        })
    }

    /// Whether two threads cannot hold these at once.
    #[inline]
    pub fn exclude(&self, one: LocksetId, other: LocksetId) -> bool {
        if one == other {
            return self.holds(one).any(|hold| !hold.shared);
        }
        !one.is_empty() && !other.is_empty() && self.have_rivals(one, other)
    }

    fn have_rivals(&self, one: LocksetId, other: LocksetId) -> bool {
        let common = self.node(one).summary & self.node(other).summary;
        let mut candidates = self.holds(one).filter(|&hold| common & summary_of(hold) != 0);
        common != 0 && candidates.any(|hold| self.holds(other).any(|theirs| hold.excludes(theirs)))
    }

    /// Whether `outer` excludes whatever `inner` does.
    #[inline(always)]
    pub fn is_within(&self, inner: LocksetId, outer: LocksetId) -> bool {
        inner == outer || inner.is_empty() || !outer.is_empty() && self.has_each(inner, outer)
    }

    fn has_each(&self, inner: LocksetId, outer: LocksetId) -> bool {
        let kept = |hold: Hold| {
            self.holds(outer).any(|theirs| theirs.lock == hold.lock && (hold.shared || !theirs.shared))
        };
        self.node(inner).summary & !self.node(outer).summary == 0 && self.holds(inner).all(kept)
    }

    /// Keeps the holds of `set` that `change` returns.
    pub fn filter(&self, set: LocksetId, change: impl Fn(Hold) -> Option<Hold>) -> LocksetId {
        if self.holds(set).all(|hold| change(hold) == Some(hold)) {
            return set;
        }
        let kept: Vec<Hold> = self.holds(set).filter_map(change).collect();
        kept.into_iter().rfold(LocksetId::EMPTY, |set, hold| self.with(set, hold))
    }

    /// The locks in both, each in the weaker of its two modes.
    #[inline]
    pub fn common(&self, one: LocksetId, other: LocksetId) -> LocksetId {
        if one == other || one.is_empty() || other.is_empty() {
            return one.min(other);
        }
        self.filter(one, |hold| {
            let theirs = self.holds(other).find(|theirs| theirs.lock == hold.lock)?;
            Some(Hold { shared: hold.shared || theirs.shared, ..hold })
        })
    }
}
