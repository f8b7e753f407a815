//! Each detector's definition, stated over the whole trace with no clocks and no care for speed.

use std::collections::BTreeSet;

use super::Positions;
use super::trace::{Op, Trace};

/// For each event, a bit for each event before it in some order.
pub struct Relation(Vec<u64>);

impl Relation {
    /// The transitive closure of edges that follow the trace.
    fn of(trace: &Trace, is_edge: impl Fn(usize, usize) -> bool) -> Self {
        let mut before: Vec<u64> = Vec::new();
        for later in 0..trace.0.len() {
            let direct = (0..later).filter(|&earlier| is_edge(earlier, later));
            before.push(direct.fold(0, |all, earlier| all | before[earlier] | 1 << earlier));
        }
        Self(before)
    }

    pub fn has(&self, earlier: usize, later: usize) -> bool {
        self.0[later] >> earlier & 1 != 0
    }

    fn has_or_is(&self, earlier: usize, later: usize) -> bool {
        earlier == later || self.has(earlier, later)
    }

    /// Whether it reaches a read other than by that read's own edge from its last writer.
    fn reaches_predecessor(&self, trace: &Trace, earlier: usize, later: usize) -> bool {
        (0..later).any(|before| trace.needs(before, later) && self.has_or_is(earlier, before))
    }
}

fn is_lock_edge(trace: &Trace, earlier: usize, later: usize) -> bool {
    matches!((trace.0[earlier].op, trace.0[later].op), (Op::Release(one), Op::Acquire(other)) if one == other)
}

pub fn hard_order(trace: &Trace) -> Relation {
    Relation::of(trace, |one, other| trace.needs(one, other))
}

pub fn happens_before(trace: &Trace) -> Relation {
    Relation::of(trace, |one, other| trace.needs(one, other) || is_lock_edge(trace, one, other))
}

fn pwr(trace: &Trace) -> Relation {
    let (sections, mut edges) = (trace.sections(), BTreeSet::new());
    loop {
        let order = Relation::of(trace, |one, other| {
            trace.needs(one, other) || trace.last_writer(other) == Some(one) || edges.contains(&(one, other))
        });
        let known = edges.len();
        for (first, second) in
            sections.iter().flat_map(|first| sections.iter().map(move |second| (first, second)))
        {
            if let Some(release) =
                first.release.filter(|_| first.lock == second.lock && first.acquire < second.acquire)
            {
                let follows =
                    |&event: &usize| trace.is_inside(event, second) && order.has(first.acquire, event);
                edges.extend((0..trace.0.len()).filter(follows).map(|event| (release, event)));
            }
        }
        if edges.len() == known {
            return order;
        }
    }
}

fn wcp(trace: &Trace) -> Relation {
    let (sections, hb, events) = (trace.sections(), happens_before(trace), 0..trace.0.len());
    let pairs = || events.clone().flat_map(|later| (0..later).map(move |earlier| (earlier, later)));
    let mut edges: BTreeSet<_> = pairs().filter(|&(one, other)| trace.is_hard_edge(one, other)).collect();
    loop {
        let order = Relation::of(trace, |one, other| {
            edges.iter().any(|&(from, to)| hb.has_or_is(one, from) && hb.has_or_is(to, other))
        });
        let known = edges.len();
        for (first, second) in
            sections.iter().flat_map(|first| sections.iter().map(move |second| (first, second)))
        {
            let Some(release) =
                first.release.filter(|_| first.lock == second.lock && first.acquire < second.acquire)
            else {
                continue;
            };
            for (one, other) in
                pairs().filter(|&(one, other)| trace.is_inside(one, first) && trace.is_inside(other, second))
            {
                edges.extend(trace.conflict(one, other).then_some((release, other)));
                edges.extend(second.release.filter(|_| order.has(one, other)).map(|end| (release, end)));
            }
        }
        if edges.len() == known {
            return order;
        }
    }
}

fn is_sync_preserving(trace: &Trace, one: usize, other: usize) -> bool {
    let sections = trace.sections();
    let needed = |event: usize| (0..event).filter(move |&earlier| trace.needs(earlier, event));
    let mut ideal: BTreeSet<usize> = needed(one).chain(needed(other)).collect();
    loop {
        let mut more: BTreeSet<usize> =
            ideal.iter().flat_map(|&event| needed(event).chain(trace.last_writer(event))).collect();
        let entered = || sections.iter().filter(|section| ideal.contains(&section.acquire));
        let followed = entered().filter(|first| {
            entered().any(|second| first.lock == second.lock && first.acquire < second.acquire)
        });
        more.extend(followed.filter_map(|section| section.release));
        if more.is_subset(&ideal) {
            return !ideal.contains(&one) && !ideal.contains(&other);
        }
        ideal.extend(more);
    }
}

/// One variable's accesses, or those of them that a filter passed.
type Accesses<'a> = &'a [usize];

fn guard(trace: &Trace, name: &str, accesses: Accesses) -> Vec<usize> {
    let Some(&first) = accesses.first() else { return Vec::new() };
    let (mut guard, mut owner) = (trace.held(first), trace.0[first].thread);
    let warns = |&access: &usize| {
        let (held, thread) = (trace.held(access), trace.0[access].thread);
        let (common, is_owner) = (&guard & &held, thread == owner);
        let warns = common.is_empty() && (!is_owner || matches!(name, "ls" | "lh"));
        guard = match name {
            "ls" | "li-ps" => common,
            "lh" | "lh-ph" => held,
            "lh-ps" if !common.is_empty() => held,
            "lh-ps" if is_owner => BTreeSet::new(),
            "lh-ps" => guard.clone(),
            "li-pr" if common.is_empty() => held,
            "li-ph" if is_owner => held,
            "li-pr" | "li-ph" => common,
            _ => panic!("`{name}` has no definition"),
        };
        owner = thread;
        warns
    };
    accesses.iter().copied().filter(warns).collect()
}

