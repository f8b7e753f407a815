//! One run: the processes that have joined it, and their events.

use std::ffi::OsString;
use std::io;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::time::{Duration, Instant};

use librace_events::image::Purpose;
use librace_events::shared::{self, Cause, LAYOUT, Slab, fork_server, mode, notice};
use librace_trace::{Batch, Definition, ProcessId, Sink};
use nix::sched::sched_getcpu;
use nix::unistd::geteuid;
use rustc_hash::FxHashSet;

use crate::loan::Loan;
use crate::member::Member;
use crate::merge::{Depth, Process};
use crate::rewriting::{self, Rewriter};
use crate::shm::{self, Segment};
use crate::unchecked::{self, Loss};
use crate::watch::Hit;
use crate::{session_memory, signals};

/// How often to look for dead processes, and at runs that a quiet thread has left open.
const PATROL: Duration = Duration::from_millis(20);

/// What programs are asked to record.
#[derive(Clone, Copy, Debug, Default)]
pub struct Recording {
    /// Every access, in one global order.
    pub exact: bool,
    /// Every access, but in no more order than usual.
    pub unfiltered: bool,
    /// A thread's first events get no more order than its later ones.
    pub fast_from_start: bool,
    /// The seed of random delays around synchronisation.
    pub noise: Option<u64>,
    /// Accesses come from watchpoints.
    pub watched: bool,
    /// Only the schedule that ran is judged, which needs fewer accesses.
    pub observed_order: bool,
    /// A long series of one thread's critical sections on a mutex may be taken for one, which needs fewer too.
    pub joins_sections: bool,
    /// One thread runs at a time, as [`Session::take_turns`] says.
    pub takes_turns: bool,
}

pub struct Session {
    pub(crate) segment: &'static Segment,
    pub(crate) shared: &'static shared::Session,
    recording: Recording,
    processes: Vec<Process>,
    started: u32,
    /// What has been said of unchecked processes, so that a loop of them says it once.
    losses: FxHashSet<String>,
    loan: Option<Loan>,
    rewriter: Option<Rc<dyn Rewriter>>,
    last_patrol: Instant,
}

impl Drop for Session {
    fn drop(&mut self) {
        session_memory::give_back(self.segment);
    }
}

impl Session {
    /// The calling thread must outlive the run: programs take its death for the analyzer's.
    pub fn new(recording: Recording) -> io::Result<Self> {
        let segment = session_memory::take(recording.takes_turns)?;
        let shared: &shared::Session = segment.at(0).ok_or(io::ErrorKind::InvalidData)?;
        shm::hold_for_life(&shared.tracer_mutex);
        shared.cookie.store(fastrand::u64(..), Relaxed);
        let Recording {
            exact,
            unfiltered,
            fast_from_start,
            noise,
            watched,
            observed_order,
            joins_sections,
            takes_turns,
        } = recording;
        let modes = [
            (exact || unfiltered, mode::NO_FILTER),
            (exact, mode::EXACT),
            (fast_from_start, mode::FAST_FROM_START),
            (noise.is_some(), mode::NOISE),
            (watched, mode::WATCH),
            (takes_turns, mode::TURNS),
            (joins_sections && !exact && !unfiltered, mode::JOIN_SECTIONS),
            (observed_order, mode::OBSERVED_ORDER),
        ];
        shared.mode.store(modes.iter().filter(|(on, _)| *on).map(|(_, bit)| bit).sum(), Relaxed);
        shared.noise_seed.store(noise.unwrap_or(0), Relaxed);
        shared.tracer_pid.store(std::process::id(), Relaxed);
        shared.layout.store(LAYOUT, Release);
        Ok(Self {
            segment,
            shared,
            recording,
            processes: Vec::new(),
            started: 0,
            losses: FxHashSet::default(),
            loan: None,
            rewriter: None,
            last_patrol: Instant::now(),
        })
    }

    /// Without this, no module is rewritten.
    pub fn rewriting_with(mut self, rewriter: Rc<dyn Rewriter>) -> Self {
        rewriting::publish(&*rewriter, self.shared);
        self.rewriter = Some(rewriter);
        self
    }

