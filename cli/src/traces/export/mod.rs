//! `race export`.

mod perfetto;
mod std_text;
mod variables;

use std::io::{BufWriter, Write};
use std::path::PathBuf;

use anyhow::Context;
use clap::{Args, ValueEnum};

use super::source::{Rereadable, input_path};
use super::walk::walk;
use crate::output::Destination;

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
    /// A recorded or text trace; - for standard input
    file: PathBuf,
}

pub fn run(arguments: &Arguments) -> anyhow::Result<u8> {
    // The first reading also finds a bad line before any output is written.
    let (mut trace, mut boundaries) = (Rereadable::open(&arguments.file)?, variables::Boundaries::default());
    boundaries.wanted = matches!(arguments.format, Format::Std);
    walk(trace.source()?, &mut boundaries)?;
    let destination = Destination::file_or(
        Destination::Stdout,
        arguments.output.as_deref(),
        &[input_path(&arguments.file)],
    )?;
    let (source, context) = (trace.source()?, format!("cannot export to {}", destination.name()));
    if matches!(destination, Destination::Stdout) && std::io::IsTerminal::is_terminal(&std::io::stdout()) {
        source.progress.finish();
    }
    let mut out = BufWriter::with_capacity(1 << 16, destination);
    let gaps = match arguments.format {
        Format::Std => walk(source, &mut std_text::Writer::new(&mut out, boundaries)),
        Format::Perfetto => perfetto::write(source, &mut out),
    };
    let gaps = gaps.and_then(|gaps| Ok(out.flush().map(|()| gaps)?)).context(context)?;
    Ok(super::conclude(&gaps))
}
