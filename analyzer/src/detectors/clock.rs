//! Vector clocks that share structure. A thread's clock differs from its creator's, or from the clock
//! that it last acquired, in a few entries, so copying costs one pointer and joining costs what differs.
//! That keeps the cost of an event flat with hundreds of live threads or a million finished ones.

use librace_trace::ThreadId;
// Without weak references, asking whether a node is shared takes no locked instruction.
use triomphe::Arc;

use crate::model::Position;

const BITS: u32 = 4;
const WIDTH: usize = 1 << BITS;

#[derive(Clone)]
enum Node {
    Leaf([Position; WIDTH]),
    Branch([Link; WIDTH]),
}

type Link = Option<Arc<Node>>;

/// For each thread, the position up to which its events are known.
#[derive(Clone, Default)]
pub struct Clock {
    root: Link,
    /// How many levels of branches are above the leaves.
    height: u32,
}

/// A clock as it was, for another stage. One of few threads is copied, so that the original stays unshared.
pub enum Snapshot {
    Few([Position; WIDTH]),
    Many(Clock),
}

impl Snapshot {
    #[inline(always)]
    pub fn get(&self, thread: ThreadId) -> Position {
        match self {
            Self::Few(times) => times.get(thread.index()).copied().unwrap_or(0),
            Self::Many(clock) => clock.get(thread),
        }
    }
}

impl Clock {
    #[inline(always)]
    pub fn prefetch(&self) {
        if let Some(root) = self.root.as_deref() {
            librace_os::prefetch_whole(root);
        }
    }

    #[inline(always)]
    pub fn snapshot(&self) -> Snapshot {
        match self.root.as_deref() {
            Some(Node::Leaf(times)) => Snapshot::Few(*times),
            _ => Snapshot::Many(self.clone()),
        }
    }

    #[inline(always)]
    pub fn get(&self, thread: ThreadId) -> Position {
        match self.root.as_deref() {
            Some(Node::Leaf(times)) => times.get(thread.index()).copied().unwrap_or(0),
            Some(Node::Branch(_)) => self.get_from_tree(thread),
            None => 0,
        }
    }

    #[inline(never)]
    fn get_from_tree(&self, thread: ThreadId) -> Position {
        if thread.0 >> (BITS * (self.height + 1)) != 0 {
            return 0;
        }
        let (mut link, mut level) = (&self.root, self.height);
        loop {
            let index = (thread.0 >> (BITS * level)) as usize % WIDTH;
            match link.as_deref() {
                None => return 0,
                Some(Node::Leaf(times)) => return times[index],
                Some(Node::Branch(children)) => (link, level) = (&children[index], level - 1),
            }
        }
    }

    /// A clock of few threads that shares nothing is changed in place. Sharing it again would only mean
    /// copying it at its next change.
    #[inline(always)]
    fn own_leaf(&mut self) -> Option<&mut [Position; WIDTH]> {
        if let Node::Leaf(times) = Arc::get_mut(self.root.as_mut()?)? { Some(times) } else { None }
    }

    /// Sets an entry unless it is already later.
    #[inline(always)]
    pub fn raise(&mut self, thread: ThreadId, time: Position) {
        match self.own_leaf().and_then(|times| times.get_mut(thread.index())) {
            Some(known) => *known = time.max(*known),
            None => self.raise_in_tree(thread, time),
        }
    }

    fn raise_in_tree(&mut self, thread: ThreadId, time: Position) {
        if self.get(thread) >= time {
            return;
        }
        while thread.0 >> (BITS * (self.height + 1)) != 0 {
            self.deepen();
        }
        let (mut link, mut level) = (&mut self.root, self.height);
        loop {
            let index = (thread.0 >> (BITS * level)) as usize % WIDTH;
            let empty = || {
                Arc::new(if level == 0 { Node::Leaf([0; WIDTH]) } else { Node::Branch(Default::default()) })
            };
            match Arc::make_mut(link.get_or_insert_with(empty)) {
                Node::Leaf(times) => return times[index] = time,
                Node::Branch(children) => (link, level) = (&mut children[index], level - 1),
            }
        }
    }

    #[inline(always)]
    pub fn assign(&mut self, other: &Clock) {
        if let (Some(mine), Some(Node::Leaf(theirs))) = (self.own_leaf(), other.root.as_deref()) {
            *mine = *theirs;
        } else if !same(&self.root, &other.root) || self.height != other.height {
            self.clone_from(other);
        }
    }

    #[inline(always)]
    pub fn join(&mut self, other: &Clock) {
        match (self.own_leaf(), other.root.as_deref()) {
            (Some(mine), Some(Node::Leaf(theirs))) => join_leaves(mine, *theirs),
            _ => self.join_trees(other),
        }
    }

