//! SARIF 2.1.0, for code scanning services and editors.

use std::io::{self, Write};

use librace_trace::Frame;
use rustc_hash::FxHashMap;
use serde_json::{Value, json};

use super::words::{self, printable};
use super::{Style, explain};
use crate::baseline::{fingerprint, places};
use crate::findings::{Finding, Kind, Outcome};
use crate::suppressions::rule_for;
use crate::symbols::own_frame;

const SCHEMA: &str =
    "https://docs.oasis-open.org/sarif/sarif/v2.1.0/errata01/os/schemas/sarif-schema-2.1.0.json";
const ROOT: &str = "SRCROOT";

const RULES: [(Kind, &str); 11] = [
    (Kind::Race, "Two threads access the same memory, one of them writes, and nothing orders them."),
    (Kind::UseAfterFree, "A thread uses a heap block that has been freed."),
    (Kind::BadUnlock, "A thread unlocks a lock that it does not hold."),
    (Kind::DestroyLocked, "A lock is destroyed while a thread holds it."),
    (Kind::Deadlock, "Threads take the same locks in orders that form a cycle."),
    (Kind::DoubleLock, "A lock is taken while it is held in a way that excludes that."),
    (Kind::DestroyedLock, "A thread uses a lock that has been destroyed, or was never initialised."),
    (Kind::WrongModeUnlock, "A lock held for reading is unlocked as if held for writing, or the reverse."),
    (Kind::ThreadLeak, "A thread ended, and no one joined or detached it."),
    (Kind::SignalUnsafeCall, "A signal handler calls a function that is not async-signal-safe."),
    (Kind::SpoiledErrno, "A signal handler changes errno under the code that it interrupted."),
];

/// Viewers read `[text](target)` in a message as a link, and braces as placeholders.
fn message(text: &str) -> Value {
    let text = printable(text).replace("](", "] (").replace('{', "{{").replace('}', "}}");
    json!({ "text": text })
}

fn percent_encoded(path: &str) -> String {
    let encode = |byte: u8| match byte {
        b'/' | b'-' | b'.' | b'_' | b'~' | b'0'..=b'9' | b'a'..=b'z' | b'A'..=b'Z' => {
            char::from(byte).to_string()
        }
        _ => format!("%{byte:02X}"),
    };
    path.bytes().map(encode).collect()
}

fn artifact(path: &str, style: Style) -> Value {
    match percent_encoded(&style.relative(path)) {
        uri if uri.starts_with('/') => json!({ "uri": format!("file://{uri}") }),
        uri => json!({ "uri": uri, "uriBaseId": ROOT }),
    }
}

fn location(frame: Option<&Frame>, text: Option<&str>, style: Style) -> Value {
    let mut location = text.map_or_else(|| json!({}), |text| json!({ "message": message(text) }));
    let Some(frame) = frame else { return location };
    if let Some(path) = frame.file.as_ref().or(frame.module.as_ref()) {
        let mut physical = json!({ "artifactLocation": artifact(path, style) });
        if let Some(line) = frame.line.filter(|&line| line != 0 && frame.file.is_some()) {
            physical["region"] = json!({ "startLine": line });
            // DWARF counts a column in bytes, and SARIF in characters.
            let start = frame.source.as_ref().zip(frame.column);
            if let Some(before) =
                start.and_then(|(source, column)| source.get(..column.checked_sub(1)? as usize))
            {
                physical["region"]["startColumn"] = json!(before.chars().count() + 1);
            }
        } else if let (None, Some(offset)) = (&frame.file, frame.offset) {
            physical["address"] = json!({ "relativeAddress": offset });
        }
        location["physicalLocation"] = physical;
    }
    if let Some(function) = &frame.function {
        location["logicalLocations"] = json!([{ "fullyQualifiedName": function, "kind": "function" }]);
    }
    location
}

/// A thread's way to its access: the lock that it holds in a deadlock, and then each call, outermost first.
fn thread_flow(finding: &Finding, index: usize, style: Style) -> Value {
    let mut locations = Vec::new();
    for passage in explain::access(finding, index).iter().rev() {
        let callers = passage.stack.iter().skip(1).rev().map(|frame| {
            let text = format!("in {}", frame.function.as_deref().unwrap_or("an unnamed function"));
            (location(Some(frame), Some(&text), style), "unimportant")
        });
        let last = (location(passage.stack.first(), Some(&passage.heading), style), "essential");
        locations.extend(callers.chain([last]).enumerate().map(|(depth, (location, importance))| {
            json!({ "location": location, "nestingLevel": depth, "importance": importance })
        }));
    }
    let access = &finding.accesses[index];
    json!({ "message": message(&words::access(access, &finding.location)), "locations": locations })
}

