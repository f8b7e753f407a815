//! Says in words what a thread was doing.

use librace_events::turns::Reason;
use librace_trace::{Frame, StackId, ThreadId};

use super::{Stop, Told};
use crate::findings::interleaving::Interleaving;
use crate::findings::standstill::Halt;
use crate::findings::{Access, Operation, Sentence, ThreadName};
use crate::symbols::{is_library, own_frame};

fn name(thread: ThreadId) -> ThreadName {
    ThreadName { text: format!("T{}", thread.0), id: thread, is_main: thread == ThreadId(0) }
}

impl Told {
    fn variable(&self, address: u64) -> String {
        let Some((global, start)) = self.symbols.global_at(address) else {
            return format!("at {address:#x}");
        };
        format!("`{}`", self.symbols.path(global, address, address - start).unwrap_or(global.name.clone()))
    }

    /// A synchronisation object is named whole, not by the library's first field in it.
    fn object(&self, address: u64) -> String {
        let mut name = self.variable(address);
        if let Some(inside) = [".__", "._M_"].iter().filter_map(|field| name.find(field)).min() {
            name.replace_range(inside.., "`");
        }
        name
    }

    /// The library function that the program's own code called, such as `std::latch::wait`.
    fn library_call(&self, stack: StackId) -> Option<String> {
        let function = self.symbols.frames(stack).take_while(is_library).last()?.function?;
        Some(crate::formats::without_templates(function).split('(').next()?.to_owned())
    }

    fn doing(&self, stop: &Stop) -> String {
        let (address, object) = (stop.address, self.object(stop.address));
        // The word that a C++ wait sleeps on is the library's own.
        if let (Some(Reason::Futex), Some(call)) = (stop.reason, self.library_call(stop.stack)) {
            return format!("waits in `{call}`");
        }
        match stop.reason {
            None | Some(Reason::Resumed) => "ends".into(),
            Some(Reason::Preempted) => "is preempted".into(),
            Some(Reason::Ends) => "ends the program".into(),
            Some(Reason::Spins) if address == 0 || object.contains("::__") => "spins".into(),
            Some(Reason::Spins) => format!("spins on the atomic {object}"),
            Some(Reason::Lock) => format!("waits for the lock {object}"),
            Some(Reason::Condition) => format!("waits on the condition variable {object}"),
            Some(Reason::Barrier) => format!("waits at the barrier {object}"),
            Some(Reason::Semaphore) => format!("waits on the semaphore {object}"),
            Some(Reason::Join) => format!("waits to join T{address}"),
            Some(Reason::Once) => format!("waits for the one-time call {object}"),
            Some(Reason::Futex) => format!("waits on the futex {object}"),
            Some(Reason::Descriptor) => format!("waits for descriptor {address}"),
            Some(Reason::Descriptors) => "waits for any of its descriptors".into(),
            Some(Reason::Sleep) => "sleeps".into(),
            Some(Reason::Signal) => "waits for a signal".into(),
            Some(Reason::Child) => "waits for a child process".into(),
            Some(Reason::Exits) => "starts to exit".into(),
            Some(Reason::Held) => "is held".into(),
            Some(Reason::Meets) => "comes to the same bytes".into(),
        }
    }

    fn stack(&self, stack: StackId) -> Vec<Frame> {
        self.symbols.frames(stack).collect()
    }

    fn sentence(&self, thread: ThreadId, text: String, stack: StackId) -> Sentence {
        Sentence { thread: name(thread), text, frame: own_frame(&self.stack(stack)).cloned(), caller: None }
    }

    /// `skipped` is how many turns before these are not told.
    pub(super) fn turns(&self, turns: &[&Stop], skipped: u64) -> Sentence {
        let later = match skipped {
            0 => String::new(),
            1 => " (a turn later)".into(),
            _ => format!(" ({skipped} turns later)"),
        };
        let (stop, others) =
            (turns[0], turns[1..].iter().map(|stop| name(stop.thread).text).collect::<Vec<_>>());
        let likewise = match &others[..] {
            [] => String::new(),
            [one] => format!(", and then so does {one}"),
            [most @ .., last] => format!(", and then so do {} and {last}", most.join(", ")),
        };
        let text = format!("runs{later} until it {}{likewise}", self.doing(stop));
        // A forced switch is often in a helper, and it matters at which call.
        let is_forced = matches!(stop.reason, Some(Reason::Preempted | Reason::Held));
        let mut own_frames = self.symbols.frames(stop.stack).filter(|frame| !is_library(frame));
        let caller = own_frames.nth(1).filter(|frame| is_forced && frame.line.is_some());
        Sentence { caller, ..self.sentence(stop.thread, text, stop.stack) }
    }

    pub(super) fn access(&self, stop: &Stop, operation: Operation) -> Access {
        let holder = self.standstill.last_taker(stop.address).filter(|_| stop.reason == Some(Reason::Lock));
        let held = holder.map(|(holder, has_ended)| {
            format!(", which T{} {}", holder.0, if has_ended { "held when it ended" } else { "holds" })
        });
        Access {
            thread: name(stop.thread),
            write: false,
            operation,
            size: 0,
            position: 0,
            locks: Vec::new(),
            wants: None,
            doing: Some(self.doing(stop) + &held.unwrap_or_default()),
            call: self.symbols.callee(stop.stack),
            stack: self.stack(stop.stack),
        }
    }

    pub(super) fn standstill(&self) -> Vec<String> {
        let halts = self.standstill.waits();
        let state =
            if halts.iter().all(|halt| halt.wait.is_some()) { "was blocked" } else { "had fallen silent" };
        let line = |&Halt { thread, stack, wait }: &Halt| {
            let stop = |(reason, address)| Stop { thread, reason: Some(reason), address, stack, number: 0 };
            let doing = wait.and_then(|wait| self.access(&stop(wait), Operation::Wait).doing);
            let place =
                own_frame(&self.stack(stack)).map(|frame| format!(" at {}", crate::formats::place(frame)));
            let place = match (&doing, place) {
                (_, None) => String::new(),
                (Some(_), Some(place)) => place,
                (None, Some(place)) => format!(", last seen{place},"),
            };
            let doing = doing.as_deref().unwrap_or("is in no recorded wait");
            format!("every thread of process {} {state}: {}{place} {doing}", self.pid, name(thread))
        };
        halts.iter().map(line).collect()
    }

    pub(super) fn interleaving(&self, found: &Interleaving) -> Vec<Sentence> {
        let (variable, verb) =
            (self.variable(found.address), |writes| if writes { "writes" } else { "reads" });
        let variable = if variable.starts_with('`') { variable } else { format!("the memory {variable}") };
        let (before, between) = (found.before, found.between);
        let (stack, last) = match found.after {
            Some(after) => (after.stack, format!("then {} it", verb(after.writes))),
            None => (found.preempted_at, "has yet to take its next step".into()),
        };
        vec![
            self.sentence(before.thread, format!("{} {variable}", verb(before.writes)), before.stack),
            self.sentence(between.thread, format!("{} it in between", verb(between.writes)), between.stack),
            self.sentence(before.thread, last, stack),
        ]
    }
}
