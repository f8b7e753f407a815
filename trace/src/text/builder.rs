//! Turns lines into events, and refuses those that no run could have had.

use std::collections::VecDeque;

use super::names::Names;
use super::syntax::{self, Line, Problem, Verb, quoted};
use crate::{Access, AccessKind, Batch, Code, CodeId, Definition, Object, Op, StackId, Step, ThreadId};

/// Variables, locks and channels may share a name, so each kind has its own addresses.
#[derive(Clone, Copy)]
enum Space {
    Variables,
    Locks,
    Channels,
}

const MOST_NAMES: u32 = 1 << 26;

impl Space {
    #[inline(always)]
    fn address(self, number: u32) -> u64 {
        ((self as u64 + 1) << 32) + u64::from(number) * 64
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Status {
    Running,
    Joined,
    /// For a partner on a channel with no room.
    Waiting,
}

struct Thread {
    name: String,
    status: Status,
}

#[derive(Clone, Copy, Default)]
struct Lock {
    holder: ThreadId,
    depth: u64,
}

struct Channel {
    capacity: u64,
    queued: u64,
    waiting: VecDeque<(ThreadId, Op)>,
}

#[derive(Default)]
pub struct Builder {
    pub batch: Batch,
    thread_names: Names,
    labels: Names,
    names: [Names; 3],
    threads: Vec<Thread>,
    locks: Vec<Lock>,
    channels: Vec<Channel>,
}

impl Builder {
    /// Takes the text's first line, and returns the rest, if it is a tidy and possible access or lock
    /// operation on known names, as nearly all lines are. A known name has no stray spaces, comment or
    /// line ending in it, so finding it is all the checking that it needs.
    #[inline(always)]
    pub fn add_tidy<'a>(&mut self, text: &'a [u8]) -> Option<&'a [u8]> {
        let (thread, rest) = self.thread_names.leading(text, b'|')?;
        let thread = (self.threads[thread as usize].status == Status::Running).then_some(ThreadId(thread))?;
        let (verb, space, rest) = match rest {
            [b'r', b'(', rest @ ..] => (Verb::Read, Space::Variables, rest),
            [b'w', b'(', rest @ ..] => (Verb::Write, Space::Variables, rest),
            [b'a', b'c', b'q', b'(', rest @ ..] => (Verb::Acquire, Space::Locks, rest),
            [b'r', b'e', b'l', b'(', rest @ ..] => (Verb::Release, Space::Locks, rest),
            _ => return None,
        };
        let (number, rest) = self.names[space as usize].leading(rest, b')')?;
        let (stack, rest) = match rest {
            [b'|', rest @ ..] => syntax::numbered_ending(rest).or_else(|| self.labelled_ending(rest))?,
            _ => (StackId::EMPTY, syntax::after_ending(rest)?),
        };
        match space {
            Space::Variables => self.access(thread, verb, number, stack),
            _ => self.lock(thread, verb, number, stack)?,
        }
        Some(rest)
    }

