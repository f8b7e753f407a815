//! Hardware watchpoints on an ordinary binary's globals. ptrace arms them in every thread, and each hit
//! joins the thread's events at the point that its ring has reached.

mod code;
mod variables;

use std::io;
use std::os::unix::process::CommandExt;
use std::process::Command;

use librace_trace::{AccessKind, Sink};
use nix::sys::ptrace::{self, Options};
use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{Id, WaitPidFlag, waitid};
use nix::unistd::Pid;
use rustc_hash::FxHashSet;

pub use variables::{Watch, WatchError};

use crate::Session;
use code::Code;

const STATUS_REGISTER: usize = 6;
const CONTROL_REGISTER: usize = 7;

/// One access that a watchpoint caught.
pub struct Hit {
    pub kind: AccessKind,
    pub address: u64,
    pub size: u32,
    /// Return addresses, outermost first.
    pub stack: Vec<u64>,
}

pub struct Watcher {
    watch: Watch,
    root: Pid,
    /// None until the program has been loaded, and again once it has become another.
    code: Option<Code>,
    armed: FxHashSet<Pid>,
    is_seized: bool,
}

fn debug_register(index: usize) -> ptrace::AddressType {
    (std::mem::offset_of!(libc::user, u_debugreg) + 8 * index) as ptrace::AddressType
}

pub fn ask_to_be_traced(command: &mut Command) {
    // SAFETY: makes one system call, which is safe after a fork.
    unsafe { command.pre_exec(|| ptrace::traceme().map_err(|_| io::Error::from_raw_os_error(libc::EPERM))) };
}

impl Watcher {
    pub fn new(watch: Watch, root: Pid) -> Self {
        Self { watch, root, code: None, armed: FxHashSet::default(), is_seized: false }
    }

    pub fn thread_exited(&mut self, thread: Pid) {
        self.armed.remove(&thread);
    }

    /// Deals with a stopped thread, and lets it go on.
    pub fn stopped(
        &mut self,
        thread: Pid,
        status: i32,
        session: &mut Session,
        sink: &mut dyn Sink,
    ) -> io::Result<()> {
        let (signal, event) = (libc::WSTOPSIG(status), status >> 16);
        if !std::mem::replace(&mut self.is_seized, true) {
            return self.seize();
        }
        if event != libc::PTRACE_EVENT_EXEC && self.armed.insert(thread) {
            self.arm(thread)?;
        }
        let (request, passed_on) = match event {
            libc::PTRACE_EVENT_EXEC => {
                self.code = None;
                sink.gap("the program called exec, and the new program is not watched");
                (libc::PTRACE_CONT, 0)
            }
            // A stop signal has taken effect. The thread stays stopped, and SIGCONT brings it back here.
            libc::PTRACE_EVENT_STOP if signal != libc::SIGTRAP => (libc::PTRACE_LISTEN, 0),
            0 if signal != libc::SIGTRAP || !self.deliver_hits(thread, session, sink) => {
                (libc::PTRACE_CONT, signal)
            }
            _ => (libc::PTRACE_CONT, 0),
        };
        // SAFETY: takes no pointers. nix cannot name a real-time signal. A thread that has been killed
        // meanwhile makes this fail, harmlessly.
        unsafe { libc::ptrace(request, thread.as_raw(), 0, passed_on) };
        Ok(())
    }

    /// Only a seized thread can be left stopped, and only one that asks to be traced stops before its first
    /// instruction. So the program is let go with a stop signal, seized, and continued.
    fn seize(&self) -> io::Result<()> {
        ptrace::detach(self.root, Signal::SIGSTOP)?;
        waitid(Id::Pid(self.root), WaitPidFlag::WSTOPPED | WaitPidFlag::WEXITED | WaitPidFlag::WNOWAIT)?;
        ptrace::seize(self.root, Options::PTRACE_O_TRACECLONE | Options::PTRACE_O_TRACEEXEC)?;
        Ok(kill(self.root, Signal::SIGCONT)?)
    }

    fn arm(&mut self, thread: Pid) -> io::Result<()> {
        if thread == self.root {
            self.code = Some(Code::load(thread, &self.watch)?);
        }
        let Some(code) = &self.code else { return Ok(()) };
        let mut control = 0;
        for (index, &(offset, size)) in self.watch.pieces.iter().enumerate() {
            const READS_AND_WRITES: i64 = 0b11;
            let length = [0b00, 0b01, 0b11, 0b10][size.ilog2() as usize];
            control |= 1 << (2 * index) | (length << 2 | READS_AND_WRITES) << (16 + 4 * index);
            ptrace::write_user(thread, debug_register(index), (code.bias + offset) as i64)
                .or_else(unless_dead)?;
        }
        Ok(ptrace::write_user(thread, debug_register(CONTROL_REGISTER), control).or_else(unless_dead)?)
    }

    /// Says whether the trap was a watchpoint's.
    fn deliver_hits(&mut self, thread: Pid, session: &mut Session, sink: &mut dyn Sink) -> bool {
        let fired = ptrace::read_user(thread, debug_register(STATUS_REGISTER)).unwrap_or(0) & 0b1111;
        let (Some(code), Ok(registers), 1..) = (&mut self.code, ptrace::getregs(thread), fired) else {
            return false;
        };
        _ = ptrace::write_user(thread, debug_register(STATUS_REGISTER), 0);
        for (_, &(offset, size)) in
            self.watch.pieces.iter().enumerate().filter(|(index, _)| fired >> index & 1 != 0)
        {
            let piece = code.bias + offset..code.bias + offset + size;
            session.add_hit(
                self.root.as_raw() as u32,
                thread.as_raw() as u32,
                &code.explain(thread, &registers, piece),
                sink,
            );
        }
        true
    }
}

fn unless_dead(error: nix::Error) -> nix::Result<()> {
    if error == nix::Error::ESRCH { Ok(()) } else { Err(error) }
}
