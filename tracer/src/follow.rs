//! Following a run to its end: as the program's launcher, or as the analyzer that it started.

use std::process::Stdio;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::time::{Duration, Instant};

use librace_events::shared::{HALT_SIGNAL, mode, verdict};
use librace_trace::{ProcessId, Sink};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::member::Member;
use crate::program::{LaunchError, Program};
use crate::session::Session;
use crate::stuck::Stuck;
use crate::watch::{self, Watch, Watcher};
use crate::{shm, signals};

/// How long to wait for background processes with no instrumented code, which may yet start some.
const PLAIN_BACKGROUND: Duration = Duration::from_secs(5);
const QUIET_WAIT: Duration = Duration::from_secs(1);

/// What the analysis wants done with the program.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wish {
    Continue,
    /// Continue, but be ready to halt it.
    MayHalt,
    /// Let it run on unchecked.
    StopChecking,
    /// End every process of the run.
    Halt,
}

/// How the preloaded program is to exit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    OwnStatus,
    Status(u8),
    Abort,
}

pub trait Consumer: Sink {
    fn wish(&self) -> Wish;
    /// A process to end at once. If it is the one that the run began with, the whole run ends.
    fn next_to_halt(&mut self) -> Option<ProcessId> {
        None
    }
    /// Threads are known to have deadlocked, so a process in which nothing can run is to be ended.
    fn suspects_deadlock(&self) -> bool;
    /// Little is waiting to be read, so nothing should be held back in the hope of more.
    fn pause(&mut self);
    /// Nothing has been waiting for a while.
    fn idle(&mut self);
    /// Says something to the user at once.
    fn tell(&mut self, message: &str);
    /// The verdict on what has been delivered so far. With `last`, nothing more will be.
    fn conclude(&mut self, last: bool) -> Ending;
}

/// Sleeps longer the less there is to do. Chasing a writer record by record would keep stealing its
/// cache lines, and a writer whose ring fills up wakes the tracer itself.
#[derive(Default)]
struct Pace {
    sleep: Duration,
    stuck: Stuck,
}

impl Pace {
    const SHORTEST: Duration = Duration::from_micros(200);
    const LONGEST: Duration = Duration::from_millis(5);
    const BUSY: u64 = 2048;

    /// Says whether the session was quiet enough to sleep.
    fn step(&mut self, session: &mut Session, consumer: &mut dyn Consumer) -> bool {
        let records = session.poll(consumer);
        if consumer.wish() == Wish::StopChecking {
            session.close(consumer);
        }
        self.sleep =
            if records == 0 { (self.sleep * 2).clamp(Self::SHORTEST, Self::LONGEST) } else { Self::SHORTEST };
        if self.sleep == Self::LONGEST {
            consumer.idle();
        } else if records < Self::BUSY {
            consumer.pause();
        }
        if let Some(pid) =
            consumer.suspects_deadlock().then(|| self.stuck.find(session.recording(), records == 0)).flatten()
        {
            consumer
                .tell(&format!("every thread of process {pid} is blocked for good, so it is being killed"));
            session
                .recording()
                .filter(|process| process.pid() == pid)
                .for_each(|process| process.signal(libc::SIGKILL));
        }
        records < Self::BUSY
    }
}

#[derive(Default)]
pub struct Launch {
    /// Standard input, output and error, if not the launcher's own.
    pub streams: Option<[Stdio; 3]>,
    pub watch: Option<Watch>,
}

pub struct Exit {
    /// As a shell would give it.
    pub status: u8,
    /// The user asked to stop.
    pub interrupted: bool,
}

/// Runs the program and every process that it starts.
pub fn launch(
    program: &Program,
    mut session: Session,
    consumer: &mut dyn Consumer,
    launch: Launch,
) -> Result<Exit, LaunchError> {
    signals::catch();
    // Orphans then become our children, so a daemon is still followed.
    _ = nix::sys::prctl::set_child_subreaper(true);
    let mut command = program.command(&session.name());
    if let Some([input, output, errors]) = launch.streams {
        command.stdin(input).stdout(output).stderr(errors);
    }
    if launch.watch.is_some() {
        watch::ask_to_be_traced(&mut command);
    }
    let is_refused_trace =
        |error: &std::io::Error| launch.watch.is_some() && error.raw_os_error() == Some(libc::EPERM);
    let child = command.spawn().map_err(|error| {
        if is_refused_trace(&error) { program.untraceable(error) } else { program.failure(error) }
    })?;
    let root = Pid::from_raw(child.id() as i32);
    let mut watcher = launch.watch.map(|watch| Watcher::new(watch, root));
    let (mut pace, mut forwarder) = (Pace::default(), signals::Forwarder::default());
    let (mut exit, mut interrupted, mut background) = (None, false, Background::default());
    let mut halts = false;
    loop {
        let is_quiet = pace.step(&mut session, consumer);
        halts |= halt_others_than(root.as_raw() as u32, &session, consumer) || consumer.wish() == Wish::Halt;
        if halts {
            session.recording().for_each(|process| process.signal(libc::SIGKILL));
            if exit.is_none() {
                _ = kill(root, Signal::SIGKILL);
            }
        }
        let interruption = signals::take_interruption();
        interrupted |= interruption;
        let change = next_change();
        match (change, &mut watcher) {
            (Change::Stopped(thread, status), Some(watcher)) => {
                watcher.stopped(thread, status, &mut session, consumer).map_err(|error| {
                    _ = kill(root, Signal::SIGKILL);
                    program.untraceable(error)
                })?
            }
            (Change::Exited(pid, status), _) if pid == root => exit = Some(status),
            (Change::Exited(thread, _), Some(watcher)) => watcher.thread_exited(thread),
            _ => {}
        }
        if exit.is_none() {
            forwarder
                .due(session.shared.signals_handled.swap(0, Relaxed))
                .inspect(|&signal| _ = kill(root, signal));
        } else if change == Change::NoChildren
            || halts
            || background.is_given_up(interruption, &session, consumer)
        {
            break;
        }
        if is_quiet && change == Change::None {
            session.sleep(pace.sleep);
        }
    }
    session.close(consumer);
    Ok(Exit { status: exit.unwrap_or(0), interrupted })
}

