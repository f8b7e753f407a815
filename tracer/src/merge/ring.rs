//! The reading end of a ring.

use std::rc::Rc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, SeqCst};

use librace_events::shared::{RingHeader, Slab, Slot};
use librace_trace::{Access, StackId, ThreadId};

use super::Depth;
use super::decode::Damage;
use crate::shm::{self, Segment};

/// The shared part, apart so that it can be borrowed while the rest changes.
#[derive(Clone)]
pub struct Memory {
    segment: Rc<Segment>,
    offset: usize,
    capacity: usize,
}

impl Memory {
    fn parts(&self) -> Option<(&RingHeader, &[Slot])> {
        Some((
            self.segment.at(self.offset)?,
            self.segment.slice(self.offset + size_of::<RingHeader>(), self.capacity)?,
        ))
    }

    #[inline]
    pub fn header(&self) -> &RingHeader {
        self.parts().expect("checked when the ring was opened").0
    }

    #[inline]
    pub fn slots(&self) -> &[Slot] {
        self.parts().expect("checked when the ring was opened").1
    }
}

pub struct Ring {
    pub memory: Memory,
    pub cursor: u64,
    /// Where this round's reading ends.
    pub end: u64,
    pub sealed: u64,
    tail: u64,
    sealed_at_last_patrol: u64,
    pub is_waiting: bool,
    /// Runs that were delivered while they could still grow, by position.
    pub open_runs: Vec<(u64, Access)>,
    pub thread: Option<ThreadId>,
    /// The recorder's number for the thread, until its first event gives it ours.
    pub announced_thread: Option<u64>,
    /// The mirror of the thread's table of sites.
    pub sites: Vec<StackId>,
    pub operand: Option<u64>,
    pub message: Vec<u8>,
}

impl Ring {
    pub fn open(segment: Rc<Segment>, index: usize, capacity: usize) -> Option<Self> {
        let memory = Memory { segment, offset: Slab::ring_offset(index, capacity), capacity };
        memory.parts()?;
        Some(Self {
            memory,
            // Writers leave position 0 unused.
            cursor: 1,
            end: 1,
            sealed: 1,
            tail: 0,
            sealed_at_last_patrol: 0,
            is_waiting: false,
            open_runs: Vec::new(),
            thread: None,
            announced_thread: None,
            sites: Vec::new(),
            operand: None,
            message: Vec::new(),
        })
    }

    /// Decides how far this round reads, and says whether there is anything to do.
    pub fn look(&mut self, depth: Depth) -> Result<bool, Damage> {
        let (header, capacity) = (self.memory.header(), self.memory.capacity as u64);
        let sealed = header.sealed.0.load(Acquire);
        let into_open = match depth {
            Depth::Sealed => false,
            Depth::OpenIfQuiet => std::mem::replace(&mut self.sealed_at_last_patrol, sealed) == sealed,
            Depth::Everything => true,
        };
        let written = if into_open { header.writer.0.head.load(Acquire).max(sealed) } else { sealed };
        let is_unused = written == 0 && self.end == 1;
        if sealed < self.sealed && !is_unused || written > self.tail + capacity {
            return Err(Damage::SCRIBBLED);
        }
        let runs_closed = sealed > self.sealed && !self.open_runs.is_empty();
        self.sealed = sealed.max(1);
        // Short rounds hand room back while there is still work, so neither side runs dry.
        self.end = self.end.max(written.min(self.cursor + capacity / 4));
        Ok(self.cursor < self.end || runs_closed || into_open && !self.open_runs.is_empty())
    }

    /// Gives the writer the room that has been read.
    pub fn release(&mut self) {
        let tail = self.open_runs.first().map_or(self.cursor, |&(position, _)| position).min(self.sealed);
        let header = self.memory.header();
        // Comparing with the shared copy also mends one that the program overwrote.
        if tail != header.reader.0.tail.load(Relaxed) {
            header.reader.0.tail.store(tail, SeqCst);
        }
        self.tail = tail;
    }

    pub fn backlog(&self) -> u64 {
        self.memory.header().sealed.0.load(Relaxed).saturating_sub(self.tail).min(self.memory.capacity as u64)
    }

    fn writer_waits(&self) -> bool {
        self.memory.header().reader.0.writer_waits.load(SeqCst) != 0
    }

    /// The writer waits, and half the ring is free.
    pub fn could_resume(&self) -> bool {
        self.writer_waits() && self.backlog() <= self.memory.capacity as u64 / 2
    }

    /// The writer has written since this round began, and has room to go on.
    pub fn is_filling(&self) -> bool {
        !self.writer_waits() && self.memory.header().sealed.0.load(Relaxed) > self.sealed
    }

    pub fn wake_writer(&self) {
        let waits = &self.memory.header().reader.0.writer_waits;
        if waits.swap(0, Relaxed) != 0 {
            shm::wake(waits);
        }
    }
}
