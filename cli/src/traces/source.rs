//! Opens a trace of either kind.

use std::fs::File;
use std::io::{self, BufReader, Cursor, Read, Seek};
use std::path::{Path, PathBuf};
use std::rc::Rc;

use anyhow::Context;
use librace_trace::{Sink, file, text};

use super::export::locations::{self, Renamer};
use super::progress::Progress;

enum Reader {
    Recorded(Box<file::Reader<BufReader<Box<dyn Read + Send>>>>),
    Text(Box<text::Reader<'static>>),
}

pub struct Source {
    reader: Reader,
    path: PathBuf,
    pub progress: Progress,
    /// What an export's numbered locations stand for.
    places: Rc<[(u32, String)]>,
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

fn places(input: &File, path: &Path) -> anyhow::Result<Rc<[(u32, String)]>> {
    if is_stdin(path) {
        return Ok(Rc::default());
    }
    Ok(locations::read_beside(path, input.metadata().with_context(|| cannot_read(path))?.len())?.into())
}

impl Source {
    pub fn open(path: &Path) -> anyhow::Result<Self> {
        let input = open_input(path).with_context(|| cannot_read(path))?;
        let places = places(&input, path)?;
        Self::from_file(input, path, places)
    }

    fn from_file(input: File, path: &Path, places: Rc<[(u32, String)]>) -> anyhow::Result<Self> {
        let progress =
            Progress::new(input.metadata().ok().filter(|file| file.is_file()).map(|file| file.len()));
        let reader = Reader::open(progress.counting(input)).with_context(|| cannot_read(path))?;
        Ok(Self { reader, path: path.to_owned(), progress, places })
    }

    /// Damage to a recorded trace becomes a gap; a bad line of text is an error.
    pub fn replay(self, sink: &mut dyn Sink) -> anyhow::Result<()> {
        let result = match self.reader {
            Reader::Recorded(reader) => {
                reader.replay(sink);
                Ok(())
            }
            Reader::Text(reader) if self.places.is_empty() => reader.replay(sink),
            Reader::Text(reader) => reader.replay(&mut Renamer::new(sink, self.places.to_vec())),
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
    places: Rc<[(u32, String)]>,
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
        let file = open().with_context(|| cannot_read(path))?;
        Ok(Self { places: places(&file, path)?, file, path: path.to_owned() })
    }

    pub fn source(&mut self) -> anyhow::Result<Source> {
        self.file.rewind()?;
        Source::from_file(self.file.try_clone()?, &self.path, Rc::clone(&self.places))
    }
}
