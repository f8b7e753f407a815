//! Phrases that the formats share.

use std::fmt::Write;

use librace_trace::Frame;

use super::Policy;
use crate::findings::{Access, Evidence, Finding, Kind, Location, Operation, Outcome, Storage};

pub const NOTHING_INSTRUMENTED: &str =
    "no instrumented code was seen, so nothing was checked; rebuild the program with `race cc` or `race c++`";

/// Escapes whatever a terminal would act on instead of showing, and what would reorder the line.
pub fn printable(text: &str) -> String {
    let is_active = |letter: char| {
        letter.is_control() || matches!(letter, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
    };
    text.chars().fold(String::new(), |mut shown, letter| {
        if is_active(letter) {
            shown.extend(letter.escape_default())
        } else {
            shown.push(letter)
        }
        shown
    })
}

pub fn counted(count: u64, one: &str, many: &str) -> String {
    format!("{count} {}", if count == 1 { one } else { many })
}

pub fn kind(kind: Kind) -> &'static str {
    match kind {
        Kind::Race => "data race",
        Kind::UseAfterFree => "use after free",
        Kind::BadUnlock => "unlock of a lock that is not held",
        Kind::DestroyLocked => "destruction of a held lock",
        Kind::DoubleLock => "double lock",
        Kind::DestroyedLock => "use of a destroyed lock",
        Kind::WrongModeUnlock => "unlock in the wrong mode",
        Kind::Deadlock => "deadlock",
        Kind::ThreadLeak => "thread leak",
        Kind::SignalUnsafeCall => "unsafe call in a signal handler",
        Kind::SpoiledErrno => "signal handler that spoils errno",
    }
}

/// A kind's name for machines, which fingerprints depend on.
pub fn rule(kind: Kind) -> &'static str {
    match kind {
        Kind::Race => "data-race",
        Kind::UseAfterFree => "use-after-free",
        Kind::BadUnlock => "bad-unlock",
        Kind::DestroyLocked => "destroy-locked",
        Kind::DoubleLock => "double-lock",
        Kind::DestroyedLock => "destroyed-lock",
        Kind::WrongModeUnlock => "wrong-mode-unlock",
        Kind::Deadlock => "deadlock",
        Kind::ThreadLeak => "thread-leak",
        Kind::SignalUnsafeCall => "signal-unsafe-call",
        Kind::SpoiledErrno => "spoiled-errno",
    }
}

pub fn location(location: &Location) -> String {
    let name = location.path.as_ref().unwrap_or(&location.name);
    let within = match location.offset.zip(location.size) {
        Some((offset, size)) if offset != 0 && location.path.is_none() => {
            format!(", {offset} bytes into its {size}")
        }
        _ => String::new(),
    };
    match (location.kind, location.size) {
        (Storage::Global, _) => format!("global `{name}`{within}"),
        (Storage::Named, _) => format!("`{name}`"),
        (Storage::Heap, Some(size)) if within.is_empty() => {
            format!("a heap block of {}", counted(size, "byte", "bytes"))
        }
        (Storage::Heap, _) => format!("a heap block{within}"),
        (Storage::Tls, Some(_)) => {
            format!("thread-local `{name}` of {}{within}", location.thread.as_deref().unwrap_or_default())
        }
        (Storage::Tls | Storage::Stack, _) => format!("the {name}"),
        (Storage::Unknown, _) => name.clone(),
    }
}

pub fn title(finding: &Finding) -> String {
    let wanted = finding.accesses.iter().filter_map(|access| access.wants.as_ref());
    let wanted: Vec<String> = wanted.map(|lock| format!("`{lock}`")).collect();
    if !wanted.is_empty() {
        return format!("{} on {}", kind(finding.kind), wanted.join(", "));
    }
    let link = if finding.kind == Kind::Race { " on" } else { ":" };
    format!("{}{link} {}", kind(finding.kind), location(&finding.location))
}

pub fn operation(operation: Operation) -> &'static str {
    match operation {
        Operation::Read => "read",
        Operation::Write => "write",
        Operation::AtomicRead => "atomic read",
        Operation::AtomicWrite => "atomic write",
        Operation::Allocate => "allocation",
        Operation::Free => "free",
        Operation::InitOrDestroy => "initialisation or destruction",
        Operation::Use => "use for synchronisation",
        Operation::Lock => "lock",
        Operation::Unlock => "unlock",
        Operation::Destroy => "destruction",
    }
}

