//! Running one program many times over, with no output.

use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Child, ExitStatus, Stdio};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::time::Duration;

use librace_events::shared::fork_server;
use librace_trace::Sink;
use nix::sys::signal::{Signal, killpg};
use nix::sys::wait::{Id, WaitPidFlag, WaitStatus, waitid};
use nix::unistd::Pid;

use crate::{LaunchError, Program, Session, shm};

/// A fork server says when a run has ended. Otherwise that has to be looked for.
const PAUSE_WITH_SERVER: Duration = Duration::from_millis(2);
const PAUSE: Duration = Duration::from_micros(100);

pub struct Repeater {
    pub session: Session,
    /// The process that was started, which between runs is a fork server.
    leader: Option<Child>,
}

impl Repeater {
    pub fn new(session: Session) -> Self {
        Self { session, leader: None }
    }

    /// The program's other processes end with it. Returns the status as a shell would give it, or None if `gives_up`
    /// said so first.
    pub fn run(
        &mut self,
        program: &Program,
        input: &dyn Fn() -> std::io::Result<Stdio>,
        sink: &mut dyn Sink,
        gives_up: &dyn Fn() -> bool,
    ) -> Result<Option<u8>, LaunchError> {
        let leader = self.start(program, input).map_err(|error| program.failure(error))?;
        let shared = self.session.shared;
        // Until it is reaped, the group's number cannot come to mean another.
        let flags = WaitPidFlag::WEXITED | WaitPidFlag::WNOHANG | WaitPidFlag::WNOWAIT;
        let status = loop {
            let (is_quiet, server) = (self.session.poll(sink) == 0, shared.fork_server.load(Acquire));
            if server == fork_server::IDLE {
                let has_stragglers = self.session.members() > 1;
                has_stragglers.then(|| self.stop());
                break Some(ExitStatus::from_raw(shared.forked_status.load(Relaxed) as i32));
            } else if waitid(Id::Pid(leader), flags) != Ok(WaitStatus::StillAlive) {
                break self.stop().transpose().map_err(|error| program.failure(error))?;
            } else if gives_up() {
                self.stop();
                break None;
            } else if is_quiet {
                self.session.sleep(if server == fork_server::RUNNING { PAUSE_WITH_SERVER } else { PAUSE });
            }
        };
        self.session.finish_all(sink);
        Ok(status.map(|status| status.code().unwrap_or(128 + status.signal().unwrap_or(0)) as u8))
    }

    fn start(
        &mut self,
        program: &Program,
        input: &dyn Fn() -> std::io::Result<Stdio>,
    ) -> std::io::Result<Pid> {
        let state = &self.session.shared.fork_server;
        let leader = if let Some(server) = &self.leader {
            state.store(fork_server::RUNNING, Release);
            shm::wake(state);
            server
        } else {
            state.store(fork_server::WANTED, Release);
            let mut command = program.command(&self.session.name());
            command.stdin(input()?).stdout(Stdio::null()).stderr(Stdio::null()).process_group(0);
            self.leader.insert(command.spawn()?)
        };
        Ok(Pid::from_raw(leader.id() as i32))
    }

    fn stop(&mut self) -> Option<std::io::Result<ExitStatus>> {
        let mut leader = self.leader.take()?;
        _ = killpg(Pid::from_raw(leader.id() as i32), Signal::SIGKILL);
        _ = leader.kill();
        Some(leader.wait())
    }
}

impl Drop for Repeater {
    fn drop(&mut self) {
        self.stop();
    }
}
