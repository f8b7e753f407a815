//! Atomics and fences, by the C11 rules. Sequential consistency adds no happens-before edge beyond
//! acquire and release, so it is not told apart from them.

use librace_trace::{AccessKind, Flags, Op, Step, ThreadId};

use super::{Action, Model, Relay};

/// As the head of a release sequence, it lets any thread's relaxed store go on with that.
const ANNOTATION: Option<ThreadId> = Some(ThreadId(u32::MAX));

impl Model {
    /// An annotation often stands in for the order that a relaxed store to the same address lacks.
    pub(super) fn outlast_relaxed_stores(&mut self, relay: Relay) {
        self.relays[relay.0 as usize][0] = ANNOTATION;
    }

    #[inline]
    pub(super) fn atomic(&mut self, step: &Step) {
        let known = self.known_relay(step);
        if let Some(relay) = known.filter(|_| step.op != Op::AtomicStore) {
            self.read_from(step, relay);
        }
        if !step.flags.has(Flags::UNSEEN) {
            let kind =
                if step.op == Op::AtomicLoad { AccessKind::AtomicRead } else { AccessKind::AtomicWrite };
            self.act(step, Action::Touch { address: step.address, size: step.value, kind });
        }
        if step.op != Op::AtomicLoad {
            self.write_to(step, known);
        }
    }

    #[inline]
    fn read_from(&mut self, step: &Step, relay: Relay) {
        if step.flags.has(Flags::ACQUIRE) {
            return self.act(step, Action::Observe(relay));
        }
        let to = self.threads[step.thread.index()].unfenced.unwrap_or_else(|| self.new_relay());
        self.threads[step.thread.index()].unfenced = Some(to);
        self.act(step, Action::Merge { from: relay, to });
    }

    /// A release sequence goes on through any read-modify-write, and through its own thread's stores.
    #[inline]
    fn write_to(&mut self, step: &Step, known: Option<Relay>) {
        let (is_store, thread) = (step.op == Op::AtomicStore, Some(step.thread));
        let releases = step.flags.has(Flags::RELEASE);
        let fenced = self.threads[step.thread.index()].fenced;
        let Some(relay) = known.or_else(|| (releases || fenced.is_some()).then(|| self.relay_at(step)))
        else {
            return;
        };
        let heads = &mut self.relays[relay.0 as usize];
        let is_store = is_store && (releases || heads[0] != ANNOTATION);
        let ends_sequence = is_store && !heads.contains(&thread);
        if is_store {
            *heads = [thread.filter(|_| releases || fenced.is_some() || !ends_sequence), None];
        } else if releases || fenced.is_some() {
            heads[1] = thread;
        }
        if releases {
            let has_seen_all = is_store || step.flags.has(Flags::ACQUIRE);
            return self
                .act(step, if has_seen_all { Action::Replace(relay) } else { Action::Publish(relay) });
        }
        if ends_sequence {
            self.act(step, Action::Clear(relay));
        }
        if let Some(from) = fenced {
            self.act(step, Action::Merge { from, to: relay });
        }
    }

    pub(super) fn fence(&mut self, step: &Step) {
        if let Some(unfenced) =
            self.threads[step.thread.index()].unfenced.filter(|_| step.flags.has(Flags::ACQUIRE))
        {
            self.act(step, Action::Observe(unfenced));
        }
        if step.flags.has(Flags::RELEASE) {
            let fenced = self.threads[step.thread.index()].fenced.unwrap_or_else(|| self.new_relay());
            self.threads[step.thread.index()].fenced = Some(fenced);
            self.act(step, Action::Replace(fenced));
        }
    }
}
