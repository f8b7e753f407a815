//! The named globals of a program, as the pieces that debug registers can watch.

use std::ops::Range;
use std::path::Path;

use goblin::elf::Elf;
use goblin::elf::sym::{STT_FUNC, STT_OBJECT, STT_TLS, Sym};

const REGISTERS: usize = 4;
const WIDEST: u64 = 8;

#[derive(Debug, thiserror::Error)]
pub enum WatchError {
    #[error("{0} is not a program that can be watched: {1}")]
    NotElf(String, String),
    #[error("{program} has no global variable `{name}`")]
    Unknown { program: String, name: String },
    #[error("{program} is stripped, so `{name}` cannot be found in it; watch a build that has its symbols")]
    Stripped { program: String, name: String },
    #[error("`{0}` is thread-local, and only globals can be watched")]
    ThreadLocal(String),
    #[error(
        "{names} take {bytes} bytes and need {needed} debug registers, but there are {REGISTERS}, of up to {WIDEST} aligned \
         bytes each; watch fewer or smaller variables"
    )]
    TooLarge { names: String, bytes: u64, needed: u64 },
}

/// What to watch, as addresses in the program's file.
#[derive(Clone, Debug)]
pub struct Watch {
    /// The start and size of each register's bytes.
    pub(super) pieces: Vec<(u64, u64)>,
    pub(super) entry: u64,
    /// Sorted.
    pub(super) functions: Vec<Range<u64>>,
}

impl Watch {
    /// `name_of` gives the name that a user knows the variable at an address by.
    pub fn new<'a>(
        path: &Path,
        names: &[String],
        name_of: impl Fn(u64) -> Option<&'a str>,
    ) -> Result<Self, WatchError> {
        let program = path.display().to_string();
        let bytes =
            std::fs::read(path).map_err(|error| WatchError::NotElf(program.clone(), error.to_string()))?;
        let elf = Elf::parse(&bytes)
            .map_err(|_| WatchError::NotElf(program.clone(), "it is not an ELF executable".into()))?;
        let named = |symbol: Sym, names: &goblin::strtab::Strtab| {
            (symbol, names.get_at(symbol.st_name).unwrap_or_default().to_owned())
        };
        let tables = elf
            .syms
            .iter()
            .map(|symbol| named(symbol, &elf.strtab))
            .chain(elf.dynsyms.iter().map(|symbol| named(symbol, &elf.dynstrtab)));
        let symbols: Vec<(Sym, String)> =
            tables.filter(|(symbol, _)| symbol.st_shndx != 0 && symbol.st_size != 0).collect();
        let extent = |symbol: &Sym| symbol.st_value..symbol.st_value.saturating_add(symbol.st_size);
        let mut ranges = Vec::new();
        for name in names {
            let is_variable = |symbol: &Sym| matches!(symbol.st_type(), STT_OBJECT | STT_TLS);
            let found: Vec<_> = symbols
                .iter()
                .filter(|(symbol, raw)| {
                    is_variable(symbol) && (raw == name || name_of(symbol.st_value) == Some(name))
                })
                .collect();
            let (program, name) = (program.clone(), name.clone());
            match found.first() {
                None if elf.syms.is_empty() => return Err(WatchError::Stripped { program, name }),
                None => return Err(WatchError::Unknown { program, name }),
                Some((symbol, _)) if symbol.st_type() == STT_TLS => {
                    return Err(WatchError::ThreadLocal(name));
                }
                Some(_) => ranges.extend(found.iter().map(|(symbol, _)| extent(symbol))),
            }
        }
        let ranges = merged(ranges);
        let pieces: Vec<_> = ranges.iter().cloned().flat_map(pieces).take(REGISTERS + 1).collect();
        if pieces.len() > REGISTERS {
            let bytes: u64 = ranges.iter().map(|range| range.end - range.start).sum();
            let names = names.iter().map(|name| format!("`{name}`")).collect::<Vec<_>>().join(", ");
            return Err(WatchError::TooLarge {
                names,
                bytes,
                needed: bytes.div_ceil(WIDEST).max(pieces.len() as u64),
            });
        }
        let mut functions: Vec<_> = symbols
            .iter()
            .filter(|(symbol, _)| symbol.st_type() == STT_FUNC)
            .map(|(symbol, _)| extent(symbol))
            .collect();
        functions.sort_by_key(|function| function.start);
        Ok(Self { pieces, entry: elf.entry, functions })
    }
}

/// Neighbours can share a register.
fn merged(mut ranges: Vec<Range<u64>>) -> Vec<Range<u64>> {
    ranges.sort_by_key(|range| range.start);
    ranges.dedup_by(|next, previous| {
        (next.start <= previous.end).then(|| previous.end = previous.end.max(next.end)).is_some()
    });
    ranges
}

/// A register watches 1, 2, 4 or 8 bytes, aligned to their number.
fn pieces(mut range: Range<u64>) -> impl Iterator<Item = (u64, u64)> {
    std::iter::from_fn(move || {
        let size = [WIDEST, 4, 2, 1]
            .into_iter()
            .find(|&size| range.start.is_multiple_of(size) && range.start + size <= range.end)?;
        range.start += size;
        Some((range.start - size, size))
    })
}
