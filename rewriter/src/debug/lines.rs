//! The code that line tables show to be atomic: what comes from the standard library's atomic classes, and from calls
//! of the compiler's built-ins. Those take plain variables, so only the source's text tells of them.

use std::ops::Range;
use std::path::{Path, PathBuf};

use gimli::{ColumnType, FileEntry, LineProgramHeader};
use rustc_hash::{FxHashMap, FxHashSet};

use super::{Bytes, Unit};

const LARGEST_SOURCE: u64 = 16 << 20;
const BUILT_INS: [&str; 3] = ["__atomic_load", "__atomic_store", "__sync_lock_release"];

enum Source {
    AtomicClasses,
    /// The lines and columns at which it calls a built-in.
    Other(FxHashSet<(u64, u64)>),
}

#[derive(Default)]
pub struct Lines {
    /// Sorted once all are read.
    code: Vec<Range<u64>>,
    sources: FxHashMap<PathBuf, Source>,
}

impl Source {
    fn new(path: &Path) -> Self {
        let name = path.to_string_lossy();
        let is_cxx = name.contains("/c++/")
            && (name.ends_with("/atomic") || name.ends_with("/atomic_base.h") || name.contains("/__atomic/"));
        if is_cxx || name.ends_with("/core/src/sync/atomic.rs") {
            return Self::AtomicClasses;
        }
        let is_readable = path.metadata().is_ok_and(|file| file.is_file() && file.len() <= LARGEST_SOURCE);
        let text = is_readable.then(|| std::fs::read(path).ok()).flatten().unwrap_or_default();
        let mut calls = FxHashSet::default();
        for (number, line) in
            (1..).zip(String::from_utf8_lossy(&text).lines()).filter(|(_, line)| line.contains("__"))
        {
            let starts = BUILT_INS.iter().flat_map(|name| line.match_indices(name));
            // g++ places a call at its parenthesis.
            let columns = starts.flat_map(|(start, _)| [start, start + line[start..].find('(').unwrap_or(0)]);
            calls.extend(columns.map(|column| (number, column as u64 + 1)));
        }
        Self::Other(calls)
    }

    fn is_atomic_at(&self, line: u64, column: u64) -> bool {
        match self {
            Self::AtomicClasses => true,
            Self::Other(calls) => calls.contains(&(line, column)),
        }
    }
}

fn path_of<'a>(
    unit: Unit<'a>,
    header: &LineProgramHeader<Bytes<'a>>,
    file: &FileEntry<Bytes<'a>>,
) -> PathBuf {
    let parts = [file.directory(header), Some(file.path_name())].map(|part| unit.attr_string(part?).ok());
    [unit.comp_dir]
        .into_iter()
        .chain(parts)
        .flatten()
        .map(|part| part.to_string_lossy().into_owned())
        .collect()
}

impl Lines {
    pub fn read(&mut self, unit: Unit) -> gimli::Result<()> {
        let Some(program) = unit.line_program.clone() else { return Ok(()) };
        let (mut rows, mut start, mut paths) = (program.rows(), None, FxHashMap::default());
        while let Some((header, row)) = rows.next_row()? {
            self.code
                .extend(start.take().map(|start| start..row.address()).filter(|range| !range.is_empty()));
            let Some(file) = row.file(header).filter(|_| !row.end_sequence()) else { continue };
            let path: &PathBuf = paths.entry(row.file_index()).or_insert_with(|| path_of(unit, header, file));
            if !self.sources.contains_key(path) {
                self.sources.insert(path.clone(), Source::new(path));
            }
            let column = if let ColumnType::Column(column) = row.column() { column.get() } else { 0 };
            start = self.sources[path]
                .is_atomic_at(row.line().map_or(0, u64::from), column)
                .then(|| row.address());
        }
        Ok(())
    }

    pub fn sort(&mut self) {
        self.code.sort_unstable_by_key(|range| range.start);
    }

    pub fn is_empty(&self) -> bool {
        self.code.is_empty()
    }

    pub fn is_atomic(&self, instruction: u64) -> bool {
        let before = &self.code[..self.code.partition_point(|range| range.start <= instruction)];
        before.last().is_some_and(|range| range.contains(&instruction))
    }
}