/// Kills the processes that the consumer wants ended, and says whether the root is one of them.
fn halt_others_than(root: u32, session: &Session, consumer: &mut dyn Consumer) -> bool {
    let wanted = std::iter::from_fn(|| consumer.next_to_halt()).filter_map(|id| session.member(id));
    let (roots, others): (Vec<&Member>, Vec<&Member>) = wanted.partition(|process| process.pid() == root);
    others.iter().for_each(|process| process.signal(libc::SIGKILL));
    !roots.is_empty()
}

/// The wait for processes that outlive the program.
#[derive(Default)]
struct Background {
    since: Option<Instant>,
    is_announced: bool,
}

impl Background {
    fn is_given_up(&mut self, interrupted: bool, session: &Session, consumer: &mut dyn Consumer) -> bool {
        let (waited, running) =
            (self.since.get_or_insert_with(Instant::now).elapsed(), session.instrumented_processes());
        if interrupted && self.is_announced {
            if running != 0 {
                consumer.gap("interrupted while background processes still ran");
            }
            return true;
        }
        if running == 0 && waited > PLAIN_BACKGROUND {
            consumer
                .tell("background processes with no instrumented code still run, and are no longer followed");
            return true;
        }
        if waited > QUIET_WAIT && !std::mem::replace(&mut self.is_announced, true) {
            consumer
                .tell("the program has exited; waiting for its background processes (Ctrl-C stops waiting)");
        }
        false
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Change {
    None,
    NoChildren,
    Exited(Pid, u8),
    /// Only a traced thread is reported stopped.
    Stopped(Pid, i32),
}

fn next_change() -> Change {
    let mut status = 0;
    // SAFETY: the pointer outlives the call. nix would fail on a real-time signal's number.
    match unsafe { libc::waitpid(-1, &raw mut status, libc::WNOHANG | libc::__WALL) } {
        0 => Change::None,
        ..0 => Change::NoChildren,
        pid if libc::WIFSTOPPED(status) => Change::Stopped(Pid::from_raw(pid), status),
        pid if libc::WIFSIGNALED(status) => {
            Change::Exited(Pid::from_raw(pid), 128 + libc::WTERMSIG(status) as u8)
        }
        pid => Change::Exited(Pid::from_raw(pid), libc::WEXITSTATUS(status) as u8),
    }
}

/// Analyses for a program that was run with `LD_PRELOAD`. `ready` gets the session's name to give it.
pub fn serve(root: u32, mut session: Session, consumer: &mut dyn Consumer, ready: impl FnOnce(&str)) {
    signals::catch();
    let shared = session.shared;
    let prepare_to_halt = |consumer: &dyn Consumer| {
        if consumer.wish() == Wish::MayHalt {
            shared.mode.fetch_or(mode::HALT, Release);
        }
    };
    shared.root.store(root, Relaxed);
    let root = Member::new(root);
    prepare_to_halt(consumer);
    ready(&session.name());
    let (mut pace, mut answered, mut last_look) = (Pace::default(), false, Instant::now());
    loop {
        let is_quiet = pace.step(&mut session, consumer);
        prepare_to_halt(consumer);
        let halts = halt_others_than(root.pid(), &session, consumer);
        if !answered && (halts || shared.verdict.load(Acquire) == verdict::WANTED) {
            answered = true;
            session.patrol(consumer);
            session.finish_process(root.pid(), consumer);
            let last = halts || session.members() <= 1;
            if last {
                session.close(consumer);
            }
            answer(&session, consumer.conclude(last));
            if halts {
                halt(&root);
            }
            if last {
                return;
            }
        }
        if signals::take_interruption() {
            consumer.gap("the analyzer was told to stop, so checking stopped");
            session.close(consumer);
            return answer(&session, consumer.conclude(true));
        }
        // A process is not a member for a moment while it calls `exec`.
        if last_look.elapsed() > Pace::LONGEST {
            last_look = Instant::now();
            if session.members() == 0 && !root.is_running() {
                session.close(consumer);
                consumer.conclude(true);
                return;
            }
        }
        if is_quiet {
            session.sleep(pace.sleep);
        }
    }
}

fn answer(session: &Session, ending: Ending) {
    let answer = match ending {
        Ending::OwnStatus => verdict::KEEP_STATUS,
        Ending::Status(status) => verdict::EXIT | u32::from(status),
        Ending::Abort => verdict::ABORT,
    };
    session.shared.verdict.store(answer, Release);
    shm::wake(&session.shared.verdict);
}

fn halt(root: &Member) {
    for signal in [HALT_SIGNAL, libc::SIGKILL] {
        root.signal(signal);
        let sent = Instant::now();
        while root.is_running() && sent.elapsed() < QUIET_WAIT {
            std::thread::sleep(Pace::SHORTEST);
        }
    }
}
