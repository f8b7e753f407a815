//! Suppression files in ThreadSanitizer's syntax: `TYPE:PATTERN` on each line, `#` for comments.

use std::path::Path;

use librace_trace::Frame;

use crate::findings::{Finding, Kind, Storage};
use crate::report::printable;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot read suppressions from {0}: {1}")]
    Unreadable(String, std::io::Error),
    #[error("{origin}:{line}: {problem}")]
    BadLine { origin: String, line: usize, problem: String },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Type {
    Race,
    RaceTop,
    Mutex,
    Deadlock,
    CalledFromLib,
    /// ThreadSanitizer has these, and librace reports nothing that they apply to.
    Unused,
}

const TYPES: [(&str, Type); 8] = [
    ("race", Type::Race),
    ("race_top", Type::RaceTop),
    ("mutex", Type::Mutex),
    ("deadlock", Type::Deadlock),
    ("called_from_lib", Type::CalledFromLib),
    ("thread", Type::Unused),
    ("signal", Type::Unused),
    ("none", Type::Unused),
];

#[derive(Clone, Debug, Default)]
pub struct Suppressions {
    rules: Vec<(Type, String)>,
}

impl Suppressions {
    pub fn is_empty(&self) -> bool {
        self.rules.is_empty()
    }

    pub fn add_file(&mut self, path: &Path) -> Result<(), Error> {
        let origin = path.display().to_string();
        let mut text = Vec::new();
        let read = std::fs::File::open(path)
            .and_then(|file| std::io::Read::read_to_end(&mut librace_trace::text::decoded(file), &mut text));
        read.map_err(|error| Error::Unreadable(origin.clone(), error))?;
        self.add_text(&String::from_utf8_lossy(&text), &origin)
    }

    /// `origin` names the text in errors.
    pub fn add_text(&mut self, text: &str, origin: &str) -> Result<(), Error> {
        for (index, line) in text.replace("\r\n", "\n").split(['\n', '\r']).enumerate() {
            let line = line.trim_matches(|letter: char| letter.is_whitespace() || letter == '\u{feff}');
            if line.is_empty() || line.starts_with('#') {
                continue;
            }
            let bad = |problem| Error::BadLine { origin: origin.to_owned(), line: index + 1, problem };
            let (name, pattern) =
                line.split_once(':').ok_or_else(|| bad(format!("expected TYPE:PATTERN, found `{line}`")))?;
            let Some(&(_, type_)) = TYPES.iter().find(|(known, _)| known.eq_ignore_ascii_case(name.trim()))
            else {
                let known = TYPES.map(|(name, _)| name).join(", ");
                return Err(bad(format!("unknown suppression type `{name}`; the types are {known}")));
            };
            if pattern.trim().is_empty() {
                return Err(bad(format!("`{line}` has no pattern")));
            }
            if pattern.contains('\u{fffd}') {
                return Err(bad("the pattern is not UTF-8; save the file as UTF-8".into()));
            }
            self.rules.push((type_, pattern.trim().to_owned()));
        }
        Ok(())
    }

    pub fn matches(&self, finding: &Finding) -> bool {
        let about_memory = matches!(finding.kind, Kind::Race | Kind::UseAfterFree);
        let about_mutex = finding.kind.is_lock_misuse();
        self.rules.iter().any(|(type_, pattern)| {
            let fits = |text: &Option<String>| text.as_ref().is_some_and(|text| fits(pattern, text));
            let in_frame = |frame: &Frame| {
                fits(&frame.function) || fits(&frame.file) || fits(&frame.module) || fits(&bare_name(frame))
            };
            let tops = || finding.accesses.iter().filter_map(|access| access.stack.first());
            let is_variable =
                matches!(finding.location.kind, Storage::Global | Storage::Named | Storage::Tls);
            let anywhere = || {
                finding.stacks().flatten().any(in_frame)
                    || is_variable && fits(&Some(finding.location.name.clone()))
            };
            match type_ {
                Type::Race => about_memory && anywhere(),
                Type::RaceTop => about_memory && tops().any(in_frame),
                Type::Mutex => about_mutex && anywhere(),
                Type::Deadlock => !about_memory && !about_mutex && anywhere(),
                Type::CalledFromLib => {
                    tops().any(|frame| fits(&frame.module) || fits(&file_name(&frame.module)))
                }
                Type::Unused => false,
            }
        })
    }
}

