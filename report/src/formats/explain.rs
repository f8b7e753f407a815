//! What a finding says, in sentences and stacks that the text, SARIF and HTML formats each lay out.

use librace_trace::Frame;

use super::fold::readers_frame;
use super::next::replay_command;
use super::style::Style;
use super::words::{self, counted};
use crate::findings::{Access, Evidence, Exploration, Finding, Kind, ScheduleAction, Sentence};
use crate::symbols::file_name;

/// A sentence and the stack that it is about.
pub struct Passage<'a> {
    pub heading: String,
    pub stack: &'a [Frame],
}

/// Such as "observed data race on global `hits`".
pub fn headline(finding: &Finding) -> String {
    let doubt = words::doubt(finding).map(|doubt| format!(" ({doubt})")).unwrap_or_default();
    format!("{} {}{doubt}", finding.evidence.name(), words::title(finding))
}

/// What the evidence means.
pub fn evidence(finding: &Finding) -> &'static str {
    match (finding.kind, finding.evidence) {
        (Kind::Deadlock, Evidence::Confirmed) => {
            "a rerun that held these threads back deadlocked in this way"
        }
        (Kind::Deadlock, Evidence::Observed) => {
            "the program is deadlocked: each thread waits for a lock that is held in the cycle"
        }
        (Kind::Deadlock, _) => {
            "lock-order cycle: these threads deadlock if each takes its first lock before any takes its second"
        }
        (kind, _) if kind.is_advisory() => "this happened in the run, and does not change the exit status",
        (Kind::Atomicity, _) => {
            "this is no data race, but another thread can come between two critical sections"
        }
        (Kind::Failure | Kind::Hang, _) => "this happened under the schedule",
        (kind, _) if kind.is_lock_misuse() => "this happened in the run",
        (_, Evidence::Confirmed) => "a rerun held both threads at these accesses, on the same bytes, at once",
        (_, Evidence::Observed) => "nothing ordered these accesses in this run",
        (_, Evidence::Predicted) => "a reordering of this run puts these accesses side by side",
        (_, Evidence::Possible) => {
            "no common lock protects these accesses, though this run did not show them racing"
        }
    }
}

/// The access at this index, and for a deadlock where the lock that it holds was taken.
pub fn access(finding: &Finding, index: usize) -> Vec<Passage<'_>> {
    let access = &finding.accesses[index];
    let is_last = index + 1 == finding.accesses.len();
    let when = match finding.evidence {
        _ if is_last || matches!(finding.kind, Kind::Deadlock | Kind::Hang | Kind::Atomicity) => "",
        Evidence::Confirmed => "simultaneous ",
        _ => "earlier ",
    };
    let heading = format!("{when}{}", words::access(access, finding));
    let held = access.locks.iter().filter(|lock| !lock.stack.is_empty());
    let taken = held.map(|lock| Passage {
        heading: format!("{} took `{}`", access.thread, lock.name),
        stack: &lock.stack,
    });
    [Passage { heading, stack: &access.stack }].into_iter().chain(taken).collect()
}

/// Where the memory and the threads came from.
pub fn origins(finding: &Finding) -> Vec<Passage<'_>> {
    let stack = &finding.location.allocation_stack;
    let allocator = finding.location.thread.as_ref().filter(|_| !stack.is_empty());
    let block =
        allocator.map(|thread| Passage { heading: format!("the block was allocated by {thread}"), stack });
    // A leaked thread's creation is its access.
    let threads =
        finding.threads.iter().skip((finding.kind == Kind::ThreadLeak).into()).filter_map(|thread| {
            let name = thread.name.as_ref().map(|name| format!(" `{name}`")).unwrap_or_default();
            let heading = format!("{}{name} was created by {}", thread.thread, thread.created_by.as_ref()?);
            Some(Passage { heading, stack: &thread.stack })
        });
    block.into_iter().chain(threads).collect()
}

pub fn at(frame: Option<&Frame>, style: Style) -> String {
    let place = frame.map(|frame| style.line_of(frame)).filter(|place| !place.is_empty());
    place.map(|place| format!(" at {place}")).unwrap_or_default()
}

/// One sentence for each step of the schedule.
pub fn steps(finding: &Finding, style: Style) -> Vec<String> {
    let sentences = finding.schedule.iter().enumerate().map(|(index, step)| {
        let (thread, lock) = (&step.thread, step.lock.as_deref().unwrap_or("a lock"));
        let place = match at(step.frame.as_ref(), style) {
            place if place.is_empty() => format!(" at event {}", step.position),
            place => place,
        };
        match step.action {
            ScheduleAction::Pause => format!("{thread} pauses before it locks `{lock}`{place}"),
            ScheduleAction::Lock => {
                let overtaken = finding.schedule[..index].iter().find(|paused| {
                    paused.action == ScheduleAction::Pause
                        && paused.lock == step.lock
                        && paused.thread != *thread
                });
                let moved =
                    overtaken.map(|paused| format!(", ahead of {}'s critical section", paused.thread));
                format!("{thread} locks `{lock}`{place}{}", moved.unwrap_or_default())
            }
            ScheduleAction::Unlock => format!("{thread} unlocks `{lock}`{place}"),
            ScheduleAction::Arrive => {
                let access = finding.accesses.iter().find(|access| access.thread == *thread);
                let what = access.map_or("access", |access| words::operation(access.operation));
                let waits = if index + 1 < finding.schedule.len() { " and waits there" } else { "" };
                format!("{thread} runs to its {what}{place}{waits}")
            }
        }
    });
    sentences.collect()
}

