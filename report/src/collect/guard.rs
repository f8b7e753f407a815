//! Guesses which lock was meant to protect some memory, from the accesses to it that were reported.

use std::collections::{BTreeMap, BTreeSet};

use crate::findings::{Access, Finding, Guard, Kind};

/// A write under a lock that is held for reading excludes no reader.
fn is_protected(access: &Access, lock: &str) -> bool {
    access.locks.iter().any(|held| held.name == lock && !(held.shared && access.write))
}

/// `neighbours` are the findings on the same memory, this one among them. The guard is the lock that
/// is held at the most places in the code; a tie names none.
pub fn guard<'a>(finding: &Finding, neighbours: impl Iterator<Item = &'a Finding>) -> Option<Guard> {
    if finding.kind != Kind::Race {
        return None;
    }
    let mut places: BTreeMap<&str, (BTreeSet<_>, Option<&Access>)> = BTreeMap::new();
    for access in neighbours.filter(|other| other.kind == Kind::Race).flat_map(|other| &other.accesses) {
        for lock in &access.locks {
            let (sites, example) = places.entry(&lock.name).or_default();
            sites.insert(access.own_frame().map(|frame| (&frame.file, frame.line, &frame.function)));
            *example = example.or(is_protected(access, &lock.name).then_some(access));
        }
    }
    let most = places.values().map(|(sites, _)| sites.len()).max()?;
    let best: Vec<_> = places.iter().filter(|(_, (sites, _))| sites.len() == most).collect();
    // Locks that are always held together are no tie: any would do, and the innermost is the likeliest.
    let &(&first, &(ref sites, example)) = best.first()?;
    if best.iter().any(|(_, (others, _))| others != sites) {
        return None;
    }
    let example = example?;
    let is_best = |name: &&str| best.iter().any(|(lock, _)| *lock == name);
    let lock = example.locks.iter().map(|lock| lock.name.as_str()).rfind(is_best).unwrap_or(first);
    let lacks = |&index: &usize| !is_protected(&finding.accesses[index], lock);
    let lacking: Vec<usize> = (0..finding.accesses.len()).filter(lacks).collect();
    (!lacking.is_empty()).then(|| Guard {
        lock: lock.to_owned(),
        lacking,
        held_at: example.own_frame().cloned(),
    })
}
