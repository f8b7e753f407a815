//! A folder of images. An entry is an image, a word for its other inputs, and a checksum of both. Each appears whole or
//! not at all, so any number of runs can share the folder.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use librace_events::image::{Purpose, entry_name};

/// Past either, the entries that were used longest ago are removed.
const MOST_BYTES: u64 = 2 << 30;
const MOST_ENTRIES: usize = 4096;

pub struct Entry {
    path: PathBuf,
    /// Stands for what the image depends on besides its module's file.
    inputs: u64,
}

/// What changes when a file does.
pub fn identity(file: &fs::Metadata) -> [u64; 5] {
    [file.dev(), file.ino(), file.size(), file.ctime() as u64, file.ctime_nsec() as u64]
}

impl Entry {
    pub fn new(folder: &Path, version: u64, purpose: Purpose, module: &fs::Metadata, inputs: u64) -> Self {
        let name = entry_name(version, purpose, identity(module));
        Self { path: folder.join(&*String::from_utf8_lossy(&name)), inputs }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// An entry under another's name fails too.
    fn trailer(&self, image: &[u8]) -> Vec<u8> {
        let mut checksum = crc32fast::Hasher::new();
        checksum.update(self.path.file_name().unwrap_or_default().as_encoded_bytes());
        checksum.update(image);
        [&self.inputs.to_le_bytes()[..], &checksum.finalize().to_le_bytes()].concat()
    }

    /// Also marks the entry as used.
    pub fn is_sound(&self) -> bool {
        let check = || {
            self.path.symlink_metadata().ok().filter(fs::Metadata::is_file)?;
            let file = File::open(&self.path).ok()?;
            _ = file.set_modified(SystemTime::now());
            let bytes = librace_os::map_file(&file).ok()?;
            let (image, trailer) = bytes.split_last_chunk::<12>()?;
            Some(self.trailer(image) == trailer)
        };
        check().unwrap_or(false)
    }

    /// If this fails, there is no entry.
    pub fn store(&self, image: &[u8]) -> io::Result<()> {
        let folder = self.path.parent().unwrap_or(Path::new("."));
        let write = || -> io::Result<()> {
            let mut file = tempfile::NamedTempFile::new_in(folder)?;
            file.write_all(image)?;
            file.write_all(&self.trailer(image))?;
            Ok(file.persist(&self.path).map(drop)?)
        };
        write().inspect_err(|_| _ = fs::remove_file(&self.path))?;
        // A test suite stores a tiny entry for each of its programs, and cannot list the folder each time.
        if image.len() > 1 << 20 || self.path.to_string_lossy().ends_with('0') {
            trim(folder, MOST_BYTES, MOST_ENTRIES);
        }
        Ok(())
    }
}

fn trim(folder: &Path, most_bytes: u64, most_entries: usize) {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    let mut entries: Vec<_> =
        entries.filter_map(|entry| Some((entry.metadata().ok()?, entry.path()))).collect();
    entries.sort_by_key(|(file, _)| std::cmp::Reverse(file.modified().ok()));
    let mut bytes = 0;
    for (index, (file, path)) in entries.iter().enumerate() {
        bytes += file.size();
        if index >= most_entries || bytes > most_bytes {
            _ = fs::remove_file(path);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    fn entry(folder: &Path, version: u64, inputs: u64) -> Entry {
        Entry::new(folder, version, Purpose::Library, &fs::metadata("/").unwrap(), inputs)
    }

    #[test]
    fn an_entry_is_sound_only_as_it_was_stored() {
        let folder = tempfile::tempdir().unwrap();
        let stored = entry(folder.path(), 1, 7);
        assert!(!stored.is_sound());
        stored.store(b"some image").unwrap();
        assert!(stored.is_sound() && !entry(folder.path(), 1, 8).is_sound());
        let (bytes, other) = (fs::read(stored.path()).unwrap(), entry(folder.path(), 2, 7));
        fs::write(other.path(), &bytes).unwrap();
        assert!(!other.is_sound());
        for index in 0..bytes.len() {
            let mut flipped = bytes.clone();
            flipped[index] ^= 1;
            for damaged in [&flipped[..], &bytes[..index]] {
                fs::write(stored.path(), damaged).unwrap();
                assert!(!stored.is_sound(), "{index}");
            }
        }
    }

    #[test]
    fn the_entries_used_longest_ago_go_first() {
        let folder = tempfile::tempdir().unwrap();
        let entries = [1, 2, 3].map(|version| entry(folder.path(), version, 0));
        for (age, entry) in (1..).zip(&entries) {
            entry.store(&[0; 88]).unwrap();
            let time = SystemTime::now() - Duration::from_secs(age * 60);
            File::open(entry.path()).unwrap().set_modified(time).unwrap();
        }
        assert!(entries[2].is_sound());
        trim(folder.path(), 250, 10);
        assert_eq!(entries.each_ref().map(|entry| entry.path().exists()), [true, false, true]);
        trim(folder.path(), 250, 1);
        assert_eq!(entries.each_ref().map(|entry| entry.path().exists()), [false, false, true]);
    }
}
