//! The libraries and other files that `race` carries, and where they are on disk.

use std::fs::{self, DirBuilder};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use librace_events::shared::OLD_RUNTIME_STAND_IN;

use super::LibArguments;

pub const PRELOAD: &str = "librace.so";
pub const STATIC_CXX: &str = "librace_static_cxx.o";
const IDLE: &str = "librace_idle.so";

const FILES: [(&str, &[u8]); 7] = [
    (PRELOAD, include_bytes!(concat!(env!("OUT_DIR"), "/runtime/librace.so"))),
    (IDLE, include_bytes!(concat!(env!("OUT_DIR"), "/runtime/librace_idle.so"))),
    ("librace_hooks.o", include_bytes!(concat!(env!("OUT_DIR"), "/librace_hooks.o"))),
    (STATIC_CXX, include_bytes!(concat!(env!("OUT_DIR"), "/librace_static_cxx.o"))),
    (OLD_RUNTIME_STAND_IN, include_bytes!(concat!(env!("OUT_DIR"), "/librace_tsan0.so"))),
    ("stdc-predef.h", include_bytes!("../../../hooks/stdc-predef.h")),
    // gcc's -fsanitize=thread always links -ltsan. This linker script is found first.
    ("libtsan.so", b"INPUT(-lrace_idle)\n"),
];

fn is_current(directory: &Path) -> bool {
    FILES.iter().all(|(name, bytes)| fs::read(directory.join(name)).is_ok_and(|found| found == *bytes))
}

/// A directory with this build's libraries: beside `race`, where `make install` puts them, or else in
/// the user's cache.
pub fn directory() -> anyhow::Result<PathBuf> {
    let race = std::env::current_exe().context("cannot find the `race` executable")?;
    let mut installed = race
        .ancestors()
        .skip(1)
        .zip(["", "lib/librace"])
        .map(|(ancestor, rest)| ancestor.join(rest).components().collect::<PathBuf>());
    // LD_PRELOAD splits a path at a space or a colon, and -Wl at a comma.
    let is_usable = |directory: &Path| !directory.to_string_lossy().contains([' ', ':', ',']);
    installed
        .find(|directory| is_usable(directory) && is_current(directory))
        .map_or_else(|| cached(&race), Ok)
}

/// A folder in the user's cache that no one else can write to.
pub fn private_folder(name: &str) -> anyhow::Result<PathBuf> {
    let from = |variable| std::env::var_os(variable).map(PathBuf::from).filter(|path| path.is_absolute());
    let cache = from("XDG_CACHE_HOME").or_else(|| Some(from("HOME")?.join(".cache")));
    let base = cache.context("nowhere to unpack librace.so: set HOME or XDG_CACHE_HOME")?.join("librace");
    let directory = base.join(name);
    let context = || format!("cannot unpack librace.so into {}", directory.display());
    for level in [&base, &directory] {
        DirBuilder::new().recursive(true).mode(0o700).create(level).with_context(context)?;
        let found = level.symlink_metadata().with_context(context)?;
        let is_private =
            found.is_dir() && found.uid() == nix::unistd::geteuid().as_raw() && found.mode() & 0o022 == 0;
        ensure!(
            is_private,
            "{} is a link, or someone else can write to it, so code there is not trusted; remove it",
            level.display()
        );
    }
    Ok(directory)
}

fn cached(race: &Path) -> anyhow::Result<PathBuf> {
    let mut contents = crc32fast::Hasher::new();
    FILES.iter().for_each(|(_, bytes)| contents.update(bytes));
    // Each copy of `race` has its own, since the library starts the one that it finds beside itself.
    contents.update(race.as_os_str().as_encoded_bytes());
    let directory = private_folder(&format!("{}-{:08x}", env!("CARGO_PKG_VERSION"), contents.finalize()))?;
    let context = || format!("cannot unpack librace.so into {}", directory.display());
    if !is_current(&directory) {
        unpack(&directory).with_context(context)?;
    }
    match std::os::unix::fs::symlink(race, directory.join("race")) {
        Err(error) if error.kind() != io::ErrorKind::AlreadyExists => Err(error).with_context(context),
        _ => Ok(directory),
    }
}

/// Each file appears whole or not at all, and programs that have the old one loaded keep it.
fn unpack(directory: &Path) -> io::Result<()> {
    fs::create_dir_all(directory)?;
    for (name, bytes) in FILES {
        let mut file = tempfile::NamedTempFile::new_in(directory)?;
        file.write_all(bytes)?;
        file.as_file().set_permissions(fs::Permissions::from_mode(0o644))?;
        file.persist(directory.join(name))?;
    }
    Ok(())
}

pub fn run(arguments: &LibArguments) -> anyhow::Result<u8> {
    let directory = match &arguments.unpack {
        Some(directory) if is_current(directory) => directory.clone(),
        Some(directory) => unpack(directory)
            .map(|()| directory.clone())
            .with_context(|| format!("cannot write to {}", directory.display()))?,
        None => directory()?,
    };
    writeln!(io::stdout(), "{}", directory.join(PRELOAD).display())?;
    Ok(0)
}
