//! Writes plain STD with the same happens-before order between accesses.
//!
//! STD has only mutexes, fork and join, and a mutex that stood for an atomic, a channel or a read lock
//! would order its users both ways. So a release leaves the thread's past with a *courier*, a made-up
//! thread that only ever learns from that one thread, and an acquire collects it through a lock that is
//! used once.

use std::io::{self, Write};
use std::rc::Rc;

use librace_analyzer::detectors::Names;
use librace_analyzer::detectors::family::{Edge, Node, edges};
use librace_analyzer::model::{Action, LockId, Position, Turn};
use librace_report::formats::printable;
use librace_trace::{AccessKind, Object, Op, ProcessId, StackId, ThreadId};
use rustc_hash::{FxHashMap, FxHashSet};

use super::locations::Numbering;
use super::variables::{Boundaries, Variables, ranges};
use crate::traces::walk::{Event, Visitor, World};

/// One thread's past at one moment.
struct Parcel {
    thread: ThreadId,
    position: Position,
    courier: u32,
}

#[derive(Default)]
struct State {
    variables: Variables,
    /// The latest parcel from each thread that has reached a node.
    parcels: FxHashMap<Node, Vec<Rc<Parcel>>>,
    /// For each thread, the couriers that it has used and that now carry nothing.
    idle: FxHashMap<ThreadId, Vec<u32>>,
    /// The latest parcel that one thread has collected from another.
    collected: FxHashMap<(ThreadId, ThreadId), Position>,
    joined: FxHashSet<ThreadId>,
    places: FxHashMap<StackId, u32>,
    couriers: u32,
    deliveries: u64,
}

pub struct Writer<'a> {
    out: &'a mut dyn Write,
    boundaries: Boundaries,
    pub numbering: Numbering,
    first: Option<ProcessId>,
    states: FxHashMap<ProcessId, State>,
}

impl<'a> Writer<'a> {
    pub fn new(out: &'a mut dyn Write, boundaries: Boundaries) -> Self {
        let numbering = Numbering::after(boundaries.highest_location);
        Self { out, boundaries, numbering, first: None, states: FxHashMap::default() }
    }
}

/// A name that cannot be mistaken for syntax, here or in RAPID, which allows no spaces.
fn plain(name: &str) -> String {
    printable(name).replace(['|', '#'], "_").replace(' ', "%20")
}

impl Visitor for Writer<'_> {
    fn event(&mut self, event: &Event) -> anyhow::Result<()> {
        let state = self.states.entry(event.process).or_insert_with(|| {
            let mut state = State::default();
            state.variables.cuts = self.boundaries.cuts.remove(&event.process).unwrap_or_default();
            state
        });
        let (world, stack) = (event.world, event.step.stack);
        let place = match stack.number().or_else(|| state.places.get(&stack).copied()) {
            Some(number) => number,
            // An event of a text trace that has no location is a location of its own.
            None if world.process.text && stack == StackId::EMPTY => self.numbering.fresh()?,
            None => {
                let place = world.place(stack).map_or("unknown".into(), |place| printable(&place));
                *state.places.entry(stack).or_insert(self.numbering.number(place)?)
            }
        };
        let is_first = *self.first.get_or_insert(event.process) == event.process;
        let suffix = if is_first { String::new() } else { format!(".p{}", event.process.0) };
        Ok(Lines { out: self.out, state, world, suffix, place }.event(event)?)
    }

    fn end(&mut self, process: ProcessId, _: &World) -> anyhow::Result<()> {
        self.states.remove(&process);
        Ok(())
    }
}

/// Writes the lines of one event.
struct Lines<'a> {
    out: &'a mut dyn Write,
    state: &'a mut State,
    world: &'a World,
    /// Keeps the names of different processes apart.
    suffix: String,
    place: u32,
}