fn from_second_thread<'a>(trace: &Trace, accesses: Accesses<'a>) -> Accesses<'a> {
    let second = accesses.iter().position(|&access| trace.0[access].thread != trace.0[accesses[0]].thread);
    &accesses[second.unwrap_or(accesses.len())..]
}

/// Whether Eraser warns at the last of these.
fn breaks_discipline(trace: &Trace, accesses: Accesses) -> bool {
    let shared = from_second_thread(trace, accesses);
    let guard = shared.iter().map(|&access| trace.held(access)).reduce(|one, other| &one & &other);
    shared.iter().any(|&access| trace.writes(access)) && guard.is_some_and(|guard| guard.is_empty())
}

/// The accesses since the last one whose thread was the only one of the variable's still alive.
fn since_exclusive<'a>(trace: &Trace, accesses: Accesses<'a>) -> Accesses<'a> {
    let is_alone = |&index: &usize| {
        accesses[..index].iter().map(|&earlier| trace.0[earlier].thread).all(|thread| {
            thread == trace.0[accesses[index]].thread
                || trace.0[..accesses[index]].iter().any(|event| event.op == Op::Join(thread))
        })
    };
    &accesses[(0..accesses.len()).rfind(is_alone).unwrap_or(0)..]
}

fn of_variable(trace: &Trace, name: &str, accesses: Accesses) -> Vec<usize> {
    let pairs = |races: &dyn Fn(usize, usize) -> bool| {
        let has_partner = |&later: &usize| {
            accesses
                .iter()
                .any(|&earlier| earlier < later && trace.conflict(earlier, later) && races(earlier, later))
        };
        accesses.iter().copied().filter(has_partner).collect()
    };
    let prefixes = |warns: &dyn Fn(Accesses) -> bool| {
        (0..accesses.len()).filter(|&end| warns(&accesses[..=end])).map(|end| accesses[end]).collect()
    };
    let between = |earlier: usize, later: usize| {
        accesses.iter().copied().filter(move |&access| earlier < access && access < later)
    };
    let (hb, hard) = (happens_before(trace), Relation::of(trace, |one, other| trace.needs(one, other)));
    let unlocked = |one, other| trace.held(one).is_disjoint(&trace.held(other));
    let same_thread = |one: usize, other: usize| trace.0[one].thread == trace.0[other].thread;
    match name.split_once(':') {
        Some(("tl", rest)) => return of_variable(trace, rest, from_second_thread(trace, accesses)),
        Some((_, rest)) => {
            let written = accesses.iter().position(|&access| trace.writes(access));
            return of_variable(trace, rest, &accesses[written.unwrap_or(accesses.len())..]);
        }
        None => {}
    }
    match name {
        "hb" | "hb-pairs" | "hb-sets" | "hb-epochs" | "djit" | "goldilocks" => {
            pairs(&|one, other| !hb.has(one, other))
        }
        "fasttrack" => pairs(&|one, other| {
            let is_overwritten = trace.writes(one) && between(one, other).any(|next| trace.writes(next));
            !hb.has(one, other) && !is_overwritten
        }),
        "lockset-pairs" => pairs(&unlocked),
        "lockset" => pairs(&|one, other| unlocked(one, other) && !hard.has(one, other)),
        "lockset-recent" => pairs(&|one, other| {
            let forgets = |next| hard.has(one, next) && (trace.writes(next) || !trace.writes(one));
            unlocked(one, other) && !hard.has(one, other) && !between(one, other).any(forgets)
        }),
        "acculock" => pairs(&|one, other| {
            let forgets = |next| {
                if trace.writes(next) {
                    trace.writes(one) || hard.has(one, next)
                } else {
                    !trace.writes(one) && same_thread(one, next)
                }
            };
            unlocked(one, other) && !hard.has(one, other) && !between(one, other).any(forgets)
        }),
        "eraser" => prefixes(&|prefix| breaks_discipline(trace, prefix)),
        "eraser-join" => prefixes(&|prefix| breaks_discipline(trace, since_exclusive(trace, prefix))),
        "multirace" => {
            let eraser = of_variable(trace, "eraser", accesses);
            pairs(&|one, other| !hb.has(one, other) && eraser.contains(&other))
        }
        "shb" => {
            let order =
                Relation::of(trace, |one, other| hb.has(one, other) || trace.last_writer(other) == Some(one));
            pairs(&|one, other| !order.reaches_predecessor(trace, one, other))
        }
        "syncp" => pairs(&|one, other| is_sync_preserving(trace, one, other)),
        "wcp" => {
            let order = wcp(trace);
            pairs(&|one, other| !order.has(one, other))
        }
        "pwr" => {
            let order = pwr(trace);
            pairs(&|one, other| unlocked(one, other) && !order.reaches_predecessor(trace, one, other))
        }
        _ => guard(trace, name, accesses),
    }
}

pub fn warns_at(name: &str, trace: &Trace) -> Positions {
    let events = 0..trace.0.len();
    let variables: BTreeSet<usize> = events.clone().filter_map(|index| trace.variable(index)).collect();
    let warned = variables.into_iter().flat_map(|variable| {
        let accesses: Vec<usize> =
            events.clone().filter(|&index| trace.variable(index) == Some(variable)).collect();
        of_variable(trace, name, &accesses)
    });
    warned.map(|index| index as u64 + 1).collect()
}
