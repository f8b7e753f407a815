//! Phrases that the formats share.

use std::fmt::Write;

use librace_trace::Frame;

use crate::findings::kinds::names;
use crate::findings::{Access, Finding, Kind, Operation, Storage};

pub fn counted(count: u64, one: &str, many: &str) -> String {
    format!("{count} {}", if count == 1 { one } else { many })
}

pub fn location(finding: &Finding) -> String {
    let location = &finding.location;
    let name = location.path.as_ref().unwrap_or(&location.name);
    let within = match location.offset.zip(location.size) {
        Some((offset, size)) if offset != 0 && location.path.is_none() => {
            format!(", {offset} bytes into its {size}")
        }
        _ => String::new(),
    };
    match (location.kind, location.size) {
        (Storage::Global, _) => format!("global `{name}`{within}"),
        (Storage::Named, _) if !finding.is_on_hidden_state() => format!("`{name}`"),
        (Storage::Heap, Some(size)) if within.is_empty() => {
            format!("a heap block of {}", counted(size, "byte", "bytes"))
        }
        (Storage::Heap, _) => format!("a heap block{within}"),
        (Storage::Tls, Some(_)) => {
            format!("thread-local `{name}` of {}{within}", location.thread.clone().unwrap_or_default())
        }
        (Storage::Tls | Storage::Stack, _) => format!("the {name}"),
        (Storage::Named | Storage::Thread | Storage::Signal | Storage::Unknown, _) => name.clone(),
    }
}

pub fn title(finding: &Finding) -> String {
    let wanted = finding.accesses.iter().filter_map(|access| access.wants.as_ref());
    let wanted: Vec<String> = wanted.map(|lock| format!("`{lock}`")).collect();
    if !wanted.is_empty() {
        return format!("{} on {}", names(finding.kind).title, wanted.join(", "));
    }
    let link = if matches!(finding.kind, Kind::Race | Kind::Atomicity) { " on" } else { ":" };
    format!("{}{link} {}", names(finding.kind).title, location(finding))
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
        Operation::Create => "creation",
        Operation::Call => "call",
        Operation::Return => "return",
        Operation::Wait => "wait",
        Operation::End => "end",
    }
}

/// Such as "write of 4 bytes in memcpy by T1, holding `m`".
pub fn access(access: &Access, finding: &Finding) -> String {
    let (thread, location) = (&access.thread, &finding.location);
    match access.operation {
        Operation::Create => {
            let leaked = finding.threads.iter().find(|known| known.thread == *thread);
            let name = leaked.and_then(|leaked| leaked.name.as_ref()).map(|name| format!(" `{name}`"));
            let creator =
                leaked.and_then(|leaked| leaked.created_by.as_ref()).map(|creator| format!(" by {creator}"));
            let (name, creator) = (name.unwrap_or_default(), creator.unwrap_or_default());
            return format!("{thread}{name} ended and was never joined; it was created{creator}");
        }
        Operation::Wait | Operation::End => {
            return format!("{thread} {}", access.doing.as_deref().unwrap_or_default());
        }
        Operation::Call => {
            let function = access.call.as_deref().unwrap_or("a function that is not async-signal-safe");
            return format!("call of {function} by {thread}, in a handler of {}", location.name);
        }
        Operation::Return => {
            return format!("{thread} returned from a handler of {} with errno changed", location.name);
        }
        _ => {}
    }
    let mut text = operation(access.operation).to_owned();
    let has_size = !matches!(access.operation, Operation::InitOrDestroy | Operation::Use) && access.size != 0;
    if has_size && location.kind != Storage::Named {
        _ = write!(text, " of {}", counted(access.size, "byte", "bytes"));
    }
    if let Some(call) = access.call.as_ref().filter(|call| *call != operation(access.operation)) {
        _ = write!(text, " in {call}");
    }
    let locks: Vec<String> = access
        .locks
        .iter()
        .map(|lock| format!("`{}`{}", lock.name, if lock.shared { " (for reading)" } else { "" }))
        .collect();
    let locks = if locks.is_empty() { "no lock".to_owned() } else { locks.join(", ") };
    match &access.wants {
        Some(wanted) => format!("{thread} wants `{wanted}`, holding {locks}"),
        None => format!("{text} by {thread}, holding {locks}"),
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

/// What `race confirm` made of a suspect that it did not confirm.
pub fn doubt(finding: &Finding) -> Option<&'static str> {
    finding.not_confirmed.then_some("not confirmed").or(finding.not_tried.then_some("not tried"))
}
