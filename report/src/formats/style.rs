//! The settings that every format is given, and how they show a place in the code.

use std::path::{Component, Path, PathBuf};

use librace_trace::Frame;

use super::next::Invocation;
use super::policy::Policy;
use super::summary::summary;
use super::words;
use crate::findings::Outcome;

#[derive(Clone, Copy, Debug)]
pub struct Style<'a> {
    pub policy: Policy,
    pub colour: bool,
    /// Paths under this are shown relative to it.
    pub root: &'a Path,
    pub invocation: &'a Invocation,
    pub has_baseline: bool,
}

impl Style<'_> {
    /// The summary, with the next useful command at the end of its last line.
    pub fn closing_lines(&self, outcome: &Outcome) -> Vec<String> {
        let mut lines = summary(outcome, self.policy);
        if let (Some(last), Some(next)) = (lines.last_mut(), self.invocation.next(outcome, self.policy)) {
            *last += &format!("; next: {next}");
        }
        lines
    }

    pub(super) fn relative(&self, path: &str) -> String {
        // A build outside the source tree names its files as `build/../src/a.c`.
        let mut direct = PathBuf::new();
        for part in Path::new(path).components() {
            if part != Component::ParentDir || direct.file_name().is_none() || !direct.pop() {
                direct.push(part);
            }
        }
        // The compiler may have reached the root through a symbolic link.
        let real = || Path::new(path).canonicalize().ok().filter(|_| direct.is_absolute());
        let under_root =
            |path: &Path| Some(path.strip_prefix(self.root).ok()?.to_string_lossy().into_owned());
        let relative = under_root(&direct).or_else(|| under_root(&real()?));
        relative.filter(|_| self.root.parent().is_some()).unwrap_or_else(|| path.to_owned())
    }

    pub(super) fn place(&self, frame: &Frame) -> String {
        let relative = |path: &Option<String>| path.as_ref().map(|path| self.relative(path));
        words::place(&Frame { file: relative(&frame.file), module: relative(&frame.module), ..frame.clone() })
    }

    /// A place without its column.
    pub(super) fn line_of(&self, frame: &Frame) -> String {
        let place = self.place(&Frame { column: None, ..frame.clone() });
        if place.is_empty() { frame.function.clone().unwrap_or_default() } else { place }
    }

    /// The function and its place.
    pub(super) fn frame(&self, frame: &Frame) -> String {
        let function = frame.function.as_ref().map(|function| format!("{function} ")).unwrap_or_default();
        format!("{function}{}{}", self.place(frame), if frame.inlined { " (inlined)" } else { "" })
    }
}
