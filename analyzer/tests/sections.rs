//! `atomicity`, `views` and `stale`, against their rules stated naively over the whole trace.

mod support;

use std::collections::BTreeSet;

use support::trace::{Event, Op, Section, Trace};
use support::{Positions, analyze, definitions, random};

/// Short critical sections, with `begin` and `end` around some, between a fork and a join or not.
fn transactions(seed: u64) -> Trace {
    let (random, mut events) = (&mut fastrand::Rng::with_seed(seed), Vec::new());
    let mut push = |thread, op| events.push(Event { thread, op });
    let (forks_at, joins_at) = (random.usize(..4), random.usize(4..12));
    for round in 0..7 {
        (round == forks_at).then(|| push(0, Op::Fork(2)));
        (round == joins_at).then(|| push(1, Op::Join(2)));
        let (thread, is_marked) =
            (random.usize(..if (forks_at..joins_at).contains(&round) { 3 } else { 2 }), random.bool());
        is_marked.then(|| push(thread, Op::Begin));
        for _ in 0..if round % 3 == 0 { 2 } else { 1 } {
            let lock = random.usize(..5) / 4;
            push(thread, Op::Acquire(lock));
            (0..random.usize(1..=2))
                .for_each(|_| push(thread, [Op::Read, Op::Write][random.usize(..2)](random.usize(..2))));
            push(thread, Op::Release(lock));
        }
        is_marked.then(|| push(thread, Op::End));
    }
    Trace(events)
}

fn accesses(trace: &Trace) -> impl Iterator<Item = usize> + Clone {
    (0..trace.0.len()).filter(|&index| trace.variable(index).is_some())
}

fn atomicity(trace: &Trace) -> BTreeSet<usize> {
    let (order, sections) = (definitions::hard_order(trace), trace.sections());
    let is_own = |one: usize, other: usize| trace.0[one].thread == trace.0[other].thread;
    let last_mark = |index| {
        (0..index).rfind(|&mark| is_own(mark, index) && matches!(trace.0[mark].op, Op::Begin | Op::End))
    };
    let is_violated = |&second: &usize| {
        let alike = accesses(trace).filter(|&other| trace.variable(other) == trace.variable(second));
        let Some(first) = alike.clone().filter(|&first| first < second && is_own(first, second)).last()
        else {
            return false;
        };
        let is_apart = |one: usize, other: usize| !order.has(one.min(other), one.max(other));
        let is_unserialisable = |between: usize| {
            let pattern = [first, between, second].map(|index| if trace.writes(index) { 'w' } else { 'r' });
            ["rwr", "wwr", "wrw", "rww"].contains(&&*String::from_iter(pattern))
        };
        last_mark(first) == last_mark(second)
            && last_mark(first).is_some_and(|mark| trace.0[mark].op == Op::Begin)
            && [first, second].iter().all(|&index| !trace.held(index).is_empty())
            && !sections
                .iter()
                .any(|section| trace.is_inside(first, section) && trace.is_inside(second, section))
            && { alike }.any(|between| {
                is_unserialisable(between)
                    && is_apart(between, first)
                    && is_apart(between, second)
                    && !is_own(between, first)
            })
    };
    accesses(trace).filter(is_violated).collect()
}

fn stale(trace: &Trace) -> BTreeSet<usize> {
    let sections = trace.sections();
    let is_stale = |&write: &usize| {
        let Op::Write(variable) = trace.0[write].op else { return false };
        let has_read = |section: &Section| {
            (0..write).any(|read| trace.0[read].op == Op::Read(variable) && trace.is_inside(read, section))
        };
        let previous = |own: &Section| {
            sections.iter().rfind(|other| {
                (other.thread, other.lock) == (own.thread, own.lock) && other.acquire < own.acquire
            })
        };
        trace.0.iter().any(|other| other.op == Op::Write(variable) && other.thread != trace.0[write].thread)
            && sections.iter().any(|own| {
                trace.is_inside(write, own) && !has_read(own) && previous(own).is_some_and(has_read)
            })
    };
    accesses(trace).filter(is_stale).collect()
}

/// The threads whose views are inconsistent with some other's.
fn views(trace: &Trace) -> BTreeSet<usize> {
    let is_shared = |&one: &usize| {
        accesses(trace).any(|other| {
            trace.variable(other) == trace.variable(one) && trace.0[other].thread != trace.0[one].thread
        })
    };
    let view = |section: &Section| -> (usize, BTreeSet<usize>) {
        let inside = accesses(trace).filter(|&index| trace.is_inside(index, section)).filter(is_shared);
        (section.thread, inside.filter_map(|index| trace.variable(index)).collect())
    };
    let all: Vec<_> = trace.sections().iter().map(view).collect();
    let of = |thread: usize| all.iter().filter(move |(own, _)| *own == thread).map(|(_, view)| view);
    let maximal =
        all.iter().filter(|(thread, view)| !of(*thread).any(|other| other != view && view.is_subset(other)));
    let breaks = |thread: usize, whole: &BTreeSet<usize>| {
        let parts = || of(thread).map(|view| view & whole);
        parts().any(|one| parts().any(|other| !one.is_subset(&other) && !other.is_subset(&one)))
    };
    maximal
        .flat_map(|(own, whole)| (0..4).filter(move |thread| thread != own && breaks(*thread, whole)))
        .collect()
}

#[test]
fn each_detector_follows_its_rule() {
    for (name, rule) in [("atomicity", atomicity as fn(&Trace) -> _), ("stale", stale), ("views", views)] {
        let mut outcomes = [0; 2];
        for (seed, trace) in
            (0..700).flat_map(|seed| [transactions(seed), random::trace(seed, 60)].map(|trace| (seed, trace)))
        {
            let positions: Positions =
                analyze(name, &trace.to_string()).warnings.iter().map(|one| one.later.position).collect();
            let events = positions.into_iter().map(|position| position as usize - 1);
            let found: BTreeSet<usize> =
                events.map(|index| if name == "views" { trace.0[index].thread } else { index }).collect();
            assert_eq!(found, rule(&trace), "{name}, seed {seed}:\n{trace}");
            outcomes[usize::from(found.is_empty())] += 1;
        }
        assert!(outcomes.iter().all(|&count| count > 50), "{name}: {outcomes:?}");
    }
}
