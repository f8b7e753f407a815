//! Puts names to a warning's numbers.

use librace_trace::{AccessKind, Frame, Object, StackId, ThreadId};

use super::types::{Access, Finding, HeldLock, Location, Operation, Process, Storage, Thread, ThreadName};
use crate::symbols::{Symbols, is_library};
use librace_analyzer::model::{Inventory, LockId, LocksetId, Position};
use librace_analyzer::warning::{Kind, Side, Warning};

/// How many creators of creators are listed.
const ANCESTORS: usize = 4;

/// The operation at fault, for the kinds that are not about an access to memory.
fn misuse(kind: Kind) -> Option<Operation> {
    match kind {
        Kind::Race | Kind::UseAfterFree | Kind::Deadlock | Kind::Atomicity | Kind::Failure | Kind::Hang => {
            None
        }
        Kind::BadUnlock | Kind::WrongModeUnlock => Some(Operation::Unlock),
        Kind::DestroyLocked => Some(Operation::Destroy),
        Kind::DoubleLock => Some(Operation::Lock),
        Kind::DestroyedLock => Some(Operation::Use),
        Kind::ThreadLeak => Some(Operation::Create),
        Kind::SignalUnsafeCall => Some(Operation::Call),
        Kind::SpoiledErrno => Some(Operation::Return),
    }
}

pub(super) fn signal_name(number: u64) -> String {
    const NAMES: &str = "HUP INT QUIT ILL TRAP ABRT BUS FPE KILL USR1 SEGV USR2 PIPE ALRM TERM STKFLT CHLD CONT STOP \
                         TSTP TTIN TTOU URG XCPU XFSZ VTALRM PROF WINCH IO PWR SYS";
    /// glibc keeps the two before it.
    const FIRST_REAL_TIME: u64 = 34;
    match (number, (1..).zip(NAMES.split(' ')).find(|&(known, _)| known == number)) {
        (_, Some((_, name))) => format!("SIG{name}"),
        (FIRST_REAL_TIME, _) => "SIGRTMIN".into(),
        (FIRST_REAL_TIME..=64, _) => format!("SIGRTMIN+{}", number - FIRST_REAL_TIME),
        _ => format!("signal {number}"),
    }
}

#[derive(Clone, Copy)]
pub struct Describer<'a> {
    pub process: &'a librace_trace::Process,
    pub inventory: &'a Inventory,
    pub symbols: &'a Symbols,
}

