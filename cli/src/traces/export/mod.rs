//! `race export`.

pub mod locations;
mod perfetto;
mod sections;
mod std_text;
mod variables;

use std::io::{self, BufWriter, IsTerminal, Write};
use std::path::PathBuf;

use anyhow::Context;
use clap::{Args, ValueEnum};

use super::source::{Rereadable, Source, input_path};
use super::walk::walk;
use crate::output::{self, Destination, say};

#[derive(Clone, Copy, ValueEnum)]
enum Format {
    /// The text format of the RAPID tools
    Std,
    /// Chrome's trace-event JSON, for ui.perfetto.dev
    Perfetto,
}

#[derive(Args)]
pub struct Arguments {
    /// The format to write
    #[arg(long, value_enum, default_value = "std")]
    format: Format,
    /// Write to this file, not to standard output
    #[arg(long, short, value_name = "FILE")]
    output: Option<PathBuf>,
    /// For std, write the source line of each numbered location to this file [default: the output's name
    /// and .locations]
    #[arg(long, value_name = "FILE")]
    locations: Option<PathBuf>,
    /// A recorded or text trace; - for standard input
    file: PathBuf,
}

/// Counts what is written.
struct Output {
    destination: Destination,
    size: u64,
}

impl Write for Output {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.destination.write(bytes).inspect(|&written| self.size += written as u64)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.destination.flush()
    }
}

pub fn run(arguments: &Arguments) -> anyhow::Result<u8> {
    // Each format reads the trace twice. The first reading also finds a bad line before anything is written.
    let mut trace = Rereadable::open(&arguments.file)?;
    let gaps = match arguments.format {
        Format::Std => {
            let input = input_path(&arguments.file);
            arguments.locations.iter().try_for_each(|path| output::ensure_distinct(path, &[input]))?;
            let mut boundaries = variables::Boundaries::default();
            walk(trace.source()?, &mut boundaries)?;
            let ((gaps, numbering), size) = export(arguments, trace.source()?, |source, out| {
                let mut writer = std_text::Writer::new(out, boundaries);
                Ok((walk(source, &mut writer)?, writer.numbering))
            })?;
            write_locations(arguments, &numbering, size)?;
            gaps
        }
        Format::Perfetto => {
            anyhow::ensure!(arguments.locations.is_none(), "--locations is for --format std");
            let mut sections = sections::Sections::default();
            walk(trace.source()?, &mut sections)?;
            export(arguments, trace.source()?, |source, out| perfetto::write(source, sections.all, out))?.0
        }
    };
    Ok(super::conclude(&gaps))
}

/// Returns what `write` does, and the size of the export.
fn export<T>(
    arguments: &Arguments,
    source: Source,
    write: impl FnOnce(Source, &mut dyn Write) -> anyhow::Result<T>,
) -> anyhow::Result<(T, u64)> {
    let inputs = [input_path(&arguments.file)];
    let destination = Destination::file_or(Destination::Stdout, arguments.output.as_deref(), &inputs)?;
    let context = format!("cannot export to {}", destination.name());
    if matches!(destination, Destination::Stdout) && io::stdout().is_terminal() {
        source.progress.finish();
    }
    let mut out = BufWriter::with_capacity(1 << 16, Output { destination, size: 0 });
    let result =
        write(source, &mut out).and_then(|result| Ok(out.flush().map(|()| result)?)).context(context)?;
    Ok((result, out.get_ref().size))
}

fn write_locations(arguments: &Arguments, numbering: &locations::Numbering, size: u64) -> anyhow::Result<()> {
    // `/dev/stdout` may lead to a file, but has no room beside it.
    let file = arguments.output.as_deref().filter(|path| path.is_file() && !path.starts_with("/dev/stdout"));
    // One that an earlier export left must not be taken for this one's.
    let beside = file.map(locations::path_beside).filter(|path| numbering.has_names() || path.exists());
    let Some(path) = arguments.locations.clone().or(beside) else {
        if numbering.has_names() {
            say("RAPID's locations are numbers; --output FILE or --locations FILE keeps their source lines");
        }
        return Ok(());
    };
    let others: Vec<_> = [input_path(&arguments.file)].into_iter().chain(file).collect();
    let mut out = BufWriter::new(output::create(&path, &others)?);
    numbering.write(&mut out, size).with_context(|| format!("cannot write {}", path.display()))
}
