//! The lives of threads.

use librace_trace::{Flags, Op, StackId, Step, ThreadId};

use super::locks::{Held, RECENT_LOCKS};
use super::{Action, Fact, LockId, LocksetId, Model, Position, Relay};

#[derive(Default)]
pub(super) struct ThreadState {
    /// Where another thread created it.
    pub created_at: Option<StackId>,
    pub began: Position,
    pub locks: LocksetId,
    pub held: Vec<Held>,
    /// Locks that it has taken lately, if it has no bit among their users.
    pub used_locks: Option<Box<[u32; RECENT_LOCKS]>>,
    /// What the thread's last release fence published, which its later relaxed stores pass on.
    pub fenced: Option<Relay>,
    /// What its relaxed loads have read, which its next acquire fence observes.
    pub unfenced: Option<Relay>,
    /// The barrier at which it waits, or zero, and that barrier's generation.
    pub barrier: u32,
    pub generation: u64,
    /// A lock that it failed to take from a holder that was not yet known.
    pub refused: Option<LockId>,
    /// Or joined.
    detached: bool,
    /// Uninstrumented code such as libomp made it, so the program could not join it.
    is_a_librarys: bool,
    pub exited: bool,
    gone: bool,
    pub retired: bool,
}

impl ThreadState {
    pub(super) fn is_waiting_to_be_joined(&self) -> bool {
        self.exited && !self.detached && !self.is_a_librarys
    }
}

impl Model {
    pub(super) fn thread_event(&mut self, step: &Step) {
        let subject = step.child().unwrap_or(step.thread);
        let thread = &mut self.threads[subject.index()];
        let range = step.address..step.address + step.value;
        match step.op {
            Op::Fork => {
                thread.created_at = Some(step.stack);
                self.lowered.facts.push(Fact::Forked {
                    child: subject,
                    parent: step.thread,
                    stack: step.stack,
                });
                thread.detached = step.flags.has(Flags::DETACHED);
                thread.is_a_librarys = step.flags.has(Flags::UNSEEN);
                self.act(step, Action::Fork(subject));
            }
            Op::Begin => {
                thread.began = self.events;
                self.lowered.facts.push(Fact::Began { thread: subject, position: self.events, stack: range });
                self.started_late |= step.flags.has(Flags::LATE);
                self.refresh(step, step.address, step.value);
                if step.flags.has(Flags::FOREIGN) {
                    self.follow_everyone(step);
                }
            }
            Op::Tls => self.lowered.facts.push(Fact::Tls(subject, range)),
            Op::Exit => thread.exited = true,
            Op::Join => {
                // A text trace may join a thread twice, and has no `Begin`.
                (thread.detached, thread.gone) = (true, thread.began != 0);
                self.act(step, Action::Join(subject));
            }
            Op::Detach => thread.detached = true,
            _ => thread.gone = true,
        }
        self.retire_if_done(step, subject);
    }

    /// Whoever asked libc for this thread is unknown, so it is taken to follow all that has happened.
    fn follow_everyone(&mut self, step: &Step) {
        let relay = self.new_relay();
        for index in 0..self.threads.len() {
            if !self.threads[index].retired {
                self.act_as(step, ThreadId(index as u32), Action::Publish(relay));
            }
        }
        self.act(step, Action::Observe(relay));
        self.free_relay(step, relay);
    }

    pub(super) fn fence_everyone(&mut self, step: &Step) {
        if step.flags.has(Flags::ACQUIRE) {
            return self.follow_everyone(step);
        }
        let relay = self.new_relay();
        self.act(step, Action::Publish(relay));
        for index in 0..self.threads.len() {
            if !self.threads[index].retired {
                self.act_as(step, ThreadId(index as u32), Action::Observe(relay));
            }
        }
        self.free_relay(step, relay);
    }

    fn retire_if_done(&mut self, step: &Step, subject: ThreadId) {
        let thread = &mut self.threads[subject.index()];
        // The next owner of a robust mutex still needs the past of a thread that died holding it.
        if thread.detached
            && thread.gone
            && thread.held.is_empty()
            && !std::mem::replace(&mut thread.retired, true)
        {
            (thread.held, thread.used_locks) = (Vec::new(), None);
            let relays = [thread.fenced.take(), thread.unfenced.take()];
            relays.into_iter().flatten().for_each(|relay| self.free_relay(step, relay));
            self.act(step, Action::Retire(subject));
        }
    }
}