    fn join_trees(&mut self, other: &Clock) {
        while self.height < other.height {
            self.deepen();
        }
        if self.height == other.height {
            return join(&mut self.root, &other.root);
        }
        let mut other = other.clone();
        while other.height < self.height {
            other.deepen();
        }
        join(&mut self.root, &other.root);
    }

    fn deepen(&mut self) {
        self.height += 1;
        self.root = self.root.take().map(|old| {
            let mut children: [Link; WIDTH] = Default::default();
            children[0] = Some(old);
            Arc::new(Node::Branch(children))
        });
    }

    /// The entries that are not zero, by thread.
    #[cfg(test)]
    pub fn entries(&self) -> Vec<(ThreadId, Position)> {
        fn collect(link: &Link, prefix: u32, out: &mut Vec<(ThreadId, Position)>) {
            let numbers = prefix << BITS..;
            match link.as_deref() {
                None => {}
                Some(Node::Leaf(times)) => {
                    out.extend(numbers.map(ThreadId).zip(*times).filter(|&(_, time)| time != 0))
                }
                Some(Node::Branch(children)) => {
                    numbers.zip(children).for_each(|(number, child)| collect(child, number, out))
                }
            }
        }
        let mut out = Vec::new();
        collect(&self.root, 0, &mut out);
        out
    }
}

/// Positions are far below 2^63, and vector instructions compare signed numbers.
#[inline(always)]
fn join_leaves(mine: &mut [Position; WIDTH], theirs: [Position; WIDTH]) {
    mine.iter_mut()
        .zip(theirs)
        .for_each(|(mine, theirs)| *mine = (*mine as i64).max(theirs as i64) as Position);
}

#[inline]
fn same(one: &Link, other: &Link) -> bool {
    one.as_ref().map(Arc::as_ptr) == other.as_ref().map(Arc::as_ptr)
}

/// Takes the other side's nodes wherever they say as much, so that the next join finds them shared.
fn join(link: &mut Link, other: &Link) {
    let Some(theirs) = other.as_ref().filter(|_| !same(link, other)) else { return };
    let Some(mine) = link else { return link.clone_from(other) };
    match (&**mine, &**theirs) {
        (Node::Leaf(my_times), Node::Leaf(their_times)) => {
            // Positions are far below 2^63, so the sign of a difference compares them, many at a time.
            let any_later = |one: &[Position; WIDTH], other: &[Position; WIDTH]| {
                one.iter().zip(other).fold(0, |signs, (one, other)| signs | other.wrapping_sub(*one)) >> 63
                    != 0
            };
            if !any_later(my_times, their_times) {
                *mine = Arc::clone(theirs);
            } else if any_later(their_times, my_times)
                && let Node::Leaf(my_times) = Arc::make_mut(mine)
            {
                join_leaves(my_times, *their_times);
            }
        }
        (_, Node::Branch(their_children)) => {
            let Node::Branch(my_children) = Arc::make_mut(mine) else { return };
            my_children.iter_mut().zip(their_children).for_each(|(mine, theirs)| join(mine, theirs));
            if my_children.iter().zip(their_children).all(|(mine, theirs)| same(mine, theirs)) {
                *mine = Arc::clone(theirs);
            }
        }
        (Node::Branch(_), Node::Leaf(_)) => unreachable!("both clocks have the same height"),
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn agrees_with_a_map_under_random_operations() {
        for seed in 0..200 {
            let mut random = fastrand::Rng::with_seed(seed);
            let threads = [3, 20, 300, ThreadId::LIMIT][seed as usize % 4];
            let mut clocks = vec![(Clock::default(), BTreeMap::<ThreadId, Position>::new()); 4];
            for _ in 0..100 {
                let (other, other_map) = clocks[random.usize(..4)].clone();
                let (clock, map) = &mut clocks[random.usize(..4)];
                let added = match random.u8(..4) {
                    0 => {
                        clock.join(&other);
                        other_map
                    }
                    1 => {
                        clock.assign(&other);
                        map.clear();
                        other_map
                    }
                    _ => {
                        let (thread, time) = (ThreadId(random.u32(..threads)), random.u64(1..50));
                        clock.raise(thread, time);
                        BTreeMap::from([(thread, time)])
                    }
                };
                added.into_iter().for_each(|(thread, time)| {
                    _ = map.insert(thread, time.max(map.get(&thread).copied().unwrap_or(0)))
                });
                for (clock, map) in &clocks {
                    assert_eq!(clock.entries(), map.clone().into_iter().collect::<Vec<_>>(), "seed {seed}");
                    assert!(map.iter().all(|(&thread, &time)| clock.get(thread) == time), "seed {seed}");
                }
            }
        }
    }
}
