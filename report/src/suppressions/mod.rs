//! Suppression files in ThreadSanitizer's syntax: `TYPE:PATTERN` on each line, `#` for comments.

pub(crate) mod built_in;

use std::path::Path;

use librace_trace::Frame;

use crate::escape::is_active;
use crate::findings::{Access, Finding, Kind, Storage};
use crate::settings_file;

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
    Thread,
    Signal,
    CalledFromLib,
    /// ThreadSanitizer accepts it, and it matches nothing.
    None,
}

impl Type {
    fn of(kind: Kind) -> Self {
        match kind {
            Kind::Race | Kind::UseAfterFree | Kind::Atomicity => Self::Race,
            Kind::Deadlock => Self::Deadlock,
            Kind::ThreadLeak => Self::Thread,
            Kind::SignalUnsafeCall | Kind::SpoiledErrno => Self::Signal,
            Kind::Failure | Kind::Hang => Self::None,
            _ => Self::Mutex,
        }
    }

    fn name(self) -> &'static str {
        TYPES.iter().find(|(_, type_)| *type_ == self).map_or("none", |(name, _)| name)
    }
}

const TYPES: [(&str, Type); 8] = [
    ("race", Type::Race),
    ("race_top", Type::RaceTop),
    ("mutex", Type::Mutex),
    ("deadlock", Type::Deadlock),
    ("called_from_lib", Type::CalledFromLib),
    ("thread", Type::Thread),
    ("signal", Type::Signal),
    ("none", Type::None),
];

#[derive(Clone, Debug, Default)]
pub struct Suppressions {
    rules: Vec<(Type, String)>,
}

impl Suppressions {
    pub fn is_empty(&self) -> bool {
        self.rules.is_empty()
    }

    pub fn add_all(&mut self, other: &Self) {
        self.rules.extend_from_slice(&other.rules);
    }

    pub fn add_file(&mut self, path: &Path) -> Result<(), Error> {
        let origin = path.display().to_string();
        let text = settings_file::read(path).map_err(|error| Error::Unreadable(origin.clone(), error))?;
        self.add_text(&text, &origin)
    }

    /// `origin` names the text in errors.
    pub fn add_text(&mut self, text: &str, origin: &str) -> Result<(), Error> {
        for (number, line) in settings_file::lines(text) {
            let bad = |problem| Error::BadLine { origin: origin.to_owned(), line: number, problem };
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

    /// As in ThreadSanitizer, the stacks that created a thread or a block are not looked at. A leaked
    /// thread's creation is its finding's access.
    pub fn matches(&self, finding: &Finding) -> bool {
        let (wanted, location) = (Type::of(finding.kind), &finding.location);
        self.rules.iter().any(|(type_, pattern)| {
            let fits = |text: &Option<String>| text.as_ref().is_some_and(|text| fits(pattern, text));
            let in_frame = |frame: &Frame| {
                fits(&frame.function) || fits(&frame.file) || fits(&frame.module) || fits(&bare_name(frame))
            };
            let at_top = |access: &Access| fits(&access.call) || access.stack.first().is_some_and(in_frame);
            let in_access = |access: &Access| {
                let held = access.locks.iter().flat_map(|lock| &lock.stack);
                fits(&access.call) || access.stack.iter().chain(held).any(in_frame)
            };
            let in_variable = || {
                matches!(location.kind, Storage::Global | Storage::Named | Storage::Tls)
                    && (fits(&Some(location.name.clone())) || fits(&location.module))
            };
            match type_ {
                Type::RaceTop => wanted == Type::Race && finding.accesses.iter().any(at_top),
                Type::CalledFromLib => {
                    let mut tops = finding.accesses.iter().filter_map(|access| access.stack.first());
                    tops.any(|frame| fits(&frame.module) || fits(&file_name(&frame.module)))
                }
                _ => *type_ == wanted && (finding.accesses.iter().any(in_access) || in_variable()),
            }
        })
    }
}

/// The narrowest rule that matches a finding, if anything in it has a name.
pub fn rule_for(finding: &Finding) -> Option<String> {
    let type_ = Some(Type::of(finding.kind)).filter(|&type_| type_ != Type::None)?;
    let (type_, top_type) = (type_.name(), if type_ == Type::Race { Type::RaceTop } else { type_ }.name());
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
    let is_plain = |letter: char| letter != '\u{fffd}' && !is_active(letter);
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
