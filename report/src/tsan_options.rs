//! Options written as `key=value` pairs, and the ones among ThreadSanitizer's that librace follows.

use std::path::PathBuf;

use crate::findings::Kind;
use crate::settings_file;

/// Files that include each other would go on for ever.
const MOST_INCLUDES: usize = 64;

#[derive(Debug, thiserror::Error)]
#[error("{origin}: {problem}")]
pub struct Error {
    origin: String,
    problem: String,
}

/// Splits at any of `separators`. A value may be quoted to contain them.
pub fn pairs<'a>(text: &'a str, origin: &str, separators: &[char]) -> Result<Vec<(&'a str, &'a str)>, Error> {
    let error = |problem| Error { origin: origin.to_owned(), problem };
    let (mut pairs, mut rest) = (Vec::new(), text.trim_start_matches(separators));
    while !rest.is_empty() {
        let word = rest.split(separators).next().unwrap_or(rest);
        let hint =
            if pairs.is_empty() { "" } else { "; if it is part of the value before it, quote that value" };
        let key =
            word.split_once('=').ok_or_else(|| error(format!("expected key=value, found `{word}`{hint}")))?.0;
        rest = &rest[key.len() + 1..];
        let value;
        (value, rest) = match rest.chars().next().filter(|quote| ['"', '\''].contains(quote)) {
            Some(quote) => rest[1..]
                .split_once(quote)
                .ok_or_else(|| error(format!("the value of `{key}` has no closing quote")))?,
            None => rest.split_once(separators).unwrap_or((rest, "")),
        };
        pairs.push((key, value));
        rest = rest.trim_start_matches(separators);
    }
    Ok(pairs)
}

pub fn parse_switch(value: &str) -> Option<bool> {
    match value {
        "1" | "true" | "yes" => Some(true),
        "0" | "false" | "no" => Some(false),
        _ => None,
    }
}

/// Given an included file's name and whether it must exist, finds its path and text, or nothing to skip it.
pub type Includer<'a> = dyn FnMut(&str, bool) -> Result<Option<(PathBuf, String)>, String> + 'a;

/// Whether a kind of finding is among those that a switch is for.
type Kinds = fn(Kind) -> bool;

/// The switches that turn findings off.
const REPORTS: [(&str, Kinds); 6] = [
    ("report_bugs", |_| true),
    ("detect_deadlocks", |kind| kind == Kind::Deadlock),
    ("report_thread_leaks", |kind| kind == Kind::ThreadLeak),
    ("report_signal_unsafe", |kind| kind == Kind::SignalUnsafeCall),
    ("report_mutex_bugs", |kind| kind.is_lock_misuse() && kind != Kind::DestroyLocked),
    ("report_destroy_locked", |kind| kind == Kind::DestroyLocked),
];

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct TsanOptions {
    pub suppressions: Option<PathBuf>,
    pub exit_code: Option<u8>,
    pub halt_on_error: bool,
    pub abort_on_error: bool,
    pub log_path: Option<String>,
    /// For each of [`REPORTS`].
    is_off: [bool; REPORTS.len()],
}

impl TsanOptions {
    /// Sets what the text sets, the later of two settings winning, and returns what was wrong with it. Keys
    /// that mean nothing to librace are accepted. `origin` names the text in errors.
    pub fn apply(&mut self, text: &str, origin: &str, include: &mut Includer) -> Vec<Error> {
        let mut reading = Reading { options: self, include, includes: 0, errors: Vec::new() };
        reading.text(text, origin);
        reading.errors
    }

    pub fn reports(&self, kind: Kind) -> bool {
        !REPORTS.iter().zip(self.is_off).any(|((_, covers), is_off)| is_off && covers(kind))
    }
}

struct Reading<'a, 'b> {
    options: &'a mut TsanOptions,
    include: &'a mut Includer<'b>,
    includes: usize,
    errors: Vec<Error>,
}