impl Lines<'_> {
    fn line(&mut self, thread: &str, op: &str, operand: &str) -> io::Result<()> {
        writeln!(self.out, "{thread}{0}|{op}({operand}{0})|{1}", self.suffix, self.place)
    }

    fn thread(&self, thread: ThreadId) -> String {
        plain(&self.world.thread(thread))
    }

    fn own_line(&mut self, thread: ThreadId, op: &str, operand: &str) -> io::Result<()> {
        self.line(&self.thread(thread), op, operand)
    }

    fn event(&mut self, &Event { world, step, access, script, .. }: &Event) -> io::Result<()> {
        let thread = step.thread;
        match (access, step.op) {
            (Some(access), _) if world.process.text => self.own_line(
                thread,
                if access.kind.writes() { "w" } else { "r" },
                &plain(&world.variable(access.address)),
            ),
            (Some(access), _) => {
                ranges(access).try_for_each(|(address, size)| self.touch(thread, address, size, access.kind))
            }
            // Re-entered locks and markers stay, so that a trace with no channels keeps its positions.
            (_, Op::Lock | Op::Unlock) if world.process.text => self.own_line(
                thread,
                if step.op == Op::Lock { "acq" } else { "rel" },
                &plain(&world.variable(step.address)),
            ),
            (_, Op::Marker) => match step.value {
                0 => self.own_line(thread, "begin", "0"),
                1 => self.own_line(thread, "end", "0"),
                // RAPID has no `branch`. A read of what no one writes does nothing too.
                _ => self.own_line(thread, "r", "V~branch"),
            },
            _ => script.turns.iter().try_for_each(|turn| self.turn(turn)),
        }
    }

    fn touch(&mut self, thread: ThreadId, address: u64, size: u64, kind: AccessKind) -> io::Result<()> {
        let pieces = match kind {
            AccessKind::Free => self.state.variables.known(address, size),
            _ => self.state.variables.access(address, size).collect(),
        };
        let thread = self.thread(thread);
        pieces.into_iter().try_for_each(|(start, reuse)| {
            // Two files may each have a static variable of one name.
            let mut name = match self.world.symbols.global_at(start) {
                Some(_) => {
                    format!("{}@{start:x}", plain(&self.world.variable(start).replace(['(', ')', ' '], "_")))
                }
                None => format!("{start:#x}"),
            };
            name.extend((reuse != 0).then(|| format!(".{reuse}")));
            self.line(&thread, if kind.writes() { "w" } else { "r" }, &name)
        })
    }

    fn lock_line(&mut self, thread: ThreadId, op: &str, lock: LockId) -> io::Result<()> {
        self.own_line(
            thread,
            op,
            &format!("{}@{}", plain(&self.world.lock(lock).replace(['(', ')', ' '], "_")), lock.0),
        )
    }

    fn turn(&mut self, turn: &Turn) -> io::Result<()> {
        let thread = turn.thread;
        let may_be_read = |lock: LockId| {
            matches!(
                self.world.interpreter.inventory.locks[lock.0 as usize].object,
                Object::RwLock | Object::OtherLock
            )
        };
        match turn.action {
            // Its joiner already knows all that it did.
            Action::Publish(_) if self.state.joined.contains(&thread) => Ok(()),
            Action::Fresh { address, size } | Action::Touch { address, size, kind: AccessKind::Allocate } => {
                self.state.variables.forget(address, size);
                Ok(())
            }
            // STD has no accesses that cannot race with each other.
            Action::Touch { kind, .. } if kind.is_atomic() => Ok(()),
            Action::Touch { address, size, kind } => self.touch(thread, address, size, kind),
            Action::Fork(child) => self.own_line(thread, "fork", &self.thread(child)),
            // The next owner of a robust mutex will have the dead thread release it.
            Action::Join(child)
                if !self.world.process.text
                    && !self.world.interpreter.model.locks_held_by(child).is_empty() =>
            {
                self.hand_over(&self.thread(child), &self.thread(thread))
            }
            Action::Join(child) => {
                self.state.joined.insert(child);
                self.own_line(thread, "join", &self.thread(child))
            }
            Action::Lock { lock, shared: false, .. } => {
                self.lock_line(thread, "acq", lock)?;
                self.follow(Edge::Flow(Node::Readers(lock), Node::Thread(thread)), turn.position)
            }
            Action::Unlock { lock, shared: false } => {
                if may_be_read(lock) {
                    self.clear(Node::Lock(lock));
                    self.clear(Node::Readers(lock));
                    self.follow(Edge::Flow(Node::Thread(thread), Node::Lock(lock)), turn.position)?;
                }
                self.lock_line(thread, "rel", lock)
            }
            _ => edges(turn).try_for_each(|edge| self.follow(edge, turn.position)),
        }
    }

    fn courier(number: u32) -> String {
        format!("T~{number}")
    }

    fn hand_over(&mut self, from: &str, to: &str) -> io::Result<()> {
        self.state.deliveries += 1;
        let lock = format!("L~{}", self.state.deliveries);
        [(from, "acq"), (from, "rel"), (to, "acq"), (to, "rel")]
            .into_iter()
            .try_for_each(|(thread, op)| self.line(thread, op, &lock))
    }

    fn discard(&mut self, parcel: Rc<Parcel>) {
        if let Some(Parcel { thread, courier, .. }) = Rc::into_inner(parcel) {
            self.state.idle.entry(thread).or_default().push(courier);
        }
    }

    fn clear(&mut self, node: Node) {
        self.state.parcels.remove(&node).into_iter().flatten().for_each(|parcel| self.discard(parcel));
    }

    fn leave(&mut self, node: Node, mut parcel: Rc<Parcel>) {
        let parcels = self.state.parcels.entry(node).or_default();
        let Some(known) = parcels.iter_mut().find(|known| known.thread == parcel.thread) else {
            return parcels.push(parcel);
        };
        if known.position <= parcel.position {
            std::mem::swap(known, &mut parcel);
        }
        self.discard(parcel);
    }

    fn follow(&mut self, edge: Edge, position: Position) -> io::Result<()> {
        match edge {
            Edge::Clear(node) => self.clear(node),
            Edge::Flow(Node::Thread(thread), to) => {
                let courier = self.state.idle.get_mut(&thread).and_then(Vec::pop).unwrap_or_else(|| {
                    self.state.couriers += 1;
                    self.state.couriers
                });
                self.hand_over(&self.thread(thread), &Self::courier(courier))?;
                self.leave(to, Rc::new(Parcel { thread, position, courier }));
            }
            Edge::Flow(from, to) => {
                for parcel in self.state.parcels.get(&from).cloned().unwrap_or_default() {
                    let Node::Thread(thread) = to else {
                        self.leave(to, parcel);
                        continue;
                    };
                    let collected = self.state.collected.entry((thread, parcel.thread)).or_default();
                    if thread != parcel.thread && *collected < parcel.position {
                        *collected = parcel.position;
                        self.hand_over(&Self::courier(parcel.courier), &self.thread(thread))?;
                    }
                }
            }
        }
        Ok(())
    }
}
