//! Where reports and messages go.

use std::fs::File;
use std::io::{self, IsTerminal, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use librace_report::formats::printable;

/// Tells the user one thing, on one line of standard error.
pub fn say(message: &str) {
    // With standard error gone, there is no one left to tell.
    _ = io::stderr().write_all(format!("race: {}\n", printable(message)).as_bytes());
}

/// Whether the reader, `head` perhaps, has had enough.
pub fn is_closed_pipe(error: &anyhow::Error) -> bool {
    error.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe)
}

/// Fails if writing to `path` would destroy one of `inputs`.
pub fn ensure_distinct(path: &Path, inputs: &[&Path]) -> anyhow::Result<()> {
    let identity =
        |path: &Path| path.metadata().ok().filter(|file| file.is_file()).map(|file| (file.dev(), file.ino()));
    let is_input =
        identity(path).is_some_and(|output| inputs.iter().any(|input| identity(input) == Some(output)));
    ensure!(
        !is_input,
        "cannot write {}: this command also uses that file for something else",
        path.display()
    );
    Ok(())
}

/// Creates a file to write, unless that would destroy one of `inputs`.
pub fn create(path: &Path, inputs: &[&Path]) -> anyhow::Result<File> {
    ensure_distinct(path, inputs)?;
    File::create(path).with_context(|| format!("cannot write {}", path.display()))
}

pub enum Destination {
    Stdout,
    Stderr,
    File(PathBuf, File),
}

impl Destination {
    pub fn file_or(default: Self, path: Option<&Path>, inputs: &[&Path]) -> anyhow::Result<Self> {
        path.map_or(Ok(default), |path| Ok(Self::File(path.to_owned(), create(path, inputs)?)))
    }

    pub fn wants_colour(&self) -> bool {
        let is_terminal = match self {
            Self::Stdout => io::stdout().is_terminal(),
            Self::Stderr => io::stderr().is_terminal(),
            Self::File(..) => false,
        };
        is_terminal
            && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty())
            && std::env::var_os("TERM").is_none_or(|term| term != "dumb")
    }

    pub fn name(&self) -> String {
        match self {
            Self::Stdout => "standard output".into(),
            Self::Stderr => "standard error".into(),
            Self::File(path, _) => path.display().to_string(),
        }
    }
}

impl Write for Destination {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match self {
            Self::Stdout => io::stdout().write(bytes),
            Self::Stderr => io::stderr().write(bytes),
            Self::File(_, file) => file.write(bytes),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        if matches!(self, Self::Stdout) { io::stdout().flush() } else { Ok(()) }
    }
}
