//! Shortens a stack to what a person needs to read.

use librace_trace::Frame;

use crate::symbols::is_library;

/// Recursion is recognised through up to this many frames.
const LONGEST_CYCLE: usize = 16;
/// A stack keeps this many rows at its inner and its outer end.
const INNERMOST: usize = 24;
const OUTERMOST: usize = 6;

#[derive(Debug, PartialEq)]
pub enum Row {
    /// By its index in the stack.
    Frame(usize),
    /// This many frames that the next one led to.
    Library(usize),
    /// The `period` frames above come again this many times.
    Repeats { period: usize, times: usize },
    /// This many frames of a stack that is still too long.
    Cut(usize),
}

impl Row {
    fn frames(&self) -> usize {
        match *self {
            Self::Frame(_) => 1,
            Self::Library(frames) | Self::Cut(frames) => frames,
            Self::Repeats { period, times } => period * times,
        }
    }
}

/// Whether a frame is in a system library or in Rust's. Findings are merged and fingerprinted by
/// [`is_library`] alone, so that stored baselines stay good.
pub fn is_foreign(frame: &Frame) -> bool {
    let is_rusts = match (&frame.file, &frame.function) {
        (Some(file), _) => {
            ["/rustc/", "/rust/deps/", "library/std/", "library/core/", "library/alloc/"]
                .iter()
                .any(|prefix| file.starts_with(prefix))
                || file.contains("/lib/rustlib/src/")
        }
        (None, Some(function)) => {
            ["std::rt::", "std::sys::", "__rust_"].iter().any(|prefix| function.starts_with(prefix))
        }
        (None, None) => false,
    };
    is_rusts || is_library(frame)
}

/// The innermost frame that the reader wrote, or else the innermost.
pub fn readers_frame(stack: &[Frame]) -> Option<&Frame> {
    stack.iter().find(|frame| !is_foreign(frame)).or(stack.first())
}

/// The cycle at the start of `frames` that covers the most of them, as its period and its further turns.
fn cycle(frames: &[Frame]) -> Option<(usize, usize)> {
    // Inlining and unrolling give one line several addresses.
    let is_same = |(one, other): &(&Frame, &Frame)| {
        (&one.function, &one.file, one.line) == (&other.function, &other.file, other.line)
            && (one.line.is_some() || one.offset == other.offset)
    };
    let turns =
        |period: usize| frames.iter().zip(frames.iter().skip(period)).take_while(is_same).count() / period;
    let cycles = (1..=LONGEST_CYCLE).rev().map(|period| (period, turns(period)));
    cycles.filter(|(period, times)| period * times > 1).max_by_key(|(period, times)| period * times)
}

pub fn rows(stack: &[Frame]) -> Vec<Row> {
    // Whatever lies below the user's outermost frame only started the program or the thread.
    let starts_rust =
        |frame: &Frame| frame.function.as_ref().is_some_and(|name| name.starts_with("std::rt::lang_start"));
    let started = &stack[..stack.iter().position(starts_rust).unwrap_or(stack.len())];
    let is_own = |frame: &Frame| !is_foreign(frame) && frame.function.as_deref() != Some("_start");
    let outermost = started.iter().rposition(is_own);
    let shown = &stack[..outermost.map_or(stack.len(), |index| index + 1)];
    let (mut rows, mut index) = (Vec::new(), 0);
    while index < shown.len() {
        let rest = &shown[index..];
        let library = rest.iter().take_while(|frame| outermost.is_some() && is_foreign(frame)).count();
        let (period, times) = cycle(rest).filter(|_| library == 0).unwrap_or((library.max(1), 0));
        for run in rest[..period]
            .chunk_by(|inner, outer| outermost.is_some() && is_foreign(inner) && is_foreign(outer))
        {
            // The outermost of a run is the function that the user called.
            rows.extend((run.len() > 1).then(|| Row::Library(run.len() - 1)));
            index += run.len();
            rows.push(Row::Frame(index - 1));
        }
        rows.extend((times != 0).then_some(Row::Repeats { period, times }));
        index += period * times;
    }
    if rows.len() > INNERMOST + 1 + OUTERMOST {
        // A count of repeats means nothing without the frames above it.
        let start = rows.len() - OUTERMOST;
        let repeats = rows[start..].iter().rposition(|row| matches!(row, Row::Repeats { .. }));
        let cut =
            rows.drain(INNERMOST..repeats.map_or(start, |at| start + at + 1)).map(|row| row.frames()).sum();
        rows.insert(INNERMOST, Row::Cut(cut));
    }
    rows
}

#[cfg(test)]
mod tests {
    use super::Row::{Cut, Frame as At, Library, Repeats};
    use super::*;

    fn stack(file: &str, lines: impl IntoIterator<Item = u32>) -> Vec<Frame> {
        lines
            .into_iter()
            .map(|line| Frame { file: Some(file.into()), line: Some(line), ..Frame::default() })
            .collect()
    }

    #[test]
    fn recursion_is_shown_once() {
        assert_eq!(
            rows(&stack("a.c", [1, 2, 2, 2, 2, 2, 2, 3])),
            [At(0), At(1), Repeats { period: 1, times: 5 }, At(7)]
        );
        assert_eq!(
            rows(&stack("a.c", [1, 2, 1, 2, 1, 2, 1])),
            [At(0), At(1), Repeats { period: 2, times: 2 }, At(6)]
        );
        assert_eq!(rows(&stack("a.c", [1, 1, 2])), [At(0), At(1), At(2)]);
    }

    #[test]
    fn rusts_library_is_folded_like_the_systems() {
        let library = stack("/rustc/0123abc/library/core/src/ptr/mod.rs", [1, 2, 3]);
        let start = ["std::rt::lang_start_internal", "main"]
            .map(|name| Frame { function: Some(name.into()), ..Frame::default() });
        let stack = [&library[..], &stack("src/main.rs", [4]), &library, &start].concat();
        assert_eq!(rows(&stack), [Library(2), At(2), At(3)]);
        assert_eq!(readers_frame(&stack), Some(&stack[3]));
    }

    #[test]
    fn a_long_stack_keeps_its_ends_and_counts_the_rest() {
        let rows = rows(&stack("a.c", 0..500));
        assert_eq!((rows.len(), &rows[24], &rows[30]), (31, &Cut(470), &At(499)));
    }
}
