//! Hardware watchpoints on an ordinary binary's globals. ptrace arms them in every thread, and each hit
//! joins the thread's events at the point that its ring has reached.

mod code;
mod variables;

use std::io;
use std::os::unix::process::CommandExt;
use std::process::Command;

use librace_trace::{AccessKind, Sink};
use nix::sys::ptrace::{self, Options};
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
        Self { watch, root, code: None, armed: FxHashSet::default() }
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
        let passed_on = if event == libc::PTRACE_EVENT_EXEC {
            self.code = None;
            sink.gap("the program called exec, and the new program is not watched");
            0
        } else if self.armed.insert(thread) {
            self.arm(thread)?;
            0
        } else if signal == libc::SIGTRAP && (event != 0 || self.deliver_hits(thread, session, sink)) {
            0
        } else {
            signal
        };
        // SAFETY: takes no pointers. nix cannot name a real-time signal. A thread that has been killed
        // meanwhile makes this fail, harmlessly.
        unsafe { libc::ptrace(libc::PTRACE_CONT, thread.as_raw(), 0, passed_on) };
        Ok(())
    }

    fn arm(&mut self, thread: Pid) -> io::Result<()> {
        if thread == self.root {
            ptrace::setoptions(thread, Options::PTRACE_O_TRACECLONE | Options::PTRACE_O_TRACEEXEC)?;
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