impl Reading<'_, '_> {
    fn text(&mut self, text: &str, origin: &str) {
        match pairs(text, origin, &[' ', ',', ':', '\t', '\n', '\r', '\u{a0}']) {
            Ok(pairs) => {
                for (key, value) in pairs {
                    if let Err(problem) = self.set(key, value) {
                        self.errors.push(Error { origin: origin.to_owned(), problem });
                    }
                }
            }
            Err(error) => self.errors.push(error),
        }
    }

    fn set(&mut self, key: &str, value: &str) -> Result<(), String> {
        let invalid = |wanted| format!("`{key}` takes {wanted}, not `{value}`");
        let switch = || parse_switch(value).ok_or_else(|| invalid("0 or 1"));
        let options = &mut *self.options;
        match key {
            "include" | "include_if_exists" if value.is_empty() => {}
            "include" | "include_if_exists" => self.file(value, key == "include")?,
            "suppressions" => options.suppressions = (!value.is_empty()).then(|| value.into()),
            "exitcode" => {
                options.exit_code = Some(value.parse::<i32>().map_err(|_| invalid("a number"))? as u8)
            }
            "halt_on_error" => options.halt_on_error = switch()?,
            "abort_on_error" => options.abort_on_error = switch()?,
            "log_path" => options.log_path = (!value.is_empty()).then(|| value.into()),
            // The preloaded library acts on it, and has no one to tell of a mistake.
            "atexit_sleep_ms" => _ = value.parse::<i32>().map_err(|_| invalid("a number"))?,
            _ => {
                if let Some(index) = REPORTS.iter().position(|(name, _)| *name == key) {
                    options.is_off[index] = !switch()?;
                }
            }
        }
        Ok(())
    }

    fn file(&mut self, name: &str, is_required: bool) -> Result<(), String> {
        self.includes += 1;
        if self.includes > MOST_INCLUDES {
            return Err(format!(
                "more than {MOST_INCLUDES} files are included; does `{name}` include itself?"
            ));
        }
        if let Some((path, text)) = (self.include)(name, is_required)? {
            for (number, line) in settings_file::lines(&text) {
                self.text(line, &format!("{}:{number}", path.display()));
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str, file: &str) -> (TsanOptions, Vec<String>) {
        let mut options = TsanOptions::default();
        let errors = options.apply(text, "X", &mut |name, _| Ok(Some((name.into(), file.into()))));
        (options, errors.iter().map(Error::to_string).collect())
    }

    #[test]
    fn takes_any_separator_quotes_and_unknown_keys() {
        let expected = TsanOptions {
            suppressions: Some("a b:c".into()),
            exit_code: Some(3),
            halt_on_error: true,
            ..TsanOptions::default()
        };
        assert_eq!(
            read("history_size=7 exitcode=3,suppressions='a b:c':halt_on_error=true", ""),
            (expected, vec![])
        );
    }

    #[test]
    fn an_included_file_counts_where_it_is_named() {
        assert_eq!(read("exitcode=1 include=f", "# mine\r\nexitcode=2").0.exit_code, Some(2));
        assert_eq!(read("include=f exitcode=1", "exitcode=2").0.exit_code, Some(1));
    }

    #[test]
    fn names_a_bad_value_and_a_cycle() {
        assert_eq!(read("exitcode=x", "").1, ["X: `exitcode` takes a number, not `x`"]);
        assert_eq!(read("include=f", "\nreport_bugs=2").1, ["f:2: `report_bugs` takes 0 or 1, not `2`"]);
        assert!(read("include=f", "include=f").1[0].ends_with("does `f` include itself?"));
    }

    #[test]
    fn each_switch_turns_off_its_own_kinds() {
        let kinds = [
            Kind::Race,
            Kind::Deadlock,
            Kind::ThreadLeak,
            Kind::SignalUnsafeCall,
            Kind::DoubleLock,
            Kind::DestroyLocked,
        ];
        let off = |key| {
            kinds
                .into_iter()
                .filter(|&kind| !read(&format!("{key}=0"), "").0.reports(kind))
                .collect::<Vec<_>>()
        };
        assert_eq!(off("report_bugs"), kinds);
        for ((key, _), kind) in REPORTS.into_iter().zip(kinds).skip(1) {
            assert_eq!(off(key), [kind]);
        }
    }
}