/// The story of a schedule, as headings and their sentences.
pub fn story(exploration: &Exploration, style: Style) -> Vec<(String, Vec<String>)> {
    let sentence = |one: &Sentence| {
        let source = one
            .frame
            .as_ref()
            .and_then(|frame| frame.source.as_ref())
            .map(|line| format!(": {}", line.trim()));
        let caller = one.caller.as_ref().map(|frame| format!(", called from {}", style.line_of(frame)));
        let place = at(one.frame.as_ref(), style) + &caller.unwrap_or_default();
        format!("{} {}{place}{}", one.thread, one.text, source.unwrap_or_default())
    };
    let forced = counted(exploration.forced_switches.unwrap_or(0), "forced switch", "forced switches");
    let parts = [
        (format!("the schedule, with {forced}"), &exploration.story),
        (
            "another thread's access fell between two that belong together".to_owned(),
            &exploration.interleaving,
        ),
    ];
    let told = parts.into_iter().filter(|(_, sentences)| !sentences.is_empty());
    told.map(|(heading, sentences)| (heading, sentences.iter().map(sentence).collect())).collect()
}

/// The end of a witness, which for a text trace can be as long as the trace.
pub fn witness(finding: &Finding) -> Option<String> {
    const SHOWN: usize = 24;
    let (before, last) = finding.witness.split_at(finding.witness.len().saturating_sub(SHOWN));
    let skipped =
        (!before.is_empty()).then(|| format!("({})", counted(before.len() as u64, "event", "events")));
    let positions: Vec<String> = skipped.into_iter().chain(last.iter().map(u64::to_string)).collect();
    (!last.is_empty()).then(|| format!("witness, as positions in the trace: {}", positions.join(" ")))
}

fn remedy(kind: Kind) -> Option<&'static str> {
    Some(match kind {
        Kind::Atomicity => "hold the lock across both critical sections, or check again in the second",
        Kind::DoubleLock => "only a recursive mutex may be locked again while it is held",
        Kind::DestroyedLock => "initialise a lock before its first use, and destroy it only after its last",
        Kind::WrongModeUnlock => "release a lock in the mode, reading or writing, that it was taken in",
        Kind::ThreadLeak => "join or detach the thread, or its stack is never freed",
        Kind::SignalUnsafeCall => {
            "the signal may have interrupted that same function; set a flag, and do the work outside the handler"
        }
        Kind::SpoiledErrno => "save errno as the handler starts, and restore it before it returns",
        _ => return None,
    })
}

/// What may help to fix the finding, or to read it.
pub fn hints(finding: &Finding, style: Style) -> Vec<String> {
    let mut hints = Vec::new();
    if let Some(guard) = &finding.guard {
        let lacks = |access: &Access| {
            let reads = access.locks.iter().any(|lock| lock.name == guard.lock);
            format!(
                "the {} by {}{} {}",
                words::operation(access.operation),
                access.thread,
                at(readers_frame(&access.stack), style),
                if reads { "holds it only for reading" } else { "lacks it" }
            )
        };
        let lacking: Vec<_> =
            guard.lacking.iter().filter_map(|&index| finding.accesses.get(index)).map(lacks).collect();
        let held_at = at(guard.held_at.as_ref(), style);
        hints.push(format!("`{}` guards this memory{held_at}; {}", guard.lock, lacking.join(", and ")));
    } else if let (Kind::Race, [one, other]) = (finding.kind, &finding.accesses[..]) {
        let common = one.locks.iter().find(|lock| other.locks.iter().any(|theirs| theirs.name == lock.name));
        match common {
            Some(lock) if lock.shared => {
                hints.push(format!("both hold `{}` only for reading, which excludes neither", lock.name));
            }
            None if !one.locks.is_empty() && !other.locks.is_empty() => {
                hints.push("the accesses hold different locks, so neither excludes the other".into());
            }
            _ => {}
        }
    }
    if finding.may_be_atomic {
        hints.push(
            "these plain moves may have been atomic loads and stores, which the machine code does not show; if so, \
             they are no race, and nor is what they order"
                .into(),
        );
    }
    let (goal, places) = match finding.kind {
        Kind::Deadlock => ("closed this cycle, which does not make it safe", "locks"),
        _ => ("brought these accesses together, which does not make them safe", "accesses"),
    };
    hints.extend(finding.not_confirmed.then(|| format!("not confirmed: no rerun {goal}")));
    hints.extend(
        finding
            .not_tried
            .then(|| format!("not tried: no rerun that held threads at these {places} ran to its end")),
    );
    hints.extend(finding.replay.as_ref().map(|file| format!("`{}` shows it again", replay_command(file))));
    if let Some(weaker) = finding.printed_as {
        hints.push(format!(
            "this replaces the {} finding on these lines above, and is counted once",
            weaker.name()
        ));
    }
    hints.extend(remedy(finding.kind).map(str::to_owned));
    let mut frames = finding.accesses.iter().filter_map(Access::own_frame);
    if let Some(module) = frames.find_map(|frame| frame.module.as_ref().filter(|_| frame.line.is_none())) {
        hints.push(format!(
            "{} has no line information here; build it with -g and do not strip it, or name the folder of its \
             debug file in RACE_DEBUG_DIRS",
            file_name(module)
        ));
    }
    hints
}
