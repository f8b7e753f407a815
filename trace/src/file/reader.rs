use std::io::{self, Read};

use super::block::{HEADER_SIZE, Header, Kind};
use super::codec::{Codec, Input};
use super::{MAGIC, VERSION};
use crate::{Batch, Code, Definition, Op, ProcessId, Sink, StackId, ThreadId};

#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error("it is not a librace trace")]
    NotATrace,
    #[error(
        "it has trace format version {0}, and this `race` reads versions up to {VERSION}; use a newer `race`"
    )]
    TooNew(u32),
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// Reads a trace file, and trusts nothing in it.
pub struct Reader<R> {
    input: R,
    offset: u64,
    blocks: u32,
    codec: Codec,
    processes: Vec<Known>,
    batch: Batch,
}

/// How much a process has defined, and so which numbers it may use.
#[derive(Clone, Copy, Default)]
struct Known {
    ended: bool,
    modules: u32,
    codes: u32,
    stacks: u32,
    threads: u32,
}

type Damage = std::borrow::Cow<'static, str>;

impl<R: Read> Reader<R> {
    pub fn open(mut input: R) -> Result<Self, OpenError> {
        let mut start = Vec::new();
        input.by_ref().take(MAGIC.len() as u64 + 4).read_to_end(&mut start)?;
        let version = start.strip_prefix(&MAGIC).ok_or(OpenError::NotATrace)?;
        // A file that ends inside its version is reported as cut short when it is read.
        match version.try_into().map(u32::from_le_bytes) {
            Ok(0) => Err(OpenError::NotATrace),
            Ok(version) if version > VERSION => Err(OpenError::TooNew(version)),
            _ => Ok(Self {
                input,
                offset: start.len() as u64,
                blocks: 0,
                codec: Codec::default(),
                processes: Vec::new(),
                batch: Batch::default(),
            }),
        }
    }

    /// Delivers everything up to the end or the first damage, which becomes a gap.
    pub fn replay(mut self, sink: &mut dyn Sink) {
        loop {
            let start = self.offset;
            match self.block(sink) {
                Ok(Kind::End) => break,
                Ok(_) => {}
                Err(damage) => {
                    sink.gap(&format!("the trace is damaged at byte {start}: {damage}"));
                    break;
                }
            }
        }
        for (index, _) in self.processes.iter().enumerate().filter(|(_, known)| !known.ended) {
            sink.end(ProcessId(index as u32));
        }
    }

    fn read(&mut self, size: usize) -> Result<Vec<u8>, Damage> {
        let mut bytes = Vec::with_capacity(size.min(1 << 20));
        self.input.by_ref().take(size as u64).read_to_end(&mut bytes).map_err(|error| error.to_string())?;
        self.offset += bytes.len() as u64;
        Ok(bytes)
    }

    fn block(&mut self, sink: &mut dyn Sink) -> Result<Kind, Damage> {
        const CUT_SHORT: &str = "the file is cut short, with no end marker";
        let header = Header::parse(&self.read(HEADER_SIZE)?.try_into().map_err(|_| CUT_SHORT)?)?;
        if header.number != self.blocks {
            return Err("a block is missing or out of order".into());
        }
        self.blocks = self.blocks.wrapping_add(1);
        let packed = self.read(header.packed_size as usize)?;
        if packed.len() < header.packed_size as usize {
            return Err(CUT_SHORT.into());
        }
        if crc32fast::hash(&packed) != header.checksum {
            return Err("a block fails its checksum".into());
        }
        let contents = zstd::bulk::decompress(&packed, header.size as usize)
            .map_err(|_| "a block does not decompress")?;
        let process = ProcessId(header.process);
        match header.kind {
            Kind::Definitions => self.definitions(process, &contents, sink)?,
            Kind::Events => self.events(process, &contents, sink)?,
            Kind::ProcessEnd => {
                live(&mut self.processes, process)?.ended = true;
                sink.end(process);
            }
            Kind::Gap => sink.gap(&String::from_utf8_lossy(&contents)),
            Kind::End if !self.read(1)?.is_empty() => return Err("bytes follow the end marker".into()),
            Kind::End => {}
        }
        Ok(header.kind)
    }

    fn definitions(
        &mut self,
        process: ProcessId,
        contents: &[u8],
        sink: &mut dyn Sink,
    ) -> Result<(), Damage> {
        self.batch.clear();
        for definition in serde_json::Deserializer::from_slice(contents).into_iter() {
            self.batch
                .definitions
                .push(definition.map_err(|error| format!("a definition is malformed: {error}"))?);
        }
        let starts = matches!(self.batch.definitions.first(), Some(Definition::Process(_)));
        let is_new = starts && process.0 as usize == self.processes.len();
        let mut known = if is_new { Known::default() } else { *live(&mut self.processes, process)? };
        if !self.batch.definitions.iter().skip(is_new.into()).all(|definition| known.admit(definition)) {
            return Err("a definition refers to something undefined".into());
        }
        if is_new {
            self.processes.push(known)
        } else {
            *live(&mut self.processes, process)? = known
        }
        sink.batch(process, &self.batch);
        Ok(())
    }

    fn events(&mut self, process: ProcessId, contents: &[u8], sink: &mut dyn Sink) -> Result<(), Damage> {
        let known = live(&mut self.processes, process)?;
        let mut input = Input(contents);
        while !input.0.is_empty() {
            self.batch.clear();
            self.codec.decode(&mut input, &mut self.batch).ok_or("events are malformed")?;
            if !known.admit_events(&self.batch) {
                return Err("an event is impossible".into());
            }
            sink.batch(process, &self.batch);
        }
        Ok(())
    }
}

fn live(processes: &mut [Known], process: ProcessId) -> Result<&mut Known, Damage> {
    let known = processes.get_mut(process.0 as usize).filter(|known| !known.ended);
    known.ok_or("a block belongs to no running process".into())
}

impl Known {
    fn admit(&mut self, definition: &Definition) -> bool {
        match definition {
            Definition::Process(_) => return false,
            Definition::Module(_) => self.modules += 1,
            Definition::Code(Code::At { module, .. }) | Definition::Globals { module, .. }
                if *module >= self.modules =>
            {
                return false;
            }
            Definition::Code(_) => self.codes += 1,
            Definition::Frames { code, .. } => return *code < self.codes,
            _ => {}
        }
        true
    }

    fn admit_thread(&mut self, thread: u64) -> bool {
        self.threads += u32::from(thread == u64::from(self.threads));
        thread < u64::from(self.threads.min(ThreadId::LIMIT))
    }

    fn admit_events(&mut self, batch: &Batch) -> bool {
        let stacks_fit = batch.stacks.iter().all(|&(parent, code)| {
            self.stacks += 1;
            parent.0 < self.stacks && code.0 < self.codes && self.stacks < StackId::LIMIT
        });
        let claimed: u64 = batch.steps.iter().map(|step| u64::from(step.accesses)).sum();
        stacks_fit
            && claimed == batch.accesses.len() as u64
            && batch.accesses.iter().all(|access| access.is_possible() && access.stack.0 <= self.stacks)
            && batch.steps.iter().all(|step| {
                let thread_fits = self.admit_thread(step.thread.0.into());
                let is_new_child = step.op != Op::Fork || step.value == u64::from(self.threads);
                let child_fits = step.child().is_none() || is_new_child && self.admit_thread(step.value);
                step.is_possible() && step.stack.0 <= self.stacks && thread_fits && child_fits
            })
    }
}
