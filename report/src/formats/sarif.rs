//! SARIF 2.1.0, for code scanning services and editors.

use std::io::{self, Write};

use librace_trace::Frame;
use rustc_hash::FxHashMap;
use serde_json::{Value, json};

use super::fold::readers_frame;
use super::style::Style;
use super::{explain, words};
use crate::baseline::{fingerprint, places};
use crate::escape::printable;
use crate::findings::kinds::{KINDS, names};
use crate::findings::{Finding, Outcome, ThreadName};
use crate::suppressions::rule_for;

const SCHEMA: &str =
    "https://docs.oasis-open.org/sarif/sarif/v2.1.0/errata01/os/schemas/sarif-schema-2.1.0.json";
const ROOT: &str = "SRCROOT";

/// GitHub refuses a result with more than 10,000 steps in its flows or 1,000 related locations, and shows
/// 1,000 steps. A finding with more accesses than this is a very long cycle of locks.
const MOST_ACCESSES: usize = 100;
const MOST_CALLS: usize = 2000;
const MOST_SCHEDULE_STEPS: usize = 2000;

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

/// Writes the locations of one result. GitHub needs every one to be physical.
struct Locator<'a> {
    style: Style<'a>,
    /// The run's `addresses`: the modules that relative addresses start from.
    modules: &'a mut Vec<String>,
    /// Stands in for a frame that has no place of its own.
    fallback: Value,
}

impl Locator<'_> {
    fn physical(&mut self, frame: &Frame) -> Option<Value> {
        let path = frame.file.as_ref().or(frame.module.as_ref())?;
        let line = frame.line.filter(|&line| line != 0 && frame.file.is_some());
        let mut physical = whole_file(path, self.style);
        if let Some(line) = line {
            physical["region"]["startLine"] = json!(line);
            // DWARF counts a column in bytes, and SARIF in characters.
            let start = frame.source.as_ref().zip(frame.column);
            if let Some(before) =
                start.and_then(|(source, column)| source.get(..column.checked_sub(1)? as usize))
            {
                physical["region"]["startColumn"] = json!(before.chars().count() + 1);
            }
        } else if let (None, Some(offset)) = (&frame.file, frame.offset) {
            let parent = self.modules.iter().position(|known| known == path).unwrap_or_else(|| {
                self.modules.push(path.clone());
                self.modules.len() - 1
            });
            physical["address"] = json!({ "relativeAddress": offset, "parentIndex": parent });
        }
        Some(physical)
    }

    fn location(&mut self, frame: Option<&Frame>, text: Option<&str>) -> Value {
        let physical = frame.and_then(|frame| self.physical(frame)).unwrap_or_else(|| self.fallback.clone());
        let mut location = json!({ "physicalLocation": physical });
        if let Some(text) = text {
            location["message"] = message(text);
        }
        if let Some(function) = frame.and_then(|frame| frame.function.as_ref()) {
            location["logicalLocations"] = json!([{ "fullyQualifiedName": function, "kind": "function" }]);
        }
        location
    }

    /// A thread's way to its access: the lock that it holds in a deadlock, and then each call, outermost first.
    fn thread_flow(&mut self, finding: &Finding, index: usize) -> Value {
        let passages = explain::access(finding, index);
        let share = MOST_CALLS / finding.accesses.len().min(MOST_ACCESSES) / passages.len();
        let mut locations = Vec::new();
        for passage in passages.iter().rev() {
            let (shown, outer) = passage.stack.split_at(passage.stack.len().min(share));
            let left_out =
                outer.first().map(|frame| (frame, format!("{} outer calls are left out", outer.len())));
            let callers = shown.iter().skip(1).rev().map(|frame| {
                (frame, format!("in {}", frame.function.as_deref().unwrap_or("an unnamed function")))
            });
            let callers =
                left_out.into_iter().chain(callers).map(|(frame, text)| (Some(frame), text, "unimportant"));
            let last = (passage.stack.first(), passage.heading.clone(), "essential");
            locations.extend(callers.chain([last]).enumerate().map(|(depth, (frame, text, importance))| {
                json!({ "location": self.location(frame, Some(&text)), "nestingLevel": depth, "importance": importance })
            }));
        }
        json!({ "message": message(&words::access(&finding.accesses[index], finding)), "locations": locations })
    }

    fn schedule_flow(&mut self, finding: &Finding) -> Option<Value> {
        let mut threads: Vec<(&ThreadName, Vec<Value>)> = Vec::new();
        let left_out = finding.schedule.len().saturating_sub(MOST_SCHEDULE_STEPS);
        let steps = finding.schedule.iter().zip(explain::steps(finding, self.style));
        for (order, (step, text)) in steps.enumerate().skip(left_out) {
            let entry = json!({ "location": self.location(step.frame.as_ref(), Some(&text)), "executionOrder": order + 1 });
            match threads.iter_mut().find(|(thread, _)| **thread == step.thread) {
                Some((_, locations)) => locations.push(entry),
                None => threads.push((&step.thread, vec![entry])),
            }
        }
        let flows: Vec<Value> =
            threads.iter().map(|(id, locations)| json!({ "id": id, "locations": locations })).collect();
        let mut text = "A schedule that brings the accesses together".to_owned();
        text.extend((left_out != 0).then(|| format!(", without its first {left_out} steps")));
        (!flows.is_empty()).then(|| json!({ "message": message(&text), "threadFlows": flows }))
    }
}

