//! `stale`: a thread reads a location in one critical section and, in its next on that lock, writes it without reading it
//! again, while another thread writes it too. It stands in for the stale values of Burrows and Leino (2004), which need
//! data flow.

use rustc_hash::{FxHashMap, FxHashSet};

use super::log::{Entry, Log, Section};

pub fn find(log: &Log) -> Vec<[&Entry; 2]> {
    let mut pairs = Vec::new();
    for entries in log.by_location() {
        let writers: FxHashSet<_> =
            entries.iter().filter(|one| one.side.kind.writes()).map(|one| one.side.thread).collect();
        let mut reads: FxHashMap<Section, &Entry> = FxHashMap::default();
        for entry in entries.into_iter().filter(|_| writers.len() > 1) {
            if !entry.side.kind.writes() {
                reads.extend(entry.sections.iter().map(|&section| (section, entry)));
                continue;
            }
            let mut unread = entry.sections.iter().filter(|section| !reads.contains_key(section));
            let read =
                unread.find_map(|section| reads.get(&Section { number: section.number - 1, ..*section }));
            pairs.extend(read.map(|&read| [read, entry]));
        }
    }
    pairs
}
