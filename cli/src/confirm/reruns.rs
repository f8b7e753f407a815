//! Running the program again, steered and out of the user's way.

use std::fs::File;
use std::io::{IsTerminal, Seek, SeekFrom};
use std::os::fd::AsFd;
use std::os::unix::fs::FileTypeExt;
use std::process::Stdio;
use std::rc::Rc;
use std::time::{Duration, Instant};

use indicatif::ProgressBar;
use librace_pipeline::{Analysis, Settings};
use librace_report::findings::{Evidence, Outcome};
use librace_trace::{Batch, ProcessId, Sink};
use librace_tracer::{Consumer, Ending, Launch, Program, Recording, Schedule, Session, Wish};

use super::suspects::Suspects;
use crate::explore::file::Holds;
use crate::reporter::Reporter;
use crate::rewriting::Cache;

/// A thread is held about as long as the whole first run took, within these bounds.
const SHORTEST_HOLD: Duration = Duration::from_millis(300);
const LONGEST_HOLD: Duration = Duration::from_secs(3);

/// What the first run had as standard input.
pub enum Input {
    File(File, u64),
    /// A pipe or a socket, whose data is gone once it has been read.
    Stream,
    Nothing,
}

impl Input {
    pub fn remember() -> Self {
        let Ok(mut file) = std::io::stdin().as_fd().try_clone_to_owned().map(File::from) else {
            return Self::Nothing;
        };
        match (file.metadata().map(|found| found.file_type()), file.stream_position()) {
            (Ok(kind), Ok(start)) if kind.is_file() => Self::File(file, start),
            (Ok(kind), _) if kind.is_fifo() || kind.is_socket() => Self::Stream,
            _ => Self::Nothing,
        }
    }

    /// Where it was in its file, if it is one. Anything else cannot be read twice.
    pub fn position(&self) -> Option<u64> {
        if let Self::File(_, start) = self { Some(*start) } else { None }
    }

    fn again(&mut self) -> std::io::Result<Stdio> {
        let Self::File(file, start) = self else { return Ok(Stdio::null()) };
        file.seek(SeekFrom::Start(*start))?;
        Ok(file.try_clone()?.into())
    }
}

/// Listens to a rerun for meetings, and ends it when the budget is spent.
struct Listener {
    analysis: Analysis,
    deadline: Instant,
}

impl Sink for Listener {
    fn batch(&mut self, process: ProcessId, batch: &Batch) {
        self.analysis.batch(process, batch);
    }

    fn end(&mut self, process: ProcessId) {
        self.analysis.end(process);
    }

    fn gap(&mut self, _: &str) {}
}

impl Consumer for Listener {
    fn wish(&self) -> Wish {
        if Instant::now() < self.deadline { Wish::Continue } else { Wish::Halt }
    }

    fn suspects_deadlock(&self) -> bool {
        true
    }

    fn pause(&mut self) {}

    fn idle(&mut self) {}

    fn tell(&mut self, _: &str) {}

    fn conclude(&mut self, _: bool) -> Ending {
        Ending::OwnStatus
    }
}

pub struct Reruns<'a> {
    program: &'a Program,
    cache: Rc<Cache>,
    input: Input,
    hold: Duration,
    /// Threads take turns, so that holding one costs no waiting. That ends once the program does what the scheduler cannot control.
    takes_turns: bool,
    deadline: Instant,
    reporter: &'a Reporter,
}

impl<'a> Reruns<'a> {
    pub fn new(
        program: &'a Program,
        cache: Rc<Cache>,
        input: Input,
        first_run: Duration,
        budget: Duration,
        reporter: &'a Reporter,
    ) -> Self {
        Self {
            program,
            cache,
            input,
            hold: first_run.clamp(SHORTEST_HOLD, LONGEST_HOLD),
            takes_turns: true,
            deadline: super::deadline_after(budget),
            reporter,
        }
    }

    /// Returns the first rerun that confirmed a race and can be replayed: its number, and where it held threads.
    pub fn settle(
        mut self,
        suspects: &mut Suspects,
        outcome: &mut Outcome,
    ) -> anyhow::Result<Option<(u64, Holds)>> {
        let mut proof = None;
        let bar = std::io::stderr().is_terminal().then(ProgressBar::new_spinner);
        bar.as_ref().inspect(|bar| bar.enable_steady_tick(Duration::from_millis(200)));
        for number in 1.. {
            let (group, [confirmed, open, all]) = (suspects.next_group(), suspects.counts());
            if group.is_empty() {
                break;
            }
            if Instant::now() >= self.deadline {
                outcome.notes.push(format!(
                    "the budget ran out with reruns still to do for {open} of {all} suspects; raise --budget"
                ));
                break;
            }
            let progress = format!(
                "rerun {number}: trying {} of {all} suspects; {confirmed} confirmed so far",
                group.len()
            );
            bar.as_ref()
                .map_or_else(|| self.reporter.tell(&progress), |bar| bar.set_message(progress.clone()));
            let session = Session::new(Recording::default())?.rewriting_with(self.cache.clone());
            let steering = session.steer(group.iter().map(|&(_, target)| target), self.hold);
            let scheduler = self.takes_turns.then(|| session.take_turns(Schedule::Given(&[]), false));
            let settings = Settings { detectors: "hb".parse()?, live: true, ..Settings::default() };
            let mut listener = Listener { analysis: Analysis::new(settings), deadline: self.deadline };
            let streams = Some([self.input.again()?, Stdio::null(), Stdio::null()]);
            let exit = librace_tracer::launch(
                self.program,
                session,
                &mut listener,
                Launch { streams, watch: None },
            )?;
            let meetings = listener
                .analysis
                .finish()
                .findings
                .into_iter()
                .filter(|finding| finding.evidence == Evidence::Confirmed);
            suspects.confirm(meetings.collect(), outcome);
            let was_uncontrolled = scheduler.is_some_and(|scheduler| scheduler.taken().lapses != 0);
            self.takes_turns &= !was_uncontrolled;
            if self.takes_turns && proof.is_none() && suspects.counts()[0] > confirmed {
                proof = Some((number, Holds::new(group.iter().map(|&(_, target)| target), self.hold)));
            }
            if !exit.interrupted && !was_uncontrolled && Instant::now() < self.deadline {
                suspects.advance(&group, &steering.learnt());
            }
            if exit.interrupted {
                outcome.notes.push("the reruns were interrupted".into());
                break;
            }
        }
        bar.inspect(ProgressBar::finish_and_clear);
        let [confirmed, _, all] = suspects.counts();
        if matches!(self.input, Input::Stream) && confirmed < all {
            outcome.notes.push("standard input was a pipe, so the reruns had none; redirect it from a file to have it replayed".into());
        }
        if confirmed > 0 && proof.is_none() {
            outcome.notes.push(
                "there is no schedule to replay, since the program does what the scheduler cannot control"
                    .into(),
            );
        }
        Ok(proof)
    }
}