    #[inline(never)]
    fn labelled_ending<'a>(&self, text: &'a [u8]) -> Option<(StackId, &'a [u8])> {
        let (label, rest) = text.split_at(memchr::memchr2(b'\n', b'\r', text)?);
        Some((StackId(self.labels.get(label)? + 1), syntax::after_ending(rest)?))
    }

    pub fn add(&mut self, line: &Line) -> Result<(), Problem> {
        let thread = self.thread(line.thread)?;
        if self.threads[thread.index()].status != Status::Running {
            return Err(self.not_running(thread));
        }
        let stack = match syntax::number(line.location).and_then(StackId::numbered) {
            Some(stack) => stack,
            None => self.label(line.location)?,
        };
        let mut step = Step { stack, ..Step::new(thread, Op::None) };
        match line.verb {
            Verb::Read | Verb::Write => {
                let number = self.number(Space::Variables, line.operand)?;
                self.access(thread, line.verb, number, stack);
                return Ok(());
            }
            Verb::Acquire | Verb::Release => {
                let number = self.number(Space::Locks, line.operand)?;
                let done = self.lock(thread, line.verb, number, stack);
                return done.ok_or_else(|| self.not_the_holder(line, self.locks[number as usize]));
            }
            Verb::Fork | Verb::Join => self.fork_or_join(line, &mut step)?,
            Verb::Declare => self.declare(line.operand, &mut step)?,
            Verb::Send | Verb::Receive => self.communicate(line, &mut step)?,
            Verb::Marker(number) => (step.op, step.value) = (Op::Marker, number.into()),
        }
        self.push(step);
        Ok(())
    }

    #[inline(always)]
    fn access(&mut self, thread: ThreadId, verb: Verb, variable: u32, stack: StackId) {
        let kind = if verb == Verb::Read { AccessKind::Read } else { AccessKind::Write };
        self.batch.accesses.push(Access::single(kind, Space::Variables.address(variable), 1, stack));
        match self.open_step(thread) {
            Some(open) => open.accesses += 1,
            None => self.batch.steps.push(Step { accesses: 1, ..Step::new(thread, Op::None) }),
        }
    }

    #[inline(always)]
    fn push(&mut self, step: Step) {
        match self.open_step(step.thread) {
            Some(open) => *open = Step { accesses: open.accesses, ..step },
            None => self.batch.steps.push(step),
        }
    }

    /// The last step, if it is this thread's and has only accesses so far.
    #[inline(always)]
    fn open_step(&mut self, thread: ThreadId) -> Option<&mut Step> {
        self.batch.steps.last_mut().filter(|step| step.thread == thread && step.op == Op::None)
    }

    fn name(&self, thread: ThreadId) -> String {
        quoted(self.threads[thread.index()].name.as_bytes())
    }

    #[cold]
    fn not_running(&self, thread: ThreadId) -> Problem {
        let reason = match self.threads[thread.index()].status {
            Status::Joined => "has been joined, so it can do nothing more",
            _ => "is still waiting for a partner on a channel of capacity 0",
        };
        format!("{} {reason}", self.name(thread)).into()
    }

    #[inline(always)]
    fn thread(&mut self, name: &[u8]) -> Result<ThreadId, Problem> {
        self.thread_names.get(name).map_or_else(|| self.new_thread(name), |number| Ok(ThreadId(number)))
    }

    #[cold]
    fn new_thread(&mut self, name: &[u8]) -> Result<ThreadId, Problem> {
        let (thread, name) = self.thread_names.add(name, "threads", ThreadId::LIMIT)?;
        self.batch.definitions.push(Definition::ThreadName { thread, name: name.clone() });
        self.threads.push(Thread { name, status: Status::Running });
        Ok(ThreadId(thread))
    }

    #[inline(always)]
    fn number(&mut self, space: Space, name: &[u8]) -> Result<u32, Problem> {
        self.names[space as usize].get(name).map_or_else(|| self.new_name(space, name), Ok)
    }

    #[cold]
    fn new_name(&mut self, space: Space, name: &[u8]) -> Result<u32, Problem> {
        let what = ["variables", "locks", "channels"][space as usize];
        let (number, name) = self.names[space as usize].add(name, what, MOST_NAMES)?;
        self.batch.definitions.push(Definition::Name { address: space.address(number), name });
        if matches!(space, Space::Locks) {
            self.locks.push(Lock::default());
        }
        Ok(number)
    }

    #[inline(never)]
    fn label(&mut self, label: &[u8]) -> Result<StackId, Problem> {
        if label.is_empty() {
            return Ok(StackId::EMPTY);
        }
        if let Some(code) = self.labels.get(label) {
            return Ok(StackId(code + 1));
        }
        if let Some(bar) = label.iter().position(|&byte| byte == b'|') {
            // A spreadsheet pads rows with empty fields.
            if !label[bar..].iter().all(|&byte| byte == b'|' || byte.is_ascii_whitespace()) {
                return Err(
                    format!("there are more than three fields: the location is {}", quoted(label)).into()
                );
            }
            let label = syntax::trim_slowly(&label[..bar]);
            return syntax::number(label).and_then(StackId::numbered).map_or_else(|| self.label(label), Ok);
        }
        let (code, label) = self.labels.add(label, "named locations", MOST_NAMES)?;
        self.batch.definitions.push(Definition::Code(Code::Label(label)));
        self.batch.stacks.push((StackId::EMPTY, CodeId(code)));
        Ok(StackId(code + 1))
    }

    /// Changes nothing if the thread cannot do this.
    #[inline(always)]
    fn lock(&mut self, thread: ThreadId, verb: Verb, number: u32, stack: StackId) -> Option<()> {
        let (lock, acquires) = (&mut self.locks[number as usize], verb == Verb::Acquire);
        let is_possible = if lock.depth == 0 { acquires } else { lock.holder == thread };
        if !is_possible {
            return None;
        }
        *lock = Lock { holder: thread, depth: if acquires { lock.depth + 1 } else { lock.depth - 1 } };
        let step = Step::new(thread, if acquires { Op::Lock } else { Op::Unlock });
        self.push(Step { object: Object::OtherLock, address: Space::Locks.address(number), stack, ..step });
        Some(())
    }

    #[cold]
    fn not_the_holder(&self, line: &Line, lock: Lock) -> Problem {
        let verb = if line.verb == Verb::Acquire { "acquires" } else { "releases" };
        let holder = if lock.depth == 0 { "no thread".to_owned() } else { self.name(lock.holder) };
        format!("{} {verb} {}, which {holder} holds", quoted(line.thread), quoted(line.operand)).into()
    }

    fn fork_or_join(&mut self, line: &Line, step: &mut Step) -> Result<(), Problem> {
        let existed = self.thread_names.get(line.operand).is_some();
        let child = self.thread(line.operand)?;
        let forks = line.verb == Verb::Fork;
        let problem = match self.threads[child.index()].status {
            _ if child == step.thread => Some("itself".to_owned()),
            _ if forks && existed => Some(format!("{}, which already exists", self.name(child))),
            Status::Waiting => Some(format!("{}, which is waiting on a channel", self.name(child))),
            _ => None,
        };
        if let Some(problem) = problem {
            return Err(format!(
                "{} {} {problem}",
                quoted(line.thread),
                if forks { "forks" } else { "joins" }
            )
            .into());
        }
        self.threads[child.index()].status = if forks { Status::Running } else { Status::Joined };
        (step.op, step.value) = (if forks { Op::Fork } else { Op::Join }, child.0.into());
        Ok(())
    }

    fn declare(&mut self, operand: &[u8], step: &mut Step) -> Result<(), Problem> {
        let parts = operand.iter().rposition(|&byte| byte == b':').and_then(|colon| {
            let name = Some(syntax::trim_slowly(&operand[..colon])).filter(|name| !name.is_empty())?;
            Some((name, syntax::number(syntax::trim_slowly(&operand[colon + 1..]))?))
        });
        let (name, capacity) = parts.ok_or_else(|| {
            format!(
                "expected `chan(NAME:CAPACITY)` with a capacity of up to nine digits, found {}",
                quoted(operand)
            )
        })?;
        if self.names[Space::Channels as usize].get(name).is_some() {
            return Err(format!("channel {} is declared twice", quoted(name)).into());
        }
        let address = Space::Channels.address(self.new_name(Space::Channels, name)?);
        self.channels.push(Channel { capacity: capacity.into(), queued: 0, waiting: VecDeque::new() });
        *step = Step { op: Op::Init, object: Object::Channel, address, value: capacity.into(), ..*step };
        Ok(())
    }

    fn communicate(&mut self, line: &Line, step: &mut Step) -> Result<(), Problem> {
        let name = || quoted(line.operand);
        let number = self.names[Space::Channels as usize]
            .get(line.operand)
            .ok_or_else(|| format!("channel {} is used before `chan(NAME:CAPACITY)` declares it", name()))?;
        let channel = &mut self.channels[number as usize];
        let op = if line.verb == Verb::Send { Op::Release } else { Op::Acquire };
        match op {
            _ if channel.capacity == 0 => {
                match channel.waiting.front().copied().filter(|&(_, theirs)| theirs != op) {
                    Some((partner, _)) => {
                        channel.waiting.pop_front();
                        self.threads[partner.index()].status = Status::Running;
                    }
                    None => {
                        channel.waiting.push_back((step.thread, op));
                        self.threads[step.thread.index()].status = Status::Waiting;
                    }
                }
            }
            Op::Release if channel.queued < channel.capacity => channel.queued += 1,
            Op::Release => {
                return Err(format!("{} sends on {}, which is full", quoted(line.thread), name()).into());
            }
            _ if channel.queued > 0 => channel.queued -= 1,
            _ => {
                return Err(
                    format!("{} receives from {}, which is empty", quoted(line.thread), name()).into()
                );
            }
        }
        *step = Step { op, object: Object::Channel, address: Space::Channels.address(number), ..*step };
        Ok(())
    }
}