/// Such as "write of 4 bytes by T1, holding `m`".
pub fn access(access: &Access, location: &Location) -> String {
    let mut text = operation(access.operation).to_owned();
    let has_size = !matches!(access.operation, Operation::InitOrDestroy | Operation::Use) && access.size != 0;
    if has_size && location.kind != Storage::Named {
        _ = write!(text, " of {}", counted(access.size, "byte", "bytes"));
    }
    let locks: Vec<String> = access
        .locks
        .iter()
        .map(|lock| format!("`{}`{}", lock.name, if lock.shared { " (for reading)" } else { "" }))
        .collect();
    let locks = if locks.is_empty() { "no lock".to_owned() } else { locks.join(", ") };
    match &access.wants {
        Some(wanted) => format!("{} wants `{wanted}`, holding {locks}", access.thread),
        None => format!("{text} by {}, holding {locks}", access.thread),
    }
}

/// The file and line, or else the module and offset.
pub fn place(frame: &Frame) -> String {
    let column = frame.column.map(|column| format!(":{column}")).unwrap_or_default();
    match (&frame.file, frame.line, &frame.module, frame.offset) {
        (Some(file), Some(line), ..) => format!("{file}:{line}{column}"),
        (None, Some(line), ..) => format!("location {line}"),
        (.., Some(module), Some(offset)) => format!("{module}+{offset:#x}"),
        (.., None, Some(address)) => format!("{address:#x}"),
        _ => String::new(),
    }
}

/// The lines that end a report. The last is the verdict.
pub fn summary(outcome: &Outcome, policy: Policy) -> Vec<String> {
    let mut lines: Vec<String> = outcome.notes.iter().map(|note| format!("note: {note}")).collect();
    if outcome.gaps == [NOTHING_INSTRUMENTED] {
        lines.push(NOTHING_INSTRUMENTED.into());
        return lines;
    }
    let mut parts = Vec::new();
    let news = || outcome.findings.iter().filter(|finding| !finding.in_baseline);
    let known =
        outcome.findings.iter().filter(|finding| finding.in_baseline && policy.would_list(finding)).count();
    for evidence in Evidence::ALL.into_iter().rev() {
        let of = || news().filter(|finding| finding.evidence == evidence && finding.kind == Kind::Race);
        let (races, unlisted) = (of().count() as u64, of().any(|finding| !policy.lists(finding)));
        if races != 0 {
            let hint = if unlisted { " (--possible lists them)" } else { "" };
            parts.push(format!(
                "{races} {} {}{hint}",
                evidence.name(),
                if races == 1 { "race" } else { "races" }
            ));
        } else if evidence == Evidence::Observed
            && !outcome.findings.iter().any(|finding| policy.lists(finding))
        {
            let new = if known == 0 { "" } else { "new " };
            let part = if outcome.complete { "" } else { " in the part that was checked" };
            parts.push(format!("no {new}races observed{part}"));
        }
    }
    let doubts = news().filter(|finding| finding.not_confirmed).count();
    parts.extend((doubts != 0).then(|| format!("{doubts} not confirmed")));
    for evidence in Evidence::ALL.into_iter().rev() {
        let count =
            news().filter(|finding| finding.evidence == evidence && finding.kind == Kind::Deadlock).count();
        let noun = if count == 1 { "deadlock" } else { "deadlocks" };
        parts.extend((count != 0).then(|| format!("{count} {} {noun}", evidence.name())));
    }
    let others = news().filter(|finding| !matches!(finding.kind, Kind::Race | Kind::Deadlock)).count() as u64;
    parts
        .extend((others != 0).then(|| counted(others, "finding of another kind", "findings of other kinds")));
    parts.extend((known != 0).then(|| format!("{known} in the baseline")));
    parts.extend((outcome.suppressed != 0).then(|| format!("{} suppressed", outcome.suppressed)));
    parts.extend(
        (outcome.omitted != 0)
            .then(|| format!("{} past --max-per-location", counted(outcome.omitted, "warning", "warnings"))),
    );
    let processes =
        if outcome.processes > 1 { format!(" of {} processes", outcome.processes) } else { String::new() };
    let incomplete = if outcome.complete { "" } else { "incomplete analysis: " };
    let (events, threads) =
        (counted(outcome.events, "event", "events"), counted(outcome.threads, "thread", "threads"));
    lines.push(format!("{incomplete}{}; {events} in {threads}{processes}", parts.join(", ")));
    lines
}
