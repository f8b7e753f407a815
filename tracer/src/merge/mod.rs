//! Merges one process's rings into one stream.
//!
//! The rule: a ring is read until it ends or its next record holds a ticket that is not its stripe's
//! next. It then waits for that ticket, and whichever ring uses up the one before makes it ready. A
//! ticket's predecessor was published before it was, so some ring can always go on; if none can, the
//! program has written over its rings.

mod decode;
mod ring;
mod stream;
mod tickets;
mod usual;

use std::rc::Rc;
use std::sync::LazyLock;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use librace_events::shared::Slab;
use librace_trace::{ProcessId, Sink};

use crate::Recording;
use crate::member::Member;
use crate::shm::Segment;
use crate::watch::Hit;
use decode::{Damage, Stop};
use ring::Ring;
use stream::Stream;
use tickets::Tickets;

static CORES: LazyLock<usize> = LazyLock::new(|| std::thread::available_parallelism().map_or(1, usize::from));

/// How far to read a ring.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Depth {
    Sealed,
    /// Also the open runs of a thread that has sealed nothing since the last such read.
    OpenIfQuiet,
    Everything,
}

struct SlabRings {
    segment: Rc<Segment>,
    capacity: usize,
    rings: usize,
    opened: usize,
}

pub struct Process {
    pub member: Member,
    slabs: Vec<SlabRings>,
    rings: Vec<Ring>,
    tickets: Tickets,
    stream: Stream,
    stalled_rounds: u32,
    rounds_without_waking: u32,
    abandoned: bool,
}

impl Process {
    pub fn new(id: ProcessId, first_slab: Segment, recording: Recording) -> Option<Self> {
        let pid = first_slab.creator();
        let stream = Stream::new(
            id,
            librace_trace::Process {
                pid,
                exact: recording.exact,
                text: false,
                other_user: first_slab.is_another_users(),
                watched: recording.watched && id.0 == 0,
            },
        );
        let mut process = Self {
            member: Member::new(pid),
            slabs: Vec::new(),
            rings: Vec::new(),
            tickets: Tickets::new(),
            stream,
            stalled_rounds: 0,
            rounds_without_waking: 0,
            abandoned: false,
        };
        process.add_slab(first_slab)?;
        Some(process)
    }

    pub fn add_slab(&mut self, segment: Segment) -> Option<()> {
        let header: &Slab = segment.at(0)?;
        let (rings, capacity) = (header.rings.load(Relaxed) as usize, header.capacity.load(Relaxed) as usize);
        capacity
            .is_power_of_two()
            .then(|| self.slabs.push(SlabRings { segment: Rc::new(segment), capacity, rings, opened: 0 }))
    }

    pub fn id(&self) -> ProcessId {
        self.stream.id()
    }

    pub fn pid(&self) -> u32 {
        self.member.pid()
    }

    pub fn ring_count(&self) -> usize {
        self.rings.len()
    }

    pub fn first_slab_id(&self) -> i32 {
        self.slabs[0].segment.id()
    }

    pub fn is_instrumented(&self) -> bool {
        self.stream.is_instrumented()
    }

    /// The process has exited or called `exec`.
    pub fn is_dead(&self) -> bool {
        self.slabs[0].segment.other_attachments() == 0
    }

    fn header(&self) -> Option<&Slab> {
        self.slabs[0].segment.at(0)
    }

    /// Delivers one round of records, lets the writers reuse their room, and says how many there were.
    pub fn drain(&mut self, depth: Depth, sink: &mut dyn Sink) -> u64 {
        let records = self.read(depth, sink);
        self.rings.iter_mut().for_each(Ring::release);
        self.wake_writers();
        records
    }

    /// Writers wait only when the reader is the bottleneck. Woken all at once they would take its core,
    /// and then leave the others idle, so while there is a backlog only as many run as there are other cores.
    fn wake_writers(&mut self) {
        const LITTLE_BACKLOG: u64 = 8192;
        const LONGEST_DELAY: u32 = 8;
        let waiting = || self.rings.iter().filter(|ring| ring.could_resume());
        let Some(emptiest) = waiting().min_by_key(|ring| ring.backlog()) else { return };
        let running = self.rings.iter().filter(|ring| ring.is_filling()).count();
        self.rounds_without_waking += 1;
        if self.rings.iter().map(Ring::backlog).sum::<u64>() < LITTLE_BACKLOG {
            waiting().for_each(Ring::wake_writer);
        } else if running + 1 < *CORES || running == 0 || self.rounds_without_waking > LONGEST_DELAY {
            emptiest.wake_writer();
        } else {
            return;
        }
        self.rounds_without_waking = 0;
    }

