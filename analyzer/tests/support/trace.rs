//! A trace as plain data, parsed without the product's reader.

use std::collections::BTreeSet;
use std::fmt;

/// Operands are numbers, each kind counted on its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Op {
    Read(usize),
    Write(usize),
    Acquire(usize),
    Release(usize),
    Fork(usize),
    Join(usize),
    /// A channel and its capacity, which is at least 1.
    Declare(usize, usize),
    Send(usize),
    Receive(usize),
    Branch,
    Begin,
    End,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Event {
    pub thread: usize,
    pub op: Op,
}

#[derive(Clone, Debug, Default)]
pub struct Trace(pub Vec<Event>);

/// An outermost critical section.
#[derive(Clone, Copy)]
pub struct Section {
    pub thread: usize,
    pub lock: usize,
    pub acquire: usize,
    pub release: Option<usize>,
}

impl Trace {
    /// Reads tidy lines of accesses, locks, forks and joins.
    pub fn parse(text: &str) -> Self {
        let mut names = Vec::new();
        let mut number = |name: &str| {
            names.iter().position(|known| known == name).unwrap_or_else(|| {
                names.push(name.to_owned());
                names.len() - 1
            })
        };
        let event = |line: &str| {
            let fields: Vec<&str> = line.split(['|', '(', ')']).collect();
            let op = match fields[1] {
                "r" => Op::Read,
                "w" => Op::Write,
                "acq" => Op::Acquire,
                "rel" => Op::Release,
                "fork" => Op::Fork,
                "join" => Op::Join,
                other => panic!("unexpected op {other}"),
            };
            Event { thread: number(fields[0]), op: op(number(fields[2])) }
        };
        Self(text.lines().map(event).collect())
    }

    pub fn variable(&self, index: usize) -> Option<usize> {
        match self.0[index].op {
            Op::Read(variable) | Op::Write(variable) => Some(variable),
            _ => None,
        }
    }

    pub fn writes(&self, index: usize) -> bool {
        matches!(self.0[index].op, Op::Write(_))
    }

    pub fn conflict(&self, one: usize, other: usize) -> bool {
        self.0[one].thread != self.0[other].thread
            && self.variable(one) == self.variable(other)
            && (self.writes(one) || self.writes(other))
    }

    /// Each conflicting pair, the earlier first.
    pub fn conflicts(&self) -> impl Iterator<Item = (usize, usize)> {
        let pairs = (0..self.0.len()).flat_map(|later| (0..later).map(move |earlier| (earlier, later)));
        pairs.filter(|&(earlier, later)| self.conflict(earlier, later))
    }

    /// The write that a read sees.
    pub fn last_writer(&self, index: usize) -> Option<usize> {
        let Op::Read(variable) = self.0[index].op else { return None };
        (0..index).rfind(|&write| self.0[write].op == Op::Write(variable))
    }

    pub fn sections(&self) -> Vec<Section> {
        let depth = |lock, end: usize| {
            let count = |op| self.0[..end].iter().filter(|event| event.op == op).count();
            count(Op::Acquire(lock)) - count(Op::Release(lock))
        };
        let section = |(acquire, event): (usize, &Event)| match event.op {
            Op::Acquire(lock) if depth(lock, acquire) == 0 => {
                let release = (acquire..self.0.len()).find(|&index| depth(lock, index + 1) == 0);
                Some(Section { thread: event.thread, lock, acquire, release })
            }
            _ => None,
        };
        self.0.iter().enumerate().filter_map(section).collect()
    }

    pub fn is_inside(&self, index: usize, section: &Section) -> bool {
        self.0[index].thread == section.thread
            && (section.acquire..=section.release.unwrap_or(usize::MAX)).contains(&index)
    }

    pub fn held(&self, index: usize) -> BTreeSet<usize> {
        self.sections()
            .iter()
            .filter(|section| self.is_inside(index, section))
            .map(|section| section.lock)
            .collect()
    }

    /// Whether a fork, a join or a channel puts one event directly before a later one.
    pub fn is_hard_edge(&self, earlier: usize, later: usize) -> bool {
        let (one, other) = (self.0[earlier], self.0[later]);
        let rank = |index: usize| self.0[..index].iter().filter(|event| event.op == self.0[index].op).count();
        match (one.op, other.op) {
            (Op::Fork(child), _) if child == other.thread || other.op == Op::Join(child) => true,
            (_, Op::Join(child)) => child == one.thread,
            (Op::Send(sent), Op::Receive(received)) => sent == received && rank(earlier) == rank(later),
            (Op::Receive(received), Op::Send(sent)) if sent == received => rank(later)
                .checked_sub(rank(earlier))
                .is_some_and(|gap| self.0.iter().any(|event| event.op == Op::Declare(sent, gap))),
            _ => false,
        }
    }

    /// Whether the later event directly needs the earlier in every reordering.
    pub fn needs(&self, earlier: usize, later: usize) -> bool {
        self.0[earlier].thread == self.0[later].thread || self.is_hard_edge(earlier, later)
    }
}

impl fmt::Display for Trace {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        for (position, Event { thread, op }) in (1..).zip(&self.0) {
            let call = match op {
                Op::Read(variable) => format!("r(x{variable})"),
                Op::Write(variable) => format!("w(x{variable})"),
                Op::Acquire(lock) => format!("acq(m{lock})"),
                Op::Release(lock) => format!("rel(m{lock})"),
                Op::Fork(child) => format!("fork(T{child})"),
                Op::Join(child) => format!("join(T{child})"),
                Op::Declare(channel, capacity) => format!("chan(c{channel}:{capacity})"),
                Op::Send(channel) => format!("snd(c{channel})"),
                Op::Receive(channel) => format!("rcv(c{channel})"),
                Op::Branch => "branch".to_owned(),
                Op::Begin => "begin".to_owned(),
                Op::End => "end".to_owned(),
            };
            writeln!(out, "T{thread}|{call}|{position}")?;
        }
        Ok(())
    }
}