/// GitHub needs a line even where there is none to give.
fn whole_file(path: &str, style: Style) -> Value {
    json!({ "artifactLocation": artifact(path, style), "region": { "startLine": 1 } })
}

fn result(finding: &Finding, fingerprint: &str, modules: &mut Vec<String>, style: Style) -> Value {
    let indices = || 0..finding.accesses.len().min(MOST_ACCESSES);
    let left_out = finding.accesses.len() - indices().len();
    let passages: Vec<_> = indices().rev().flat_map(|index| explain::access(finding, index)).collect();
    let sentences: Vec<String> = [explain::headline(finding), explain::evidence(finding).into()]
        .into_iter()
        .chain(passages.iter().map(|passage| passage.heading.clone()))
        .chain((left_out != 0).then(|| format!("{left_out} more threads are left out")))
        .chain(explain::hints(finding, style))
        .chain(explain::witness(finding))
        .collect();
    // An alert should not move between the accesses with the schedule, so the one that lacks the lock
    // is chosen, or else the first in the source.
    let lacks = |index| finding.guard.as_ref().is_some_and(|guard| guard.lacking.contains(&index));
    let frame = |index: usize| readers_frame(&finding.accesses[index].stack);
    let primary = indices().min_by_key(|&index| {
        let place = frame(index).map(|frame| (frame.file.is_none(), &frame.file, frame.line));
        (place.is_none(), !lacks(index), place)
    });
    let primary = primary.and_then(frame);
    let program = finding.process.as_ref().map(|process| &process.program);
    let input = program.or(style.invocation.input.as_ref()).map_or("unknown", String::as_str);
    let mut locator = Locator { style, modules, fallback: whole_file(input, style) };
    let mut frames = primary.into_iter().chain(finding.accesses.iter().flat_map(|access| &access.stack));
    if let Some(physical) = frames.find_map(|frame| locator.physical(frame)) {
        locator.fallback = physical;
    }
    let origins = explain::origins(finding).into_iter().take(MOST_ACCESSES);
    let related = passages.into_iter().chain(origins).enumerate().map(|(id, passage)| {
        let mut related = locator.location(readers_frame(passage.stack), Some(&passage.heading));
        related["id"] = json!(id + 1);
        related
    });
    let related: Vec<Value> = related.collect();
    let mut flows: Vec<Value> =
        indices().map(|index| json!({ "threadFlows": [locator.thread_flow(finding, index)] })).collect();
    flows.extend(locator.schedule_flow(finding));
    let level = match style.policy.would_fail(finding) {
        true => "error",
        false if finding.kind.is_advisory() => "note",
        false => "warning",
    };
    let mut result = json!({
        "ruleId": names(finding.kind).rule,
        "level": level,
        "message": message(&format!("{}.", sentences.join("; "))),
        "locations": [locator.location(primary, None)],
        "relatedLocations": related,
        "codeFlows": flows,
        "partialFingerprints": { "librace/v1": fingerprint },
        "occurrenceCount": finding.count.max(1),
        "properties": {
            "evidence": finding.evidence,
            "detectors": finding.detectors,
            "variable": finding.location.path.as_ref().unwrap_or(&finding.location.name),
            "notConfirmed": finding.not_confirmed,
            "notTried": finding.not_tried,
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
    let mut modules = Vec::new();
    let results = findings.into_iter().map(|finding| {
        let fingerprint = fingerprint(finding);
        let occurrence = seen.entry(fingerprint.clone()).and_modify(|count| *count += 1).or_insert(1);
        result(finding, &format!("{fingerprint}:{occurrence}"), &mut modules, style)
    });
    let results: Vec<Value> = results.collect();
    let addresses = modules
        .iter()
        .enumerate()
        .map(|(index, path)| json!({ "index": index, "kind": "module", "name": style.relative(path) }));
    let rules = KINDS.each_ref().map(|names| {
        json!({
            "id": names.rule,
            "shortDescription": message(names.title),
            "fullDescription": message(names.meaning),
            "help": message(names.meaning),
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
        "addresses": addresses.collect::<Vec<_>>(),
        "results": results,
    });
    serde_json::to_writer_pretty(
        &mut *out,
        &json!({ "$schema": SCHEMA, "version": "2.1.0", "runs": [run] }),
    )?;
    writeln!(out)
}
