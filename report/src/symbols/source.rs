//! Lines of source files, each file read once.

use std::cell::RefCell;

use rustc_hash::FxHashMap;

const LARGEST_FILE: u64 = 64 << 20;
const LONGEST_LINE: usize = 400;

/// A file's bytes, and where its lines start.
type Text = (Vec<u8>, Vec<u32>);

#[derive(Default)]
pub struct Sources {
    files: RefCell<FxHashMap<String, Text>>,
}

impl Sources {
    /// Lines count from 1.
    pub fn line(&self, path: &str, number: u32) -> Option<String> {
        let mut files = self.files.borrow_mut();
        if !files.contains_key(path) {
            let is_readable =
                std::fs::metadata(path).is_ok_and(|file| file.is_file() && file.len() <= LARGEST_FILE);
            let bytes = is_readable.then(|| std::fs::read(path).ok()).flatten().unwrap_or_default();
            let starts = bytes
                .split_inclusive(|&byte| byte == b'\n')
                .scan(0, |at, line| Some(std::mem::replace(at, *at + line.len() as u32)));
            let starts = starts.collect();
            files.insert(path.to_owned(), (bytes, starts));
        }
        let (bytes, starts) = files.get(path)?;
        let rest = &bytes[*starts.get(number.checked_sub(1)? as usize)? as usize..];
        let line = rest[..rest.len().min(LONGEST_LINE)].split(|&byte| byte == b'\n').next()?;
        Some(String::from_utf8_lossy(line).trim_end().to_owned())
    }
}
