//! Finds debug information that was split from its binary, in the places where gdb looks.

use std::fs::File;
use std::path::{Path, PathBuf};

use librace_os::MappedFile;
use object::Object;

use super::elf::Elf;

/// More roots to search, separated by colons.
const ROOTS_VARIABLE: &str = "RACE_DEBUG_DIRS";
const SYSTEM_ROOT: &str = "/usr/lib/debug";

/// None if the file has its own.
pub fn debug_file_of(path: &Path, bytes: &[u8]) -> Option<MappedFile> {
    find(path, &Elf::parse(bytes).ok().filter(|elf| !elf.has_debug_symbols())?)
}

pub fn find(path: &Path, elf: &Elf) -> Option<MappedFile> {
    let roots: Vec<PathBuf> = std::env::var_os(ROOTS_VARIABLE)
        .iter()
        .flat_map(std::env::split_paths)
        .chain([SYSTEM_ROOT.into()])
        .collect();
    by_build_id(elf, &roots).or_else(|| by_debug_link(path, elf, &roots))
}

fn map(path: PathBuf) -> Option<MappedFile> {
    path.is_file().then(|| librace_os::map_file(&File::open(path).ok()?).ok())?
}

fn by_build_id(elf: &Elf, roots: &[PathBuf]) -> Option<MappedFile> {
    let id = elf.build_id().ok()??;
    let hex: String = id.iter().map(|byte| format!("{byte:02x}")).collect();
    let (folder, rest) = hex.split_at_checked(2)?;
    let mut candidates =
        roots.iter().filter_map(|root| map(root.join(format!(".build-id/{folder}/{rest}.debug"))));
    candidates
        .find(|bytes| Elf::parse(&bytes[..]).is_ok_and(|debug| debug.build_id().ok().flatten() == Some(id)))
}

fn by_debug_link(path: &Path, elf: &Elf, roots: &[PathBuf]) -> Option<MappedFile> {
    let (name, checksum) = elf.gnu_debuglink().ok()??;
    let (name, real) =
        (std::str::from_utf8(name).ok()?, path.canonicalize().unwrap_or_else(|_| path.to_owned()));
    let folder = real.parent()?;
    let under_roots =
        roots.iter().flat_map(|root| [root.join(folder.strip_prefix("/").unwrap_or(folder)), root.clone()]);
    let folders = [folder.to_owned(), folder.join(".debug")].into_iter().chain(under_roots);
    folders.filter_map(|folder| map(folder.join(name))).find(|bytes| crc32fast::hash(bytes) == checksum)
}
