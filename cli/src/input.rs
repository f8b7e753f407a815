//! Standard input, for a program that is run more than once.

use std::fs::File;
use std::io::{Seek, SeekFrom};
use std::os::fd::AsFd;
use std::os::unix::fs::FileTypeExt;
use std::process::Stdio;

/// What the first run had as standard input.
pub enum Input {
    File(File, u64),
    /// A pipe or a socket, whose data is gone once it has been read.
    Stream,
    Nothing,
}

impl Input {
    pub fn remember() -> Self {
        let Ok(mut file) = std::io::stdin().as_fd().try_clone_to_owned().map(File::from) else {
            return Self::Nothing;
        };
        match (file.metadata().map(|found| found.file_type()), file.stream_position()) {
            (Ok(kind), Ok(start)) if kind.is_file() => Self::File(file, start),
            (Ok(kind), _) if kind.is_fifo() || kind.is_socket() => Self::Stream,
            _ => Self::Nothing,
        }
    }

    /// Where it was in its file, if it is one. Anything else cannot be read twice.
    pub fn position(&self) -> Option<u64> {
        if let Self::File(_, start) = self { Some(*start) } else { None }
    }

    pub fn again(&mut self) -> std::io::Result<Stdio> {
        let Self::File(file, start) = self else { return Ok(Stdio::null()) };
        file.seek(SeekFrom::Start(*start))?;
        Ok(file.try_clone()?.into())
    }
}
