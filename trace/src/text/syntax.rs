//! One line: `thread|op(operand)|location`.

use crate::StackId;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Verb {
    Read,
    Write,
    Acquire,
    Release,
    Fork,
    Join,
    Declare,
    Send,
    Receive,
    /// `begin`, `end` or `branch`, numbered as in [`crate::Op::Marker`].
    Marker(u8),
}

pub struct Line<'a> {
    pub thread: &'a [u8],
    pub verb: Verb,
    pub operand: &'a [u8],
    pub location: &'a [u8],
}

pub type Problem = Box<str>;

const SHAPE: &str = "`thread|op(operand)|location`";

#[inline(always)]
fn split(text: &[u8], mark: u8) -> Option<(&[u8], &[u8])> {
    let at = text.iter().position(|&byte| byte == mark)?;
    Some((&text[..at], &text[at + 1..]))
}

#[inline(always)]
fn trim(text: &[u8]) -> &[u8] {
    match (text.first(), text.last()) {
        (Some(33..=126), Some(33..=126)) | (None, _) => text,
        _ => trim_slowly(text),
    }
}

/// Pasted text has no-break spaces, and joined files have byte-order marks in the middle.
#[inline(never)]
pub fn trim_slowly(text: &[u8]) -> &[u8] {
    let is_blank =
        |letter: char| letter.is_whitespace() || matches!(letter, '\u{feff}' | '\u{200b}' | '\x1a');
    str::from_utf8(text).map_or(text.trim_ascii(), |text| text.trim_matches(is_blank).as_bytes())
}

/// Some of the user's text, for a message.
pub fn quoted(text: &[u8]) -> String {
    const MOST: usize = 40;
    let text = String::from_utf8_lossy(text);
    format!(
        "`{}{}`",
        text.chars().take(MOST).collect::<String>(),
        if text.chars().count() > MOST { "…" } else { "" }
    )
}

#[inline(always)]
fn verb(name: &[u8]) -> Option<Verb> {
    Some(match name {
        b"r" => Verb::Read,
        b"w" => Verb::Write,
        b"acq" => Verb::Acquire,
        b"rel" => Verb::Release,
        b"fork" => Verb::Fork,
        b"join" => Verb::Join,
        b"chan" => Verb::Declare,
        b"snd" => Verb::Send,
        b"rcv" => Verb::Receive,
        b"begin" => Verb::Marker(0),
        b"end" => Verb::Marker(1),
        b"branch" => Verb::Marker(2),
        _ => return None,
    })
}

#[cold]
fn untidy_verb(name: &[u8]) -> Result<Verb, Problem> {
    verb(&trim_slowly(name).to_ascii_lowercase()).ok_or_else(|| {
        let known = "r, w, acq, rel, fork, join, chan, snd, rcv, begin, end and branch";
        format!("there is no op {}; the ops are {known}", quoted(name)).into()
    })
}

#[cold]
fn misshapen(problem: &str, text: &[u8]) -> Problem {
    format!("{problem} in {}; expected {SHAPE}", quoted(text)).into()
}

/// The text has no comment or line ending. `None` is a blank line.
#[inline(always)]
pub fn parse(text: &[u8]) -> Result<Option<Line<'_>>, Problem> {
    let Some((thread, rest)) = split(text, b'|') else {
        return if trim(text).is_empty() { Ok(None) } else { Err(misshapen("there is no `|`", text)) };
    };
    let (call, location) = split(rest, b'|').unwrap_or((rest, &[]));
    let (thread, call) = (trim(thread), trim(call));
    let (name, operand) = match split(call, b'(') {
        Some((name, [operand @ .., b')'])) => (name, trim(operand)),
        Some(_) => return Err(misshapen("the op does not end with `)`", text)),
        None => (call, &[][..]),
    };
    let verb = verb(name).map_or_else(|| untidy_verb(name), Ok)?;
    if thread.is_empty() {
        return Err(misshapen("the thread is missing", text));
    }
    if operand.is_empty() && !matches!(verb, Verb::Marker(_)) {
        return Err(misshapen("the operand is missing", text));
    }
    Ok(Some(Line { thread, verb, operand, location: trim(location) }))
}

#[inline(always)]
pub fn number(text: &[u8]) -> Option<u32> {
    let digit = |sum: u32, byte: &u8| byte.is_ascii_digit().then(|| sum * 10 + u32::from(byte - b'0'));
    if (1..=9).contains(&text.len()) { text.iter().try_fold(0, digit) } else { None }
}

/// What follows the line ending that the text starts with.
#[inline(always)]
pub fn after_ending(text: &[u8]) -> Option<&[u8]> {
    match text {
        [b'\n', rest @ ..] | [b'\r', b'\n', rest @ ..] => Some(rest),
        _ => None,
    }
}

/// A location of up to eight digits that ends its line, and what follows.
#[inline(always)]
pub fn numbered_ending(text: &[u8]) -> Option<(StackId, &[u8])> {
    let mut number = 0;
    for (length, byte) in text.first_chunk::<9>()?.iter().enumerate() {
        match byte.wrapping_sub(b'0') {
            digit @ 0..=9 => number = number * 10 + u32::from(digit),
            _ if length == 0 => return None,
            _ => return Some((StackId::numbered(number)?, after_ending(&text[length..])?)),
        }
    }
    None
}
