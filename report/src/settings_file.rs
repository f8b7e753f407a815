//! Files of settings, one a line, as people save them on any system.

use std::io::{self, Read};
use std::path::Path;

/// No file of settings is this large, and a device such as `/dev/zero` never ends.
const LARGEST: u64 = 64 << 20;

pub fn read(path: &Path) -> io::Result<String> {
    let mut bytes = Vec::new();
    librace_trace::text::decoded(std::fs::File::open(path)?).take(LARGEST).read_to_end(&mut bytes)?;
    if bytes.len() as u64 == LARGEST {
        return Err(io::Error::other("it passes the limit of 64 MiB"));
    }
    Ok(String::from_utf8_lossy(&bytes).into_owned())
}

/// The lines that are neither blank nor `#` comments, trimmed, with their numbers.
pub fn lines(text: &str) -> impl Iterator<Item = (usize, &str)> {
    let is_blank =
        |letter: char| letter.is_whitespace() || matches!(letter, '\u{feff}' | '\u{200b}' | '\x1a');
    let lines = text.lines().flat_map(|line| line.split('\r')).map(move |line| line.trim_matches(is_blank));
    (1..).zip(lines).filter(|(_, line)| !line.is_empty() && !line.starts_with('#'))
}
