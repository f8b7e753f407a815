//! The entries of a line that too many threads use for a list to be searched at each access. Nothing is
//! evicted: entries are grouped so that an access can pass over a whole group that cannot race with it.

use librace_trace::AccessKind;

use super::entry::Entry;
use crate::detectors::coverage::{Case, reach};
use crate::detectors::thresholds::thresholds;
use crate::model::{LocksetId, Locksets};

struct Group {
    bytes: u64,
    kind: AccessKind,
    locks: LocksetId,
    /// The latest entry of each thread, by thread.
    members: Vec<Entry>,
    latest: Entry,
}

#[derive(Default)]
pub struct Crowd {
    reads: Vec<Group>,
    writes: Vec<Group>,
    /// Accesses until one looks at the groups that it cannot race with too, to drop what it follows.
    patience: usize,
}

impl Group {
    fn add(&mut self, mut entry: Entry) {
        entry.actor = entry.actor.with_locks(self.locks);
        if entry.position > self.latest.position {
            self.latest = entry;
        }
        match self.members.binary_search_by_key(&entry.thread(), Entry::thread) {
            Err(index) => self.members.insert(index, entry),
            Ok(index) if entry.position > self.members[index].position => self.members[index] = entry,
            Ok(_) => {}
        }
    }
}

impl Crowd {
    pub fn add(&mut self, entry: Entry, locksets: &Locksets) {
        let (bytes, kind, locks) = (entry.bytes, entry.actor.kind(), entry.actor.locks());
        let groups = if kind.writes() { &mut self.writes } else { &mut self.reads };
        let alike = |group: &Group| group.bytes == bytes && group.kind == kind;
        if let Some(group) = groups.iter_mut().find(|group| alike(group) && group.locks == locks) {
            return group.add(entry);
        }
        let mut group = Group { bytes, kind, locks, members: vec![entry], latest: entry };
        if groups.iter().filter(|group| alike(group)).count() >= thresholds().locksets_in_a_crowd {
            reach(Case::CrowdLocksetsMerged);
            let merged: Vec<Group> = groups.extract_if(.., |group| alike(group)).collect();
            group.locks = merged.iter().fold(locks, |common, other| locksets.common(common, other.locks));
            group.members[0].actor = entry.actor.with_locks(group.locks);
            merged.into_iter().flat_map(|other| other.members).for_each(|member| group.add(member));
        }
        groups.push(group);
    }

    /// Shows `judge` each entry that could race with the access, and drops those that it says the access
    /// makes redundant.
    pub fn check(&mut self, access: &Entry, locksets: &Locksets, mut judge: impl FnMut(&Entry) -> bool) {
        let kind = access.actor.kind();
        let is_thorough = self.patience == 0;
        for groups in
            [&mut self.writes].into_iter().chain((kind.writes() || is_thorough).then_some(&mut self.reads))
        {
            groups.retain_mut(|group| {
                let needs_a_look = || {
                    if kind.conflicts_with(group.kind) {
                        group.kind == AccessKind::Free || !locksets.exclude(group.locks, access.actor.locks())
                    } else {
                        is_thorough
                    }
                };
                if group.bytes & access.bytes != 0 && needs_a_look() {
                    let covered = group.bytes & !access.bytes == 0;
                    group.members.retain(|member| !(judge(member) && covered));
                } else if group.bytes & access.bytes != 0 && group.kind.writes() {
                    // It cannot race, but it may be the write that is being read.
                    judge(&Entry { bytes: group.bytes, ..group.latest });
                }
                !group.members.is_empty()
            });
        }
        let members =
            || self.reads.iter().chain(&self.writes).map(|group| group.members.len()).sum::<usize>();
        self.patience = if is_thorough { 4 * members() } else { self.patience - 1 };
    }

    /// The latest read of any of these bytes in a critical section.
    pub fn latest_guarded_read(&self, bytes: u64) -> Option<&Entry> {
        let is_it = |group: &&Group| group.bytes & bytes != 0 && !group.locks.is_empty();
        self.reads.iter().filter(is_it).map(|group| &group.latest).max_by_key(|entry| entry.position)
    }

    /// Ends the history of some bytes, and says whether nothing is left.
    pub fn clear(&mut self, bytes: u64) -> bool {
        for groups in [&mut self.reads, &mut self.writes] {
            for group in groups.iter_mut().filter(|group| group.bytes & bytes != 0) {
                group.bytes &= !bytes;
                group.members.iter_mut().for_each(|member| member.bytes &= !bytes);
            }
            groups.retain(|group| group.bytes != 0);
        }
        self.is_empty()
    }

    #[cfg(test)]
    pub fn check_invariants(&self) {
        for Group { bytes, kind, locks, members, latest } in self.reads.iter().chain(&self.writes) {
            assert!(*bytes != 0 && !members.is_empty(), "an empty group");
            assert!(members.is_sorted_by(|one, next| one.thread() < next.thread()), "members out of order");
            for member in members {
                assert_eq!(
                    (member.bytes, member.actor.kind(), member.actor.locks()),
                    (*bytes, *kind, *locks)
                );
                assert!(member.position <= latest.position, "a member is later than its group's latest");
            }
        }
    }

    pub fn is_empty(&self) -> bool {
        self.reads.is_empty() && self.writes.is_empty()
    }
}
