//! `views` (Artho, Havelund and Biere, 2003). A *view* is the set of shared locations used in one critical section. Take a
//! view of one thread that none of its others contains: another thread's views, each intersected with it, must form a
//! chain under inclusion.

use std::collections::{BTreeMap, BTreeSet};

use librace_trace::ThreadId;
use rustc_hash::{FxHashMap, FxHashSet};

use super::log::{Entry, Location, Log, Section};

/// With the section's first access to each location.
type View<'a> = BTreeMap<Location, &'a Entry>;

fn start(view: &View) -> Option<u64> {
    view.values().map(|entry| entry.side.position).min()
}

/// Each thread's distinct views, in the order in which they first came.
fn views_of_threads(log: &Log) -> BTreeMap<ThreadId, Vec<View<'_>>> {
    let mut sections: FxHashMap<Section, View> = FxHashMap::default();
    for entry in log.by_location().flatten() {
        entry.sections.iter().for_each(|&section| {
            _ = sections.entry(section).or_default().entry(entry.location).or_insert(entry)
        });
    }
    let mut sections: Vec<_> = sections.into_iter().collect();
    sections.sort_by_cached_key(|(section, view)| (start(view), *section));
    let (mut threads, mut seen) = (BTreeMap::<_, Vec<_>>::new(), FxHashSet::default());
    for (section, view) in sections {
        if seen.insert((section.thread, view.keys().copied().collect::<Vec<_>>())) {
            threads.entry(section.thread).or_default().push(view);
        }
    }
    threads
}

/// A thread's views, by the locations in them.
struct Indexed<'a, 'b> {
    views: &'b [View<'a>],
    with: FxHashMap<Location, Vec<usize>>,
}

impl<'a, 'b> Indexed<'a, 'b> {
    fn new(views: &'b [View<'a>]) -> Self {
        let mut with: FxHashMap<_, Vec<_>> = FxHashMap::default();
        for (index, view) in views.iter().enumerate() {
            view.keys().for_each(|&location| with.entry(location).or_default().push(index));
        }
        Self { views, with }
    }

    fn is_maximal(&self, view: &View) -> bool {
        let rarest =
            view.keys().filter_map(|location| self.with.get(location)).min_by_key(|indices| indices.len());
        let mut larger = rarest
            .into_iter()
            .flatten()
            .map(|&index| &self.views[index])
            .filter(|other| other.len() > view.len());
        !larger.any(|other| view.keys().all(|location| other.contains_key(location)))
    }

    /// The first access to `whole`, in the first view whose part of it breaks the chain.
    fn break_in_chain(&self, whole: &View) -> Option<&'a Entry> {
        let overlapping: BTreeSet<usize> =
            whole.keys().filter_map(|location| self.with.get(location)).flatten().copied().collect();
        let mut chain: BTreeSet<BTreeSet<Location>> = BTreeSet::new();
        overlapping.into_iter().map(|index| &self.views[index]).find_map(|view| {
            let part: BTreeSet<Location> =
                view.keys().copied().filter(|location| whole.contains_key(location)).collect();
            let first = part.iter().map(|location| view[location]).min_by_key(|entry| entry.side.position);
            let breaks = chain.iter().any(|link| !link.is_subset(&part) && !part.is_subset(link));
            chain.insert(part);
            first.filter(|_| breaks)
        })
    }
}

pub fn find(log: &Log) -> Vec<[&Entry; 2]> {
    let views = views_of_threads(log);
    let threads: Vec<Indexed> = views.values().map(|views| Indexed::new(views)).collect();
    let mut pairs = Vec::new();
    for (index, own) in threads.iter().enumerate() {
        for whole in own.views.iter().filter(|view| view.len() > 1 && own.is_maximal(view)) {
            let others = threads.iter().enumerate().filter(|&(other, _)| other != index);
            let breaks = others.filter_map(|(_, other)| other.break_in_chain(whole));
            pairs.extend(breaks.map(|apart| [whole[&apart.location], apart]));
        }
    }
    pairs
}
