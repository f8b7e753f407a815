//! ThreadSanitizer's layout, for CTest and for scripts that scrape logs.

use std::io::{self, Write};

use librace_trace::Frame;

use super::style::Style;
use super::{explain, words};
use crate::escape::printable;
use crate::findings::kinds::names;
use crate::findings::{Access, Evidence, Finding, Kind, Operation, Outcome, Storage, ThreadName};
use crate::symbols::file_name;

const RULE: &str = "==================";

fn thread(name: &ThreadName) -> String {
    if name.is_main { "main thread".into() } else { format!("thread {name}") }
}

fn source_place(frame: &Frame) -> String {
    if frame.line.is_some() { words::place(frame) } else { "<null>".into() }
}

fn section(out: &mut dyn Write, heading: &str, stack: &[Frame]) -> io::Result<()> {
    writeln!(out, "  {}", printable(heading))?;
    for (index, frame) in stack.iter().enumerate() {
        let module = frame.module.as_deref().map_or("<null>", file_name);
        let function = frame.function.as_deref().unwrap_or("<null>");
        writeln!(
            out,
            "    {}",
            printable(&format!(
                "#{index} {function} {} ({module}+{:#x})",
                source_place(frame),
                frame.offset.unwrap_or(0)
            ))
        )?;
    }
    writeln!(out)
}

/// An access's stack, with the C library's function on top as ThreadSanitizer's interceptor would be.
fn stack_of(access: &Access) -> Vec<Frame> {
    let call = access.call.iter().map(|call| Frame {
        function: Some(call.clone()),
        module: Some("librace.so".into()),
        ..Frame::default()
    });
    call.chain(access.stack.iter().cloned()).collect()
}

fn heading(access: &Access, finding: &Finding, is_previous: bool) -> String {
    let (location, by) = (&finding.location, thread(&access.thread));
    let action = match (access.operation, access.write) {
        (Operation::Create, _) => {
            let leaked = finding.threads.iter().find(|known| known.thread == access.thread);
            let creator =
                leaked.and_then(|leaked| leaked.created_by.as_ref()).map_or("<null>".into(), thread);
            return format!("Thread {} (finished) created by {creator} at:", access.thread);
        }
        (Operation::Call, _) => return format!("Call from a handler of {} by {by}:", location.name),
        (Operation::Return, _) => return format!("Signal {} handler invoked at:", location.name),
        _ if finding.kind.is_lock_misuse() => {
            return format!("Mutex {} by {by}:", words::operation(access.operation));
        }
        (Operation::AtomicRead | Operation::Use, _) => "atomic read",
        (Operation::AtomicWrite, _) => "atomic write",
        (_, true) => "write",
        (_, false) => "read",
    };
    let action =
        if is_previous { format!("Previous {action}") } else { action[..1].to_uppercase() + &action[1..] };
    let locks: Vec<String> = access
        .locks
        .iter()
        .map(|lock| format!("{} {}", if lock.shared { "read" } else { "write" }, lock.name))
        .collect();
    let locks = if locks.is_empty() { String::new() } else { format!(" (mutexes: {})", locks.join(", ")) };
    if finding.is_on_hidden_state() {
        return format!("{action} of {} by {by}{locks}:", location.name);
    }
    format!("{action} of size {} at {:#014x} by {by}{locks}:", access.size, location.address.unwrap_or(0))
}

fn cycle(out: &mut dyn Write, finding: &Finding) -> io::Result<()> {
    let wanted = || finding.accesses.iter().filter_map(|access| access.wants.as_deref());
    let locks: Vec<&str> = wanted().next_back().into_iter().chain(wanted()).collect();
    section(out, &format!("Cycle in lock order graph: {}", locks.join(" => ")), &[])?;
    for access in &finding.accesses {
        let (wanted, thread) = (access.wants.as_deref().unwrap_or("<null>"), thread(&access.thread));
        let held = access.locks.iter().find(|lock| !lock.stack.is_empty()).or(access.locks.last());
        let name = held.map_or("<null>", |lock| &lock.name);
        section(
            out,
            &format!("Mutex {wanted} acquired here while holding mutex {name} in {thread}:"),
            &access.stack,
        )?;
        if let Some(held) = held.filter(|lock| !lock.stack.is_empty()) {
            section(out, &format!("Mutex {name} previously acquired by the same thread here:"), &held.stack)?;
        }
    }
    Ok(())
}