fn schedule_flow(finding: &Finding, style: Style) -> Option<Value> {
    let mut threads: Vec<(&str, Vec<Value>)> = Vec::new();
    for (order, (step, text)) in finding.schedule.iter().zip(explain::steps(finding, style)).enumerate() {
        let entry = json!({ "location": location(step.frame.as_ref(), Some(&text), style), "executionOrder": order + 1 });
        match threads.iter_mut().find(|(thread, _)| *thread == step.thread) {
            Some((_, locations)) => locations.push(entry),
            None => threads.push((&step.thread, vec![entry])),
        }
    }
    let flows: Vec<Value> =
        threads.iter().map(|(id, locations)| json!({ "id": id, "locations": locations })).collect();
    let text = "A schedule that brings the accesses together";
    (!flows.is_empty()).then(|| json!({ "message": message(text), "threadFlows": flows }))
}

fn result(finding: &Finding, fingerprint: &str, style: Style) -> Value {
    let indices = || 0..finding.accesses.len();
    let passages: Vec<_> = indices().rev().flat_map(|index| explain::access(finding, index)).collect();
    let sentences: Vec<String> = [explain::headline(finding), explain::evidence(finding).into()]
        .into_iter()
        .chain(passages.iter().map(|passage| passage.heading.clone()))
        .chain(explain::hints(finding, style))
        .chain(explain::witness(finding))
        .collect();
    // An alert should not move between the accesses with the schedule, so the one that lacks the lock
    // is chosen, or else the first in the source.
    let lacks = |index| finding.guard.as_ref().is_some_and(|guard| guard.lacking.contains(&index));
    let frame = |index: usize| finding.accesses[index].own_frame();
    let primary =
        indices().min_by_key(|&index| (!lacks(index), frame(index).map(|frame| (&frame.file, frame.line))));
    let related = passages.into_iter().chain(explain::origins(finding)).enumerate().map(|(id, passage)| {
        let mut related = location(own_frame(passage.stack), Some(&passage.heading), style);
        related["id"] = json!(id + 1);
        related
    });
    let flows = indices().map(|index| json!({ "threadFlows": [thread_flow(finding, index, style)] }));
    let level = if style.policy.would_fail(finding) { "error" } else { "warning" };
    let mut result = json!({
        "ruleId": words::rule(finding.kind),
        "level": level,
        "message": message(&format!("{}.", sentences.join("; "))),
        "locations": [location(primary.and_then(frame), None, style)],
        "relatedLocations": related.collect::<Vec<_>>(),
        "codeFlows": flows.chain(schedule_flow(finding, style)).collect::<Vec<_>>(),
        "partialFingerprints": { "librace/v1": fingerprint },
        "occurrenceCount": finding.count.max(1),
        "properties": {
            "evidence": finding.evidence,
            "detectors": finding.detectors,
            "variable": finding.location.path.as_ref().unwrap_or(&finding.location.name),
            "notConfirmed": finding.not_confirmed,
            "suppression": rule_for(finding),
        },
    });
    if style.has_baseline {
        result["baselineState"] = json!(if finding.in_baseline { "unchanged" } else { "new" });
    }
    result
}

pub fn finish(out: &mut dyn Write, outcome: &Outcome, style: Style) -> io::Result<()> {
    // A service would take a finding of the baseline that was left out for fixed.
    let mut findings: Vec<_> =
        outcome.findings.iter().filter(|finding| style.policy.would_list(finding)).collect();
    findings.sort_by_cached_key(|finding| places(finding));
    let mut seen: FxHashMap<String, u32> = FxHashMap::default();
    let results = findings.into_iter().map(|finding| {
        let fingerprint = fingerprint(finding);
        let occurrence = seen.entry(fingerprint.clone()).and_modify(|count| *count += 1).or_insert(1);
        result(finding, &format!("{fingerprint}:{occurrence}"), style)
    });
    let rules = RULES.map(|(kind, description)| {
        json!({
            "id": words::rule(kind),
            "shortDescription": message(words::kind(kind)),
            "fullDescription": message(description),
            "help": message(description),
        })
    });
    let gaps = outcome.gaps.iter().map(|gap| ("error", gap));
    let notifications = gaps
        .chain(outcome.notes.iter().map(|note| ("note", note)))
        .map(|(level, text)| json!({ "level": level, "message": message(text) }));
    let root = format!("file://{}/", percent_encoded(style.root.to_string_lossy().trim_end_matches('/')));
    let run = json!({
        "tool": { "driver": { "name": "librace", "version": env!("CARGO_PKG_VERSION"), "rules": rules } },
        "invocations": [{
            "executionSuccessful": outcome.complete,
            "toolExecutionNotifications": notifications.collect::<Vec<_>>(),
        }],
        "originalUriBaseIds": { ROOT: { "uri": root } },
        "columnKind": "unicodeCodePoints",
        "results": results.collect::<Vec<_>>(),
    });
    serde_json::to_writer_pretty(
        &mut *out,
        &json!({ "$schema": SCHEMA, "version": "2.1.0", "runs": [run] }),
    )?;
    writeln!(out)
}
