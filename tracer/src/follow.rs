//! Following a run to its end: as the program's launcher, or as the analyzer that it started.

use std::process::Command;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::time::{Duration, Instant};

use librace_events::shared::{HALT_SIGNAL, mode, verdict};
use librace_trace::Sink;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::program::{LaunchError, Program};
use crate::session::Session;
use crate::{shm, signals};

/// How long to wait for background processes with no instrumented code, which may yet start some.
const PLAIN_BACKGROUND: Duration = Duration::from_secs(5);
const QUIET_WAIT: Duration = Duration::from_secs(1);

/// What the analysis wants done with the program.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wish {
    Continue,
    /// Continue, but be ready for `Halt`.
    MayHalt,
    /// Let it run on unchecked.
    StopChecking,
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
    /// Nothing is waiting to be read.
    fn idle(&mut self);
    /// Says something to the user at once.
    fn tell(&mut self, message: &str);
    /// The verdict on what has been delivered so far. With `last`, nothing more will be.
    fn conclude(&mut self, last: bool) -> Ending;
}

/// Sleeps longer the less there is to do. Chasing a writer record by record would keep stealing its
/// cache lines, and a writer whose ring fills up wakes the tracer itself.
struct Pace(Duration);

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
        self.0 = if records == 0 { (self.0 * 2).min(Self::LONGEST) } else { Self::SHORTEST };
        if self.0 == Self::LONGEST {
            consumer.idle();
        }
        records < Self::BUSY
    }
}

/// Runs the program and every process that it starts, and returns its status as a shell would give it.
/// `prepare` may redirect its streams.
pub fn launch(
    program: &Program,
    mut session: Session,
    consumer: &mut dyn Consumer,
    prepare: impl FnOnce(&mut Command),
) -> Result<u8, LaunchError> {
    signals::catch();
    // Orphans then become our children, so a daemon is still followed.
    _ = nix::sys::prctl::set_child_subreaper(true);
    let mut command = program.command(&session.name());
    prepare(&mut command);
    let root = Pid::from_raw(command.spawn().map_err(|error| program.failure(error))?.id() as i32);
    let (mut pace, mut forwarder) = (Pace(Pace::SHORTEST), signals::Forwarder::default());
    let (mut exit, mut told_of_wait) = (None::<(u8, Instant)>, false);
    loop {
        let is_quiet = pace.step(&mut session, consumer);
        if consumer.wish() == Wish::Halt {
            let running = session.recording_pids().map(|pid| Pid::from_raw(pid as i32));
            running
                .chain(exit.is_none().then_some(root))
                .filter(|pid| pid.as_raw() > 0)
                .for_each(|pid| _ = kill(pid, Signal::SIGKILL));
        }
        let interrupted = signals::take_interruption();
        let has_children = reap(root, |status| exit = Some((status, Instant::now())));
        match exit {
            None => {
                if let Some(signal) = forwarder.due(session.shared.signals_handled.swap(0, Relaxed)) {
                    _ = kill(root, signal);
                }
            }
            Some(_) if !has_children || consumer.wish() == Wish::Halt => break,
            Some((_, since)) => {
                let running = session.instrumented_processes();
                if interrupted && told_of_wait {
                    if running != 0 {
                        consumer.gap("interrupted while background processes still ran");
                    }
                    break;
                } else if running == 0 && since.elapsed() > PLAIN_BACKGROUND {
                    consumer.tell("background processes with no instrumented code still run, and are no longer followed");
                    break;
                } else if since.elapsed() > QUIET_WAIT && !std::mem::replace(&mut told_of_wait, true) {
                    consumer.tell(
                        "the program has exited; waiting for its background processes (Ctrl-C stops waiting)",
                    );
                }
            }
        }
        if is_quiet {
            session.sleep(pace.0);
        }
    }
    session.close(consumer);
    Ok(exit.map_or(0, |(status, _)| status))
}

/// Collects dead children, and says whether any are left.
fn reap(root: Pid, mut root_exited: impl FnMut(u8)) -> bool {
    loop {
        let mut status = 0;
        // SAFETY: the pointer outlives the call. nix would fail on a real-time signal's number.
        match unsafe { libc::waitpid(-1, &raw mut status, libc::WNOHANG) } {
            0 => return true,
            ..0 => return false,
            pid if pid != root.as_raw() => {}
            _ if libc::WIFSIGNALED(status) => root_exited(128 + libc::WTERMSIG(status) as u8),
            _ => root_exited(libc::WEXITSTATUS(status) as u8),
        }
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
    prepare_to_halt(consumer);
    ready(&session.name());
    let (mut pace, mut answered, mut last_look) = (Pace(Pace::SHORTEST), false, Instant::now());
    loop {
        let is_quiet = pace.step(&mut session, consumer);
        prepare_to_halt(consumer);
        let halts = consumer.wish() == Wish::Halt;
        if !answered && (halts || shared.verdict.load(Acquire) == verdict::WANTED) {
            answered = true;
            session.patrol(consumer);
            session.finish_process(root, consumer);
            let last = halts || session.members() <= 1;
            if last {
                session.close(consumer);
            }
            answer(&session, consumer.conclude(last));
            if halts {
                halt(root);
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
            if session.members() == 0 && !is_running(root) {
                session.close(consumer);
                consumer.conclude(true);
                return;
            }
        }
        if is_quiet {
            session.sleep(pace.0);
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

fn halt(root: u32) {
    for signal in [HALT_SIGNAL, libc::SIGKILL] {
        if is_running(root) {
            // SAFETY: takes no pointers.
            unsafe { libc::kill(root as i32, signal) };
        }
        let sent = Instant::now();
        while is_running(root) && sent.elapsed() < QUIET_WAIT {
            std::thread::sleep(Pace::SHORTEST);
        }
    }
}

/// A zombie has stopped running, but its main thread alone may be one while the others go on.
fn is_running(pid: u32) -> bool {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status")).unwrap_or_default();
    !(status.is_empty() || status.contains("\nState:\tZ") && status.contains("\nThreads:\t1\n"))
}
