//! Opens a trace of either kind.

use std::fs::File;
use std::io::{self, BufReader, Cursor, Read, Seek};
use std::path::{Path, PathBuf};

use anyhow::Context;
use librace_trace::{Sink, file, text};

use super::progress::Progress;

enum Reader {
    Recorded(Box<file::Reader<BufReader<Box<dyn Read + Send>>>>),
    Text(Box<text::Reader<'static>>),
}

pub struct Source {
    reader: Reader,
    path: PathBuf,
    pub progress: Progress,
}

fn is_stdin(path: &Path) -> bool {
    path == Path::new("-")
}

fn cannot_read(path: &Path) -> String {
    format!(
        "cannot read {}",
        if is_stdin(path) { "standard input".into() } else { path.display().to_string() }
    )
}

/// The file that an output must not overwrite.
pub fn input_path(path: &Path) -> &Path {
    if is_stdin(path) { Path::new("/dev/stdin") } else { path }
}

fn open_input(path: &Path) -> io::Result<File> {
    use std::os::fd::AsFd;
    if is_stdin(path) { Ok(io::stdin().as_fd().try_clone_to_owned()?.into()) } else { File::open(path) }
}

impl Source {
    pub fn open(path: &Path) -> anyhow::Result<Self> {
        Self::from_file(open_input(path).with_context(|| cannot_read(path))?, path)
    }

    fn from_file(input: File, path: &Path) -> anyhow::Result<Self> {
        let progress =
            Progress::new(input.metadata().ok().filter(|file| file.is_file()).map(|file| file.len()));
        let reader = Reader::open(progress.counting(input)).with_context(|| cannot_read(path))?;
        Ok(Self { reader, path: path.to_owned(), progress })
    }

    /// Damage to a recorded trace becomes a gap; a bad line of text is an error.
    pub fn replay(self, sink: &mut dyn Sink) -> anyhow::Result<()> {
        let result = match self.reader {
            Reader::Recorded(reader) => {
                reader.replay(sink);
                Ok(())
            }
            Reader::Text(reader) => reader.replay(sink),
        };
        self.progress.finish();
        result.with_context(|| cannot_read(&self.path))
    }
}

impl Reader {
    fn open(mut input: impl Read + Send + 'static) -> anyhow::Result<Self> {
        let mut start = Vec::new();
        input.by_ref().take(file::MAGIC.len() as u64).read_to_end(&mut start)?;
        let is_recorded = start == file::MAGIC;
        let input: Box<dyn Read + Send> = Box::new(Cursor::new(start).chain(input));
        Ok(if is_recorded {
            Self::Recorded(Box::new(file::Reader::open(BufReader::new(input))?))
        } else {
            Self::Text(Box::new(text::Reader::open(input)?))
        })
    }
}

/// A trace that can be read more than once. A pipe is first copied to a temporary file.
pub struct Rereadable {
    file: File,
    path: PathBuf,
}

impl Rereadable {
    pub fn open(path: &Path) -> anyhow::Result<Self> {
        let open = || {
            let mut input = open_input(path)?;
            if input.metadata()?.is_file() {
                return Ok(input);
            }
            let mut copy = tempfile::tempfile()?;
            io::copy(&mut input, &mut copy).map(|_| copy)
        };
        Ok(Self { file: open().with_context(|| cannot_read(path))?, path: path.to_owned() })
    }

    pub fn source(&mut self) -> anyhow::Result<Source> {
        self.file.rewind()?;
        Source::from_file(self.file.try_clone()?, &self.path)
    }
}