/// What ThreadSanitizer has no words for.
fn remarks(out: &mut dyn Write, finding: &Finding, style: Style) -> io::Result<()> {
    if finding.evidence == Evidence::Observed && finding.kind != Kind::Deadlock {
        return Ok(());
    }
    let doubt = words::doubt(finding).map(|doubt| format!(", {doubt}")).unwrap_or_default();
    writeln!(out, "  Evidence is {}{doubt}: {}", finding.evidence.name(), explain::evidence(finding))?;
    for step in explain::steps(finding, style).into_iter().chain(explain::witness(finding)) {
        writeln!(out, "    {}", printable(&step))?;
    }
    writeln!(out)
}

pub fn finding(out: &mut dyn Write, finding: &Finding, style: Style) -> io::Result<()> {
    let (location, title) = (&finding.location, names(finding.kind).tsan);
    let address = location.address.unwrap_or(0);
    writeln!(
        out,
        "{RULE}\nWARNING: ThreadSanitizer: {title} (pid={})",
        finding.process.as_ref().map_or(0, |process| process.pid)
    )?;
    if finding.kind == Kind::Deadlock {
        cycle(out, finding)?;
    } else {
        for (index, access) in finding.accesses.iter().rev().enumerate() {
            let is_previous = index != 0 && finding.evidence != Evidence::Confirmed;
            section(out, &heading(access, finding, is_previous), &stack_of(access))?;
        }
    }
    let (start, size) = (address.wrapping_sub(location.offset.unwrap_or(0)), location.size.unwrap_or(0));
    let owner = thread(&location.thread.clone().unwrap_or_default());
    let what = match location.kind {
        _ if finding.kind == Kind::Deadlock => None,
        _ if finding.is_on_hidden_state() => Some(format!("{}.", location.name)),
        Storage::Global | Storage::Named => {
            let module = location.module.as_deref().map_or("<null>", file_name);
            Some(format!("global '{}' of size {size} at {start:#014x} ({module})", location.name))
        }
        Storage::Heap => Some(format!("heap block of size {size} at {start:#014x} allocated by {owner}:")),
        Storage::Stack => Some(format!("stack of {owner}.")),
        Storage::Tls => Some(format!("TLS of {owner}.")),
        Storage::Thread | Storage::Signal | Storage::Unknown => None,
    };
    what.map_or(Ok(()), |what| section(out, &format!("Location is {what}"), &location.allocation_stack))?;
    for created in finding.threads.iter().skip((finding.kind == Kind::ThreadLeak).into()) {
        if let Some(creator) = &created.created_by {
            let name = created.name.as_ref().map(|name| format!(" '{name}'")).unwrap_or_default();
            section(
                out,
                &format!("Thread {}{name} created by {} at:", created.thread, thread(creator)),
                &created.stack,
            )?;
        }
    }
    remarks(out, finding, style)?;
    let top = finding.accesses.last().and_then(|access| access.stack.first());
    let place =
        top.map(|top| format!(" {} in {}", words::place(top), top.function.as_deref().unwrap_or("<null>")));
    writeln!(out, "SUMMARY: ThreadSanitizer: {title}{}\n{RULE}", printable(&place.unwrap_or_default()))
}

/// A clean run prints nothing, since scrapers take any mention of ThreadSanitizer for a failure.
pub fn finish(out: &mut dyn Write, outcome: &Outcome, style: Style) -> io::Result<()> {
    let reported = outcome.findings.iter().filter(|finding| style.policy.lists(finding)).count();
    if !outcome.complete || !outcome.notes.is_empty() || outcome.suppressed + outcome.suppressed_built_in != 0
    {
        super::text::finish(out, outcome, style)?;
    }
    if reported == 0 { Ok(()) } else { writeln!(out, "ThreadSanitizer: reported {reported} warnings") }
}