    /// The value of `RACE_SESSION` that lets a program join.
    pub fn name(&self) -> String {
        format!("{}:{}", self.segment.id(), self.shared.cookie.load(Relaxed))
    }

    /// Processes that have joined and still run, recording or not.
    pub(crate) fn members(&self) -> u64 {
        self.segment.other_attachments()
    }

    pub(crate) fn recording(&self) -> impl Iterator<Item = &Member> {
        self.processes.iter().filter(|process| !process.is_dead()).map(|process| &process.member)
    }

    /// None once it has exited, or called `exec` and so become another program.
    pub(crate) fn member(&self, id: ProcessId) -> Option<&Member> {
        let process = self.processes.iter().find(|process| process.id() == id && !process.is_dead())?;
        Some(&process.member)
    }

    pub(crate) fn instrumented_processes(&self) -> usize {
        self.processes.iter().filter(|process| process.is_instrumented()).count()
    }

    /// Delivers some of what is waiting, and returns how many records that was.
    pub(crate) fn poll(&mut self, sink: &mut dyn Sink) -> u64 {
        self.accept(sink);
        self.read_notices(sink);
        self.publish_processor();
        if self.last_patrol.elapsed() >= PATROL {
            return self.patrol(sink);
        }
        self.processes.iter_mut().map(|process| process.drain(Depth::Sealed, sink)).sum()
    }

    /// Among many threads, one that gave way would wait for them all, perhaps with a lock held.
    fn publish_processor(&self) {
        const FEW_THREADS: usize = 8;
        let are_few = self.processes.iter().map(Process::ring_count).sum::<usize>() <= FEW_THREADS;
        let processor =
            sched_getcpu().ok().filter(|_| are_few).map_or(u32::MAX, |processor| processor as u32);
        if processor != self.shared.tracer_processor.load(Relaxed) {
            self.shared.tracer_processor.store(processor, Relaxed);
        }
    }

    /// Like `poll`, but also ends the processes that have died.
    pub(crate) fn patrol(&mut self, sink: &mut dyn Sink) -> u64 {
        self.last_patrol = Instant::now();
        let mut records = 0;
        for mut process in std::mem::take(&mut self.processes) {
            if process.is_dead() {
                process.finish(sink);
            } else {
                records += process.drain(Depth::OpenIfQuiet, sink);
                self.processes.push(process);
            }
        }
        records
    }

    /// Puts a stopped thread's access after everything that it has recorded. The loader's own accesses come
    /// before the process records, and before it has a second thread.
    pub(crate) fn add_hit(&mut self, pid: u32, tid: u32, hit: &Hit, sink: &mut dyn Sink) {
        if let Some(process) = self.processes.iter_mut().find(|process| process.pid() == pid) {
            process.add_hit(tid, hit, sink);
        }
    }

    /// Delivers all that a process has recorded so far, and reads no more from it.
    pub(crate) fn finish_process(&mut self, pid: u32, sink: &mut dyn Sink) {
        self.processes
            .extract_if(.., |process| process.pid() == pid)
            .for_each(|process| process.finish(sink));
    }

    pub(crate) fn finish_all(&mut self, sink: &mut dyn Sink) {
        self.end_loan(sink);
        self.patrol(sink);
        self.processes.drain(..).for_each(|process| process.finish(sink));
    }

    /// Delivers all that has been recorded, and lets whatever still runs go on unchecked.
    pub(crate) fn close(&mut self, sink: &mut dyn Sink) {
        self.finish_all(sink);
        self.shared.mode.fetch_or(mode::CLOSED, Release);
        let absent =
            self.rewriter.take().map(|rewriter| rewriting::absent_libraries(&*rewriter, self.shared));
        absent.into_iter().flatten().for_each(|text| self.note(text, sink));
    }

    pub(crate) fn sleep(&self, limit: Duration) {
        self.shared.tracer_asleep.store(1, SeqCst);
        if !signals::cuts_short(&self.shared.tracer_asleep)
            && self.shared.fork_server.load(SeqCst) != fork_server::IDLE
            && self.shared.mailbox.iter().all(|slot| slot.load(Relaxed) == 0)
            && (self.loan.is_some() || self.shared.notices.iter().all(|place| !place.is_posted()))
        {
            shm::wait(&self.shared.tracer_asleep, 1, limit);
        }
        self.shared.tracer_asleep.store(0, Relaxed);
    }