impl Describer<'_> {
    pub(super) fn thread(&self, id: ThreadId) -> ThreadName {
        match self.symbols.thread_name(id).filter(|_| self.process.text) {
            // A text trace's first thread can be any, so only the name in the file marks the main one.
            Some(name) => ThreadName { text: name.to_owned(), id, is_main: name == "T0" },
            None => ThreadName { text: format!("T{}", id.0), id, is_main: id == ThreadId(0) },
        }
    }

    pub fn thread_name(&self, thread: ThreadId) -> String {
        self.thread(thread).text
    }

    fn stack(&self, stack: StackId) -> Vec<Frame> {
        self.symbols.frames(stack).collect()
    }

    /// Where in the source an access is. Inside a library's header or code, that takes the user's own
    /// line too: two races in `push_back` are not the same race.
    pub fn code_location(&self, side: &Side) -> String {
        let mut place = String::new();
        for frame in self.symbols.frames(side.stack) {
            place += &match (&frame.file, frame.line) {
                (file, Some(line)) => format!("{}:{line} ", file.as_deref().unwrap_or_default()),
                _ => format!("{:?} {:?} {:?} ", frame.function, frame.module, frame.offset),
            };
            if !is_library(&frame) {
                break;
            }
        }
        if place.is_empty() && self.process.text { format!("event {}", side.position) } else { place }
    }

    /// On x86-64 an atomic load or store is the same instruction as a plain one.
    pub fn may_be_atomic(&self, side: &Side, address: u64) -> bool {
        matches!(side.kind, AccessKind::Read | AccessKind::Write)
            && matches!(side.size, 1 | 2 | 4 | 8)
            && address.is_multiple_of(side.size)
            && self.symbols.is_rewritten_access(side.stack)
    }

    pub fn finding(&self, warning: &Warning) -> Finding {
        let sides = || warning.earlier.iter().chain([&warning.later]);
        let (location, owner) = self.subject(warning);
        let mut accesses: Vec<Access> = sides().map(|side| self.access(side)).collect();
        if let Some((operation, (misuse, earlier))) = misuse(warning.kind).zip(accesses.split_last_mut()) {
            (misuse.operation, misuse.size) = (operation, 0);
            for earlier in earlier {
                let destroys =
                    warning.kind == Kind::DestroyedLock && earlier.operation == Operation::InitOrDestroy;
                (earlier.operation, earlier.size) =
                    (if destroys { Operation::Destroy } else { Operation::Lock }, 0);
            }
        }
        let program = self.symbols.modules().next().map(|module| module.path.clone());
        let mut finding = Finding {
            threads: self.threads(sides().map(|side| side.thread).chain(owner)),
            process: program.map(|program| Process { pid: self.process.pid, program }),
            may_be_atomic: warning.kind == Kind::Race
                && sides().all(|side| self.may_be_atomic(side, warning.address)),
            ..Finding::new(warning.kind, warning.evidence, location, accesses)
        };
        warning.proof.as_ref().inspect(|proof| self.add_proof(proof, &mut finding));
        finding
    }

    /// What a warning is about, and the thread that the description names.
    fn subject(&self, warning: &Warning) -> (Location, Option<ThreadId>) {
        let (name, kind) = match warning.kind {
            Kind::ThreadLeak => (self.thread_name(warning.later.thread), Storage::Thread),
            Kind::SignalUnsafeCall | Kind::SpoiledErrno => (signal_name(warning.address), Storage::Signal),
            _ => return self.location(warning.address, warning.later.position),
        };
        (Location { name, kind, ..Location::default() }, None)
    }

    pub(super) fn access(&self, side: &Side) -> Access {
        let operation = match side.kind {
            AccessKind::Read => Operation::Read,
            AccessKind::Write => Operation::Write,
            AccessKind::AtomicRead => Operation::AtomicRead,
            AccessKind::AtomicWrite => Operation::AtomicWrite,
            AccessKind::Setup => Operation::InitOrDestroy,
            AccessKind::Use => Operation::Use,
            AccessKind::Allocate => Operation::Allocate,
            AccessKind::Free => Operation::Free,
        };
        Access {
            thread: self.thread(side.thread),
            write: side.kind.writes(),
            operation,
            size: side.size,
            position: side.position,
            locks: self.locks(side.locks),
            wants: None,
            doing: None,
            call: self.symbols.callee(side.stack),
            stack: self.stack(side.stack),
        }
    }

    pub fn locks(&self, locks: LocksetId) -> Vec<HeldLock> {
        let mut held: Vec<HeldLock> = self
            .inventory
            .locksets
            .holds(locks)
            .map(|hold| HeldLock { name: self.lock_name(hold.lock), shared: hold.shared, stack: Vec::new() })
            .collect();
        held.reverse();
        held
    }

    pub fn lock_name(&self, lock: LockId) -> String {
        let state = &self.inventory.locks[lock.0 as usize];
        let (location, _) = self.location(state.address, state.position);
        let what = match state.object {
            Object::Mutex => "mutex",
            Object::RwLock => "rwlock",
            Object::SpinLock => "spin lock",
            _ => "lock",
        };
        match (location.kind, location.offset) {
            (Storage::Global, _) if location.path.is_some() => location.path.unwrap_or_default(),
            (Storage::Named, _) | (Storage::Global, Some(0)) => location.name,
            (Storage::Global, Some(offset)) => format!("{}+{offset}", location.name),
            _ => format!("{what} at {:#x}", state.address),
        }
    }

    pub(super) fn threads(&self, named: impl Iterator<Item = ThreadId>) -> Vec<Thread> {
        let creator = |thread: &ThreadId| self.inventory.threads[thread.index()].creator;
        let mut listed = Vec::new();
        for thread in named.flat_map(|thread| {
            std::iter::successors(Some(thread), |child| Some(creator(child)?.0)).take(1 + ANCESTORS)
        }) {
            if !listed.contains(&thread) {
                listed.push(thread);
            }
        }
        let describe = |thread| Thread {
            thread: self.thread(thread),
            name: self.symbols.thread_name(thread).filter(|_| !self.process.text).map(str::to_owned),
            created_by: creator(&thread).map(|(parent, _)| self.thread(parent)),
            stack: creator(&thread).map(|(_, stack)| self.stack(stack)).unwrap_or_default(),
        };
        listed.into_iter().map(describe).collect()
    }

    /// What the address was at that time, and the thread that the description names.
    pub fn location(&self, address: u64, position: Position) -> (Location, Option<ThreadId>) {
        if let Some(name) = self.symbols.name(address) {
            return (Location { name: name.to_owned(), kind: Storage::Named, ..Location::default() }, None);
        }
        let at = Location {
            name: format!("memory at {address:#x}"),
            address: Some(address),
            ..Location::default()
        };
        let block = self.inventory.heap.find(address, position);
        let threads = (0..).map(ThreadId).zip(&self.inventory.threads);
        let owner = threads.filter(|(_, thread)| {
            thread.began <= position && (thread.stack.contains(&address) || thread.tls.contains(&address))
        });
        let owner = owner
            .max_by_key(|(_, thread)| thread.began)
            .filter(|(_, thread)| block.is_none_or(|(_, block)| block.position < thread.began));
        let module = self.symbols.module_at(address).filter(|_| block.is_none_or(|(_, block)| block.freed));
        if let Some(module) = module {
            let at = Location { kind: Storage::Global, module: Some(module.path.clone()), ..at };
            let global = self.symbols.global_at(address);
            let unnamed = || Location {
                name: format!("{}+{:#x}", module.path, address.wrapping_sub(module.bias)),
                ..at.clone()
            };
            return (
                global.map_or_else(unnamed, |(global, start)| Location {
                    name: global.name.clone(),
                    path: self.symbols.path(global, address, address - start),
                    size: Some(global.size),
                    offset: Some(address - start),
                    ..at.clone()
                }),
                None,
            );
        }
        if let Some((id, thread)) = owner {
            let (name, at) = (self.thread_name(id), Location { thread: Some(self.thread(id)), ..at });
            if !thread.tls.contains(&address) {
                return (Location { name: format!("stack of {name}"), kind: Storage::Stack, ..at }, Some(id));
            }
            let distance = thread.tls.end - address;
            let variable = self.symbols.thread_local_at(distance);
            let name = variable.map_or_else(|| format!("TLS of {name}"), |variable| variable.name.clone());
            let (size, offset) = variable.map(|variable| (variable.size, variable.offset - distance)).unzip();
            let path =
                variable.zip(offset).and_then(|(variable, into)| self.symbols.path(variable, address, into));
            return (Location { name, path, kind: Storage::Tls, size, offset, ..at }, Some(id));
        }
        let Some((start, block)) = block else { return (at, None) };
        let location = Location {
            name: "heap block".into(),
            kind: Storage::Heap,
            size: Some(block.size),
            offset: Some(address - start),
            thread: Some(self.thread(block.thread)),
            allocation_stack: self.stack(block.stack),
            ..at
        };
        (location, Some(block.thread))
    }
}
