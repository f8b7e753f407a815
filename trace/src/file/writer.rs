use std::io::{self, Write};

use super::block::{Header, Kind};
use super::codec::{Codec, Output};
use super::{MAGIC, VERSION};
use crate::{Batch, Definition, ProcessId};

/// Damage costs the rest of a block, so blocks are no larger than compression needs.
const BLOCK_SIZE: usize = 256 << 10;
const COMPRESSION_LEVEL: i32 = -7;

/// Writes a trace file. Without [`Writer::finish`] the file reads as unfinished.
pub struct Writer<W> {
    out: W,
    compressor: zstd::bulk::Compressor<'static>,
    codec: Codec,
    blocks: u32,
    process: ProcessId,
    /// Definitions as lines of JSON. They are written ahead of the events that were gathered with them.
    definitions: Vec<u8>,
    events: Output,
}

impl<W: Write> Writer<W> {
    pub fn new(mut out: W) -> io::Result<Self> {
        out.write_all(&[&MAGIC[..], &VERSION.to_le_bytes()].concat())?;
        Ok(Self {
            out,
            compressor: zstd::bulk::Compressor::new(COMPRESSION_LEVEL)?,
            codec: Codec::default(),
            blocks: 0,
            process: ProcessId(0),
            definitions: Vec::new(),
            events: Output::default(),
        })
    }

    /// Writes a batch, with more definitions after its own.
    pub fn batch(&mut self, process: ProcessId, batch: &Batch, more: &[Definition]) -> io::Result<()> {
        // A module must not overtake the events from before it was loaded.
        let has_module =
            batch.definitions.iter().any(|definition| matches!(definition, Definition::Module(_)));
        if process != self.process || has_module && !self.events.contents().is_empty() {
            self.flush()?;
        }
        self.process = process;
        for definition in batch.definitions.iter().chain(more) {
            serde_json::to_writer(&mut self.definitions, definition)?;
            self.definitions.push(b'\n');
            if self.definitions.len() >= BLOCK_SIZE {
                self.flush()?;
            }
        }
        if !batch.steps.is_empty() || !batch.stacks.is_empty() {
            self.codec.encode(batch, &mut self.events);
        }
        if self.events.contents().len() >= BLOCK_SIZE { self.flush() } else { Ok(()) }
    }

    pub fn end(&mut self, process: ProcessId) -> io::Result<()> {
        self.flush()?;
        self.process = process;
        self.block(Kind::ProcessEnd, &[])
    }

    pub fn gap(&mut self, reason: &str) -> io::Result<()> {
        self.flush()?;
        self.block(Kind::Gap, reason.as_bytes())
    }

    /// Writes out what has been gathered.
    pub fn flush(&mut self) -> io::Result<()> {
        let (definitions, mut events) =
            (std::mem::take(&mut self.definitions), std::mem::take(&mut self.events));
        for (kind, contents) in [(Kind::Definitions, &definitions[..]), (Kind::Events, events.contents())] {
            if !contents.is_empty() {
                self.block(kind, contents)?;
            }
        }
        events.clear();
        self.events = events;
        self.out.flush()
    }

    pub fn finish(mut self) -> io::Result<W> {
        self.flush()?;
        self.block(Kind::End, &[])?;
        self.out.flush()?;
        Ok(self.out)
    }

    fn block(&mut self, kind: Kind, contents: &[u8]) -> io::Result<()> {
        let packed = self.compressor.compress(contents)?;
        let header = Header {
            kind,
            number: self.blocks,
            process: self.process.0,
            size: contents.len() as u32,
            packed_size: packed.len() as u32,
            checksum: crc32fast::hash(&packed),
        };
        self.blocks = self.blocks.wrapping_add(1);
        self.out.write_all(&header.to_bytes())?;
        self.out.write_all(&packed)
    }
}
