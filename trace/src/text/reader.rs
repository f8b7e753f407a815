//! Reads a text trace in constant memory, apart from its names.

use std::io::{self, Read};
use std::sync::mpsc;

use super::builder::Builder;
use super::{decoded, syntax};
use crate::{Definition, Process, ProcessId, Sink};

const LONGEST_LINE: usize = 64 << 10;
/// How far parsing may run ahead of the sink.
const QUEUED_BATCHES: usize = 16;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("it has no events")]
    Empty,
    #[error("it is neither a recorded trace nor a text trace: line {0} is binary data")]
    Binary(u64),
    #[error("it is neither a recorded trace nor a text trace: line {0}: {1}")]
    NotATrace(u64, Box<str>),
    #[error("line {0}: {1}")]
    Line(u64, Box<str>),
    #[error(transparent)]
    Io(#[from] io::Error),
}

pub struct Reader<'a> {
    input: Box<dyn Read + Send + 'a>,
    buffer: Vec<u8>,
    /// The part of the buffer that has been read but not parsed.
    start: usize,
    end: usize,
    ended: bool,
    lines: u64,
    has_events: bool,
    builder: Builder,
}

impl<'a> Reader<'a> {
    /// Reads the first batch, so that a wrong file is refused before anything is written.
    pub fn open(input: impl Read + Send + 'a) -> Result<Self, Error> {
        let mut reader = Self {
            input: Box::new(decoded(input)),
            buffer: vec![0; 2 * LONGEST_LINE + 2],
            start: 0,
            end: 0,
            ended: false,
            lines: 0,
            has_events: false,
            builder: Builder::default(),
        };
        let process = Process { text: true, exact: true, ..Process::default() };
        reader.builder.batch.definitions.push(Definition::Process(process));
        reader.fill_batch()?;
        if reader.has_events { Ok(reader) } else { Err(Error::Empty) }
    }

    /// Delivers the trace as one process, which does not end if a line is refused.
    /// Parsing costs as much as a quick detector, so it has a thread of its own.
    pub fn replay(mut self, sink: &mut dyn Sink) -> Result<(), Error> {
        // A first batch with room left is the whole trace.
        if !self.builder.batch.is_full() {
            sink.batch(ProcessId(0), &self.builder.batch);
            sink.end(ProcessId(0));
            return Ok(());
        }
        let ((send_full, full), (send_empty, empty)) = (mpsc::sync_channel(QUEUED_BATCHES), mpsc::channel());
        std::thread::scope(|scope| {
            std::thread::Builder::new().spawn_scoped(scope, move || {
                while !self.builder.batch.is_empty() {
                    let batch =
                        std::mem::replace(&mut self.builder.batch, empty.try_recv().unwrap_or_default());
                    if send_full.send(Ok(batch)).is_err() {
                        return;
                    }
                    if let Err(error) = self.fill_batch() {
                        _ = send_full.send(Err(error));
                        return;
                    }
                }
            })?;
            for batch in full {
                let mut batch = batch?;
                sink.batch(ProcessId(0), &batch);
                batch.clear();
                // The parser has gone once it reaches the end.
                _ = send_empty.send(batch);
            }
            sink.end(ProcessId(0));
            Ok(())
        })
    }

    fn fill_batch(&mut self) -> Result<(), Error> {
        while !self.builder.batch.is_full() {
            let mut rest = &self.buffer[self.start..self.end];
            while let Some(next) = self.builder.add_tidy(rest) {
                rest = next;
                self.lines += 1;
                if self.builder.batch.is_full() {
                    break;
                }
            }
            self.start = self.end - rest.len();
            let Some((length, next)) = first_line(rest) else {
                if self.refill()? { continue } else { break }
            };
            let text = &rest[..length];
            self.lines += 1;
            self.start += next;
            match syntax::parse(text).and_then(|line| line.map(|line| self.builder.add(&line)).transpose()) {
                Ok(event) => self.has_events |= event.is_some(),
                Err(problem) => return Err(self.refusal(text, problem)),
            }
        }
        Ok(())
    }

    #[cold]
    fn refusal(&self, text: &[u8], problem: Box<str>) -> Error {
        let is_binary = text.iter().any(|byte| byte.is_ascii_control() && !byte.is_ascii_whitespace());
        match self.has_events {
            false if is_binary => Error::Binary(self.lines),
            false if !text.contains(&b'|') => Error::NotATrace(self.lines, problem),
            _ => Error::Line(self.lines, problem),
        }
    }

    /// Whether there may be another line.
    #[inline(never)]
    fn refill(&mut self) -> Result<bool, Error> {
        if self.ended {
            return Ok(false);
        }
        self.buffer.copy_within(self.start..self.end, 0);
        (self.start, self.end) = (0, self.end - self.start);
        if self.end > LONGEST_LINE {
            self.lines += 1;
            return Err(self.refusal(&self.buffer[..self.end], "the line is longer than 64 KiB".into()));
        }
        match self.input.read(&mut self.buffer[self.end..self.end + LONGEST_LINE]) {
            Ok(0) => {
                self.ended = true;
                self.buffer[self.end] = b'\n';
                self.end += 1;
            }
            Ok(count) => self.end += count,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error.into()),
        }
        Ok(true)
    }
}

/// The length of the first whole line without its comment, and where the next one starts.
#[inline(always)]
fn first_line(text: &[u8]) -> Option<(usize, usize)> {
    let length = memchr::memchr3(b'\n', b'\r', b'#', text)?;
    let end =
        if text[length] == b'#' { length + memchr::memchr2(b'\n', b'\r', &text[length..])? } else { length };
    match text[end..] {
        [b'\r', b'\n', ..] => Some((length, end + 2)),
        // The line feed may be in the next read.
        [b'\r'] => None,
        _ => Some((length, end + 1)),
    }
}