    fn accept(&mut self, sink: &mut dyn Sink) {
        for slot in &self.shared.mailbox {
            if let Some(id) = slot.load(Acquire).checked_sub(1) {
                if let Err(error) = self.add_slab(id as i32) {
                    sink.gap(&format!("cannot read a process's rings: {error}"));
                    // Its threads would wait for ever on rings that no one reads.
                    self.shared.mode.fetch_or(mode::CLOSED, Release);
                }
                slot.store(0, Release);
                shm::wake(slot);
            }
        }
    }

    fn read_notices(&mut self, sink: &mut dyn Sink) {
        if self.loan.as_ref().is_some_and(|loan| loan.is_over(self.shared.guests.load(Acquire))) {
            self.end_loan(sink);
        }
        for place in self.shared.notices.iter().filter(|place| place.is_posted()) {
            let program = place.program.iter().map(|byte| byte.load(Relaxed)).take_while(|&byte| byte != 0);
            let program: PathBuf = Path::new(&OsString::from_vec(program.collect())).components().collect();
            match Cause::from_number(place.cause.load(Relaxed) as u8) {
                Some(Cause::OtherUser) => {
                    let (user, guests) = (place.user.load(Relaxed), self.shared.guests.load(Acquire));
                    let loan = self.loan.get_or_insert_with(|| Loan::new(user, guests));
                    if loan.user != user {
                        continue;
                    }
                    loan.add(program);
                    self.segment.give_to(user);
                }
                Some(Cause::Rewrite) => {
                    let purpose = Purpose::from_number(place.purpose.load(Relaxed) as u8);
                    self.rewriter.iter().zip(purpose).for_each(|(rewriter, purpose)| {
                        rewriting::answer(&**rewriter, self.shared, &program, purpose)
                    });
                }
                Some(cause) => self.tell(cause, &program, sink),
                None => {}
            }
            place.state.fetch_add(notice::CYCLE - notice::POSTED, Release);
            shm::wake(&place.state);
        }
    }

    fn end_loan(&mut self, sink: &mut dyn Sink) {
        if let Some(loan) = self.loan.take() {
            self.segment.give_to(geteuid().as_raw());
            let awaited = loan.awaited(self.shared.guests.load(Acquire));
            awaited.inspect(|program| self.tell(Cause::OtherUser, program, sink));
        }
    }

    fn tell(&mut self, cause: Cause, program: &Path, sink: &mut dyn Sink) {
        let Some(loss) = unchecked::describe(cause, program) else { return };
        match loss {
            Loss::Gap(text) if self.losses.insert(text.clone()) => sink.gap(&text),
            Loss::Note(text) if self.losses.insert(text.clone()) => self.note(text, sink),
            _ => {}
        }
    }

    /// A note belongs to a process, so it gets one that has nothing else to deliver.
    fn note(&mut self, text: String, sink: &mut dyn Sink) {
        let (id, definitions) =
            (self.next_id(), vec![Definition::Process(Default::default()), Definition::Caveat(text)]);
        sink.batch(id, &Batch { definitions, ..Batch::default() });
        sink.end(id);
    }

    fn next_id(&mut self) -> ProcessId {
        self.started += 1;
        ProcessId(self.started - 1)
    }

    fn add_slab(&mut self, id: i32) -> io::Result<()> {
        let malformed = || io::Error::other("their header is malformed");
        let segment = Segment::attach(id)?;
        let header: &Slab =
            segment.at(0).filter(|slab: &&Slab| slab.layout.load(Acquire) == LAYOUT).ok_or_else(malformed)?;
        let first = header.first.load(Relaxed) as i32;
        if first == id {
            let process =
                Process::new(ProcessId(self.started), segment, self.recording).ok_or_else(malformed)?;
            self.processes.push(process);
            self.next_id();
        } else if let Some(process) =
            self.processes.iter_mut().find(|process| process.first_slab_id() == first)
        {
            process.add_slab(segment).ok_or_else(malformed)?;
        }
        Ok(())
    }
}
