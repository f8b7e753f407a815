//! Options written as `key=value` pairs, and the ones among ThreadSanitizer's that librace follows.

use std::path::PathBuf;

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
        let key = word.split_once('=').ok_or_else(|| error(format!("expected key=value, found `{word}`")))?.0;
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

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct TsanOptions {
    pub suppressions: Option<PathBuf>,
    pub exit_code: Option<u8>,
    pub halt_on_error: Option<bool>,
    pub abort_on_error: Option<bool>,
    pub detect_deadlocks: Option<bool>,
    pub log_path: Option<String>,
}

impl TsanOptions {
    /// Keys that mean nothing to librace are accepted. `origin` names the text in errors.
    pub fn parse(text: &str, origin: &str) -> Result<Self, Error> {
        let mut options = Self::default();
        for (key, value) in pairs(text, origin, &[' ', ',', ':', '\t', '\n', '\r'])? {
            let invalid = |wanted| Error {
                origin: origin.to_owned(),
                problem: format!("`{key}` takes {wanted}, not `{value}`"),
            };
            let switch = || parse_switch(value).ok_or_else(|| invalid("0 or 1")).map(Some);
            match key {
                "suppressions" => options.suppressions = (!value.is_empty()).then(|| value.into()),
                "exitcode" => {
                    options.exit_code = Some(value.parse::<i32>().map_err(|_| invalid("a number"))? as u8)
                }
                "halt_on_error" => options.halt_on_error = switch()?,
                "abort_on_error" => options.abort_on_error = switch()?,
                "detect_deadlocks" => options.detect_deadlocks = switch()?,
                "log_path" => options.log_path = (!value.is_empty()).then(|| value.into()),
                _ => {}
            }
        }
        Ok(options)
    }

    /// Fills in what these options leave unsaid.
    pub fn or(self, defaults: Self) -> Self {
        Self {
            suppressions: self.suppressions.or(defaults.suppressions),
            exit_code: self.exit_code.or(defaults.exit_code),
            halt_on_error: self.halt_on_error.or(defaults.halt_on_error),
            abort_on_error: self.abort_on_error.or(defaults.abort_on_error),
            detect_deadlocks: self.detect_deadlocks.or(defaults.detect_deadlocks),
            log_path: self.log_path.or(defaults.log_path),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn takes_any_separator_quotes_and_unknown_keys() {
        let options =
            TsanOptions::parse("history_size=7 exitcode=3,suppressions='a b:c':halt_on_error=true", "X")
                .unwrap();
        let expected = TsanOptions {
            suppressions: Some("a b:c".into()),
            exit_code: Some(3),
            halt_on_error: Some(true),
            ..TsanOptions::default()
        };
        assert_eq!(options, expected);
    }

    #[test]
    fn names_a_bad_value() {
        assert_eq!(
            TsanOptions::parse("exitcode=x", "X").unwrap_err().to_string(),
            "X: `exitcode` takes a number, not `x`"
        );
    }
}
