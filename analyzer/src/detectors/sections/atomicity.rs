//! `atomicity` (Lu and others, AVIO, 2006): one call accesses a location twice, in separate critical sections or atomic
//! operations, and another thread's access could fall between and match no serial order. The paper learns which pairs are
//! meant to be atomic from correct runs; here it is those of one call.

use std::collections::BTreeMap;

use super::log::{Call, Entry, Log};

/// A recorded run does not tell one call from the next. Stacks are numbered as they are first seen, so a pair that goes
/// back to an earlier one, or repeats one, is taken to span two calls.
fn are_of_one_call(first: &Entry, second: &Entry) -> bool {
    first.call == second.call
        && match first.call {
            Call::Unknown => false,
            Call::Marked(_) => true,
            Call::From(_) => first.side.stack.0 < second.side.stack.0,
        }
}

fn are_separately_protected(first: &Entry, second: &Entry) -> bool {
    [first, second].iter().all(|entry| !entry.sections.is_empty() || entry.side.kind.is_atomic())
        && !first.sections.iter().any(|section| second.sections.contains(section))
}

pub fn find(log: &Log) -> Vec<[&Entry; 2]> {
    let mut pairs = Vec::new();
    for entries in log.by_location() {
        let (mut by_thread, mut by_kind) =
            (BTreeMap::<_, Vec<&Entry>>::new(), BTreeMap::<_, Vec<&Entry>>::new());
        for entry in entries {
            by_thread.entry(entry.side.thread).or_default().push(entry);
            by_kind.entry((entry.side.thread, entry.side.kind.writes())).or_default().push(entry);
        }
        for (&thread, pair) in
            by_thread.iter().flat_map(|(thread, own)| own.windows(2).map(move |pair| (thread, pair)))
        {
            let [first, second] = [pair[0], pair[1]];
            if !are_of_one_call(first, second) || !are_separately_protected(first, second) {
                continue;
            }
            // Only a read can tell that it came between two writes, and only a write disturbs any other pair.
            let needs_write = !(first.side.kind.writes() && second.side.kind.writes());
            let others =
                by_kind.iter().filter(|&(&(other, writes), _)| other != thread && writes == needs_write);
            let between = others.filter_map(|(&(other, _), theirs)| {
                let earliest = theirs
                    .get(theirs.partition_point(|one| one.side.position <= log.known(second, other)))?;
                (log.known(earliest, thread) < first.side.position).then_some(*earliest)
            });
            pairs.extend(between.min_by_key(|entry| entry.side.position).map(|between| [between, second]));
        }
    }
    pairs
}
