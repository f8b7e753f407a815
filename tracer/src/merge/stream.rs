//! A process's merged stream: gives threads, code and stacks the numbers that a trace uses.

use std::collections::hash_map::Entry;

use librace_events::record::{FOLDED_FRAMES, Message, ModuleRole};
use librace_trace::{
    Access, AccessKind, Batch, Code, CodeId, Definition, Flags, Module, Object, Op, Process, ProcessId, Sink,
    StackId, Step, ThreadId,
};
use rustc_hash::FxHashMap;

use super::decode::Damage;
use crate::watch::Hit;

pub struct Stream {
    id: ProcessId,
    pub batch: Batch,
    /// How many of the batch's accesses already belong to a step.
    pub claimed: usize,
    threads: FxHashMap<u64, ThreadId>,
    modules: Vec<Module>,
    /// `None` for code in librace.so, whose frames are left out.
    codes: FxHashMap<u64, Option<CodeId>>,
    code_count: u32,
    stacks: FxHashMap<(StackId, CodeId), StackId>,
}

impl Stream {
    pub fn new(id: ProcessId, process: Process) -> Self {
        Self {
            id,
            batch: Batch { definitions: vec![Definition::Process(process)], ..Batch::default() },
            claimed: 0,
            threads: FxHashMap::default(),
            modules: Vec::new(),
            codes: FxHashMap::default(),
            code_count: 0,
            stacks: FxHashMap::default(),
        }
    }

    pub fn id(&self) -> ProcessId {
        self.id
    }

    pub fn is_instrumented(&self) -> bool {
        self.modules.iter().any(Module::is_instrumented)
    }

    #[inline]
    pub fn room(&self) -> u64 {
        Batch::FULL.saturating_sub(self.batch.accesses.len() + self.batch.steps.len()) as u64
    }

    pub fn flush(&mut self, sink: &mut dyn Sink) {
        // After damage, the last accesses may have no thread.
        self.batch.accesses.truncate(self.claimed);
        if !self.batch.is_empty() {
            sink.batch(self.id, &self.batch);
            self.batch.clear();
            self.claimed = 0;
        }
    }

    /// Gives the accesses since the last step to their thread.
    #[inline]
    pub fn end_turn(&mut self, thread: Option<ThreadId>) -> Result<(), Damage> {
        if self.batch.accesses.len() == self.claimed {
            Ok(())
        } else {
            self.step(Step::new(thread.ok_or(Damage::SCRIBBLED)?, Op::None))
        }
    }

    #[inline(always)]
    pub fn step(&mut self, mut step: Step) -> Result<(), Damage> {
        if step.child().is_some() {
            match (step.op, self.threads.get(&step.value)) {
                (Op::Fork, None) => step.value = self.thread(step.value)?.0.into(),
                (Op::Fork, Some(_)) => return Err(Damage::SCRIBBLED),
                (_, Some(child)) => step.value = child.0.into(),
                // A forked child may join a thread that only its parent had.
                (_, None) => return Ok(()),
            }
        }
        if !step.is_possible() {
            // The program passed a wild pointer or size, and the call is about to fail.
            return Ok(());
        }
        step.accesses = (self.batch.accesses.len() - self.claimed) as u32;
        self.claimed = self.batch.accesses.len();
        self.batch.steps.push(step);
        Ok(())
    }

    /// A locked instruction is a full barrier, and every load on x86 acquires.
    pub fn hit(&mut self, thread: ThreadId, hit: &Hit) -> Result<(), Damage> {
        let stack =
            hit.stack.iter().try_fold(StackId::EMPTY, |parent, &address| self.stack(parent, address))?;
        let (op, flags) = match hit.kind {
            AccessKind::AtomicWrite => (Op::AtomicUpdate, Flags::ACQUIRE.with(Flags::RELEASE)),
            AccessKind::AtomicRead => (Op::AtomicLoad, Flags::ACQUIRE),
            kind => {
                self.batch.accesses.push(Access::single(kind, hit.address, hit.size, stack));
                return self.end_turn(Some(thread));
            }
        };
        self.step(Step {
            object: Object::Token,
            flags,
            stack,
            address: hit.address,
            value: hit.size.into(),
            ..Step::new(thread, op)
        })
    }

    pub fn thread(&mut self, number: u64) -> Result<ThreadId, Damage> {
        let next = ThreadId(self.threads.len() as u32);
        let thread = *self.threads.entry(number).or_insert(next);
        if thread.0 < ThreadId::LIMIT {
            Ok(thread)
        } else {
            Err(Damage("it passed the limit of 4,194,304 threads"))
        }
    }

    pub fn stack(&mut self, parent: StackId, address: u64) -> Result<StackId, Damage> {
        let Some(code) = self.code(address) else { return Ok(parent) };
        let next = StackId(self.stacks.len() as u32 + 1);
        match self.stacks.entry((parent, code)) {
            Entry::Occupied(known) => Ok(*known.get()),
            Entry::Vacant(_) if next.0 == StackId::LIMIT => {
                Err(Damage("it passed the limit of 134,217,727 distinct stacks"))
            }
            Entry::Vacant(new) => {
                self.batch.stacks.push((parent, code));
                Ok(*new.insert(next))
            }
        }
    }

    fn code(&mut self, address: u64) -> Option<CodeId> {
        *self.codes.entry(address).or_insert_with(|| {
            let code = match self.modules.iter().enumerate().rfind(|(_, module)| module.contains(address)) {
                Some((_, module)) if module.role() == ModuleRole::Runtime => return None,
                Some((index, module)) => {
                    Code::At { module: index as u32, offset: address.wrapping_sub(module.bias) }
                }
                None if address == FOLDED_FRAMES => Code::Folded,
                None => Code::Unknown(address),
            };
            self.batch.definitions.push(Definition::Code(code));
            self.code_count += 1;
            Some(CodeId(self.code_count - 1))
        })
    }

    pub fn message(&mut self, kind: Message, mut bytes: &[u8]) -> Option<()> {
        let mut word = || Some(u64::from_le_bytes(*bytes.split_off(..8)?.first_chunk()?));
        let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
        let definition = match kind {
            Message::Module => {
                let module = Module {
                    bias: word()?,
                    start: word()?,
                    end: word()?,
                    role: word()? as u8,
                    path: text(bytes),
                };
                self.codes.retain(|&address, _| !module.contains(address));
                self.modules.push(module.clone());
                Definition::Module(module)
            }
            Message::ThreadName => match self.threads.get(&word()?) {
                Some(thread) => Definition::ThreadName { thread: thread.0, name: text(bytes) },
                None => return Some(()),
            },
            Message::Options => {
                let (directory, options) = bytes.split_at(bytes.iter().position(|&byte| byte == 0)?);
                Definition::Options { text: text(&options[1..]), directory: text(directory) }
            }
            Message::StateName => Definition::Name { address: word()?, name: text(bytes) },
            Message::DefaultOptions => Definition::DefaultOptions(text(bytes)),
            Message::DefaultSuppressions => Definition::DefaultSuppressions(text(bytes)),
            Message::Caveat => Definition::Caveat(text(bytes)),
        };
        self.batch.definitions.push(definition);
        Some(())
    }
}