/// The narrowest rule that matches a finding, if anything in it has a name.
pub fn rule_for(finding: &Finding) -> Option<String> {
    let (type_, top_type) = match finding.kind {
        Kind::Race | Kind::UseAfterFree => ("race", "race_top"),
        Kind::Deadlock => ("deadlock", "deadlock"),
        Kind::ThreadLeak => ("thread", "thread"),
        Kind::SignalUnsafeCall | Kind::SpoiledErrno => ("signal", "signal"),
        _ => ("mutex", "mutex"),
    };
    // A rule on the access that holds the lock would also hide the next one that forgets it.
    let is_suspect = |index: &usize| finding.guard.as_ref().is_none_or(|guard| guard.lacking.contains(index));
    let suspects = || finding.accesses.iter().enumerate().filter(|(index, _)| is_suspect(index));
    // The least is taken so that the rule does not depend on which access came first.
    let by = |name: fn(&Frame) -> &Option<String>| {
        let named = suspects().filter_map(|(_, access)| {
            let frame = access.own_frame()?;
            Some((
                name(frame).as_deref()?,
                if access.stack.first() == Some(frame) { top_type } else { type_ },
            ))
        });
        named.min()
    };
    let location = &finding.location;
    let is_variable = location.kind == Storage::Named
        || matches!(location.kind, Storage::Global | Storage::Tls) && location.size.is_some();
    let whole = by(|frame| &frame.function).or(is_variable.then_some((&location.name, type_)));
    let (start, name, type_) = whole.map(|(name, type_)| ("^", name, type_)).or_else(|| {
        let (path, type_) = by(|frame| &frame.file).or_else(|| by(|frame| &frame.module))?;
        Some(("", &path[path.rfind('/').unwrap_or(0)..], type_))
    })?;
    let is_plain = |letter: char| letter != '\u{fffd}' && printable(&letter.to_string()).starts_with(letter);
    let name: String = name.chars().map(|letter| if is_plain(letter) { letter } else { '*' }).collect();
    Some(format!("{type_}:{start}{name}$"))
}

/// A C++ function without its parameters, which is how gcc's ThreadSanitizer prints some.
fn bare_name(frame: &Frame) -> Option<String> {
    Some(frame.function.as_ref()?.split_once('(')?.0.to_owned())
}

fn file_name(path: &Option<String>) -> Option<String> {
    Some(path.as_ref()?.rsplit('/').next()?.to_owned())
}

/// A pattern matches anywhere in the text unless `^` or `$` anchors it; `*` matches anything.
fn fits(pattern: &str, text: &str) -> bool {
    let (from_start, pattern) = pattern.strip_prefix('^').map_or((false, pattern), |rest| (true, rest));
    let (to_end, pattern) = pattern.strip_suffix('$').map_or((false, pattern), |rest| (true, rest));
    let last = pattern.matches('*').count();
    let rest = pattern.split('*').enumerate().try_fold(text, |rest, (index, part)| {
        match (from_start && index == 0, to_end && index == last) {
            (true, true) => (rest == part).then_some(""),
            (true, false) => rest.strip_prefix(part),
            (false, true) => rest.ends_with(part).then_some(""),
            (false, false) => rest.split_once(part).map(|(_, after)| after),
        }
    });
    rest.is_some()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn patterns_match_substrings_unless_anchored() {
        for pattern in ["work", "^do_", "er$", "^do_worker$", "do*er", "^*$", "^d*o*r$"] {
            assert!(fits(pattern, "do_worker"), "{pattern}");
        }
        for pattern in ["^work", "work$", "^do_$", "er*do", "do_worker*r", "Work"] {
            assert!(!fits(pattern, "do_worker"), "{pattern}");
        }
    }

    #[test]
    fn a_bad_line_is_named() {
        let error = |text| Suppressions::default().add_text(text, "s.txt").unwrap_err().to_string();
        assert!(
            error("\u{feff}race:a\r\n\r\nrase:b\r\n").starts_with("s.txt:3: unknown suppression type `rase`")
        );
        assert!(error("# note\nworker").starts_with("s.txt:2: expected TYPE:PATTERN"));
        assert!(error("race: ").starts_with("s.txt:1: `race:` has no pattern"));
    }
}
