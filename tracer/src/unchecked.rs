//! What to tell the user of a process that cannot be checked.

use std::path::Path;

use librace_events::shared::Cause;

use crate::program;

pub enum Loss {
    /// Instrumented code may have run unseen, so the analysis is incomplete.
    Gap(String),
    /// Only code that would have recorded nothing did.
    Note(String),
}

pub fn describe(cause: Cause, program: &Path) -> Option<Loss> {
    let (reason, loses_children) = match cause {
        Cause::Rewrite => return None,
        Cause::NoMemory => ("there was no memory for a thread's ring (see `ulimit -v` and `ipcs -l`)", true),
        Cause::TooManyLibraries => ("it passed the limit of 4,096 libraries", true),
        Cause::OtherIpcNamespace => {
            ("it is in another IPC namespace, where it can share no memory with the analyzer", true)
        }
        Cause::Unloadable => (program::why_unloadable(program)?, false),
        Cause::Privileged => {
            ("it runs with other rights than its real user's, so the loader ignores LD_PRELOAD", true)
        }
        Cause::LibraryOutOfReach => {
            ("it cannot read librace.so, as its user or from its root directory", true)
        }
        Cause::SessionOutOfReach | Cause::OtherUser => {
            ("it cannot reach the analyzer's shared memory, as its user or from its IPC namespace", true)
        }
    };
    let text = format!("a process of {} was not checked: {reason}", program.display());
    Some(if loses_children || program::calls_hooks(program) { Loss::Gap(text) } else { Loss::Note(text) })
}