    pub fn add_hit(&mut self, tid: u32, hit: &Hit, sink: &mut dyn Sink) {
        let is_theirs = |ring: &&Ring| ring.memory.header().writer.0.tid.load(Relaxed) == tid;
        loop {
            self.drain(Depth::Everything, sink);
            let Some(ring) = self.rings.iter().find(is_theirs).filter(|_| !self.abandoned) else { return };
            if ring.cursor >= ring.memory.header().writer.0.head.load(Acquire) {
                let added = ring.thread.map_or(Ok(()), |thread| self.stream.hit(thread, hit));
                added.unwrap_or_else(|damage| self.give_up(&damage, sink));
                return self.stream.flush(sink);
            }
        }
    }

    fn give_up(&mut self, Damage(what): &Damage, sink: &mut dyn Sink) {
        sink.gap(&format!("checking of process {} stopped: {what}", self.pid()));
        self.abandon();
    }

    /// Delivers the rest. Threads that still run get no more room, so there is an end to it.
    pub fn finish(mut self, sink: &mut dyn Sink) {
        while self.read(Depth::Everything, sink) != 0 || self.stalled_rounds != 0 && !self.abandoned {}
        let lost = self.header().map_or(0, |header| header.lost.load(Relaxed));
        if lost != 0 && !self.abandoned {
            let cause = "in signal handlers installed without libc";
            sink.gap(&format!("process {} could not record {lost} events {cause}", self.pid()));
        }
        self.abandon();
        self.stream.flush(sink);
        sink.end(self.stream.id());
    }

    fn abandon(&mut self) {
        self.abandoned = true;
        self.header().inspect(|header| header.abandoned.store(1, Release));
        self.rings.iter().for_each(Ring::wake_writer);
    }

    fn read(&mut self, depth: Depth, sink: &mut dyn Sink) -> u64 {
        if self.abandoned {
            // Said again in case the program's scribbling undid it.
            self.abandon();
            return 0;
        }
        let result = self.round(depth, sink);
        // A recorder that has given up says so before it leaves anything out.
        if self.header().is_some_and(|header| header.abandoned.load(Acquire) != 0) {
            self.abandoned = true;
            sink.gap(&format!("process {} stopped recording", self.pid()));
        }
        self.stream.flush(sink);
        result.unwrap_or_else(|damage| {
            self.give_up(&damage, sink);
            0
        })
    }

    fn round(&mut self, depth: Depth, sink: &mut dyn Sink) -> Result<u64, Damage> {
        for slab in &mut self.slabs {
            let used = slab.segment.at(0).map_or(0, |header: &Slab| header.used.load(Acquire) as usize);
            for index in slab.opened..used.min(slab.rings) {
                self.rings.push(
                    Ring::open(Rc::clone(&slab.segment), index, slab.capacity).ok_or(Damage::SCRIBBLED)?,
                );
                slab.opened += 1;
            }
        }
        let mut records = 0;
        for (index, ring) in self.rings.iter_mut().enumerate().rev() {
            if ring.look(depth)? && !ring.is_waiting {
                self.tickets.make_ready(index);
            }
        }
        while let Some(index) = self.tickets.next_ready() {
            let ring = &mut self.rings[index];
            let before = ring.cursor;
            let stop = decode::read(ring, &mut self.stream, &mut self.tickets, sink)?;
            records += ring.cursor - before;
            ring.is_waiting = stop != Stop::End;
            if let Stop::Ticket { stripe, ticket } = stop {
                self.tickets.wait(index, stripe, ticket);
            }
        }
        let stalled = records == 0 && self.tickets.anyone_waits();
        self.stalled_rounds = if stalled { self.stalled_rounds + 1 } else { 0 };
        // The first stalled round may only have looked at the rings at different moments.
        if self.stalled_rounds > 2 { Err(Damage::SCRIBBLED) } else { Ok(records) }
    }
}
